"""What the message of a telescoping sum says about its levels."""

import math

import numpy as np

from jaxmlmc.common.layout import Layout
from jaxmlmc.control import reasons, unvaried
from jaxmlmc.control.design import Design
from jaxmlmc.control.pilots import RARE_PILOT
from jaxmlmc.designs.telescope.terms import Sum
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.rates import falls_more_slowly, fitted_order


def notes(design: Design, estimate: Sum, coarsest: Index) -> list[str]:
    """Say which levels were left out of the sum, and what a correction that was always zero could have missed."""
    index_set, said = estimate.index_set, estimate.index_set.notes()
    if index_set.origin != coarsest:
        level = index_set.level(index_set.indices[0])
        said.append(f"started at level {level}, since coarser ones cost more variance than they save")
        if len(estimate.rows) == 1 and index_set.corrections_below:
            said.append("fine and coarse are too weakly correlated for levels to pay, so those only tell the bias")
    if index_set.spoilt is not None and index_set.spoilt[1].cause == "rounding":
        direction, growth = index_set.spoilt
        said.append(reasons.spoilt_by_rounding(design, index_set.origin[direction] + growth.last_sound))
    is_zero = (
        (estimate.table.variance == 0).all(1) & (estimate.table.mean == 0).all(1) & estimate.table.variance[0].any()
    )
    if (count := estimate.count[is_zero].min(initial=math.inf) * design.rules.points) < RARE_PILOT:
        level = index_set.level(index_set.indices[np.where(is_zero, estimate.count, np.inf).argmin()])
        said.append(unvaried.missed(f"the correction at level {level} was zero", count))
    return said


def contradicted_orders(terms: Sum, layout: Layout) -> list[str]:
    """Say where the corrections fall more slowly than the model's ``order`` states."""
    index_set, refinement, said = terms.index_set, terms.index_set.model.refinement, []
    mean, variance = np.nan_to_num(terms.table.mean), np.nan_to_num(np.maximum(terms.variance, 0))
    for direction, rows in enumerate(axis[1:] for axis in index_set.axes):
        if (stated := index_set.stated_ratio(direction)) is None or len(rows) < 2:
            continue
        stderr = np.sqrt(variance[rows] / terms.count[rows, None])
        if (is_slower := falls_more_slowly(mean[rows], stderr, np.array(stated))).any():
            seen = fitted_order(np.abs(mean[rows]), stderr, refinement)[is_slower].min()
            said.append(
                f"{index_set.where(direction)}the corrections to {layout.names(is_slower)} fall at order "
                f"{seen:.1f}, and not at the model's order={math.log(stated, refinement):.3g}, so the bias follows "
                "the samples"
            )
    return said
