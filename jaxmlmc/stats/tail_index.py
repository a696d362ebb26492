"""The index of a heavy tail, from a histogram on a logarithmic scale.

If the probability of exceeding ``x`` falls as ``x ** -index``, only the moments below ``index`` are finite. A lognormal
law has all its moments and yet looks like such a law over any short range, but its index rises further out. So the
index is estimated on *bands*, which are ranges of sizes, and the bands are compared. Of ``n`` samples, the outer band
holds about the largest ``sqrt(n)``, and the inner band lies just below it.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

Verdict = Literal["finite", "infinite", "suspect", "open"]

BINS_PER_OCTAVE = 2
"""The number of bins between a size and its double."""
BINS = 256 * BINS_PER_OCTAVE
"""The number of bins, which span the range of float32."""
INNER_BAND = 8
"""The inner band reaches this many times as many samples as the outer one."""
FEWEST_EVENTS = 32
"""With fewer samples than this in the outer band, only a very light or a very heavy tail shows."""
EVENTS_TO_DISMISS = 3 * FEWEST_EVENTS
"""With more samples than this in the outer band, the narrow margin is enough to call a moment finite."""
EVENTS_FOR_A_CLOSE_CALL = 10 * FEWEST_EVENTS
"""With more samples than this in the outer band, an index counts as low even if it is close to the moment's order."""
CLOSE_CALL = 0.9
"""Such an index must still be below this share of the moment's order."""
DECISIVE_ERRORS = 4
"""The standard errors by which an index must clear a limit to settle the verdict without a comparison of bands."""
SIGNIFICANT_ERRORS = 3
"""The standard errors that are allowed for in the index, and in its rise from band to band, when bands are compared."""
FLAT_RISE_ERRORS = 2.5
"""An index whose rise is below this many standard errors counts as hardly rising."""
NARROW_MARGIN = 0.5
"""The standard errors of margin with which a moment is called finite, once there are ``EVENTS_TO_DISMISS``."""
WIDE_MARGIN = 2.0
"""That margin for fewer samples. A tail that is dismissed is not looked at again, so a few dozen samples must not do
that by chance."""
BANDS_AHEAD = 2
"""An index counts as staying low if it is still too low after rising at its present pace for this many more bands."""
OUTER_BAND_OFFSET = 1
"""The mean of ``log(1 / p)`` over the outer band exceeds its value at that band's inner edge by this much, where ``p``
is the probability of exceeding a size."""
INNER_BAND_OFFSET = 1.3
"""The mean of ``log(1 / p)`` over the inner band falls short of its value at the same edge by about this much."""


class Tail(NamedTuple):
    """What a histogram shows of a tail.

    Attributes:
        exponent: Hill's estimate of the tail index, from the outer band.
        verdict: Whether the moment in question is finite. A tail is "suspect" if the index is too low but there are too
            few samples to rule out a lognormal law, and "open" if they tell nothing yet.
    """

    exponent: float
    verdict: Verdict


class _Band(NamedTuple):
    """The estimate of the tail index on a band, and the number of samples in that band."""

    exponent: float
    events: float

    def error_factor(self, standard_errors: float) -> float:
        """Return 1 plus so many relative standard errors of the exponent, each of which is ``1 / sqrt(events)``."""
        return 1 + standard_errors / math.sqrt(self.events)


def histogram(sizes: np.ndarray) -> np.ndarray:
    """Count the positive ``sizes`` in each of the ``BINS`` logarithmic bins."""
    bins = np.floor(BINS_PER_OCTAVE * np.log2(sizes[sizes > 0])) + BINS // 2
    return np.bincount(np.clip(bins, 0, BINS - 1).astype(int), minlength=BINS)


def judge_tail(counts: np.ndarray, moment: float) -> Tail:
    """Say whether the law behind the ``counts`` of a :func:`histogram` has a finite moment of the order ``moment``."""
    at_or_above = np.cumsum(counts[::-1])[::-1]
    samples = at_or_above[0]
    outer_samples = math.sqrt(samples)
    tip = _hill(at_or_above, 0, outer_samples / INNER_BAND)
    outer = _hill(at_or_above, 0, outer_samples)
    inner = _hill(at_or_above, outer_samples, INNER_BAND * outer_samples)

    # A gap or an atom far out makes one band look heavy, and a power law makes all of them.
    if not (outer.events and inner.events) or samples < INNER_BAND**2:
        return Tail(outer.exponent, "finite")
    if any(band.events and band.exponent > moment * band.error_factor(DECISIVE_ERRORS) for band in (tip, outer, inner)):
        return Tail(outer.exponent, "finite")
    if outer.events < FEWEST_EVENTS:
        highest_index = max(outer.exponent, inner.exponent) * outer.error_factor(DECISIVE_ERRORS)
        return Tail(outer.exponent, "suspect" if _is_far_too_low(highest_index, moment) else "open")
    lognormal_rise = _lognormal_rise(math.log(samples / outer_samples))
    return Tail(outer.exponent, _compare_bands(outer, inner, moment, lognormal_rise))


def _compare_bands(outer: _Band, inner: _Band, moment: float, lognormal_rise: float) -> Verdict:
    """Judge a tail by its outer index, and by the *rise* ``log(outer index / inner index)``.

    A power law has no rise, and a lognormal law has ``lognormal_rise``.
    """
    rise = math.log(outer.exponent / inner.exponent)
    rise_error = math.sqrt(1 / outer.events + 1 / inner.events)

    margin = NARROW_MARGIN if outer.events > EVENTS_TO_DISMISS else WIDE_MARGIN
    is_high_enough = outer.exponent > moment * outer.error_factor(margin)
    is_no_power_law = abs(rise) > (SIGNIFICANT_ERRORS + margin) * rise_error
    if is_high_enough or is_no_power_law:
        return "finite"

    highest_index = outer.exponent * outer.error_factor(SIGNIFICANT_ERRORS)
    is_low_and_flat = _is_far_too_low(highest_index, moment) and rise < FLAT_RISE_ERRORS * rise_error
    is_surely_low = highest_index < CLOSE_CALL * moment and outer.events > EVENTS_FOR_A_CLOSE_CALL
    index_further_out = outer.exponent * math.exp(BANDS_AHEAD * max(rise, 0) + SIGNIFICANT_ERRORS * rise_error)
    if not (is_low_and_flat or is_surely_low or index_further_out < moment):
        return "open"
    rules_out_lognormal = rise + SIGNIFICANT_ERRORS * rise_error < lognormal_rise
    return "infinite" if rules_out_lognormal else "suspect"


def _is_far_too_low(index: float, moment: float) -> bool:
    """Return whether a tail index is below the midpoint of 2 and the order of the ``moment`` that must be finite."""
    return index < 1 + moment / 2


def _lognormal_rise(log_rarity: float) -> float:
    """Return the logarithm of the factor by which a lognormal law's index rises from the inner band to the outer.

    That index grows about as ``sqrt(log(1 / p))`` with the exceedance probability ``p``. ``log_rarity`` is
    ``log(1 / p)`` where the two bands meet.
    """
    return math.log((log_rarity + OUTER_BAND_OFFSET) / (log_rarity - INNER_BAND_OFFSET)) / 2


def _hill(at_or_above: np.ndarray, fewest: float, most: float) -> _Band:
    """Estimate the index from the bins that more than ``fewest`` and at most ``most`` samples reach.

    Under a power law, a sample that reaches a bin passes it with probability ``2**(-index / BINS_PER_OCTAVE)``. The
    share that pass is the maximum likelihood estimate of that. If none pass, half a sample is taken to.
    """
    bins = np.flatnonzero((at_or_above > fewest) & (at_or_above <= most))
    reaching = at_or_above[bins].sum()
    passing = np.r_[at_or_above, 0][bins + 1].sum()
    if reaching == 0:
        return _Band(exponent=math.inf, events=0.0)
    exponent = BINS_PER_OCTAVE * math.log2(reaching / max(passing, 0.5))
    return _Band(exponent=exponent, events=float(reaching - passing))
