"""What the message of a telescoping sum says about its levels."""

import math

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.control import constant_outputs, stop_reasons
from jaxmlmc.control.design import Design
from jaxmlmc.control.pilot_samples import RARE_PILOT
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.stats.convergence_rates import falls_more_slowly, fitted_order
from jaxmlmc.stats.index_sets import Index


def notes(design: Design, estimate: SumEstimate, coarsest: Index) -> list[str]:
    """Say which levels were left out of the sum, and what a correction that was always zero could have missed."""
    index_set, said = estimate.index_set, estimate.index_set.notes()
    if index_set.origin != coarsest:
        level = index_set.level(index_set.indices[0])
        said.append(f"started at level {level}, since coarser ones cost more variance than they save")
        if len(estimate.terms) == 1 and index_set.corrections_below:
            said.append("fine and coarse are too weakly correlated for levels to pay, so those only tell the bias")
    if index_set.spoilt is not None and index_set.spoilt[1].cause == "rounding":
        direction, growth = index_set.spoilt
        said.append(stop_reasons.spoilt_by_rounding(design, index_set.origin[direction] + growth.last_sound))
    is_zero = (
        (estimate.levels.variance == 0).all(1) & (estimate.levels.mean == 0).all(1) & estimate.levels.variance[0].any()
    )
    if (count := estimate.count[is_zero].min(initial=math.inf) * design.rules.points) < RARE_PILOT:
        level = index_set.level(index_set.indices[np.where(is_zero, estimate.count, np.inf).argmin()])
        said.append(constant_outputs.missed(f"the correction at level {level} was zero", count))
    return said


def contradicted_orders(terms: SumEstimate, layout: Layout) -> list[str]:
    """Say where the corrections fall more slowly than the model's ``order`` states."""
    index_set, refinement, said = terms.index_set, terms.index_set.model.refinement, []
    mean, variance = np.nan_to_num(terms.levels.mean), np.nan_to_num(np.maximum(terms.variance, 0))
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
