"""Checks that fine and coarse outputs belong together: that they are coupled, and that they have the right laws."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.run_summary import Findings
from jaxmlmc.designs.telescope.index_grid import in_direction
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.designs.telescope.term_streams import TermStreams
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.model import as_index
from jaxmlmc.result import Rates
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import State, drawn

UNSTABLE = 10
"""The variance of uncoupled levels' difference is about twice the output's, and never this many times. Needed by
``test_fixed_samples_start_at_level_0_and_blame_the_instability``."""
FEWEST_SAMPLES = 8
"""From so many samples on, a level's variance says something about the coupling."""
FIRST_COMPARISONS = 256
"""The outcomes on which the coarse half is compared with the level below, before any more are paid for. Needed by
``test_a_coarse_half_with_the_wrong_law_is_named``."""
SIGNIFICANT = 4.5
"""The number of standard errors that a sound model exceeds in one comparison of 100,000."""

_SHARE_THE_NOISE = (
    "The same key must be the same outcome at every level: draw the noise with ml.random.brownian or "
    "diffrax.VirtualBrownianTree, not afresh for each resolution"
)


def coupling_warnings(evidence: SumEstimate, rates: list[Rates], layout: Layout) -> list[str]:
    """Say in which directions the variance of the corrections does not fall, and what that is likely to mean."""
    warnings = []
    for direction, axis in enumerate(evidence.index_set.axes):
        well_sampled = axis[evidence.count[axis] >= FEWEST_SAMPLES]
        if len(well_sampled) < 3:
            continue
        variance = np.asarray(evidence.levels.variance[well_sampled])
        is_flat = _is_flat(variance, rates[direction].beta, evidence.levels.resolution, layout)
        if fault := _fault_of_coupling(evidence, variance, is_flat, layout):
            where = in_direction(evidence.index_set.grid, direction)
            warnings.append(f"{where}the variance of the corrections to {fault}")
    return warnings


def _is_flat(variance: np.ndarray, beta: Array, resolution: Array, layout: Layout) -> np.ndarray:
    """Return whether each component's variances along an axis, of shape ``(terms, components)``, fail to fall."""
    of_output = variance[0]
    of_corrections = variance[1:]
    # Early levels often have flat variances, so small ones count only as a plateau of four.
    is_large = (of_corrections > of_output / 2).all(0) & (of_output > 0)
    is_plateau = (variance[-4:].min(0) > 0.75 * variance[-4:].max(0)) & (len(variance) > 4)
    is_flat = (beta < 0.25) & (variance[-1] > of_corrections.max(0) / 3) & (is_large | is_plateau)
    is_flat &= variance[-1] > (100 * resolution) ** 2
    # Within an array, such components must hold most of the variance.
    return is_flat & (2 * layout.by_leaf(variance[-1] * is_flat) > layout.by_leaf(variance[-1]))


def _fault_of_coupling(evidence: SumEstimate, variance: np.ndarray, is_flat: np.ndarray, layout: Layout) -> str | None:
    """Name the components whose variances along an axis are flat, and the likely cause, as the end of a warning."""
    of_output = variance[0]
    is_unstable = is_flat & (variance.max(0) > UNSTABLE * of_output) & (of_output > 0)
    if is_unstable.any():
        return (
            f"{layout.names(is_unstable)} grows with the level, as it does while the steps are too long "
            "to be stable. Start on a finer level, with model.replace(min_level=...); ml.diagnose names one"
        )
    if evidence.index_set.grid.model._is_known_to_be_coupled or not is_flat.any():
        return None

    # Independent outputs differ by twice their variance. Only a late start tells that variance well.
    has_late_start = evidence.terms[0].kind == "base"
    threshold = of_output * (1.2 if has_late_start else 0.5)
    is_uncoupled = is_flat & (np.median(variance[1:][-3:], axis=0) > threshold) & (threshold > 0)
    if is_uncoupled.any():
        return (
            f"{layout.names(is_uncoupled)} does not fall with the level, so fine and coarse are not "
            f"coupled and nothing is saved. {_SHARE_THE_NOISE}"
        )
    return (
        f"{layout.names(is_flat)} does not fall with the level, although fine and coarse are "
        "correlated. A weak coupling lies in the nature of some problems, such as a square-root diffusion that "
        f"reaches zero. Otherwise a part of the noise is not shared. {_SHARE_THE_NOISE}"
    )


class _Comparison(NamedTuple):
    """How the statistic of a pair's coarse half differs from that of the level below, in each component.

    Attributes:
        gap: The mean difference.
        stderr: Its standard error.
        harmless: The largest gap that would not matter beside the run's own errors.
        is_broken: Whether the gap is beyond doubt, and matters.
    """

    gap: np.ndarray
    stderr: np.ndarray
    harmless: np.ndarray
    is_broken: np.ndarray


class CoarseHalf(Guard[SumEstimate]):
    """Checks that the coarse half of a user's ``coupled`` has the law of the level below, and not just its mean.

    An antithetic average has only the mean, which is enough for a mean and wrong for any other statistic. One sample
    is the statistic's correction between that half and the level below, on one outcome, which must have mean zero.
    """

    stream_kind = "coarse half"

    def __init__(self, tabulator: Tabulator, streams: TermStreams) -> None:
        self._tabulator = tabulator
        self._streams = streams
        self._points = tabulator.point_set.rules.points

    def request(self, estimate: SumEstimate, state: State, allowance: Allowance) -> Request | None:
        """Ask for a first comparison, and then for at least twice the samples while it can decide nothing."""
        if len(estimate.terms) < 2:
            return None
        name = _name_of_comparison(estimate)
        stream = self.stream(name)
        have = drawn(state.checks, name)
        charge_of_first_pair = stream.points.copies * estimate.index_set.grid.cost((1,))
        sample_cost = stream.cost * estimate.cost[1] / charge_of_first_pair  # This is in the estimate's units.

        if have:
            is_free = False
            count = min(self._samples_to_decide(estimate, state), 16 * have, have + allowance.left / sample_cost)
        else:
            first_count = max(FIRST_COMPARISONS // self._points, 2)
            is_free = first_count * stream.operations() <= allowance.free_operations
            count = min(first_count, (allowance.limit / 2 if is_free else allowance.left) / sample_cost)
        if not count >= max(2 * have, 2):
            return None
        count = 2 ** math.floor(math.log2(count))
        return Request({name: count}, 0 if is_free else (count - have) * sample_cost)

    def _samples_to_decide(self, estimate: SumEstimate, state: State) -> float:
        """Return the samples in which any gap that matters would be significant, or 0 if one already is."""
        comparison = self._comparison(estimate, state)
        if comparison.is_broken.any():
            return 0
        excess_of_noise = SIGNIFICANT * comparison.stderr / np.maximum(comparison.harmless, 1e-300)
        return drawn(state.checks, _name_of_comparison(estimate)) * (excess_of_noise**2).max()

    def findings(self, estimate: SumEstimate, state: State) -> Findings:
        if len(estimate.terms) < 2:
            return Findings()
        name = _name_of_comparison(estimate)
        if name not in state.checks:
            return Findings(notes=["the law of coupled's coarse output would have cost too much to check"])
        comparison = self._comparison(estimate, state)
        if not comparison.is_broken.any():
            return Findings()
        level = name.numbers[0]
        names = self._tabulator.statistic.layout(self._tabulator.model.layout).names(comparison.is_broken)
        gap = np.abs(comparison.gap[comparison.is_broken]).max()
        failed_check = (
            f"the coarse output of coupled at level {level} does not have the law of level {level - 1}, which "
            f"moves the statistic of {names} by about {gap:.2g}. An average of antithetic twins has only the right "
            "mean. For any other statistic, return one twin, or use model.replace(coupled=None, traced_level=False)"
        )
        return Findings(failed_checks=[failed_check])

    def stream(self, name: StreamName) -> Stream:
        streams = self._streams
        bound = streams.grid.bound
        model = bound.model
        level = name.numbers[0]
        has_pair_below = level - 1 > streams.grid.origin[0] and (model.traced_level or model.fn is None)
        calls = Call(bound, level, "pair"), Call(bound, level - 1, "pair" if has_pair_below else "single")
        cost = streams.points.copies * (bound.cost(level) + 2 * bound.cost(level - 1))

        def variables(outputs: list[Array]) -> Sequence[Array]:
            coarse_half = outputs[1]
            level_below = outputs[2]
            return streams.variables([coarse_half, level_below])

        return Stream(name, calls, cost, variables, streams.statistic.accumulator.products(2), streams.points)

    def _comparison(self, estimate: SumEstimate, state: State) -> _Comparison:
        """Return what the guard's samples show. It must have some."""
        tally = state.checks[_name_of_comparison(estimate)]
        table = self._tabulator.table(estimate.index_set, estimate.moments, tally.moments)
        gap = np.nan_to_num(table.mean[-1])
        stderr = np.nan_to_num(np.sqrt(table.variance[-1] / tally.moments.count))
        harmless = np.nan_to_num(estimate.rmse / 2 + 4 * estimate.levels.resolution)
        has_enough_samples = tally.drawn * self._points >= 4 * FEWEST_SAMPLES
        is_broken = (np.abs(gap) > SIGNIFICANT * stderr) & (np.abs(gap) > harmless) & has_enough_samples
        return _Comparison(gap, stderr, harmless, is_broken)


def _name_of_comparison(estimate: SumEstimate) -> StreamName:
    """Return the name of the stream that checks the sum's first pair."""
    return StreamName("coarse half", *as_index(estimate.index_set.grid.level((1,))))
