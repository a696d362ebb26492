"""A randomly stopped sum as a design: pilots, then a law of ``N``, then as many draws from it as the pilots ask for."""

import dataclasses
import hashlib
import math

import jax
import numpy as np

from jaxmlmc.common.types import Level, PyTree
from jaxmlmc.control.allocator import Allocator, SamplingRules
from jaxmlmc.control.design import Design
from jaxmlmc.control.refinement import BiasLimit, Refinement
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.sample_costs import SampleCosts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.randomised.moment_forecast import ALL_KINDS, PILOT_KINDS
from jaxmlmc.designs.randomised.random_sum_estimate import RandomSumEstimate, estimate_from, summarise
from jaxmlmc.designs.randomised.stopping_draws import ALL_BUT_ROUNDING, StoppingDraws
from jaxmlmc.designs.randomised.unbiased_pilots import UnbiasedPilots, is_pilot_or_look, spent_on_pilots
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, drawn, spent

LEAST_GROWTH, MOST_GROWTH = 1.05, 16
"""The range of the factor by which one round multiplies the draws, once they have proved the pilots wrong."""
MOST_RUNNING_GROWTH = 2
"""The largest factor by which one round multiplies the draws of the running form, before its law is chosen again."""
SLACK_IN_SECONDS = 0.1
"""The share of a budget in seconds that is not worth another round of draws."""


class RandomlyStoppedSum(Design[RandomSumEstimate]):
    """Pilots alone decide the law and the number of draws. More follow only if the draws prove the pilots wrong.

    Attributes:
        sizing: Chooses the pilots, the law and the number of draws.
        terms: The scheme that samples the terms.
        draws: The run's sequence of stopping indices.
        is_running: Whether the law follows all samples, and not the pilots alone.
    """

    method = "unbiased"
    is_running = False

    def __init__(self, pilots: UnbiasedPilots, seed: list[int]) -> None:
        super().__init__(pilots.terms.model)
        self.sizing = pilots
        self.terms = pilots.terms
        self.statistic = self.terms.statistic
        self.draws = StoppingDraws(self.terms, seed)
        self.allocator = _DrawAllocator(pilots, self.draws)
        self.refinement = _CapOnStoppingIndex()
        self.costs = _ForecastCosts(pilots)

    @property
    def settings(self) -> dict[str, PyTree]:
        model, target = self.model.model, self.sizing.target
        settings = super().settings
        settings["scheme"] = self.terms.scheme
        stopping = self.sizing.stopping
        if isinstance(stopping, np.ndarray):
            settings["stopping"] = hashlib.blake2b(stopping.astype(np.float32).tobytes(), digest_size=8).hexdigest()
        else:
            settings["stopping"] = stopping
        settings["max_level"] = str(model.max_level)
        if np.any(model.min_level):
            settings["min_level"] = str(model.min_level)
        settings["running"] = self.is_running
        is_freed = [np.isinf(leaf).tolist() for leaf in jax.tree.leaves((target.rmse, target.rtol))]
        settings["set of outputs freed by inf"] = str(is_freed) if any(map(np.any, is_freed)) else ""
        return settings

    def stream(self, name: StreamName) -> Stream | Composite:
        return self.terms.stream(name)

    def typical_level(self, target: Target) -> Level:
        return self.terms.typical_level(dataclasses.replace(target, samples=None, budget=1))

    def pilots(self, target: Target, tallies: Tallies) -> Counts | Stop:
        """Ask for pilots until the law is known, and then for all the draws that a tolerance or ``samples`` needs."""
        if all(map(is_pilot_or_look, tallies)):
            more_pilots = self.sizing.next_counts(tallies, PILOT_KINDS, rough=True)
            if more_pilots:
                return more_pilots
        law = self.sizing.law(tallies, PILOT_KINDS)
        done = self.draws.done(tallies, law)
        if done is None:
            raise ValueError(
                "the resumed run drew from another stopping law; the model's cost or its version has changed"
            )
        wanted = self.sizing.draws(law, tallies)
        limit = self.sizing.cost_limit(law)
        left = limit - spent(tallies)
        if target.samples is not None:
            stops = self.draws.extended(law, done, wanted, math.inf if self.model.measured else left)
            if stops.sum() < wanted:
                raise ValueError(f"budget={limit:g} is too small for samples={wanted} with this key")
            spare = {name: tally.drawn for name, tally in tallies.items() if name.kind == "spare"}
            return spare | self.draws.counts(stops)
        slack = SLACK_IN_SECONDS if self.model.measured else self.allocator.rules.slack
        if target.has_tolerance and left > slack * (target.budget or 0) and wanted > done.sum():
            return self.draws.counts(self.draws.extended(law, done, wanted, left))
        return {}

    def assess(self, tallies: Tallies, target: Target) -> RandomSumEstimate:
        """Return the estimate. A run that ended before its draws were whole gives the sum of the sample means."""
        forecast = self.sizing.forecast(tallies, ALL_KINDS)
        has_draws = any(name.kind == "draw" for name in tallies)
        if self.is_running:
            law = self.sizing.law(tallies, ALL_KINDS)
        else:
            law = self.sizing.law(tallies, PILOT_KINDS, rough=not has_draws)
        stops = self.draws.done(tallies, law) if has_draws else None
        budget_of_draws = self.sizing.cost_limit(law) - spent_on_pilots(tallies)
        return estimate_from(tallies, forecast, law, stops, budget_of_draws)

    def summarise(self, estimate: RandomSumEstimate, tallies: Tallies) -> Summary:
        return summarise(estimate, tallies, pilot_cost=0.0 if self.is_running else spent_on_pilots(tallies))


class RunningSum(RandomlyStoppedSum):
    """The running form of Crisan, Houssineau and Jasra (2017), section 4.1.

    The law follows the samples, and each term is divided by its own count. That trades a small bias for having no
    separate pilots.
    """

    is_running = True

    def __init__(self, pilots: UnbiasedPilots, seed: list[int]) -> None:
        super().__init__(pilots, seed)
        self.allocator = _RunningAllocator(pilots, self.draws)

    def pilots(self, target: Target, tallies: Tallies) -> Counts | Stop:
        """Ask for what the law needs, and then for the draws of ``samples``, in batches that at most double them."""
        more_pilots = self.sizing.next_counts(tallies, ALL_KINDS, rough=False)
        if more_pilots or target.samples is None:
            return more_pilots
        law = self.sizing.law(tallies, ALL_KINDS)
        done = law.forecast.estimate.count[0]
        missing = self.sizing.draws(law, tallies) - done
        if missing <= 0:
            return {}
        return self.draws.running_batch(tallies, law, min(missing, done), self.sizing.cost_limit(law) - spent(tallies))


class _DrawAllocator(Allocator[RandomSumEstimate]):
    """Takes further draws from the run's sequence."""

    rules = SamplingRules(max_gain=math.inf, slack=0.03)

    def __init__(self, sizing: UnbiasedPilots, draws: StoppingDraws) -> None:
        self.sizing = sizing
        self.draws = draws

    def counts(
        self, estimate: RandomSumEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None
    ) -> Counts:
        """Return the counts of more draws. What a budget has left when the next does not fit goes to the first term."""
        draws = self.draws
        law = self.sizing.law(estimate.tallies, PILOT_KINDS)
        done = np.zeros(law.masses.shape) if estimate.stops is None else estimate.stops
        if budget is None:
            growth = np.clip((estimate.stderr**2 / allowed).max(), LEAST_GROWTH, MOST_GROWTH)
            return draws.counts(draws.extended(law, done, done.sum() * growth + 1, math.inf))
        # The loop has already allowed for seconds that cannot be foreseen, so the safe share is not taken again.
        stops = draws.extended(law, done, math.inf, budget / draws.safe_share * ALL_BUT_ROUNDING)
        if stops.sum() > done.sum():
            return draws.counts(stops)
        more = budget * ALL_BUT_ROUNDING // law.draw_cost.flat[0]
        return {draws.spare_name: drawn(estimate.tallies, draws.spare_name) + more} if more > 1 else {}


class _RunningAllocator(_DrawAllocator):
    """Takes a fresh batch of draws from the latest law."""

    rules = SamplingRules(max_gain=math.inf)

    def counts(
        self, estimate: RandomSumEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None
    ) -> Counts:
        if budget:
            growth = MOST_RUNNING_GROWTH
        else:
            growth = np.clip((estimate.stderr**2 / allowed).max(), LEAST_GROWTH, MOST_RUNNING_GROWTH)
        left = budget or self.sizing.cost_limit(estimate.law)
        return self.draws.running_batch(estimate.tallies, estimate.law, (growth - 1) * estimate.count[0], left)


class _ForecastCosts(SampleCosts[RandomSumEstimate]):
    """Prices a sample of any index, in the units of the forecast, which may be seconds."""

    def __init__(self, sizing: UnbiasedPilots) -> None:
        super().__init__(sizing.terms.model)
        self.sizing = sizing

    def of_sample(self, estimate: RandomSumEstimate, name: StreamName) -> float:
        """Return the term's nominal cost, times the ratio of the forecast cost to the tabulated one at its index."""
        index = name.numbers
        nominal_cost = self.sizing.terms.costs.of_term(index)
        return float(nominal_cost * estimate.forecast.cost[index] / self.sizing.cost_table[index])


class _CapOnStoppingIndex(Refinement[RandomSumEstimate]):
    """Offers nothing finer, since the law is fixed before the draws begin."""

    def limit(self, estimate: RandomSumEstimate) -> BiasLimit:
        remedy = "start a new run with a law that reaches further, or with model.replace(max_level=...)"
        return BiasLimit("the cap on the stopping level leaves", remedy)
