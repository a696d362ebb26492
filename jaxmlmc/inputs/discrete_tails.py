"""The functions of a discrete law from SciPy, far out in its tails.

SciPy's ``isf`` gives up below 1e-16 for most of these laws, and the ``sf`` of some is ``1 - cdf``. So the masses are
summed from the outside in. A law with too many values for that is searched through its ``cdf`` and ``sf``.
"""

import numpy as np

from jaxmlmc.inputs.discrete_tables import MAX_VALUES, NEGLIGIBLE_MASS
from jaxmlmc.inputs.law_base import ScoreRange
from jaxmlmc.inputs.law_functions import HostFunction, LawFunctions
from jaxmlmc.inputs.table_lookup import FAR_SCORE, TAIL_TOLERANCE

_MAX_ERROR_OF_SUM = 1e-6
"""The most by which the rounding of SciPy's masses is taken to change their sum."""
_MAX_DOUBLINGS = 52
"""A search goes up to ``2**52`` values from the median, beyond which float64 does not hold every whole number."""


def with_discrete_tails(law: LawFunctions) -> LawFunctions:
    """Return ``law`` with functions that hold out to ``FAR_SCORE``, or as far as its ``faithful`` says."""
    from scipy.special import ndtr, ndtri

    assert law.pmf is not None
    whole_range = ScoreRange(-FAR_SCORE, FAR_SCORE)
    if law.values is not None:
        return _summed(law, law.values, law.table(law.pmf, law.values).sum(0), whole_range)

    negligible = ndtr(-FAR_SCORE) * TAIL_TOLERANCE
    medians = law.quantiles(np.zeros(1))
    if np.ptp(medians) > MAX_VALUES:
        return _searched(law)
    for size in 2 ** np.arange(6, MAX_VALUES.bit_length() + 1):
        values = np.arange(medians.min() - size, medians.max() + size)
        masses = np.nan_to_num(law.table(law.pmf, values))
        total = masses.sum(0)
        # These bound the mass below and above the values, if the masses fall at least as the inverse square.
        remainders = size * masses[[0, -1]].max(1)
        if remainders.max() < negligible and total.min() > 1 - NEGLIGIBLE_MASS:
            break
    is_needed = masses.max(1) > negligible / len(values)
    values = values[is_needed]
    if (values % 1 == 0).all():
        values = values.astype(int)
    missing = 1 - total.min()
    if remainders.max() < negligible and missing < _MAX_ERROR_OF_SUM:
        return _summed(law, values, total, whole_range)
    if not law.is_summed:
        return _searched(law)
    least_probabilities = remainders / TAIL_TOLERANCE
    if missing > NEGLIGIBLE_MASS:  # The table then counts the missing mass, and so is right up to its last value.
        least_probabilities[1] = missing
    below, above = np.minimum(-ndtri(np.minimum(least_probabilities, 0.5)), FAR_SCORE)
    return _summed(law, values, np.ones_like(total), ScoreRange(-below, above))


def _summed(law: LawFunctions, values: np.ndarray, total: np.ndarray, faithful: ScoreRange) -> LawFunctions:
    """Return ``law`` as a list of ``values`` whose masses are to be summed, after they are divided by ``total``."""
    pmf = law.pmf
    assert pmf is not None
    return law._replace(
        pmf=lambda x: np.nan_to_num(pmf(x)) / total.reshape(law.shape), values=values, is_summed=True, faithful=faithful
    )


def _searched(law: LawFunctions) -> LawFunctions:
    """Return ``law`` with quantile functions that search its ``cdf`` and ``sf``."""
    searched = law._replace(ppf=_bisection(law, -1), isf=_bisection(law, 1))
    return searched._replace(faithful=ScoreRange(-_reach(searched, -1), _reach(searched, 1)))


def _bisection(law: LawFunctions, sign: int) -> HostFunction:
    """Return the law's ``isf`` if ``sign`` is 1, and its ``ppf`` if it is -1, for probabilities up to a half."""
    median = law.quantiles(np.zeros(1)).reshape(law.shape)

    def quantiles(probabilities: np.ndarray) -> np.ndarray:
        def is_passed(steps: np.ndarray) -> np.ndarray:
            """Return whether the quantile is at most so many steps from the median."""
            if sign > 0:
                return ~(law.sf(median + steps) > probabilities)
            return ~(law.cdf(median - steps - 1) >= probabilities)

        enough = np.ones(np.broadcast_shapes(probabilities.shape, law.shape))
        for _ in range(_MAX_DOUBLINGS):
            is_enough = is_passed(enough)
            if is_enough.all():
                break
            enough = np.where(is_enough, enough, 2 * enough)
        too_few = np.full_like(enough, -1)
        while (enough - too_few > 1).any():
            middle = np.ceil((too_few + enough) / 2)
            is_enough = is_passed(middle)
            enough = np.where(is_enough, middle, enough)
            too_few = np.where(is_enough, too_few, middle)
        return median + sign * enough

    return quantiles


def _reach(law: LawFunctions, sign: int) -> float:
    """Return the score up to which the steps of the distribution function, on the side of ``sign``, match the masses.

    A step spans a thousandth of the way from the median, so that it stands out from the rounding of a heavy tail.
    """
    assert law.pmf is not None
    scores = np.arange(0, FAR_SCORE + 0.25, 0.5)
    x = law.quantiles(sign * scores).reshape(len(scores), *law.shape)
    half_width = np.floor(abs(x - x[0]) / 2000)
    first = x - 2 * sign * half_width
    step = law.sf(first - 1) - law.sf(x) if sign > 0 else law.cdf(first) - law.cdf(x - 1)
    mass = (2 * half_width + 1) * (law.pmf(first) + 4 * law.pmf(x - sign * half_width) + law.pmf(x)) / 6
    is_right = (abs(step - mass) <= TAIL_TOLERANCE * mass) & (abs(x - x[0]) < 2.0**_MAX_DOUBLINGS)
    is_right_so_far = np.logical_and.accumulate(is_right.reshape(len(scores), -1).all(1))
    return float(scores[is_right_so_far].max(initial=0))
