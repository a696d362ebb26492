"""What one sample of a telescoping sum is: which calls of the model it makes, and which variables it gives."""

from collections.abc import Sequence

from jaxmlmc.common.types import Array
from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.telescope.point_sets import PointSet
from jaxmlmc.designs.telescope.term_costs import TermCosts
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.sample_variables import term_variables
from jaxmlmc.stats.stream_names import StreamName


class TermStreams:
    """Builds the streams of one statistic on one point set.

    Attributes:
        grid: The grid that starts at the model's ``min_level``.
        statistic: The statistic.
        points: The points at which one sample evaluates the model.
    """

    def __init__(self, costs: TermCosts, statistic: Estimand, point_set: PointSet, points: Points) -> None:
        self.grid = costs.grid
        self.statistic = statistic
        self.points = points
        self._costs = costs
        self._point_set = point_set

    def variables(self, outputs: list[Array]) -> Sequence[Array]:
        """Return the variables whose moments are kept, from the outputs at the corners of a term."""
        return self._point_set.variables(term_variables(self.statistic, outputs, self.grid.bound.layout))

    def difference(self, name: StreamName) -> Stream:
        """Return the stream of a term. Names that differ only in their kind give independent streams of it."""
        grid = self.grid.home(name)
        index = grid.index(name)
        products = self.statistic.accumulator.products(len(grid.corners(index)))
        cost = self._costs.of_term(index, grid)
        return Stream(name, grid.calls(index), cost, self.variables, products, self.points)

    def ahead(self, name: StreamName) -> Stream:
        """Return the stream of a look ahead, which is the difference of two levels that lie far apart."""
        return look_ahead.stream(
            self.grid.bound, name, self.variables, self.statistic.accumulator.products(2), self.points
        )
