"""Writes the counts of a telescoping sum down as a plan, and says how ``ml.estimate`` samples such a plan."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.designs.telescope.index_family import IndexFamily
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.level_chain import OneLevel
from jaxmlmc.designs.telescope.multi_indices import MultiIndices
from jaxmlmc.designs.telescope.point_sets import PointSet
from jaxmlmc.designs.telescope.term_streams import TermStreams
from jaxmlmc.model import as_index
from jaxmlmc.plan import Plan
from jaxmlmc.sampling.pure_sampler import SampleRange
from jaxmlmc.statistic import StatisticLike
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.moments import Moments


class FixedPlans:
    """The plans of a sum whose terms are sampled independently."""

    def __init__(self, family: IndexFamily, streams: TermStreams, point_set: PointSet) -> None:
        self._family = family
        self._streams = streams
        self._point_set = point_set

    def plan(self, index_set: IndexSet, samples: Sequence[float] | np.ndarray) -> Plan | None:
        """Return the plan that repeats a sum with these counts, or ``None`` if no plan can describe its samples."""
        if max(samples) > self._point_set.rules.max_samples:
            raise ValueError(f"samples must be at most 2**32, the length of the Sobol' sequence; got {max(samples)}")
        statistic = self._streams.statistic
        if statistic.traits.is_pick_and_freeze or self._point_set.proposal is not None:
            return None
        given = cast(StatisticLike, statistic.given)  # The layer that holds it cannot name the user's statistics.
        return Plan(tuple(samples), statistic=given, replicates=self._point_set.replicates, **self._levels(index_set))

    def _levels(self, index_set: IndexSet) -> dict[str, PyTree]:
        """Return the arguments of ``Plan`` that say which levels its counts are for."""
        grid = index_set.grid
        start = grid.level(grid.zero)
        if isinstance(self._family, OneLevel):
            return {"level": start}
        if isinstance(self._family, MultiIndices):
            return {"min_level": start, "indices": tuple(as_index(grid.level(index)) for index in index_set.indices)}
        return {"min_level": start}

    def requests(self, counts: dict[Index, int]) -> list[SampleRange]:
        """Return the samples that give each term its count."""
        streams = self._streams
        return [SampleRange(streams.difference(streams.grid.name(index)), 0, count) for index, count in counts.items()]

    def moments(self, counts: dict[Index, int], drawn: list[Moments]) -> list[Moments]:
        """Return the moments of each term, given those that were drawn for each of the :meth:`requests`."""
        return drawn
