"""When selective refinement adds a level, and how it looks past the top one."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxmlmc.control.refinement import BiasLimit, Goal, LevelSets, NewSamples, Refinement
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.designs.look_ahead import Frontier, LookAhead, ends, wants_a_look
from jaxmlmc.designs.selective.outcome_refiner import PILOT_STREAM, Refiner, codes_of, term_name, top_of
from jaxmlmc.designs.selective.selective_costs import FIRST_OUTCOMES, SelectiveCosts
from jaxmlmc.designs.selective.selective_estimate import SelectiveEstimate
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.level_choices import USUAL_BIAS_SHARE
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

PLENTY_OF_CROSSINGS = 16
"""Beside so many crossings, the one that is assumed no longer matters."""


class NextLevel(Refinement[SelectiveEstimate]):
    """Offers one more level; or more outcomes, where the bias is large only because few crossings have been seen."""

    def __init__(self, costs: SelectiveCosts, *, has_max_level: bool) -> None:
        self.costs = costs
        self.has_max_level = has_max_level

    def level_sets(self, estimate: SelectiveEstimate, goal: Goal) -> LevelSets | None:
        bias = _bias_to_judge_by(estimate, goal)
        top_term = estimate.terms[-1]
        solve_cost = estimate.solve_cost
        present_sum = estimate.sum_sqrt_variance_cost
        if _is_bias_only_assumed(estimate, goal, bias):
            addition = NewSamples(top_term, least=estimate.count[-1] / 2)
            next_bias = 0 * bias
            next_sum = present_sum
        elif _can_refine(estimate):
            name = term_name(top_of(top_term) + 1, codes_of(top_term))
            addition = NewSamples(name, least=max(FIRST_OUTCOMES, estimate.count[-1] // 4))
            next_bias = np.where(estimate.observed_bias == 0, bias * estimate.decay, 0)
            # The variance and the share of outcomes that are solved both fall by ``decay``, and a solve gets dearer.
            variance_cost = np.abs(estimate.variance[-1]) * estimate.cost[-1] * solve_cost[-1] / solve_cost[-2]
            next_sum = present_sum + np.sqrt(variance_cost) * estimate.decay
        else:
            return None
        added_cost = solve_cost.sum() if goal.is_budget else self.costs.of_sample(estimate, addition.name)
        return LevelSets(
            bias=np.array([bias, next_bias]),
            sum_sqrt_variance_cost=np.array([present_sum, next_sum]),
            added_cost=np.array([0, added_cost]),
            towards=lambda _: [addition],
            stop=None if self.has_max_level else self.divergence(estimate),
        )

    def limit(self, estimate: SelectiveEstimate) -> BiasLimit:
        return BiasLimit(f"level {estimate.top_level} leaves")

    def divergence(self, estimate: SelectiveEstimate) -> Stop | None:
        if not estimate.bias.stalled.any():
            return None
        message = (
            f"outcomes cross the threshold as often at level {estimate.top_level} as on coarse levels, so the model "
            "does not seem to converge, or its levels are not coupled; check it with ml.diagnose, or look further, "
            "with model.replace(max_level=...)"
        )
        return Stop(False, message)


def _can_refine(estimate: SelectiveEstimate) -> bool:
    """Return whether there is a finer level, and an error left for it to reduce."""
    return estimate.has_finer_level and estimate.decay > 0


def _bias_to_judge_by(estimate: SelectiveEstimate, goal: Goal) -> np.ndarray:
    """Return the bias that the choice of levels rests on. It is the cautious one only near the end of a run."""
    if goal.is_budget:
        return estimate.crossings.bias(estimate.decay, discount=0.5)
    return np.asarray(estimate.bias.least if goal.is_early else estimate.bias.size)


def _is_bias_only_assumed(estimate: SelectiveEstimate, goal: Goal, bias: np.ndarray) -> bool:
    """Return whether the bias is too large, but only because of the crossing that is assumed beside those seen."""
    if goal.is_budget or goal.is_early:
        return False
    crossings = estimate.crossings
    allowed_bias = USUAL_BIAS_SHARE * goal.unit
    is_real = crossings.crossed_one_way[-1] >= PLENTY_OF_CROSSINGS * crossings.unit
    is_real |= crossings.leak > bias / 2
    is_real |= estimate.observed_bias > 0
    if _can_refine(estimate):
        is_real |= crossings.bias(estimate.decay, discount=0) > allowed_bias
    is_large = bias > allowed_bias
    return bool(is_large.any() and not (is_large & is_real).any())


class SelectiveLookAhead(LookAhead[SelectiveEstimate]):
    """Solves a few outcomes past the top level, whether or not the bound has decided them."""

    def __init__(self, refiner: Refiner, costs: SelectiveCosts) -> None:
        self.refiner = refiner
        self.costs = costs

    def frontiers(
        self, estimate: SelectiveEstimate, tallies: Tallies, coming: Sequence[StreamName] = ()
    ) -> list[Frontier]:
        refiner = self.refiner
        top = estimate.top_level + sum(name.kind == "level" for name in coming)
        limit = refiner.origin + refiner.levels - 1
        looks = (ends(name, 1) for name, tally in tallies.items() if name.kind == AHEAD and tally.drawn)
        has_looked = any(start >= top - 1 and end > top for (start,), (end,) in looks)
        last = dataclasses.replace(Stream.of_output(refiner.model, top, PILOT_STREAM), points=refiner.points)
        if not refiner.origin < top < limit or not wants_a_look(last, tallies, 0, has_looked=has_looked):
            return []
        frontier = Frontier(
            last=last,
            direction=0,
            limit=limit,
            true_cost=self.costs.learned(tallies),
            unit=estimate.solve_cost[0] / refiner.cost(0),
            suffix=codes_of(estimate.terms[0]),
        )
        return [frontier]
