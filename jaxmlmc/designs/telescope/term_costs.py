"""What the samples of a telescoping sum cost: as they are charged, and as they truly do."""

import dataclasses
import functools

import numpy as np

from jaxmlmc.control.sample_costs import SampleCosts
from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.telescope.index_family import IndexFamily
from jaxmlmc.designs.telescope.index_grid import IndexGrid, SingleLevelGrid
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.model import as_index
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies


class TermCosts(SampleCosts[SumEstimate]):
    """Prices a sample as the model's calls at all corners of its term, at each of the sample's ``points``."""

    def __init__(self, family: IndexFamily, points: Points) -> None:
        super().__init__(family.grid.bound)
        self.grid = family.grid
        self._family = family
        self._points = points
        self._learn_from_programs = functools.cache(
            functools.partial(TrueCost.learn, self.model, random=points.is_random)
        )

    def of_term(self, index: Index, grid: IndexGrid | None = None) -> float:
        """Return what one sample of a term is charged. The index counts from ``min_level``, or on the given grid."""
        return self._points.copies * (grid or self.grid).cost(index)

    def of_stream(self, name: StreamName, true_cost: TrueCost | None = None) -> float:
        """Return the cost of one sample of a stream: as it is charged, or as ``true_cost`` has it."""
        if name.kind == AHEAD:
            start, end = look_ahead.ends(name, self.grid.ndim)
            return self._points.copies * look_ahead.cost(self.model, start, end, true_cost)
        grid = self.grid.home(name)
        index = grid.index(name)
        charged = self.of_term(index, grid)
        if true_cost is None or not true_cost.differs:
            return charged
        return charged * grid.cost(index, true_cost) / grid.cost(index)

    def of_sample(self, estimate: SumEstimate, name: StreamName) -> float:
        if not self.model.measured:
            return self.of_stream(name, estimate.true_cost)
        index = estimate.index_set.grid.index(name)
        if name.kind == AHEAD or min(index) < 0:
            # The stream is no term of this sum. It is taken to need as many seconds for its charge as the last term.
            return self.of_stream(name) * estimate.cost[-1] / self.of_stream(estimate.terms[-1])
        return self._extrapolated_seconds(estimate, index)

    def _extrapolated_seconds(self, estimate: SumEstimate, index: Index) -> float:
        """Return the measured cost of the nearest term up to an index, grown as it does at the end of each axis."""
        index_set = estimate.index_set
        ends_of_axes = [estimate.cost[axis[-2:]] for axis in index_set.axes]
        growth = np.maximum([end[-1] / end[0] for end in ends_of_axes], self.grid.model.refinement)
        steps = np.subtract(index, index_set.indices)
        from_each_term = estimate.cost * np.prod(growth**steps, axis=1)
        distance = np.where((steps >= 0).all(1), steps.sum(1), np.inf)
        return float(from_each_term[distance.argmin()])

    def learned(self, tallies: Tallies) -> TrueCost:
        grid = self.grid
        if isinstance(grid, SingleLevelGrid):  # Costs are learned along the model's own axes, which it does not follow.
            return TrueCost(self.model)
        levels = [name.numbers[: grid.ndim] for name in tallies if name.kind == "level"]
        levels += [as_index(grid.level(index)) for index in self._family.first(self._family.smallest)]
        finest = tuple(map(max, zip(*levels, strict=True)))
        if self.model.simulator:  # A black box's times change during the run, so they are not cached.
            return TrueCost.learn(self.model, finest)
        return self._learn_from_programs(finest)

    def repriced(self, estimate: SumEstimate, true_cost: TrueCost) -> SumEstimate:
        cost = np.array([self.of_stream(name, true_cost) for name in estimate.terms])
        return dataclasses.replace(estimate, cost=cost, true_cost=true_cost)
