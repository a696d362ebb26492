"""The opening of a telescoping sum: its first pilots, and the trials that settle which level it starts at."""

import functools
import math

import numpy as np

from jaxmlmc.common.recent_values import Recent
from jaxmlmc.control.design import Design, allowed_error
from jaxmlmc.control.pilot_samples import RARE_PILOT, first_counts, rare_pilot
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope import correction_decay, starting_level
from jaxmlmc.designs.telescope.index_family import IndexFamily
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.term_costs import TermCosts
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.sampling.true_costs import is_timed, is_unknown
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, drawn, spent

SAMPLES_PER_KURTOSIS = 8
"""So many samples for each unit of kurtosis miss every extreme outcome in one run of 3,000. Needed by
``test_a_start_is_not_won_by_missing_a_rare_outcome``."""
FEWEST_TRIAL = 32
"""The fewest samples that try a start. Up to a kurtosis of 10, they tell its spread to a quarter."""
FEWEST_FOR_INDICES = 8
"""The smallest pilot of Sobol' indices where rounds are dear. A long stride from fewer samples often goes astray.
Needed by ``test_sobol_takes_seven_rounds``."""
LARGEST_TRIAL = 256
"""The most samples that try a start. Up to a kurtosis of 10, they tell its spread to a tenth."""
USUAL_TRIAL_SHARE = 0.01
"""The share of the run's expected cost that trials usually take. Needed by ``test_unstable_levels_are_left_out``."""
LARGEST_TRIAL_SHARE = 0.1
"""The share of the run's expected cost that trials may take. Needed by ``test_unstable_levels_are_left_out``."""


class Opening:
    """Chooses the samples that a sum needs before it can be sized, and the level at which it starts.

    Unless it ``chooses_start``, that level is the model's ``min_level``.
    """

    def __init__(
        self,
        design: Design[SumEstimate],
        family: IndexFamily,
        tabulator: Tabulator,
        costs: TermCosts,
        *,
        chooses_start: bool,
    ) -> None:
        self._design = design
        self._family = family
        self._tabulator = tabulator
        self._costs = costs
        self._chooses_start = chooses_start
        self._points = tabulator.point_set.rules.points
        self._last_start = Recent[IndexSet]()

    def start(self, target: Target, tallies: Tallies) -> IndexSet:
        """Return the set of one term at the best start that has been tried."""
        if not self._chooses_start or target.samples is not None:
            return self._family.smallest
        return self._last_start.get(
            list(tallies.values()), lambda: starting_level.chosen(self._family, self._trials_so_far(target, tallies))
        )

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        """Return the next pilots or trials, or none once the opening is over."""
        has_hardly_begun = all(tally.drawn <= 2 for tally in tallies.values())
        if has_hardly_begun and (counts := self._first_counts(target, tallies)):
            return counts

        start = self.start(target, tallies)
        names = self._first_streams(start)
        first_term = names[0]
        missing = [name for name in names if name not in tallies]
        unfinished = [name for name, tally in tallies.items() if tally.drawn < 2 and not name.is_optional]
        if unfinished or first_term in missing:
            return dict.fromkeys(unfinished + missing, 2)

        has_moved = start.grid.origin != self._family.grid.origin
        if has_moved and (counts := self._enough_to_start(target, tallies, first_term)):
            return counts
        if self._chooses_start and self._may_still_move(first_term, tallies):
            trials = starting_level.wanted(self._family, self._trials_so_far(target, tallies))
            if counts := self._small_pilots(target, tallies, trials, is_optional=True):
                return counts
        if missing:
            return self._small_pilots(target, tallies, missing)
        return self._samples_below_start(target, tallies) if start.known.corrections_below else {}

    def _first_streams(self, start: IndexSet) -> list[StreamName]:
        """Return the terms that a sum with this start needs before it has an estimate of its bias."""
        return start.on(self._family.first(start)).names

    def _trials_so_far(self, target: Target, tallies: Tallies) -> starting_level.Trials:
        spreads = functools.partial(self._tabulator.spreads, self._family.grid, target, tallies)
        return starting_level.Trials(tallies, spreads, self._costs.learned(tallies), self._points)

    def _first_counts(self, target: Target, tallies: Tallies) -> Counts:
        """Return the first pilots, if any are missing.

        A black box of unknown cost is first timed on two samples, unless rounds are dear.
        """
        model = self._design.model
        has_budget_in_seconds = model.measured and target.budget is not None
        is_timed_first = is_timed(model) and not has_budget_in_seconds and not model.rounds_are_dear
        if tallies and (not is_timed_first or 4 * spent(tallies) >= _budget(target)):
            return {}

        names = self._first_streams(self._family.smallest)
        learned = self._costs.learned(tallies)
        charged = np.array([self._costs.of_stream(name) for name in names])
        true_cost = np.array([self._costs.of_stream(name, learned) for name in names])
        if is_unknown(model):  # Until the pilots have been timed, the cost may well grow twice as fast as by default.
            true_cost = charged**2 / charged[0]
        free = np.array([0 if learned.is_dear else rare_pilot(self._design.stream(name)) for name in names])
        is_sobol = self._design.statistic.traits.is_pick_and_freeze
        fewest = FEWEST_FOR_INDICES if is_sobol and model.rounds_are_dear else 2
        # This raises if the budget is too small, which it should do before a black box is timed.
        counts = first_counts(charged, free, target, measured=model.measured, fewest=fewest, true_cost=true_cost)
        if is_timed_first and not tallies:
            return dict.fromkeys(names, 2)
        counts = np.where(counts == free, free, self._tabulator.point_set.pilots(counts))
        return {name: count for name, count in zip(names, counts, strict=True) if count > drawn(tallies, name)}

    def _may_still_move(self, first_term: StreamName, tallies: Tallies) -> bool:
        """Return whether a start may still move: it has little more than its pilot, or a small part of the cost."""
        tally = tallies[first_term]
        return tally.drawn * self._points <= 2 * RARE_PILOT or 3 * tally.spent < spent(tallies)

    def _enough_to_start(self, target: Target, tallies: Tallies, first_term: StreamName) -> Counts:
        """Return more samples of a new start, which may have won only by missing the coarsest level's rare outcomes."""
        kurtosis = np.nan_to_num(self._tabulator.of_first_stream(tallies).kurtosis).max()
        needed_points = min(SAMPLES_PER_KURTOSIS * kurtosis, RARE_PILOT)
        count = 2 ** math.ceil(math.log2(max(needed_points / self._points, 2)))
        tally = tallies[first_term]
        fits = count * tally.spent / tally.drawn <= _budget(target) / 2 - spent(tallies)
        return {first_term: count} if fits and count > tally.drawn else {}

    def _small_pilots(
        self, target: Target, tallies: Tallies, names: list[StreamName], *, is_optional: bool = False
    ) -> Counts:
        """Return pilots of these streams that take a small share of what the run would cost from its present start.

        If they are optional and even the smallest would cost too much, there are none.
        """
        if not names:
            return {}
        design = self._design
        estimate = design.assess(tallies, target)
        learned = self._costs.learned(tallies)
        if learned.differs and not design.model.measured:
            estimate = self._costs.repriced(estimate, learned)

        left = _budget(target) / 2 - spent(tallies)
        tolerance = allowed_error(design, target, estimate.largest_plausible_value)
        least_cost = design.allocator.least_cost(estimate, tolerance) if target.has_tolerance else math.inf
        expected_cost = min(least_cost, left)
        cost_of_one_each = sum(self._costs.of_sample(estimate, name) for name in names)
        fewest = max(FEWEST_TRIAL // self._points, 2)
        most = max(LARGEST_TRIAL // self._points, 2)
        if is_optional and fewest * cost_of_one_each > LARGEST_TRIAL_SHARE * expected_cost:
            return {}
        count = np.clip(USUAL_TRIAL_SHARE * expected_cost / cost_of_one_each, fewest, most)
        count = max(min(count, left / cost_of_one_each), 2)
        return dict.fromkeys(names, 2 ** math.floor(math.log2(count)))

    def _samples_below_start(self, target: Target, tallies: Tallies) -> Counts:
        """Return more samples of the corrections below the start, if they cost at most half of what a budget leaves."""
        estimate = self._design.assess(tallies, target)
        tolerance = allowed_error(self._design, target, estimate.value)
        counts = correction_decay.samples_below_start(estimate, tolerance, tallies)
        cost = sum(count * tallies[name].spent / tallies[name].drawn for name, count in counts.items())
        return counts if cost <= (_budget(target) - spent(tallies)) / 2 else {}


def _budget(target: Target) -> float:
    return target.budget or math.inf
