"""Outputs that have been the same in every sample: constants, or events too rare to have been seen."""

import dataclasses

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.control.design import Design
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.sampling.streams import Stream, plain_streams

LONGEST_SEARCH_ALONE = 2**22
"""The most samples that look for a variation if no output has varied, so that there is nothing else to estimate."""
LONGEST_SEARCH_AMONG_OTHERS = 2**14
"""The most samples that look for a variation if other outputs vary. It is no more than a small run draws anyway."""
LONGEST_SEARCH_IN_A_BLACK_BOX = 2**8
"""The most samples that look for a variation in a black box, or in a model whose samples are as dear."""
OPERATIONS_PER_SECOND = 3e10
"""A search takes about a second at most, as far as the traced program shows its work."""
SIGHTINGS = 30
"""A search is long enough to meet, so many times, an event that would just matter."""
UNSEEN_DEGREES = 3
"""With an error of ``1 / n``, the 95% interval of an event that was never seen then reaches ``3 / n``."""


def has_not_varied(design: Design, estimate: Estimate) -> np.ndarray:
    """Return which components have no spread in any term. None count if the model provably ignores its outcome."""
    is_flat = (np.nan_to_num(estimate.levels.variance) == 0).all(0) & (np.nan_to_num(estimate.stderr) == 0)
    is_flat &= design.statistic.traits.may_be_unseen
    if not is_flat.all():
        return is_flat
    streams = (stream for name in estimate.terms for stream in plain_streams(design.stream(name)))
    levels = (call.level for stream in streams for call in stream.calls if call.model is design.model)
    return is_flat & (not all(map(design.model.is_deterministic, levels)))


def search_size(design: Design, estimate: Estimate, tolerance: np.ndarray) -> float:
    """Return the samples of the first term after which a jump that has not been seen could not matter.

    For a mean, the jump is taken to be of the value's own size, or 1. Nothing bounds what it would do to a variance
    or to an undefined ratio, so those get the longest search.
    """
    statistic = design.statistic
    is_flat = has_not_varied(design, estimate)
    is_undefined = np.isnan(estimate.value)
    is_searched = is_flat & (np.isfinite(tolerance) | is_undefined)
    if not is_searched.any():
        return 0
    jump_is_bounded = statistic.name == "mean" or statistic.traits.is_pick_and_freeze or statistic.traits.is_probability
    is_unbounded = is_undefined | ((estimate.value == 0) & (not jump_is_bounded))
    least_probability = np.where(is_unbounded, 0, tolerance / _size_of_a_jump(design, estimate))[is_searched].min()
    first = plain_streams(design.stream(estimate.terms[0]))[0]
    longest = _longest_search(first, is_alone=bool(is_flat.all()))
    points = longest / max(longest * least_probability / SIGHTINGS, 1)  # This is SIGHTINGS / probability at most.
    return float(np.ceil(points / (first.points.replicates or 1)))


def _longest_search(stream: Stream, *, is_alone: bool) -> float:
    if stream.is_black_box:
        return LONGEST_SEARCH_IN_A_BLACK_BOX
    most = LONGEST_SEARCH_ALONE if is_alone else LONGEST_SEARCH_AMONG_OTHERS
    return np.clip(OPERATIONS_PER_SECOND / stream.operations(), LONGEST_SEARCH_IN_A_BLACK_BOX, most)


def _size_of_a_jump(design: Design, estimate: Estimate) -> np.ndarray:
    """Return the size that an unseen jump of each component is taken to have: the component's own size, or else 1.

    For a zero in an array, as on the boundary of a field, it is no more than the largest of its neighbours.
    """
    size = np.nan_to_num(np.abs(estimate.value) + np.sqrt(np.abs(estimate.levels.variance[0])))
    largest_in_array = design.layout.by_leaf(size, np.maximum)
    size_of_a_zero = np.where(largest_in_array > 0, np.minimum(largest_in_array, 1), 1)
    return np.where(size > 0, size, size_of_a_zero)


def unseen_events(design: Design, estimate: Estimate) -> np.ndarray:
    """Return which components may be the probability of an event that never happened, or always did."""
    statistic = design.statistic
    is_indicator = statistic.traits.is_probability or all(dtype.kind == "b" for dtype in design.model.layout.dtypes)
    is_flat = has_not_varied(design, estimate)
    is_unseen = is_flat & ((estimate.value == 0) | is_indicator) & ~np.isnan(estimate.value)
    if statistic.traits.is_pick_and_freeze:  # A Sobol' index of exactly 0 is that of an input which the model ignores.
        is_unseen &= is_flat.all()
    if statistic.name != "mean" and not is_indicator:  # A constant other than 0 rightly has no variance.
        is_unseen &= estimate.levels.resolution == 0
    return is_unseen


def with_one_sighting(design: Design, estimate: Estimate, is_unseen: np.ndarray, tolerance: np.ndarray) -> Estimate:
    """Return the estimate in which each unseen event has the error that one sighting of it would make."""
    count = estimate.count[0]
    within_tolerance = np.minimum(_size_of_a_jump(design, estimate) / count, tolerance)
    error = np.where((tolerance > 0) & ~is_unseen.all(), within_tolerance, 1 / count)
    is_first_term = np.eye(len(estimate.count), 1)
    return dataclasses.replace(estimate, variance=estimate.variance + is_first_term * is_unseen * error**2 * count)


def missed(what: str, count: float) -> str:
    """Say that ``what`` held in all samples, and how likely an event they would miss one time in 20."""
    chance = 1 - 0.05 ** (1 / count)
    return f"{what} in all {count:,.0f} samples, which could miss an event that has a probability of {chance:.2g}"


def describe(layout: Layout, is_unseen: np.ndarray, count: float, noun: str = "samples") -> str:
    """Say that some components never varied, and what that shows by the rule of three."""
    return (
        f"{layout.names(is_unseen)} was the same in all {count:,.0f} {noun}: it is a constant, or an event with a "
        f"probability below about {3 / count:.1g}"
    )
