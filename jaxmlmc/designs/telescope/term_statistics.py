"""Turns the moments of a sum's streams into the statistics of its terms, for one statistic on one point set."""

import collections
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.recent_values import Recent
from jaxmlmc.common.types import Array
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope.index_grid import IndexGrid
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

SMALLEST_OUTPUT = 1e-36
"""An output that is smaller than this in every sample counts as 0, and is not scaled."""
CACHE_SIZE = 64
"""The tables and terms of single points that are kept. It is more than the starts that one round compares."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SumEstimate(Estimate):
    """The estimate of a telescoping sum.

    Attributes:
        index_set: The set that the sum is over.
        moments: The moments of each term's samples.
        rate: The rate at which each component was extrapolated, if the sum was.
        warnings: What the result is to warn of.
        observed_bias: For some directions, the bias that a look ahead has shown beyond what the terms suggest.
        evidence: The corrections that the bias was estimated from, if they are more or better known than the terms.
    """

    index_set: IndexSet
    moments: Sequence[Moments]
    rate: Array | None = None
    warnings: Sequence[str] = ()
    observed_bias: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    evidence: "SumEstimate | None" = None


class _AtOnePoint(NamedTuple):
    """A term as single points show it, whatever the point set."""

    moments: Moments
    term: TermEstimate


class Tabulator:
    """Computes the statistics of terms. Most rounds leave most moments as they were, so it caches what it can."""

    def __init__(self, model: BoundModel, statistic: Estimand, point_set: PointSet) -> None:
        self.model = model
        self.statistic = statistic
        self.point_set = point_set
        self._terms_by_position = collections.defaultdict[int, Recent[TermEstimate]](Recent)
        self._tables_of_points = Recent[LevelStatistics](CACHE_SIZE)
        self._terms_of_points = Recent[_AtOnePoint](CACHE_SIZE)
        self._spreads = Recent[np.ndarray](CACHE_SIZE)

    def table(self, index_set: IndexSet, moments: Sequence[Moments], *further: Moments) -> LevelStatistics:
        """Return the statistics of a set's terms, from their moments as NumPy or JAX arrays.

        ``further`` are the moments of differences of two levels. They are listed after the terms, on the same
        linearisation, but are no part of the sum.
        """
        corners = [len(index_set.grid.corners(index)) for index in index_set.indices]
        if namespace(moments[0].gram) is np:
            terms = self._cached_terms(moments, corners)
        else:
            terms = self._traced_terms(moments, corners)
        terms += [self.point_set.term(self.statistic, difference, 2) for difference in further]
        counts = [of_term.count for of_term in moments]
        coarsest = self.point_set.of_one_point(moments[0])
        return level_statistics(self.statistic, terms, counts, coarsest, self.model.layout)

    def _cached_terms(self, moments: Sequence[Moments], corners: list[int]) -> list[TermEstimate]:
        terms = []
        for position, of_term in enumerate(moments):
            compute = functools.partial(self.point_set.term, self.statistic, of_term, corners[position])
            terms.append(self._terms_by_position[position].get([of_term], compute))
        return terms

    def _traced_terms(self, moments: Sequence[Moments], corners: list[int]) -> list[TermEstimate]:
        """Return the terms, with one traced copy of the formulas for all that have the same number of corners."""
        terms: dict[int, TermEstimate] = {}
        for number in set(corners):
            positions = [position for position, own in enumerate(corners) if own == number]
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(moments[position] for position in positions))
            batch = jax.vmap(functools.partial(self.point_set.term, self.statistic, corners=number))(stacked)
            for place, position in enumerate(positions):
                terms[position] = TermEstimate(batch.estimate[place], batch.covariance[place], batch.kurtosis[place])
        return [terms[position] for position in range(len(moments))]

    def spreads(self, grid: IndexGrid, target: Target, tallies: Tallies, names: list[StreamName]) -> np.ndarray:
        """Return the standard deviation of one point of each of these streams, over all components together.

        A component counts in units of its tolerance, or of its output's own spread if the tolerance is relative.
        """
        sources = [*(tallies[name].moments for name in names), next(iter(tallies.values())).moments]
        compute = functools.partial(self._compute_spreads, grid, target, tallies, names)
        return self._spreads.get([*sources, target.rmse, target.rtol], compute, *names)

    def _compute_spreads(
        self, grid: IndexGrid, target: Target, tallies: Tallies, names: list[StreamName]
    ) -> np.ndarray:
        homes = [grid.home(name) for name in names]
        corners = [len(home.corners(home.index(name))) for home, name in zip(homes, names, strict=True)]
        variance = self._table_of_points([tallies[name].moments for name in names], corners).variance
        unit: Array | float = 1.0
        if target.has_tolerance:
            layout = self.statistic.layout(self.model.layout)
            unit = target.tolerance(layout, np.ones(layout.size), pick_and_freeze(self.statistic).tolerance)
        if target.rmse is None:
            unit = unit * np.sqrt(self.of_first_stream(tallies).variance[0])
        return np.sqrt(np.nan_to_num(divide(variance, unit**2)).sum(1))

    def of_first_stream(self, tallies: Tallies) -> LevelStatistics:
        """Return the statistics of one point of the first stream that the run sampled, which is its coarsest output."""
        first = next(iter(tallies.values()))
        return self._table_of_points([first.moments], [1])

    def _table_of_points(self, moments: list[Moments], corners: list[int]) -> LevelStatistics:
        """Return the statistics of terms with so many corners, as single points show them."""

        def table() -> LevelStatistics:
            points = list(map(self._at_one_point, moments, corners))
            terms = [point.term for point in points]
            counts = [point.moments.count for point in points]
            return level_statistics(self.statistic, terms, counts, points[0].moments, self.model.layout)

        return self._tables_of_points.get(moments, table, *corners)

    def _at_one_point(self, moments: Moments, corners: int) -> _AtOnePoint:
        def compute() -> _AtOnePoint:
            of_point = self.point_set.of_one_point(moments)
            return _AtOnePoint(of_point, self.statistic.accumulator.term(of_point, corners))

        return self._terms_of_points.get([moments], compute, corners)

    def in_own_units(self, moments: list[Moments], *, has_ratios: bool) -> tuple[list[Moments], Array]:
        """Return traced moments of variables scaled to near 1, and the factor by which that divides each component.

        In float32, the square of an output of 1e-20 or 1e25 would be 0 or infinite. With ``has_ratios``, each term's
        corrections, all of which have their squares, are followed by pure numbers. Those are not scaled.
        """
        if not self.statistic.traits.is_homogeneous:
            return moments, np.ones(1)

        def variables_with_units(of_term: Moments) -> int:
            return len(of_term.products) if has_ratios else len(of_term.shift)

        features = len(moments[0].shift)
        replicates = self.point_set.rules.points
        sizes = []
        for of_term in moments:
            of_variables = (jnp.abs(of_term.shift) + of_term.unit)[: variables_with_units(of_term)]
            sizes.append(of_variables.reshape(features, -1, of_term.shift.shape[1]).max(1))
        largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, sizes)).reshape(features, -1, replicates).max(-1)
        scale = _power_of_two_below(largest)

        scaled = []
        for of_term in moments:
            unit = jnp.repeat(scale, replicates, axis=1)
            unit = jnp.repeat(unit, variables_with_units(of_term) // features, axis=0)
            unit = jnp.pad(unit, ((0, len(of_term.shift) - len(unit)), (0, 0)), constant_values=1)
            scaled.append(dataclasses.replace(of_term, shift=of_term.shift / unit, unit=of_term.unit / unit))
        factor = read_exact(self.statistic, self.statistic.accumulator.resolution(scale)).value
        return scaled, factor.ravel()[self.statistic.select(self.model.layout)]


def _power_of_two_below(size: jax.Array) -> jax.Array:
    """Return the largest power of 2 up to each size, or 1 for a size of about 0. A division by it rounds nothing."""
    _, exponent = jnp.frexp(jnp.where(size > SMALLEST_OUTPUT, size, 1))
    return jnp.ldexp(jnp.ones_like(size), exponent - 1)
