"""The opening of a telescoping sum: its first pilots, and the trials that settle which level it starts at."""

import functools
import math
from typing import Protocol

import numpy as np

from jaxmlmc.common.recent_values import Recent
from jaxmlmc.control.design import Design
from jaxmlmc.control.pilot_samples import RARE_PILOT, first_counts, rare_pilot
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope import correction_decay, starting_level
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.sampling.true_costs import TrueCost, is_timed
from jaxmlmc.stats.index_sets import ordered
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, drawn, spent

SAMPLES_PER_KURTOSIS = 8
"""So many samples for each unit of kurtosis miss every extreme outcome in one run of 3,000. Needed by
``test_a_start_is_not_won_by_missing_a_rare_outcome``."""
FEWEST_TRIAL, LARGEST_TRIAL = 32, 256
"""The samples that try a start. Up to a kurtosis of 10, they tell its spread to a quarter and to a tenth."""
USUAL_TRIAL_SHARE, LARGEST_TRIAL_SHARE = 0.01, 0.1
"""The shares of the run's expected cost that trials usually take, and that they may take. Needed by
``test_unstable_levels_are_left_out``."""


class NominalCost(Protocol):
    def __call__(self, name: StreamName, true_cost: TrueCost | None = None) -> float:
        """Return the cost of one sample of a stream: as it is charged, or as ``true_cost`` has it."""


class Opening:
    """Chooses the samples that a sum needs before it can be sized. ``floor`` is the set from ``min_level``."""

    def __init__(
        self,
        design: Design[SumEstimate],
        floor: IndexSet,
        tabulator: Tabulator,
        cost: NominalCost,
        *,
        chooses_start: bool,
    ) -> None:
        self._design, self._floor, self._tabulator, self._cost = design, floor, tabulator, cost
        self._chooses_start = chooses_start
        self._points = tabulator.point_set.rules.points
        self._chosen = Recent[IndexSet]()

    def index_set(self, target: Target, tallies: Tallies) -> IndexSet:
        """Return the set of one term at the best start that has been tried."""
        if not self._chooses_start or target.samples is not None:
            return self._floor
        return self._chosen.get(
            list(tallies.values()), lambda: starting_level.chosen(self._floor, self._trials_so_far(target, tallies))
        )

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        """Return the next pilots or trials, or none once the opening is over."""
        if all(tally.drawn <= 2 for tally in tallies.values()) and (first := self._first_counts(target, tallies)):
            return first
        index_set = self.index_set(target, tallies)
        names = list(map(index_set.name, ordered(index_set.first())))
        unfinished = {name: 2 for name, tally in tallies.items() if tally.drawn < 2 and not name.is_optional}
        missing = [name for name in names if name not in tallies]
        if unfinished or names[0] not in tallies:
            return unfinished | dict.fromkeys(missing, 2)
        if index_set.origin != self._floor.origin and (more := self._enough_to_start(target, tallies, names[0])):
            return more
        is_open = self._chooses_start and self._is_in_question(names[0], tallies)
        trials = starting_level.wanted(self._floor, self._trials_so_far(target, tallies)) if is_open else []
        counts = self._trial_counts(target, tallies, trials, is_optional=True) or self._trial_counts(
            target, tallies, missing
        )
        return counts or (self._samples_below_start(target, tallies) if index_set.corrections_below else {})

    def _trials_so_far(self, target: Target, tallies: Tallies) -> starting_level.Trials:
        spreads = functools.partial(self._tabulator.spreads, self._floor, target, tallies)
        return starting_level.Trials(tallies, spreads, self._design.true_cost(tallies), self._points)

    def _first_counts(self, target: Target, tallies: Tallies) -> Counts:
        """Return the first pilots, if any are missing. A black box of unknown cost is first timed on two samples."""
        model, budget = self._design.model, target.budget or math.inf
        is_timed_first = is_timed(model) and not (model.measured and target.budget is not None)
        if tallies and (not is_timed_first or 4 * spent(tallies) >= budget):
            return {}
        names = list(map(self._floor.name, ordered(self._floor.first())))
        true_cost = self._design.true_cost(tallies)
        cost, weight = (np.array([self._cost(name, costs) for name in names]) for costs in (None, true_cost))
        free = np.array([0 if true_cost.is_dear else rare_pilot(self._design.stream(name)) for name in names])
        counts = first_counts(cost, free, target, measured=model.measured, true_cost=weight)
        if is_timed_first and not tallies:
            return dict.fromkeys(names, 2)
        counts = np.where(counts == free, free, self._tabulator.point_set.pilots(counts))
        return {name: count for name, count in zip(names, counts, strict=True) if count > drawn(tallies, name)}

    def _is_in_question(self, first: StreamName, tallies: Tallies) -> bool:
        """Return whether a start may still move: it has little more than its pilot, or a small part of the cost."""
        return tallies[first].drawn * self._points <= 2 * RARE_PILOT or 3 * tallies[first].spent < spent(tallies)

    def _enough_to_start(self, target: Target, tallies: Tallies, name: StreamName) -> Counts:
        """Return more samples of a new start, which may have won only by missing the coarsest level's rare outcomes."""
        kurtosis = np.nan_to_num(self._tabulator.first(tallies).kurtosis).max()
        needed = min(SAMPLES_PER_KURTOSIS * kurtosis, RARE_PILOT)
        count, tally = 2 ** math.ceil(math.log2(max(needed / self._points, 2))), tallies[name]
        fits = count * tally.spent / tally.drawn <= (target.budget or math.inf) / 2 - spent(tallies)
        return {name: count} if fits and count > tally.drawn else {}

    def _trial_counts(
        self, target: Target, tallies: Tallies, names: list[StreamName], *, is_optional: bool = False
    ) -> Counts:
        """Return pilots of these streams that take a small share of what the run would cost from its present start."""
        if not names:
            return {}
        design = self._design
        estimate, true_cost = design.assess(tallies, target), design.true_cost(tallies)
        if true_cost.differs and not design.model.measured:
            estimate = design.in_true_costs(estimate, true_cost)
        left = (target.budget or math.inf) / 2 - spent(tallies)
        tolerance = design.tolerance(target, np.abs(estimate.value) + 2 * estimate.stderr)
        expected_cost = min(design.least_cost(estimate, tolerance) if target.has_tolerance else math.inf, left)
        price = sum(design.sample_cost(estimate, name) for name in names)
        fewest, largest = (max(count // self._points, 2) for count in (FEWEST_TRIAL, LARGEST_TRIAL))
        if is_optional and fewest * price > LARGEST_TRIAL_SHARE * expected_cost:
            return {}
        count = np.clip(USUAL_TRIAL_SHARE * expected_cost / price, fewest, largest)
        return dict.fromkeys(names, 2 ** math.floor(math.log2(max(min(count, left / price), 2))))

    def _samples_below_start(self, target: Target, tallies: Tallies) -> Counts:
        estimate = self._design.assess(tallies, target)
        counts = correction_decay.samples_below_start(estimate, self._design.tolerance(target, estimate.value), tallies)
        price = sum(count * tallies[name].spent / tallies[name].drawn for name, count in counts.items())
        return counts if price <= ((target.budget or math.inf) - spent(tallies)) / 2 else {}
