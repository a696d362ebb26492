"""What the message of a telescoping sum says about its levels."""

import math

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.control import constant_outputs, stop_reasons
from jaxmlmc.control.design import Design
from jaxmlmc.control.pilot_samples import RARE_PILOT
from jaxmlmc.designs.telescope.index_grid import in_direction, stated_ratio
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.stats.convergence_rates import falls_more_slowly, fitted_order
from jaxmlmc.stats.index_sets import Index


def notes(design: Design[SumEstimate], estimate: SumEstimate, min_level: Index) -> list[str]:
    """Say which levels were left out of the sum, and what its terms cannot show."""
    index_set = estimate.index_set
    return [
        *_unknown_bias(index_set),
        *_late_start(index_set, min_level),
        *_early_end(design, index_set),
        *_zero_correction(estimate, design.allocator.rules.points),
    ]


def _unknown_bias(index_set: IndexSet) -> list[str]:
    """Name the first direction that has finer levels, but no correction to tell their bias."""
    grid = index_set.grid
    for direction, axis in enumerate(index_set.axes):
        if len(axis) + index_set.known.corrections_below == 1 and grid.top[direction] > 0:
            return [f"{in_direction(grid, direction)}one level says nothing of the bias"]
    return []


def _late_start(index_set: IndexSet, min_level: Index) -> list[str]:
    """Say why the sum starts above the model's ``min_level``, if it does."""
    grid = index_set.grid
    if grid.origin == min_level:
        return []
    remarks = [f"started at level {grid.level(grid.zero)}, since coarser ones add more variance than they are worth"]
    if len(index_set.indices) == 1 and index_set.known.corrections_below:
        remarks.append("fine and coarse are too weakly correlated for levels to pay, so they only measure the bias")
    return remarks


def _early_end(design: Design[SumEstimate], index_set: IndexSet) -> list[str]:
    """Say after which level rounding has ended the sum, if it has."""
    cutoff = index_set.known.cutoff
    if cutoff is None or cutoff.growth.cause != "rounding":
        return []
    last_sound = index_set.grid.origin[cutoff.direction] + cutoff.growth.last_sound
    return [stop_reasons.spoilt_by_rounding(design, last_sound)]


def _zero_correction(estimate: SumEstimate, points: int) -> list[str]:
    """Say what a correction that was zero in all of its few samples could have missed, if the output itself varies."""
    table = estimate.levels
    is_zero = (table.variance == 0).all(1) & (table.mean == 0).all(1) & table.variance[0].any()
    count = np.where(is_zero, estimate.count, np.inf)
    least_sampled = count.argmin()
    outcomes = count[least_sampled] * points
    if outcomes >= RARE_PILOT:
        return []
    level = estimate.index_set.grid.level(estimate.index_set.indices[least_sampled])
    return [constant_outputs.missed(f"the correction at level {level} was zero", outcomes)]


def contradicted_orders(evidence: SumEstimate, layout: Layout) -> list[str]:
    """Say where the corrections fall more slowly than the model's ``order`` states."""
    grid = evidence.index_set.grid
    refinement = grid.model.refinement
    warnings = []
    for direction, axis in enumerate(evidence.index_set.axes):
        corrections = axis[1:]
        stated = stated_ratio(grid, direction)
        if stated is None or len(corrections) < 2:
            continue
        mean = np.nan_to_num(evidence.levels.mean[corrections])
        variance = np.nan_to_num(np.maximum(evidence.variance[corrections], 0))
        stderr = np.sqrt(variance / evidence.count[corrections, None])
        is_slower = falls_more_slowly(mean, stderr, np.array(stated))
        if is_slower.any():
            seen = fitted_order(np.abs(mean), stderr, refinement)[is_slower].min()
            warnings.append(
                f"{in_direction(grid, direction)}the corrections to {layout.names(is_slower)} fall at order "
                f"{seen:.1f}, and not at the model's order={math.log(stated, refinement):.3g}, so the bias is "
                "estimated from the samples"
            )
    return warnings
