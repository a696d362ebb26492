"""Outputs that have been the same in every sample: constants, or events too rare to have been seen."""

import dataclasses

import numpy as np

from jaxmlmc.common.layout import Layout
from jaxmlmc.control.design import Assessment, Design
from jaxmlmc.sampling.streams import Stream

# The longest searches: about a second's work if nothing else is asked, and otherwise no more than a small run's.
_SEARCH_ALONE, _SEARCH_AMONG_OTHERS, _SEARCH_BLACK_BOX = 2**22, 2**14, 2**8
_SIGHTINGS = 30  # of an event that would just matter


def unvaried(design: Design, now: Assessment) -> np.ndarray:
    """The entries with no spread in any row, unless the model provably ignores its outcome."""
    flat = (now.table.variance == 0).all(0) & (now.stderr == 0) & ~np.isnan(now.value)
    if not flat.all():
        return flat
    streams = (design.stream(name) for name in now.rows)
    parts = (part for stream in streams for part in ([stream] if isinstance(stream, Stream) else stream.parts))
    calls = (call for part in parts for call in part.calls if call.model is design.model)
    return flat & (not all(design.model.is_deterministic(call.level) for call in calls))


def search_size(design: Design, now: Assessment, tolerance: np.ndarray) -> float:
    """Samples in the first row after which an unseen jump, of the value's own size or of 1, could not matter."""
    flat = unvaried(design, now) & np.isfinite(tolerance)
    if not flat.any():
        return 0
    jump = np.where(now.value == 0, 1, np.abs(now.value))[flat]
    most = _SEARCH_BLACK_BOX if design.model.simulator else _SEARCH_ALONE if flat.all() else _SEARCH_AMONG_OTHERS
    return float(np.ceil(most / max(most * (tolerance[flat] / jump).min() / _SIGHTINGS, 1)))


def unseen_events(design: Design, now: Assessment) -> np.ndarray:
    """The entries that may be the probability of an event that never happened, or always did."""
    is_indicator = all(dtype.kind == "b" for dtype in design.model.layout.dtypes)
    unseen = unvaried(design, now) & ((now.value == 0) | is_indicator)
    if design.statistic.name != "mean" and not is_indicator:  # a constant other than 0 has no variance
        unseen &= now.table.resolution == 0
    return unseen


def with_one_more(now: Assessment, unseen: np.ndarray, tolerance: np.ndarray) -> Assessment:
    """Gives those entries the error that one sighting would make."""
    count = now.count[0]
    error = np.where((tolerance > 0) & ~unseen.all(), np.minimum(1 / count, tolerance), 1 / count)
    return dataclasses.replace(now, variance=now.variance + np.eye(len(now.count), 1) * unseen * error**2 * count)


def describe(layout: Layout, unseen: np.ndarray, count: float, noun: str = "samples") -> str:
    return (
        f"{layout.names(unseen)} was the same in all {count:,.0f} {noun}: it is a constant, or an event with a "
        f"probability below about {3 / count:.1g}"
    )
