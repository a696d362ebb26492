"""The estimator of a failure probability of Elfverson, Hellman and Målqvist (2016), as a design."""

import math

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import PyTree
from jaxmlmc.control.design import Design, NoEstimateYet, allowed_error
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.run_summary import Summary
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.selective.error_bounds import OCTAVE, Codes, doubled
from jaxmlmc.designs.selective.outcome_refiner import PILOT_STREAM, Refiner, codes_of, current_terms, term_name
from jaxmlmc.designs.selective.selective_costs import FIRST_OUTCOMES, SelectiveAllocator, SelectiveCosts
from jaxmlmc.designs.selective.selective_estimate import SelectiveEstimate, estimate_from
from jaxmlmc.designs.selective.selective_levels import NextLevel, SelectiveLookAhead
from jaxmlmc.designs.selective.selective_summary import summarise
from jaxmlmc.designs.selective.threshold_crossings import Crossings
from jaxmlmc.model import is_exact
from jaxmlmc.plan import as_counts
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.sampling.true_costs import is_timed
from jaxmlmc.stats.convergence_rates import PRIOR_ORDER
from jaxmlmc.stats.estimand import Traits
from jaxmlmc.stats.named_statistics import Mean
from jaxmlmc.stats.paired_corrections import HIGHEST_UNCONFIRMED_ORDER
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, spent

PILOT_TO_ESTIMATE_BOUND = 48
"""The outcomes of a pilot that estimates the bound. Their mean square is then known to a fifth."""
PILOT_TO_TEST_BOUND = 8
"""The outcomes of a pilot that tests a given bound. They are enough to notice one in the wrong units."""
MAX_DOUBLINGS = 8
"""An estimated bound is doubled this often at most, after which no bound is likely to hold."""
OUTCOMES_TO_MEET_AN_EVENT = 1000
"""A proposal that has not met its event in so many outcomes does not cover it. Needed by
``test_first_outcomes_that_all_miss_the_event_do_not_end_a_run``."""


class _MeanOfIndicators(Mean):
    """A probability, which has an error bar however heavy the tail of the output is."""

    traits = Traits(finite_moment=0, is_homogeneous=True)


class SelectiveRefinement(Design[SelectiveEstimate]):
    """Draws a pilot for the error bound, and then one stream for each top level. ``layout`` is the thresholds'."""

    method = "failure_probability"
    statistic = _MeanOfIndicators()
    costs: SelectiveCosts

    def __init__(self, refiner: Refiner, layout: Layout) -> None:
        super().__init__(refiner.model)
        self.refiner = refiner
        self.layout = layout
        self.costs = SelectiveCosts(refiner)
        self.allocator = SelectiveAllocator()
        self.refinement = NextLevel(self.costs, has_max_level=self.model.model.max_level is not None)
        if self.model.has_layout:
            refiner.check_layout()

    @property
    def settings(self) -> dict[str, PyTree]:
        refiner = self.refiner
        settings: dict[str, PyTree] = {
            "method": self.method,
            "threshold": refiner.thresholds.tolist(),
            "tail": "upper" if refiner.upper else "lower",
            "selective": refiner.selective,
        }
        if refiner.origin:
            settings["min_level"] = refiner.origin
        if callable(refiner.error_bound):
            settings["error_bound"] = [refiner.bound.at(level, codes=()) for level in range(refiner.pilot_levels)]
        else:
            settings["error_bound"] = refiner.error_bound
        return settings

    def stream(self, name: StreamName) -> Stream | Composite:
        return self.refiner.stream(name)

    def guards(self) -> list[Guard[SelectiveEstimate]]:
        return [SelectiveLookAhead(self.refiner, self.costs)]

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        """Ask for the pilot, then for the first levels, and for those again whenever an estimated bound is widened."""
        pilot_count, first_counts = self._first_counts(target, tallies)
        if PILOT_STREAM not in tallies:
            must_be_timed_first = is_timed(self.model) and target.samples is None
            return {PILOT_STREAM: 2 if must_be_timed_first else pilot_count}
        if len(tallies) == 1 and tallies[PILOT_STREAM].drawn < pilot_count:
            return {PILOT_STREAM: pilot_count}

        # A bound that falls too slowly costs little where levels are cheap, so there a pilot is not believed so far.
        highest_order = HIGHEST_UNCONFIRMED_ORDER if self._has_dear_levels(target, tallies) else PRIOR_ORDER
        calibrated_codes = self.refiner.bound.calibrate(tallies[PILOT_STREAM].moments, highest_order)
        terms = current_terms(tallies)
        codes = codes_of(terms[0]) if terms else calibrated_codes
        if target.samples is not None:
            other_streams = {name: tally.drawn for name, tally in tallies.items() if name not in terms}
            return other_streams | _by_top_level(first_counts, codes)
        if len(terms) < len(first_counts):
            return {name: count for name, count in _by_top_level(first_counts, codes).items() if name not in tallies}
        if self._should_widen_bound(target, tallies, first_counts):
            has_doublings_left = codes[0] < calibrated_codes[0] + MAX_DOUBLINGS * OCTAVE
            if has_doublings_left:
                return _by_top_level(first_counts, doubled(codes))
        if self._lacks_a_weighted_event(target, tallies):
            return {terms[0]: 2 * tallies[terms[0]].drawn}
        return {}

    def assess(self, tallies: Tallies, target: Target) -> SelectiveEstimate:
        terms = current_terms(tallies)
        if not terms:
            raise NoEstimateYet
        is_weighted = self.refiner.points.proposal is not None
        crossings = Crossings.of([tallies[name] for name in terms], self.layout.size, is_weighted=is_weighted)
        if target.has_tolerance:
            final_error = allowed_error(self, target, np.minimum(crossings.value + 2 * crossings.stderr, 1))
        else:
            share_spent = spent(tallies) / target.budget if target.budget and not target.samples else 1
            final_error = crossings.stderr * math.sqrt(share_spent)
        return estimate_from(self.refiner, tallies, crossings, final_error)

    def summarise(self, estimate: SelectiveEstimate, tallies: Tallies) -> Summary:
        return summarise(self.refiner, self.costs, estimate, tallies)

    def _has_dear_levels(self, target: Target, tallies: Tallies) -> bool:
        """Return whether the run chooses its own counts, and each level costs much more than the one below."""
        return target.samples is None and self.costs.learned(tallies).is_dear

    def _should_widen_bound(self, target: Target, tallies: Tallies, first_counts: np.ndarray) -> bool:
        """Return whether an estimated bound lets too many outcomes leak, and the budget can pay to start again."""
        if not self.refiner.bound.is_estimated:
            return False
        estimate = self.assess(tallies, target)
        worst_costs = estimate.solve_cost.cumsum()[: len(first_counts)]
        return estimate.leaks and 3 * spent(tallies) + first_counts @ worst_costs < (target.budget or math.inf)

    def _lacks_a_weighted_event(self, target: Target, tallies: Tallies) -> bool:
        """Return whether importance sampling has yet to meet some event, whose weight it needs to forecast its cost.

        A run with a budget goes on without that forecast.
        """
        if self.refiner.points.proposal is None or target.budget is not None:
            return False
        crossings = self.assess(tallies, target).crossings
        return crossings.count[0] < OUTCOMES_TO_MEET_AN_EVENT and not crossings.crossed.any(0).all()

    def _first_counts(self, target: Target, tallies: Tallies) -> tuple[int, np.ndarray]:
        """Return the outcomes of the pilot, and of each of the first top levels, in a quarter of any budget at most."""
        refiner = self.refiner
        usual_pilot = PILOT_TO_ESTIMATE_BOUND if refiner.bound.is_estimated else PILOT_TO_TEST_BOUND
        counts = _counts_without_budget(refiner, target)
        pilot_count = usual_pilot // 4 if self._has_dear_levels(target, tallies) else usual_pilot
        if target.budget is None:
            return pilot_count, counts

        worst_costs = np.cumsum([refiner.cost(level) for level in range(max(len(counts), refiner.pilot_levels))])

        def worst_total(pilot_count: int, counts: np.ndarray) -> float:
            return pilot_count * worst_costs[refiner.pilot_levels - 1] + counts @ worst_costs[: len(counts)]

        if target.samples is None:
            share = 0.25 if self.model.measured else min(target.budget / 4 / worst_total(pilot_count, counts), 1)
            pilot_count = max(int(pilot_count * share), usual_pilot // 4)
            counts = np.maximum(np.floor(counts * share), 2)
        if not self.model.measured:
            target.afford(worst_total(pilot_count, counts), "the first outcomes if all are refined")
        return pilot_count, counts


def _counts_without_budget(refiner: Refiner, target: Target) -> np.ndarray:
    """Return the user's counts, or else the first ones: on the pilot's levels, or on all if the finest is exact."""
    if target.samples is None:
        levels = refiner.levels if is_exact(refiner.model.model) else refiner.pilot_levels
        return FIRST_OUTCOMES * 2.0 ** np.minimum(np.arange(levels), 2)
    counts = np.array(as_counts(target.samples, 2), float)
    if len(counts) > refiner.levels:
        raise ValueError(f"samples has {len(counts)} counts, but there are only {refiner.levels} levels")
    return counts


def _by_top_level(counts: np.ndarray, codes: Codes) -> dict[StreamName, float]:
    return {term_name(top, codes): count for top, count in enumerate(counts)}
