"""The part of a telescoping sum that offers finer levels."""

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.refinement import BiasLimit, Goal, LevelSets, Refinement
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import NEGLIGIBLE_BIAS, Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope import order_streams
from jaxmlmc.designs.telescope.first_samples import Opening
from jaxmlmc.designs.telescope.index_family import IndexFamily, divergence
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.sampling.true_costs import is_timed
from jaxmlmc.stats.tallies import Tallies


class SumRefinement(Refinement[SumEstimate]):
    """Offers the larger sets of an index family. ``opening`` knows the level at which the sum starts."""

    def __init__(self, design: Design[SumEstimate], family: IndexFamily, opening: Opening) -> None:
        self._design = design
        self._family = family
        self._opening = opening

    def level_sets(self, estimate: SumEstimate, goal: Goal) -> LevelSets | None:
        """Offer the family's sets, unless a look ahead has shown more bias than the terms predict.

        The only way is then on in the direction of that look.
        """
        if estimate.index_set.known.cutoff is None:
            for direction, observed_bias in estimate.observed_bias.items():
                matters = observed_bias > NEGLIGIBLE_BIAS * goal.unit
                if matters.any():
                    return self._forced_step(estimate, direction, matters)
        return self._family.level_sets(self._design, estimate, goal)

    def _forced_step(self, estimate: SumEstimate, direction: int, is_biased: np.ndarray) -> LevelSets:
        """Offer one step along an axis, and rule out the present set by an infinite bias in some components."""
        additions = self._family.further(estimate, direction)
        added_cost = sum(self._design.costs.of_sample(estimate, addition.name) for addition in additions)
        return LevelSets(
            bias=np.array([np.where(is_biased, np.inf, 0), np.zeros(len(is_biased))]),
            sum_sqrt_variance_cost=np.array([estimate.sum_sqrt_variance_cost] * 2),
            added_cost=np.array([0, added_cost]),
            towards=lambda _: additions,
        )

    def companions(self, target: Target, counts: Counts, tallies: Tallies) -> Counts:
        """Return the streams that follow the first outcomes of dear levels over three levels, to measure the order.

        A black box that is being timed may turn out to be dear, so its new levels are always followed.
        """
        design = self._design
        if self._family.grid.is_exact:
            return {}
        if not (is_timed(design.model) or design.costs.learned(tallies).is_dear):
            return {}
        grid = self._opening.start(target, tallies).grid
        return order_streams.wanted(grid, design.statistic, counts, tallies)

    def limit(self, estimate: SumEstimate) -> BiasLimit:
        index_set = estimate.index_set
        grid = index_set.grid
        ends_of_axes = tuple(len(axis) - 1 for axis in index_set.axes)
        level = grid.level(ends_of_axes)
        cause = f"level {level} leaves" if grid.ndim == 1 else f"the indices up to {level} leave"
        if index_set.known.cutoff is not None:
            return BiasLimit(cause, "loosen the tolerance")
        if np.greater_equal(ends_of_axes, index_set.limit).any() and not grid.is_exact:
            return BiasLimit(cause)
        return BiasLimit(cause, "raise the budget")

    def divergence(self, estimate: SumEstimate) -> Stop | None:
        return divergence(self._family, self._design, estimate)
