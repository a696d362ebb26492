"""What one decision of the loop is taken from: the estimate, the error that is allowed, and what there is to spend."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.control import constant_outputs
from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Allowance, Guard
from jaxmlmc.control.pilot_samples import FREE_OPERATIONS
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import NEGLIGIBLE_BIAS, Counts, Estimate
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
TIMING_SLACK = 0.08
"""The share of a budget in seconds that is left for a last round that takes longer than expected. Needed by
``test_a_budget_in_seconds_holds``."""


class RunSoFar:
    """The state of a run between two rounds of sampling.

    Attributes:
        estimate: The estimate so far. With ``norm="rms"`` its errors are pooled over each array.
        tolerance: The error that each component is allowed; under a budget alone, the unit that its error counts in.
            It is infinite where nothing is asked, and 0 where a relative tolerance has only seen zeros.
        hopeful_tolerance: The tolerance if the value is two standard errors larger than it seems.
        spent: The cost so far, in the units of ``estimate``.
        left: What the next round may take from the budget, in the units that the run is charged in.
        guards_cost: What the guards' request takes from their allowance, once :meth:`ask_guards` has returned one.
    """

    def __init__(
        self, design: Design, guards: Sequence[Guard], target: Target, state: State, estimate: Estimate
    ) -> None:
        self.design, self.guards, self.target, self.state = design, guards, target, state
        self.guards_cost = 0.0
        self.left = (target.budget or math.inf) - spent(state.tallies)
        self.slack = design.rules.slack * (target.budget or 0)
        if design.model.measured:  # A round may take twice as long as expected, and still fit.
            self.left, self.slack = self.left / 2, (target.budget or 0) * TIMING_SLACK / 2
        self._unpooled = estimate
        if target.norm == "rms":
            unit = design.tolerance(target, estimate.value) if target.has_tolerance else np.ones(len(estimate.value))
            estimate = estimate.pooled(functools.partial(target.pool, design.layout, unit))
        self.tolerance = _tolerance(design, target, estimate)
        self.hopeful_tolerance = design.tolerance(target, np.abs(estimate.value) + 2 * estimate.stderr)
        self.positive_tolerance = np.where(self.tolerance > 0, self.tolerance, self.hopeful_tolerance)
        is_asked, bias = np.isfinite(self.tolerance), estimate.bias
        matters = is_asked & (bias.size > NEGLIGIBLE_BIAS * self.tolerance)
        bias = bias._replace(size=bias.size * is_asked, stalled=bias.stalled & matters)
        self.estimate = dataclasses.replace(estimate, bias=bias)
        self.spent = spent(state.tallies)
        if estimate.true_cost is not None:
            self.spent = max(self.spent, float(estimate.count @ estimate.cost))

    @functools.cached_property
    def in_true_costs(self) -> "RunSoFar":
        """The same round with the costs that have been learned, which may be far above those that are charged."""
        true_cost = self.design.true_cost(self.state.tallies)
        if not true_cost.differs or self.estimate.true_cost is not None or self.design.model.measured:
            return self
        estimate = self.design.in_true_costs(self._unpooled, true_cost)
        return RunSoFar(self.design, self.guards, self.target, self.state, estimate)

    @functools.cached_property
    def least_cost(self) -> float:
        """The least cost at which the present levels bring the standard error within the tolerance."""
        return self.design.least_cost(self.estimate, self.positive_tolerance)

    @property
    def expected_cost(self) -> float:
        """What the whole run is expected to cost."""
        if not self.target.has_tolerance:
            return max(self.target.budget or 0, self.spent)
        return max(min(self.least_cost, self.target.budget or math.inf), self.spent)

    @functools.cached_property
    def trusted_counts(self) -> np.ndarray:
        """The counts at which the variances that matter can be believed.

        Only tails heavier than a normal law's ask for samples here, and outputs that have not varied yet.
        """
        design, estimate = self.design, self.estimate
        excess_kurtosis = np.maximum(estimate.kurtosis - 3 / design.rules.points, 0)
        counts = trusted_counts(estimate.variance, excess_kurtosis, estimate.count, self.tolerance)
        search = constant_outputs.search_size(design, estimate, design.tolerance(self.target, estimate.value))
        counts[0] = max(
            counts[0],
            search,
            math.ceil(estimate.needed_samples),
            math.ceil(design.statistic.checks.fewest_samples / design.rules.points),
        )
        return counts

    @functools.cached_property
    def is_early(self) -> bool:
        """Whether the standard error alone still exceeds the tolerance, or cannot be believed yet."""
        return bool((self.estimate.stderr > self.tolerance).any() or (self.trusted_counts > self.estimate.count).any())

    @property
    def is_accurate(self) -> bool:
        """Whether the standard error and the bias together are within the tolerance."""
        error = np.hypot(self.estimate.stderr, self.estimate.bias.size)
        return not self.is_early and bool((error <= self.tolerance).all())

    def drawn(self, name: StreamName) -> int:
        """Return the number of samples that a stream has."""
        return drawn(self.state.tallies, name)

    def is_new(self, counts: Counts) -> bool:
        """Return whether any of these counts is above what its stream has."""
        return any(int(count) > self.drawn(name) for name, count in counts.items())

    def sample_cost(self, name: StreamName) -> float:
        """Return the cost of one more sample of a stream."""
        return self.design.sample_cost(self.estimate, name)

    def price(self, counts: Counts) -> float:
        """Return the cost of the samples that are missing from these counts."""
        missing = {name: count - self.drawn(name) for name, count in counts.items()}
        return sum(count * self.sample_cost(name) for name, count in missing.items() if count > 0)

    def ask_guards(self, guards: Sequence[Guard] | None = None) -> Counts:
        """Return the samples of the first guard that wants any and can afford them. By default all are asked."""
        for guard in self.guards if guards is None else guards:
            priced = self.in_true_costs
            if request := guard.request(priced.estimate, self.state, priced.allowance):
                self.guards_cost = request.cost
                return request.counts
        return {}

    @functools.cached_property
    def allowance(self) -> Allowance:
        """What the guards may still spend.

        Where levels are cheap, even a short run gets twice what its pilots cost or more, and work too slight to be
        felt is free. Where they are dear, the guards get their share and no more.
        """
        design, estimate = self.design, self.estimate
        is_dear = design.true_cost(self.state.tallies).is_dear
        total = GUARDS_SHARE * self.spent
        if not is_dear:
            first = design.pilots(self.target, {})
            pilots = 0 if isinstance(first, Stop) else sum(n * self.sample_cost(name) for name, n in first.items())
            total = max(total, 2 * pilots, LEAST_ALLOWANCE * self.sample_cost(estimate.terms[0]))
        # A budget that is being spent for the least error keeps most of what is left for that.
        limit = self.left / (1 if self.target.has_tolerance else 4)
        left = min(total - self.state.guards_cost, limit)
        streams = (plain_streams(design.stream(name))[0] for name in estimate.terms)
        work = sum(n * s.operations() for n, s in zip(estimate.count, streams, strict=True) if not s.is_black_box)
        return Allowance(left, min(total / 5, left), GUARDS_SHARE * work, 0 if is_dear else FREE_OPERATIONS, limit)


def _tolerance(design: Design, target: Target, estimate: Estimate) -> np.ndarray:
    """Return the error that sampling and discretisation may cause together, in each component."""
    if not target.has_tolerance:
        unit = design.emphasis(estimate)
        return np.where(unit > 0, unit, np.inf)
    tolerance = design.tolerance(target, estimate.value)
    if np.any(estimate.levels.interpolation_error):
        tolerance = np.sqrt(np.maximum(tolerance**2 - estimate.levels.interpolation_error**2, tolerance**2 / 2))
    # A relative tolerance asks nothing of an exact zero.
    return np.where((tolerance > 0) | (estimate.stderr > 0), tolerance, np.inf)
