"""Checks that fine and coarse outputs belong together: that they are coupled, and that they have the right laws."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.run_summary import Findings
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.result import Rates
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import State, drawn

UNSTABLE = 10
"""The variance of uncoupled levels' difference is about twice the output's, and never this many times. Needed by
``test_fixed_samples_start_at_level_0_and_blame_the_instability``."""
FEWEST_SAMPLES = 8
"""From so many samples on, a level's variance says something about the coupling."""
FIRST_COMPARISONS = 256
"""Outcomes on which the coarse half is compared with the level below, before any more are paid for. Needed by
``test_a_coarse_half_with_the_wrong_law_is_named``."""
SIGNIFICANT = 4.5
"""Standard errors that a sound model exceeds in one comparison of 100,000."""


def coupling_warnings(terms: SumEstimate, rates: list[Rates], layout: Layout) -> list[str]:
    """Say in which directions the variance of the corrections does not fall, and what that is likely to mean."""
    warnings, index_set = [], terms.index_set
    for direction, (rows, along) in enumerate(zip(index_set.axes, rates, strict=True)):
        if len(variance := terms.levels.variance[rows[terms.count[rows] >= FEWEST_SAMPLES]]) < 3:
            continue
        # Early levels often have flat variances, so small ones count only as a plateau of four.
        is_large = (variance[1:] > variance[0] / 2).all(0) & (variance[0] > 0)
        is_plateau = (variance[-4:].min(0) > 0.75 * variance[-4:].max(0)) & (len(variance) > 4)
        is_flat = (along.beta < 0.25) & (variance[-1] > variance[1:].max(0) / 3) & (is_large | is_plateau)
        is_flat &= variance[-1] > (100 * terms.levels.resolution) ** 2
        # Within an array, such components must hold most of the variance.
        is_flat &= 2 * layout.by_leaf(variance[-1] * is_flat) > layout.by_leaf(variance[-1])
        # Independent outputs differ by twice their variance. Only a late start tells that variance well.
        threshold = variance[0] * (1.2 if terms.terms[0][0] == "base" else 0.5)
        is_uncoupled = is_flat & (np.median(variance[1:][-3:], axis=0) > threshold) & (threshold > 0)
        subject = f"{index_set.where(direction)}the variance of the corrections to"
        same_noise = (
            "The same key must be the same outcome at every level: draw the noise with ml.random.brownian or "
            "diffrax.VirtualBrownianTree, not afresh for each resolution"
        )
        if (is_unstable := is_flat & (variance.max(0) > UNSTABLE * variance[0]) & (variance[0] > 0)).any():
            warnings.append(
                f"{subject} {layout.names(is_unstable)} grows with the level, as it does while the steps are too long "
                "to be stable. Start on a finer level, with model.replace(min_level=...); ml.diagnose names one"
            )
        elif index_set.model._is_known_to_be_coupled:
            continue
        elif is_uncoupled.any():
            warnings.append(
                f"{subject} {layout.names(is_uncoupled)} does not fall with the level, so fine and coarse are not "
                f"coupled and nothing is saved. {same_noise}"
            )
        elif is_flat.any():
            warnings.append(
                f"{subject} {layout.names(is_flat)} does not fall with the level, although fine and coarse are "
                "correlated. A weak coupling lies in the nature of some problems, such as a square-root diffusion that "
                f"reaches zero. Otherwise a part of the noise is not shared. {same_noise}"
            )
    return warnings


class CoarseHalf(Guard):
    """Checks that the coarse half of a user's ``coupled`` has the law of the level below, and not just its mean.

    An antithetic average has only the mean, which is enough for a mean and wrong for any other statistic. One sample
    is the statistic's correction between that half and the level below, on one outcome, which must have mean zero.
    """

    stream_kind = "coarse half"

    def __init__(
        self, tabulator: Tabulator, variables: Callable[[list[Array]], Sequence[Array]], points: Points
    ) -> None:
        self._tabulator, self._variables, self._points = tabulator, variables, points

    def request(self, estimate: Estimate, state: State, allowance: Allowance) -> Request | None:
        assert isinstance(estimate, SumEstimate)
        if len(estimate.terms) < 2:
            return None
        name = self._name(estimate)
        have, stream = drawn(state.checks, name), self.stream(name)
        each = stream.cost * estimate.cost[1] / (self._points.copies * estimate.index_set.cost((1,)))
        is_free = self._first_count * stream.operations() <= allowance.free_operations
        if not have:
            count = min(self._first_count, (allowance.limit / 2 if is_free else allowance.left) / each)
        else:
            _, stderr, matters = self._gap(estimate, state)
            needed = have * ((SIGNIFICANT * stderr / np.maximum(matters, 1e-300)) ** 2).max()
            count = min(needed, 16 * have, have + allowance.left / each) * (not self._is_broken(estimate, state).any())
        if not count >= max(2 * have, 2):
            return None
        count = 2 ** math.floor(math.log2(count))
        return Request({name: count}, 0 if is_free and not have else (count - have) * each)

    def findings(self, estimate: Estimate, state: State) -> Findings:
        assert isinstance(estimate, SumEstimate)
        if len(estimate.terms) < 2:
            return Findings()
        if (name := self._name(estimate)) not in state.checks:
            return Findings(notes=["there was too little to spend on checking the law of coupled's coarse output"])
        if not (is_broken := self._is_broken(estimate, state)).any():
            return Findings()
        names = self._tabulator.statistic.layout(self._tabulator.model.layout).names(is_broken)
        gap = np.abs(self._gap(estimate, state)[0][is_broken]).max()
        objection = (
            f"the coarse output of coupled at level {name.numbers[0]} does not have the law of level "
            f"{name.numbers[0] - 1}, which "
            f"moves the statistic of {names} by about {gap:.2g}. An average of antithetic twins has only the right "
            "mean. For any other statistic, return one twin, or use model.replace(coupled=None, traced_level=False)"
        )
        return Findings(failed_checks=[objection])

    def stream(self, name: StreamName) -> Stream:
        model, level = self._tabulator.model, name.numbers[0]
        has_pair_below = level - 1 > model.model.min_level and (model.model.traced_level or model.model.fn is None)
        calls = Call(model, level, "pair"), Call(model, level - 1, "pair" if has_pair_below else "single")
        cost = self._points.copies * (model.cost(level) + 2 * model.cost(level - 1))
        products = self._tabulator.statistic.accumulator.products(2)
        return Stream(
            name, calls, cost, lambda outputs: self._variables([outputs[1], outputs[2]]), products, self._points
        )

    @property
    def _first_count(self) -> int:
        return max(FIRST_COMPARISONS // (self._points.replicates or 1), 2)

    def _name(self, estimate: SumEstimate) -> StreamName:
        return StreamName(self.stream_kind, estimate.index_set.level((1,)))

    def _gap(self, estimate: SumEstimate, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean gap in each component, its standard error, and the size from which it would matter."""
        moments = state.checks[self._name(estimate)].moments
        table = self._tabulator.table(estimate.index_set, estimate.moments, moments)
        matters = np.hypot(estimate.stderr, estimate.bias.size) / 2 + 4 * estimate.levels.resolution
        gap, stderr, matters = map(
            np.nan_to_num, (table.mean[-1], np.sqrt(table.variance[-1] / moments.count), matters)
        )
        return gap, stderr, matters

    def _is_broken(self, estimate: SumEstimate, state: State) -> np.ndarray:
        gap, stderr, matters = self._gap(estimate, state)
        samples = drawn(state.checks, self._name(estimate)) * (self._points.replicates or 1)
        return (np.abs(gap) > SIGNIFICANT * stderr) & (np.abs(gap) > matters) & (samples >= 4 * FEWEST_SAMPLES)
