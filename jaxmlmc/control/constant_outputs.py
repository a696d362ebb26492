"""Outputs that have been the same in every sample: constants, or events too rare to have been seen."""

import dataclasses

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.control.design import Design
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.sampling.streams import plain_streams
from jaxmlmc.stats.sobol_indices import SobolIndices

# The longest searches: about a second's work if nothing else is asked, and otherwise no more than a small run's.
_SEARCH_ALONE = 2**22
_SEARCH_AMONG_OTHERS = 2**14
_SEARCH_BLACK_BOX = 2**8
_SECOND = 3e10  # operations
_SIGHTINGS = 30  # of an event that would just matter
UNSEEN_DEGREES = 3
"""With an error of ``1 / n``, the 95% interval of an event that was never seen then reaches ``3 / n``."""


def unvaried(design: Design, estimate: Estimate) -> np.ndarray:
    """The entries with no spread in any row, unless the model provably ignores its outcome."""
    flat = (np.nan_to_num(estimate.levels.variance) == 0).all(0) & (np.nan_to_num(estimate.stderr) == 0)
    flat &= design.statistic.traits.may_be_unseen
    if not flat.all():
        return flat
    calls = (call for name in estimate.terms for part in plain_streams(design.stream(name)) for call in part.calls)
    return flat & (not all(design.model.is_deterministic(call.level) for call in calls if call.model is design.model))


def search_size(design: Design, estimate: Estimate, tolerance: np.ndarray) -> float:
    """Samples in the first row after which an unseen jump could not matter.

    For a mean, the jump is taken to be of the value's own size, or 1. Nothing bounds what it would do to a variance
    or to an undefined ratio, so those get the longest search.
    """
    every = unvaried(design, estimate)
    is_open = np.isnan(estimate.value) | (
        (estimate.value == 0)
        & (design.statistic.name != "mean")
        & (not isinstance(design.statistic, SobolIndices))
        & (not design.statistic.traits.is_probability)
    )
    if not (flat := every & (np.isfinite(tolerance) | (is_open & np.isnan(estimate.value)))).any():
        return 0
    first = plain_streams(design.stream(estimate.terms[0]))[0]
    most = _SEARCH_ALONE if every.all() else _SEARCH_AMONG_OTHERS
    most = _SEARCH_BLACK_BOX if first.is_black_box else np.clip(_SECOND / first.operations(), _SEARCH_BLACK_BOX, most)
    share = np.where(is_open, 0, tolerance / _jump(design, estimate))[flat].min()
    return float(np.ceil(most / max(most * share / _SIGHTINGS, 1) / (first.points.replicates or 1)))


def _jump(design: Design, estimate: Estimate) -> np.ndarray:
    """For a zero in an array, as on the boundary of a field, no more than the largest of its neighbours."""
    size = np.nan_to_num(np.abs(estimate.value) + np.sqrt(np.abs(estimate.levels.variance[0])))
    nearby = design.layout.by_leaf(size, np.maximum)
    return np.where(size > 0, size, np.where(nearby > 0, np.minimum(nearby, 1), 1))


def unseen_events(design: Design, estimate: Estimate) -> np.ndarray:
    """The entries that may be the probability of an event that never happened, or always did."""
    is_indicator = design.statistic.traits.is_probability or all(
        dtype.kind == "b" for dtype in design.model.layout.dtypes
    )
    unseen = unvaried(design, estimate) & ((estimate.value == 0) | is_indicator) & ~np.isnan(estimate.value)
    if isinstance(design.statistic, SobolIndices):  # an index of exactly 0 is that of an input which the model ignores
        unseen &= unvaried(design, estimate).all()
    if design.statistic.name != "mean" and not is_indicator:  # a constant other than 0 has no variance
        unseen &= estimate.levels.resolution == 0
    return unseen


def with_one_more(design: Design, estimate: Estimate, unseen: np.ndarray, tolerance: np.ndarray) -> Estimate:
    """Gives those entries the error that one sighting would make."""
    count = estimate.count[0]
    error = np.where((tolerance > 0) & ~unseen.all(), np.minimum(_jump(design, estimate) / count, tolerance), 1 / count)
    return dataclasses.replace(
        estimate, variance=estimate.variance + np.eye(len(estimate.count), 1) * unseen * error**2 * count
    )


def missed(what: str, count: float) -> str:
    chance = min(3 / count, 1)
    return f"{what} in all {count:,.0f} samples, which could miss an event that has a probability of {chance:.1g}"


def describe(layout: Layout, unseen: np.ndarray, count: float, noun: str = "samples") -> str:
    return (
        f"{layout.names(unseen)} was the same in all {count:,.0f} {noun}: it is a constant, or an event with a "
        f"probability below about {3 / count:.1g}"
    )
