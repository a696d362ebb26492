"""The estimate of a randomly stopped sum: its errors while the run goes on, and its result at the end."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmlmc.control.run_summary import Summary
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.designs.randomised.moment_forecast import ALL_KINDS, DRAW_KINDS, Forecast, trimmed
from jaxmlmc.designs.randomised.stopping_law import StoppingLaw, open_ended
from jaxmlmc.designs.telescope import sum_summary
from jaxmlmc.result import Levels
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.cautious_variances import degrees_of_freedom
from jaxmlmc.stats.estimand import read_exact
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies, drawn, spent


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomSumEstimate(Estimate):
    """An estimate whose error is no sum over the terms. The loop sees one term, with all samples of the coarsest.

    Attributes:
        tallies: The samples that it rests on.
        law: The law of ``N``.
        forecast: The moments of all terms, from all samples.
        stops: How many draws stop at each index; ``None`` if the estimate is the sum of the terms' sample means.
        transient_bias: The part of the bias that more draws would remove. It is counted in ``variance``.
    """

    tallies: Tallies
    law: StoppingLaw
    forecast: Forecast
    stops: np.ndarray | None
    transient_bias: np.ndarray


class _Errors(NamedTuple):
    """The standard error, the whole bias, and the part of that which no number of draws would remove."""

    stderr: np.ndarray
    bias: np.ndarray
    lasting_bias: np.ndarray


def estimate_from(
    tallies: Tallies, forecast: Forecast, law: StoppingLaw, stops: np.ndarray | None, budget_of_draws: float
) -> RandomSumEstimate:
    """Return the estimate from draws with these ``stops``, or without them from the sum of the sample means."""
    of_means = forecast.estimate
    count = of_means.count[:1]
    if stops is None:
        errors = _errors_of_means(tallies, forecast, law)
        draws = count
    else:
        draws = stops.sum()
        errors = _errors_of_draws(tallies, forecast, law, stops.sum(), budget_of_draws)
    lasting = errors.lasting_bias
    transient_bias = np.sqrt(errors.bias**2 - lasting**2)
    return RandomSumEstimate(
        terms=[StreamName("pilot", *forecast.grid.zero)],
        levels=of_means.levels,
        value=of_means.value,
        variance=(errors.stderr**2 + transient_bias**2)[None] * count,
        count=count,
        cost=law.expected_cost * draws / count,
        bias=of_means.bias._replace(size=lasting, least=lasting, stalled=of_means.bias.stalled & (lasting > 0)),
        kurtosis=0 * of_means.kurtosis[:1],
        obstacle=of_means.obstacle,
        tallies=tallies,
        law=law,
        forecast=forecast,
        stops=stops,
        transient_bias=transient_bias,
    )


def _errors_of_draws(tallies: Tallies, forecast: Forecast, law: StoppingLaw, draws: float, budget: float) -> _Errors:
    """Return the errors of the mean of so many draws. The formula for the variance knows of indices never reached."""
    zero = forecast.grid.zero
    variance = forecast.variance(law.masses, draws, guarded=False) / draws
    spare_samples = drawn(tallies, StreamName("spare", *zero))
    if spare_samples:  # They add to the coarsest term's count, so its part of the variance shrinks.
        terms = forecast.increments(law.masses.shape, guarded=False)
        from_coarsest_term = terms.variance[zero] + 2 * terms.covariance[:1].sum((0, 1))
        variance = variance - from_coarsest_term * (1 / draws - 1 / (draws + spare_samples))
    bias = law.bias(forecast, draws, budget)
    return _Errors(np.sqrt(np.maximum(variance, 0)), bias, lasting_bias=bias)


def _errors_of_means(tallies: Tallies, forecast: Forecast, law: StoppingLaw) -> _Errors:
    """Return the errors of the sum of the sample means, which leaves out the indices that have no sample."""
    counts = np.zeros(forecast.cost.shape)
    for index, term in forecast.terms.gather(tallies, ALL_KINDS).items():
        counts[index] = term.drawn
    counts = trimmed(counts)
    draws = counts.flat[0]
    observed_law = stopping_index.masses_of(counts) / draws
    variance = forecast.variance(observed_law, draws, means=False) / draws
    bias = forecast.left_out(counts > 0.5, open_ended(forecast.grid, forecast.cost.shape))
    bias_of_law = law.bias(forecast, forecast.estimate.count[0], np.inf)
    return _Errors(np.sqrt(variance), bias, lasting_bias=np.minimum(bias, bias_of_law))


def summarise(estimate: RandomSumEstimate, tallies: Tallies, pilot_cost: float) -> Summary:
    """Return the result. Its value is the mean of the draws ``sum of D[a] / P(N >= a) over a <= N``, if there are any.

    Its table of levels also holds the pilots.
    """
    forecast, law = estimate.forecast, estimate.law
    terms = forecast.terms
    all_samples = terms.gather(tallies, ALL_KINDS)
    stderr = np.sqrt(np.maximum(estimate.stderr**2 - estimate.transient_bias**2, 0))
    notes = []
    if estimate.stops is None:
        used = all_samples
        draws = int(estimate.count[0])
        contributions = {index: np.asarray(term.moments.mean) for index, term in used.items()}
    else:
        used = terms.gather(tallies, DRAW_KINDS)
        draws = int(estimate.stops.sum())
        contributions = {}
        for index, term in used.items():
            # The coarsest term is a plain mean, since it may have spare samples too.
            weight = term.drawn / (draws * law.survival[index]) if any(index) else 1
            contributions[index] = np.asarray(term.moments.mean) * weight
        unlikely_part = _part_from_unlikely_indices(estimate, contributions, draws)
        has_moved_value = np.abs(unlikely_part) > 2 * stderr
        if has_moved_value.any():
            stderr = np.where(has_moved_value, np.hypot(stderr, unlikely_part), stderr)
            notes.append("a draw reached an unlikely index, so stderr is larger than in most runs")

    summary = terms.summarise(forecast.estimate, tallies)
    shown = terms.of_terms(all_samples, guarded=False)
    indices = shown.index_set.indices
    details = {
        "indices": sum_summary.listed_levels(shown.index_set),
        "pilot_cost": pilot_cost,
        "checks_cost": spent({name: tally for name, tally in tallies.items() if name.kind == AHEAD}),
    }
    return dataclasses.replace(
        summary,
        value=read_exact(terms.statistic, np.asarray(sum(contributions.values()))).value[0],
        stderr=stderr,
        bias=np.hypot(estimate.bias.size, estimate.transient_bias),
        samples=[used[index].drawn if index in used else 0 for index in indices],
        levels=Levels(shown.levels.mean, shown.levels.variance, shown.levels.kurtosis, forecast.cost_of(indices)),
        degrees=degrees_of_freedom(forecast.estimate.kurtosis[0], estimate.count),
        details=summary.details | details | law.details(draws),
        labels=sum_summary.labels(terms.family, shown.index_set),
        notes=[*notes, *law.notes()],
        warnings=[*summary.warnings, *law.warnings()],
    )


def _part_from_unlikely_indices(
    estimate: RandomSumEstimate, contributions: dict[Index, np.ndarray], draws: int
) -> np.ndarray:
    """Return what the value owes to the indices that so many draws are expected to reach less than once."""
    part = np.zeros(len(estimate.value))
    for index, contribution in contributions.items():
        if draws * estimate.law.survival[index] < 1:
            part = part + (estimate.forecast.gradient * contribution).sum(0)
    return part
