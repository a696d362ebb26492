"""The index of a heavy tail, from a histogram on a logarithmic scale.

If the probability of exceeding ``x`` falls as ``x ** -index``, only the moments below ``index`` are finite. A lognormal
law has all its moments and yet looks like such a law over any short range, but its index rises further out.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

BINS_PER_OCTAVE = 2
BINS = 256 * BINS_PER_OCTAVE
"""The bins span the range of float32."""
INNER_BAND = 8
"""The band of sizes that the outermost is compared with has this many times its samples."""
FEWEST_EVENTS = 32
"""With fewer samples than this in the outermost band, only a very light or a very heavy tail shows."""


class Tail(NamedTuple):
    """What a histogram shows of a tail.

    Attributes:
        exponent: Hill's estimate of the tail index, from the outermost samples.
        verdict: Whether the moment in question is finite. A tail is "suspect" if the index is too low but there are too
            few samples to rule out a lognormal law, and "open" if they tell nothing yet.
    """

    exponent: float
    verdict: Literal["finite", "infinite", "suspect", "open"]


def histogram(sizes: np.ndarray) -> np.ndarray:
    """Count the positive ``sizes`` in each bin."""
    bins = np.floor(BINS_PER_OCTAVE * np.log2(sizes[sizes > 0])) + BINS // 2
    return np.bincount(np.clip(bins, 0, BINS - 1).astype(int), minlength=BINS)


def judge_tail(counts: np.ndarray, moment: float) -> Tail:
    """Say whether the law behind a histogram has a finite moment of this order.

    The outermost band holds about the square root of the number of samples.
    """
    above = np.cumsum(counts[::-1])[::-1]
    outermost = math.sqrt(above[0])
    few = _hill(above, 0, outermost / INNER_BAND)
    outer, inner = _hill(above, 0, outermost), _hill(above, outermost, INNER_BAND * outermost)
    # A gap or an atom far out makes one band look heavy, and a power law makes all of them.
    if not (outer.events and inner.events) or above[0] < INNER_BAND**2:
        return Tail(outer.exponent, "finite")
    if any(band.events and band.exponent > moment * (1 + 4 / math.sqrt(band.events)) for band in (few, outer, inner)):
        return Tail(outer.exponent, "finite")
    if outer.events < FEWEST_EVENTS:
        is_far_too_low = max(outer.exponent, inner.exponent) * (1 + 4 / math.sqrt(outer.events)) < 1 + moment / 2
        return Tail(outer.exponent, "suspect" if is_far_too_low else "open")
    rise = math.log(outer.exponent / inner.exponent)
    rise_error = math.sqrt(1 / outer.events + 1 / inner.events)
    # A tail that is dismissed is not looked at again, so a few dozen samples must not do that by chance.
    margin = 0.5 if outer.events > 3 * FEWEST_EVENTS else 2.0
    if outer.exponent > moment * (1 + margin / math.sqrt(outer.events)) or abs(rise) > (3 + margin) * rise_error:
        return Tail(outer.exponent, "finite")
    # Either the index is far too low and hardly rising, or it stays too low if it goes on rising for two more bands.
    highest, far_too_low = outer.exponent * (1 + 3 / math.sqrt(outer.events)), 1 + moment / 2
    is_low = highest < far_too_low and rise < 2.5 * rise_error
    is_low |= highest < 0.9 * moment and outer.events > 10 * FEWEST_EVENTS
    stays_low = outer.exponent * math.exp(2 * max(rise, 0) + 3 * rise_error) < moment
    if not (is_low or stays_low):
        return Tail(outer.exponent, "open")
    # A lognormal law's index at the exceedance probability p grows about as sqrt(log(1 / p)).
    depth = math.log(above[0] / outermost)
    lognormal_rise = math.log((depth + 1) / (depth - 1.3)) / 2
    return Tail(outer.exponent, "infinite" if rise + 3 * rise_error < lognormal_rise else "suspect")


class _Band(NamedTuple):
    exponent: float
    events: float


def _hill(above: np.ndarray, fewest: float, most: float) -> _Band:
    """Estimate the index from the bins that between ``fewest`` and ``most`` samples reach, by maximum likelihood."""
    bins = np.flatnonzero((above > fewest) & (above <= most))
    reaching, passing = above[bins].sum(), np.r_[above, 0][bins + 1].sum()
    if reaching == 0:
        return _Band(math.inf, 0.0)
    return _Band(BINS_PER_OCTAVE * math.log2(reaching / max(passing, 0.5)), float(reaching - passing))
