"""What one decision of the loop is taken from: the estimate, the error that is allowed, and what there is to spend."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.control import constant_outputs
from jaxmlmc.control.design import Design, allowed_error
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.pilot_samples import FREE_OPERATIONS
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import NEGLIGIBLE_BIAS, Counts, Estimate, at_least_both, has_new_samples
from jaxmlmc.control.target import Target
from jaxmlmc.sampling.streams import plain_streams
from jaxmlmc.stats.cautious_variances import trusted_counts
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import State, drawn, spent

GUARDS_SHARE = 0.1
"""The share of a run's cost that all its guards together may take. Needed by
``test_dear_levels_cost_little_more_than_the_least``."""
LEAST_ALLOWANCE = 400
"""Where levels are cheap, the guards may spend what so many samples of the first term cost, which lets them look three
levels ahead. Needed by ``test_what_the_first_grids_step_over_is_found``."""
USUAL_CHECKS = 5
"""One check usually takes the guards' allowance divided by this, which leaves enough for the others."""
TIMING_SLACK = 0.08
"""The share of a budget in seconds that is left for a last round that takes longer than expected. Needed by
``test_a_budget_in_seconds_holds``."""
NORMAL_KURTOSIS = 3

Decision = Counts | Request | Stop
"""What to do next: sample up to these counts, draw what a guard requests, or stop. Empty counts decide nothing."""


class RunSoFar:
    """A run between two rounds of sampling.

    Attributes:
        estimate: The estimate so far. With ``norm="rms"`` its errors are pooled over each array.
        tolerance: The error that each component is allowed; under a budget alone, the unit that its error counts in.
            It is infinite where nothing is asked, and 0 where a relative tolerance has only seen zeros.
        hopeful_tolerance: The tolerance if the value is two standard errors larger than it seems.
        positive_tolerance: The tolerance, or the hopeful one where that is 0, so that one can divide by it.
        spent: The cost so far, in the units of ``estimate``.
        left: What the next round may take from the budget, in the units that the run is charged in.
        slack: The part of the budget that is not worth another round.
        rounds_are_dear: Whether each round ends in a wait, so that the run should take few.
    """

    def __init__(
        self, design: Design, guards: Sequence[Guard], target: Target, state: State, estimate: Estimate
    ) -> None:
        self.design = design
        self.guards = guards
        self.target = target
        self.state = state
        self.rounds_are_dear = design.model.rounds_are_dear
        self._unpooled_estimate = estimate

        self.spent = spent(state.tallies)
        self.left = (target.budget or math.inf) - self.spent
        self.slack = design.allocator.rules.slack * (target.budget or 0)
        if design.model.measured:  # A round may take twice as long as expected, and must still fit.
            self.left /= 2
            self.slack = (target.budget or 0) * TIMING_SLACK / 2
        if estimate.true_cost is not None:
            self.spent = max(self.spent, float(estimate.count @ estimate.cost))

        if target.norm == "rms":
            estimate = _pooled_over_arrays(design, target, estimate)
        self.tolerance = _tolerance(design, target, estimate)
        self.hopeful_tolerance = allowed_error(design, target, estimate.largest_plausible_value)
        self.positive_tolerance = np.where(self.tolerance > 0, self.tolerance, self.hopeful_tolerance)
        self.estimate = _with_bias_that_matters(estimate, self.tolerance)

    @functools.cached_property
    def in_true_costs(self) -> "RunSoFar":
        """The same run with the costs that have been learned, which may be far above those that are charged."""
        true_cost = self.design.costs.learned(self.state.tallies)
        if not true_cost.differs or self.estimate.true_cost is not None or self.design.model.measured:
            return self
        estimate = self.design.costs.repriced(self._unpooled_estimate, true_cost)
        return RunSoFar(self.design, self.guards, self.target, self.state, estimate)

    @functools.cached_property
    def least_cost(self) -> float:
        """The least cost at which the present levels bring the standard error within the tolerance."""
        return self.design.allocator.least_cost(self.estimate, self.positive_tolerance)

    @property
    def expected_cost(self) -> float:
        """What the whole run is expected to cost."""
        if not self.target.has_tolerance:
            return max(self.target.budget or 0, self.spent)
        return max(min(self.least_cost, self.target.budget or math.inf), self.spent)

    @functools.cached_property
    def trusted_counts(self) -> np.ndarray:
        """The number of samples of each term at which the variances that matter can be believed.

        Samples are asked for by tails heavier than a normal law's, by outputs that have not varied yet, and by the
        statistic's own rules.
        """
        design, estimate = self.design, self.estimate
        points = design.allocator.rules.points
        excess_kurtosis = np.maximum(estimate.kurtosis - NORMAL_KURTOSIS / points, 0)
        counts = trusted_counts(estimate.variance, excess_kurtosis, estimate.count, self.tolerance)
        counts[0] = max(
            counts[0],
            constant_outputs.search_size(design, estimate, allowed_error(design, self.target, estimate.value)),
            math.ceil(estimate.needed_samples),
            math.ceil(design.statistic.checks.fewest_samples / points),
        )
        return counts

    @functools.cached_property
    def is_early(self) -> bool:
        """Whether the standard error alone still exceeds the tolerance, or cannot be believed yet."""
        return bool((self.estimate.stderr > self.tolerance).any() or (self.trusted_counts > self.estimate.count).any())

    @property
    def is_accurate(self) -> bool:
        """Whether the standard error and the bias together are within the tolerance."""
        return not self.is_early and bool((self.estimate.rmse <= self.tolerance).all())

    def drawn(self, name: StreamName) -> int:
        """Return the number of samples that a stream has."""
        return drawn(self.state.tallies, name)

    def is_new(self, counts: Counts) -> bool:
        """Return whether any of these counts is above what its stream has."""
        return has_new_samples(counts, self.state.tallies)

    def sample_cost(self, name: StreamName) -> float:
        """Return the cost of one more sample of a stream."""
        return self.design.costs.of_sample(self.estimate, name)

    def price(self, counts: Counts) -> float:
        """Return the cost of the samples that are missing from these counts."""
        return self.design.costs.of_missing(self.estimate, counts, self.state.tallies)

    def ask_guards(self, guards: Sequence[Guard] | None = None) -> Request | None:
        """Return the request of the first guard that wants samples and can afford them. By default all are asked."""
        guards = self.guards if guards is None else guards
        if not guards:
            return None
        priced = self.in_true_costs
        allowance = priced._allowance(priced.spent, self.left)
        for guard in guards:
            if request := guard.request(priced.estimate, self.state, allowance):
                return request
        return None

    def ask_guards_beside(self, counts: Counts, guards: Sequence[Guard]) -> Request:
        """Return all that these guards would like in one round with ``counts``, whose cost adds to their allowance."""
        priced = self.in_true_costs
        state = dataclasses.replace(self.state, wanted={name: int(count) for name, count in counts.items()})
        spent_after = priced.spent + priced.price(counts)
        left_after = self.left - self.price(counts)
        together = Request({}, 0.0)
        for guard in guards:
            allowance = priced._allowance(spent_after, left_after, taken=together.cost)
            if request := guard.request(priced.estimate, state, allowance):
                together = Request(at_least_both(together.counts, request.counts), together.cost + request.cost)
        return together

    def reaches_tolerance(self, counts: Counts) -> bool:
        """Return whether these counts would bring the standard error of the present terms within the tolerance."""
        estimate = self.estimate
        after = np.maximum([counts.get(name, 0) for name in estimate.terms], estimate.count)
        return not ((1 / after) @ estimate.variance > self.tolerance**2).any()

    def _allowance(self, run_cost: float, budget_left: float, taken: float = 0.0) -> Allowance:
        """Return what the guards may still spend in a run that has cost so much, if this round has ``taken`` some.

        Where levels are cheap, even a short run gets twice what its pilots cost or more, and work too slight to be
        felt is free. Where they are dear, the guards get their share and no more.
        """
        is_dear = self.design.costs.learned(self.state.tallies).is_dear
        total = GUARDS_SHARE * run_cost
        if not is_dear:
            total = max(total, 2 * self._cost_of_pilots(), LEAST_ALLOWANCE * self.sample_cost(self.estimate.terms[0]))
        # A budget that is being spent for the least error keeps most of what is left for that.
        limit = (budget_left if self.target.has_tolerance else budget_left / 4) - taken
        left = min(total - self.state.guards_cost - taken, limit)
        return Allowance(
            left=left,
            usual=min(total / USUAL_CHECKS, left),
            operations=GUARDS_SHARE * self._operations_done(),
            free_operations=0 if is_dear else FREE_OPERATIONS,
            limit=limit,
        )

    def _cost_of_pilots(self) -> float:
        pilots = self.design.pilots(self.target, {})
        return 0 if isinstance(pilots, Stop) else sum(count * self.sample_cost(name) for name, count in pilots.items())

    def _operations_done(self) -> float:
        """Return the work that the terms have taken, as counted in their traced programs. A black box has none."""
        streams = (plain_streams(self.design.stream(name))[0] for name in self.estimate.terms)
        return sum(
            count * stream.operations()
            for count, stream in zip(self.estimate.count, streams, strict=True)
            if not stream.is_black_box
        )


def _pooled_over_arrays(design: Design, target: Target, estimate: Estimate) -> Estimate:
    """Return the estimate with the errors that ``norm="rms"`` compares with the tolerance."""
    unit = allowed_error(design, target, estimate.value) if target.has_tolerance else np.ones(len(estimate.value))
    return estimate.pooled(functools.partial(target.pool, design.layout, unit))


def _tolerance(design: Design, target: Target, estimate: Estimate) -> np.ndarray:
    """Return the error that sampling and discretisation may cause together, in each component."""
    if not target.has_tolerance:
        if design.statistic.traits.has_one_unit:
            unit = allowed_error(design, Target(rmse=1.0), estimate.value)
        else:
            unit = design.allocator.error_unit(estimate)
        return np.where(unit > 0, unit, np.inf)
    tolerance = allowed_error(design, target, estimate.value)
    interpolation_error = estimate.levels.interpolation_error
    if np.any(interpolation_error):  # It may take up to half of the squared error.
        tolerance = np.sqrt(np.maximum(tolerance**2 - interpolation_error**2, tolerance**2 / 2))
    # A relative tolerance asks nothing of an exact zero.
    return np.where((tolerance > 0) | (estimate.stderr > 0), tolerance, np.inf)


def _with_bias_that_matters(estimate: Estimate, tolerance: np.ndarray) -> Estimate:
    """Return the estimate with no bias where nothing is asked, and no stalled corrections where they are too faint."""
    bias = estimate.bias
    is_asked = np.isfinite(tolerance)
    matters = is_asked & (bias.size > NEGLIGIBLE_BIAS * tolerance)
    return dataclasses.replace(estimate, bias=bias._replace(size=bias.size * is_asked, stalled=bias.stalled & matters))
