"""A randomly stopped sum: pilots, then a law of ``N``, then as many draws from it as the pilots ask for."""

import dataclasses
import hashlib
import math

import jax
import numpy as np

from jaxmlmc.common.types import Level, PyTree
from jaxmlmc.control.design import Design, SamplingRules
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.control.running_estimate import Counts, Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.designs.randomised.moment_forecast import EVERY, Forecast
from jaxmlmc.designs.randomised.stopping_law import Law, open_ended
from jaxmlmc.designs.randomised.unbiased_pilots import Pilots, on_pilots
from jaxmlmc.result import Levels
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.cautious_variances import degrees_of_freedom
from jaxmlmc.stats.estimand import read_exact
from jaxmlmc.stats.index_sets import ordered
from jaxmlmc.stats.stream_names import AHEAD, StreamKind, StreamName
from jaxmlmc.stats.tallies import Tallies, drawn, spent

_GROWTH = (1.05, 16)  # of the draws in one round, once they have proved the pilots wrong


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomSum(Estimate):
    """Its error is not a sum over its terms, so it has one row, which counts all samples of the coarsest term.

    Attributes:
        stops: How many draws stop at each index; ``None`` if the estimate is the sum of the terms' sample means.
        transient: The part of the bias that more draws would remove. It is counted in ``variance``.
    """

    tallies: Tallies
    law: Law
    forecast: Forecast
    stops: np.ndarray | None
    transient: np.ndarray


class RandomlyStoppedSum(Design[RandomSum]):
    """Pilots alone decide the law and the number of draws. More follow only if the draws prove the pilots wrong."""

    method = "unbiased"
    rules = SamplingRules(stage=math.inf, slack=0.03)
    is_running = False

    def __init__(self, pilots: Pilots, seed: list[int]) -> None:
        self.sizing, self.terms, self.seed = pilots, pilots.terms, seed
        self.model, self.statistic = self.terms.model, self.terms.statistic
        self.origin = self.terms.index_set.indices[0]
        self.safe_share = 0.5 if self.model.measured else 1 - 1e-12  # of what is left, that one round may plan for

    @property
    def settings(self) -> dict[str, PyTree]:
        target, law = self.sizing.target, self.sizing.given
        freed = [np.isinf(leaf).tolist() for leaf in jax.tree.leaves((target.rmse, target.rtol))]
        return super().settings | {
            "scheme": self.terms.scheme,
            "stopping": self.sizing.family or hashlib.blake2b(np.float32(law).tobytes(), digest_size=8).hexdigest(),
            "max_level": str(self.model.model.max_level),
            **({"min_level": str(self.model.model.min_level)} if np.any(self.model.model.min_level) else {}),
            "running": self.is_running,
            "set of outputs freed by inf": str(freed) if any(map(np.any, freed)) else "",
        }

    def stream(self, name: StreamName) -> Stream | Composite:
        return self.terms.stream(name)

    def typical_level(self, target: Target) -> Level:
        return self.terms.typical_level(dataclasses.replace(target, samples=None, budget=1))

    def sample_cost(self, estimate: RandomSum, name: StreamName) -> float:
        return float(
            self.terms.cost(name.numbers) * estimate.forecast.cost[name.numbers] / self.sizing.cost[name.numbers]
        )

    def pilots(self, target: Target, tallies: Tallies) -> Counts | Stop:
        is_piloting = all(name.kind in ("pilot", AHEAD) for name in tallies)
        if is_piloting and (step := self.sizing.more(tallies, ("pilot",), rough=True)):
            return step
        law = self.sizing.law(tallies, ("pilot",))
        if (done := self._stops(tallies, law)) is None:
            raise ValueError("the resumed run drew from another law of N; the model's cost or its version has changed")
        wanted = self.sizing.draws(law, tallies)
        left = self.sizing.limit(law) - spent(tallies)
        if target.samples is None:
            is_due = target.has_tolerance and left > (0.1 if self.model.measured else self.rules.slack) * (
                target.budget or 0
            )
            return self._streams(self._extended(law, done, wanted, left)) if is_due and wanted > done.sum() else {}
        stops = self._extended(law, done, wanted, math.inf if self.model.measured else left)
        if stops.sum() < wanted:
            raise ValueError(f"budget={self.sizing.limit(law):g} is too small for samples={wanted} with this key")
        return {name: tally.drawn for name, tally in tallies.items() if name.kind == "spare"} | self._streams(stops)

    def _stops(self, tallies: Tallies, law: Law) -> np.ndarray | None:
        """How many draws stop at each index; ``None`` if some are not whole."""
        have = {name: tally.drawn for name, tally in tallies.items() if name.kind == "draw"}
        draws = sum(have.values()) if self.terms.scheme == "coupled" else have.get(StreamName("draw", *self.origin), 0)
        stops = stopping_index.draw(law.masses, self.seed, lambda stops: stops.sum() <= draws)
        return stops if self._streams(stops) == have else None

    def _extended(self, law: Law, done: np.ndarray, most: float, left: float) -> np.ndarray:
        """The longest start of the run's sequence of draws that fits. To skip a dear one would be a bias."""
        total = (done * law.price).sum() + left * self.safe_share
        return stopping_index.draw(law.masses, self.seed, lambda n: n.sum() <= most and (n * law.price).sum() <= total)

    def _streams(self, stops: np.ndarray, word: StreamKind = "draw") -> dict[StreamName, float]:
        counts = self.terms.stream_counts(stops)
        return {StreamName(word, *at): int(counts[at]) for at in ordered(map(tuple, np.argwhere(counts).tolist()))}

    def assess(self, tallies: Tallies, target: Target) -> RandomSum:
        """A run that ended before its draws were whole gives the sum of the sample means, with its bias."""
        forecast = self.sizing.forecast(tallies, EVERY)
        has_draws = any(name.kind == "draw" for name in tallies)
        is_rough = not (has_draws or self.is_running)
        law = self.sizing.law(tallies, EVERY if self.is_running else ("pilot",), rough=is_rough)
        stops = self._stops(tallies, law) if has_draws else None
        estimate = forecast.estimate
        if stops is None:
            stderr, bias = self._errors_of_means(tallies, forecast)
            lasting = np.minimum(bias, law.bias(forecast, estimate.count[0], math.inf))
        else:
            stderr, bias = self._errors_of_draws(tallies, forecast, law, stops.sum())
            lasting = bias
        transient, count = np.sqrt(bias**2 - lasting**2), estimate.count[:1]
        return RandomSum(
            terms=[StreamName("pilot", *self.origin)],
            levels=estimate.levels,
            value=estimate.value,
            variance=(stderr**2 + transient**2)[None] * count,
            count=count,
            cost=law.expected_cost * (count if stops is None else stops.sum()) / count,
            bias=estimate.bias._replace(size=lasting, least=lasting, stalled=estimate.bias.stalled & (lasting > 0)),
            kurtosis=0 * estimate.kurtosis[:1],
            obstacle=estimate.obstacle,
            tallies=tallies,
            law=law,
            forecast=forecast,
            stops=stops,
            transient=transient,
        )

    def _errors_of_draws(self, tallies: Tallies, forecast: Forecast, law: Law, draws: float) -> tuple[np.ndarray, ...]:
        """The standard error comes from the formula for the variance, which knows of indices that no draw reached."""
        variance = forecast.variance(law.masses, draws, guarded=False) / draws
        if spare := drawn(tallies, StreamName("spare", *self.origin)):
            terms = forecast.increments(law.masses.shape, guarded=False)
            coarsest = terms.variance[self.origin] + 2 * terms.covariance[:1].sum((0, 1))
            variance = variance - coarsest * (1 / draws - 1 / (draws + spare))
        return np.sqrt(np.maximum(variance, 0)), law.bias(forecast, draws, self.sizing.limit(law) - on_pilots(tallies))

    def _errors_of_means(self, tallies: Tallies, forecast: Forecast) -> tuple[np.ndarray, ...]:
        count = np.zeros(shape := forecast.cost.shape)
        for index, (_, samples) in self.terms.gather(tallies, EVERY).items():
            count[index] = samples
        count = count[tuple(slice(at.max() + 1) for at in count.nonzero())]
        variance = forecast.variance(stopping_index.masses_of(count) / count.flat[0], count.flat[0], means=False)
        return np.sqrt(variance / count.flat[0]), forecast.left_out(count > 0.5, open_ended(forecast.index_set, shape))

    def summarise(self, estimate: RandomSum, tallies: Tallies) -> Summary:
        forecast = estimate.forecast
        law = estimate.law
        every = self.terms.gather(tallies, EVERY)
        stderr = np.sqrt(np.maximum(estimate.stderr**2 - estimate.transient**2, 0))
        notes = []
        if estimate.stops is None:
            used = every
            draws = int(estimate.count[0])
            terms = {at: moments.mean for at, (moments, _) in every.items()}
        else:
            used = self.terms.gather(tallies, EVERY[1:])
            draws = int(estimate.stops.sum())
            terms = {at: m.mean * (n / (draws * law.reach[at]) if any(at) else 1) for at, (m, n) in used.items()}
            rare = sum((forecast.gradient * x).sum(0) * (draws * law.reach[at] < 1) for at, x in terms.items())
            if (is_thrown := np.abs(rare) > 2 * stderr).any():
                stderr = np.where(is_thrown, np.hypot(stderr, rare), stderr)
                notes.append("a draw reached an unlikely index, so stderr is larger than in most runs")

        found = self.terms.summarise(forecast.estimate, tallies)
        shown = self.terms.of_terms(every, guarded=False)
        indices = shown.index_set.indices
        pilot_cost = 0.0 if self.is_running else on_pilots(tallies)
        listed = {"indices": shown.index_set.details(self, [])["indices"], "pilot_cost": pilot_cost}
        listed["checks_cost"] = spent({name: tally for name, tally in tallies.items() if name.kind == AHEAD})
        return dataclasses.replace(
            found,
            value=read_exact(self.statistic, sum(terms.values())).value[0],
            stderr=stderr,
            bias=np.hypot(estimate.bias.size, estimate.transient),
            samples=[used[at][1] if at in used else 0 for at in indices],
            levels=Levels(*shown.levels[1:4], forecast.cost_of(indices)),
            degrees=degrees_of_freedom(forecast.estimate.kurtosis[0], estimate.count),
            details=found.details | listed | law.details(draws),
            labels=shown.index_set.labels,
            notes=[*notes, *law.notes(self.sizing.family)],
            warnings=[*found.warnings, *law.warnings(self.sizing.family)],
        )

    def allocate(self, estimate: RandomSum, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        """What a budget has left when the next draw does not fit goes to the coarsest term."""
        law = self.sizing.law(estimate.tallies, ("pilot",))
        spare = StreamName("spare", *self.origin)
        done = np.zeros(law.masses.shape) if estimate.stops is None else estimate.stops
        if budget is None:
            growth = np.clip((estimate.stderr**2 / allowed).max(), *_GROWTH)
            return self._streams(self._extended(law, done, done.sum() * growth + 1, math.inf))
        if (stops := self._extended(law, done, math.inf, budget / self.safe_share * (1 - 1e-12))).sum() > done.sum():
            return self._streams(stops)
        more = budget * (1 - 1e-12) // law.price.flat[0]
        return {spare: drawn(estimate.tallies, spare) + more} if more > 1 else {}

    def limit(self, estimate: Estimate) -> tuple[str, str]:
        return (
            "the cap on N leaves",
            "raise the end of the law, or max_level with model.replace(max_level=...), and start a new run",
        )


class Running(RandomlyStoppedSum):
    """Section 4.1 of Crisan, Houssineau and Jasra: the law follows the samples, and each term is divided by its own
    count. That trades a small bias for having no separate pilots."""

    rules = SamplingRules(stage=math.inf)
    is_running = True

    def pilots(self, target: Target, tallies: Tallies) -> Counts | Stop:
        if (step := self.sizing.more(tallies, EVERY, rough=False)) or target.samples is None:
            return step
        law = self.sizing.law(tallies, EVERY)
        missing = self.sizing.draws(law, tallies) - (done := law.forecast.estimate.count[0])
        left = self.sizing.limit(law) - spent(tallies)
        return self._batch(tallies, law, min(missing, done), left) if missing > 0 else {}

    def allocate(self, estimate: RandomSum, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        growth = 2 if budget else np.clip((estimate.stderr**2 / allowed).max(), _GROWTH[0], 2)
        return self._batch(
            estimate.tallies, estimate.law, (growth - 1) * estimate.count[0], budget or self.sizing.limit(estimate.law)
        )

    def _batch(self, tallies: Tallies, law: Law, draws: float, left: float) -> Counts:
        """Draws that do not fit are left out of the law, since this form is biased anyway."""
        left *= self.safe_share
        if not (masses := np.where(law.price <= left, law.masses, 0)).any():
            masses.flat[0] = 1
        seed = [*self.seed, int(law.forecast.estimate.count[0])]
        stops = stopping_index.draw(
            masses / masses.sum(), seed, lambda n: n.sum() <= max(draws, 1) and (n * law.price).sum() <= left
        )
        return {name: drawn(tallies, name) + n for name, n in self._streams(stops, "pilot").items()}
