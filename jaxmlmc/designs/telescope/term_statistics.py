"""From the moments of a sum's streams to its terms, for one statistic on one point set."""

import collections
import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.recent_values import Recent
from jaxmlmc.common.types import Array
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.point_sets import PointSet
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.stats.accumulators import TermEstimate
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.delta_method import level_statistics
from jaxmlmc.stats.estimand import Estimand, LevelStatistics, read_exact
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.sobol_indices import pick_and_freeze
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies

_TINY = 1e-36  # an output that is smaller in every sample is 0
_KEPT = 64  # tables and terms: more than the starts that one round compares


@dataclasses.dataclass(frozen=True, kw_only=True)
class SumEstimate(Estimate):
    """With the set that it is over, and the moments of each term."""

    index_set: IndexSet
    moments: Sequence[Moments]
    rate: Array = None
    warnings: Sequence[str] = ()
    observed_bias: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    """For some directions, the bias that a look ahead has shown beyond what the terms suggest."""
    evidence: "SumEstimate | None" = None
    """The corrections that the bias was estimated from, if they are more or better known than the terms."""


class Tabulator:
    """Works on NumPy and on JAX arrays, but for ``spreads``."""

    def __init__(self, model: BoundModel, statistic: Estimand, point_set: PointSet) -> None:
        self.model = model
        self.statistic = statistic
        self.point_set = point_set
        self._rows = collections.defaultdict[int, Recent[TermEstimate]](Recent)
        self._tables = Recent[LevelStatistics](_KEPT)
        self._points = Recent[tuple[Moments, TermEstimate]](_KEPT)

    def table(self, index_set: IndexSet, moments: Sequence[Moments], *further: Moments) -> LevelStatistics:
        """``further`` are differences of two levels, to follow the terms of the set."""
        terms = self._all_terms(index_set, moments) + [self.point_set.terms(self.statistic, m, 2) for m in further]
        counts = [each.count for each in moments]
        return level_statistics(
            self.statistic, terms, counts, self.point_set.of_one_point(moments[0]), self.model.layout
        )

    def _all_terms(self, index_set: IndexSet, moments: Sequence[Moments]) -> list[TermEstimate]:
        corners = [len(index_set.corners(index)) for index in index_set.indices]
        if namespace(moments[0].gram) is np:
            return [
                self._rows[row].get([own], functools.partial(self.point_set.terms, self.statistic, own, size))
                for row, (own, size) in enumerate(zip(moments, corners, strict=True))
            ]
        terms: dict[int, TermEstimate] = {}
        for size in set(corners):  # under a trace, one copy of the formulas serves all terms with as many corners
            rows = [row for row, own in enumerate(corners) if own == size]
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *(moments[row] for row in rows))
            found = jax.vmap(functools.partial(self.point_set.terms, self.statistic, corners=size))(stacked)
            terms |= {row: TermEstimate(*(x[i] for x in found)) for i, row in enumerate(rows)}
        return [terms[row] for row in range(len(moments))]

    def spreads(self, index_set: IndexSet, target: Target, tallies: Tallies, names: list[StreamName]) -> np.ndarray:
        """Of one point, in units of the tolerance; or of each output's own size, if the tolerance is relative."""
        corners = [len((home := index_set.home(name)).corners(home.index(name))) for name in names]
        variance = self._of_points([tallies[name].moments for name in names], corners).variance
        layout = self.statistic.layout(self.model.layout)
        unit = (
            target.tolerance(layout, np.ones(layout.size), pick_and_freeze(self.statistic).tolerance)
            if target.has_tolerance
            else 1.0
        )
        if target.rmse is None:
            unit = unit * np.sqrt(self.first(tallies).variance[0])
        return np.sqrt(np.nan_to_num(divide(variance, unit**2)).sum(1))

    def first(self, tallies: Tallies) -> LevelStatistics:
        """Of one point of the first stream that the run sampled."""
        return self._of_points([next(iter(tallies.values())).moments], [1])

    def _of_points(self, moments: list[Moments], corners: list[int]) -> LevelStatistics:
        def table() -> LevelStatistics:
            points, terms = zip(*map(self._of_one_point, moments, corners), strict=True)
            return level_statistics(
                self.statistic, terms, [each.count for each in points], points[0], self.model.layout
            )

        return self._tables.get(moments, table, *corners)

    def _of_one_point(self, moments: Moments, corners: int) -> tuple[Moments, TermEstimate]:
        def terms() -> tuple[Moments, TermEstimate]:
            point = self.point_set.of_one_point(moments)
            return point, self.statistic.accumulator.term(point, corners)

        return self._points.get([moments], terms, corners)

    def in_own_units(self, moments: list[Moments], *, has_ratios: bool) -> tuple[list[Moments], Array]:
        """The moments of variables scaled to near 1, and what that divides each entry of the result by.

        In float32, the square of an output of 1e-20 or 1e25 would be 0 or infinite.
        """

        if not self.statistic.traits.is_homogeneous:
            return moments, np.ones(1)

        def dimensional(m: Moments) -> int:
            """With ``has_ratios``, pure numbers follow the corrections, each of which has its square."""
            return len(m.products) if has_ratios else len(m.shift)

        series = len(moments[0].shift)
        replicates = self.point_set.replicates or 1
        sizes = [
            (jnp.abs(m.shift) + m.unit)[: dimensional(m)].reshape(series, -1, m.shift.shape[1]).max(1) for m in moments
        ]
        size = jax.lax.stop_gradient(functools.reduce(jnp.maximum, sizes)).reshape(series, -1, replicates).max(-1)
        size = jnp.ldexp(jnp.ones_like(size), jnp.frexp(jnp.where(size > _TINY, size, 1))[1] - 1)  # rounds nothing
        scaled = []
        for m in moments:
            unit = jnp.repeat(jnp.repeat(size, replicates, axis=1), dimensional(m) // series, axis=0)
            unit = jnp.pad(unit, ((0, len(m.shift) - len(unit)), (0, 0)), constant_values=1)
            scaled.append(dataclasses.replace(m, shift=m.shift / unit, unit=m.unit / unit))
        factor = read_exact(self.statistic, self.statistic.accumulator.resolution(size)).value
        return scaled, factor.ravel()[self.statistic.select(self.model.layout)]
