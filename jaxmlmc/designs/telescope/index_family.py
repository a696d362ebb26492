"""A family of index sets: which one a sum begins with, what bias each leaves, and how it may grow."""

import abc
import itertools
from collections.abc import Iterable

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, Samples
from jaxmlmc.control import stop_reasons
from jaxmlmc.control.design import Design
from jaxmlmc.control.refinement import Goal, LevelSets, NewSamples
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.designs.telescope.index_grid import IndexGrid, in_direction
from jaxmlmc.designs.telescope.index_set import PATIENCE, IndexSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.index_sets import Index

SMALLEST_FIELD = 32
"""An array with so many components is taken for one function, and not for a list of unrelated outputs."""


class IndexFamily(abc.ABC):
    """The index sets that a method may sum over. A family holds no state: the present set is in the estimate.

    Attributes:
        grid: The grid that starts at the model's ``min_level``.
        may_start_at_finest: Whether the corrections below the start can tell the bias, so that the sum may be a single
            term.
    """

    may_start_at_finest = False

    def __init__(self, grid: IndexGrid) -> None:
        self.grid = grid

    @property
    def smallest(self) -> IndexSet:
        """The set of the first term alone, at the model's ``min_level``."""
        return IndexSet(self.grid, (self.grid.zero,))

    @abc.abstractmethod
    def first(self, start: IndexSet) -> Iterable[Index]:
        """Return the indices that a sum with this start samples first. They are enough to estimate its bias."""

    @abc.abstractmethod
    def given(self, samples: Samples, least: int) -> dict[Index, int]:
        """Return the user's fixed counts by index. Raise if they make no set of the family, or are below ``least``."""

    @abc.abstractmethod
    def bias(self, index_set: IndexSet, table: LevelStatistics, variance: Array, count: np.ndarray) -> Bias:
        """Return what the terms outside a set add up to, from the statistics, variances and counts of those inside."""

    @abc.abstractmethod
    def level_sets(self, design: Design[SumEstimate], estimate: SumEstimate, goal: Goal) -> LevelSets | None:
        """Return the larger sets that the estimate's set may grow into, or ``None`` if there are none."""

    def further(self, estimate: SumEstimate, direction: int) -> list[NewSamples]:
        """Return the new terms that take the estimate's set one step further along an axis."""
        index_set = estimate.index_set
        return [NewSamples(index_set.grid.name(index_set.next_on_axis(direction)))]

    def stalled(self, estimate: SumEstimate) -> Array:
        """Return whether the corrections show no decay, as an array of shape ``(ndim, components)``."""
        return estimate.bias.stalled[None]


def bias_of_fields(
    family: IndexFamily, index_set: IndexSet, layout: Layout, table: LevelStatistics, variance: Array, count: np.ndarray
) -> Bias:
    """Return the family's bias, but within a large array no more than that of the largest corrections on each level.

    A field converges as a whole. Single points need not: an interpolated one has no error while it is on the grid.
    """
    bias = family.bias(index_set, table, variance, count)
    xp = namespace(table.mean)
    components = np.arange(layout.size)
    for start, stop in itertools.pairwise(np.cumsum([0, *layout.sizes])):
        if stop - start < SMALLEST_FIELD:
            continue
        envelope, envelope_variance = _largest_corrections(table, variance, count, slice(start, stop))
        of_field = family.bias(index_set.with_measured_ratio(None), envelope, envelope_variance, count)
        is_inside = (components >= start) & (components < stop)
        size = xp.where(is_inside, xp.minimum(bias.size, of_field.size), bias.size)
        bias = Bias(
            size=size,
            least=xp.where(is_inside, xp.minimum(bias.least, of_field.least), bias.least),
            ratio=xp.where(size < bias.size, of_field.ratio, bias.ratio),
            stalled=bias.stalled & (of_field.stalled | ~is_inside),
        )
    return bias


def _largest_corrections(
    table: LevelStatistics, variance: Array, count: np.ndarray, field: slice
) -> tuple[LevelStatistics, Array]:
    """Return the statistics and the variances of one made-up component, which has each term's largest correction.

    The largest is chosen among the components of the ``field``, after two standard errors are taken off each.
    """
    xp = namespace(table.mean)
    size = xp.nan_to_num(abs(table.mean[:, field]))
    field_variance = xp.nan_to_num(abs(variance[:, field]))
    largest = (size - 2 * xp.sqrt(field_variance / count[:, None])).argmax(1)
    terms = np.arange(len(count))
    envelope = table._replace(mean=size[terms, largest, None], resolution=table.resolution[field].max()[None])
    return envelope, field_variance[terms, largest, None]


def divergence(
    family: IndexFamily, design: Design[SumEstimate], estimate: SumEstimate, *, is_final: bool = True
) -> Stop | None:
    """Return a stop if the corrections have grown again, or have stalled for so long that they will not converge.

    Unless the run ``is_final``, a model with ``max_level`` is followed all the way there.
    """
    index_set = estimate.index_set
    grid = index_set.grid
    cutoff = index_set.known.cutoff
    if cutoff is not None and cutoff.growth.cause == "instability":
        last_sound = grid.origin[cutoff.direction] + cutoff.growth.last_sound
        return stop_reasons.growing(design, cutoff.growth.components, last_sound, in_direction(grid, cutoff.direction))

    goes_to_the_top = grid.model.max_level is not None and not is_final
    is_stalled = np.asarray(family.stalled(estimate))
    for direction, axis in enumerate(index_set.axes):
        is_patient = goes_to_the_top or len(axis) + index_set.known.corrections_below < PATIENCE
        may_go_on = is_patient and len(axis) <= index_set.limit[direction]
        if is_stalled[direction].any() and not may_go_on:
            finest = grid.origin[direction] + len(axis) - 1
            return stop_reasons.stalled(design, is_stalled[direction], finest, in_direction(grid, direction))
    return None
