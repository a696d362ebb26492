"""Outputs that have been the same in every sample: constants, or events too rare to have been seen."""

import dataclasses

import numpy as np

from jaxmlmc.estimators.telescope import Assessment, Telescope
from jaxmlmc.kernels.args import Args
from jaxmlmc.sampling.run import Stop

_SEARCH_ALONE, _SEARCH_AMONG_OTHERS, _SEARCH_BLACK_BOX = 2**22, 2**14, 2**8


def unvaried(scheme: Telescope, now: Assessment, args: Args) -> np.ndarray:
    """The entries with no spread on any level, unless the model provably ignores its outcome."""
    flat = (now.table.variance == 0).all(0) & (now.stderr == 0) & ~np.isnan(now.value)
    levels = map(scheme.level, range(len(now.count)))
    if flat.all() and all(scheme.evaluator.is_deterministic(level) for level in levels):
        return ~flat
    return flat


def search_size(scheme: Telescope, now: Assessment, tolerance: np.ndarray, args: Args) -> float:
    """Samples on the first level after which an unseen jump, of the value's own size or of 1, could not matter."""
    flat = unvaried(scheme, now, args) & np.isfinite(tolerance)
    if not flat.any():
        return 0
    jump = np.where(now.value == 0, 1, np.abs(now.value))[flat]
    most = _SEARCH_BLACK_BOX if scheme.evaluator.simulator else _SEARCH_ALONE if flat.all() else _SEARCH_AMONG_OTHERS
    return float(np.ceil(most / max(most * (tolerance[flat] / jump).min() / 30, 1)))


def review(
    scheme: Telescope, now: Assessment, stop: Stop, tolerance: np.ndarray, args: Args
) -> tuple[Assessment, Stop]:
    """Give an event that never happened, or always did, the error of one more sample. Alone, it has not converged."""
    flat = unvaried(scheme, now, args)
    is_indicator = all(dtype.kind == "b" for dtype in scheme.evaluator.layout.dtypes)
    unseen, count = flat & ((now.value == 0) | is_indicator), now.count[0]
    if scheme.statistic.name != "mean" and not is_indicator:  # a constant other than 0 has no variance
        unseen &= now.table.resolution == 0
    if not unseen.any():
        return now, stop
    error = np.where((tolerance > 0) & ~unseen.all(), np.minimum(1 / count, tolerance), 1 / count)
    variance = now.variance + np.eye(len(now.count), 1) * unseen * error**2 * count
    now = dataclasses.replace(now, variance=variance)
    seen = (
        f"{scheme.layout.names(unseen)} was the same in all {count:,.0f} samples: it is a constant, or an event with "
        f"a probability below about {3 / count:.1g}"
    )
    if not unseen.all() or not stop.converged:
        return now, stop._replace(message=f"{stop.message}; {seen}")
    return now, Stop(False, f"{seen}. Ask for a tighter tolerance or more samples, or make the event less rare")
