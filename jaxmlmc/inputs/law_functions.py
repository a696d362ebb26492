"""The quantile and distribution functions of a SciPy law, in one form for all of SciPy's kinds of law."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmlmc.common.types import Shape
from jaxmlmc.inputs.law_base import ScoreRange

HostFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""A function of a law, which runs on the host and broadcasts its argument with the law's parameters."""


class LawFunctions(NamedTuple):
    """The functions of a law, under SciPy's names. If its parameters are arrays, it has a law for each *coordinate*.

    Attributes:
        shape: The shape of the parameters, and so of a draw.
        ppf: The quantile function.
        isf: The inverse of ``sf``.
        cdf: The distribution function.
        sf: The survival function, ``1 - cdf``.
        pmf: The probability mass function, or ``None`` for a continuous law.
        values: The support of a discrete law that is given by a list, and otherwise ``None``.
        is_summed: Whether ``cdf`` adds up ``pmf``, and so takes as long as its argument is large.
        pdf: The density, or ``None`` for a discrete law.
        faithful: The scores between which the functions are known to be right, if they have been given far tails.
    """

    shape: Shape
    ppf: HostFunction
    isf: HostFunction
    cdf: HostFunction
    sf: HostFunction
    pmf: HostFunction | None = None
    values: np.ndarray | None = None
    is_summed: bool = False
    pdf: HostFunction | None = None
    faithful: ScoreRange | None = None

    def table(self, function: HostFunction, x: np.ndarray) -> np.ndarray:
        """Return one of the law's functions at the points of the vector ``x``, of shape ``(len(x), coordinates)``."""
        column = x.reshape(len(x), *[1] * len(self.shape))
        found = function(column) if len(x) else 0.0
        return np.broadcast_to(found, (len(x), *self.shape)).reshape(len(x), math.prod(self.shape)).astype(float)

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value of each coordinate. Where SciPy does not tell, there is no bound."""
        low = self.table(self.ppf, np.zeros(1)).reshape(self.shape)
        high = self.table(self.isf, np.zeros(1)).reshape(self.shape)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """Return the quantiles at the normal scores ``z``, each from the nearer tail, as ``(len(z), coordinates)``."""
        from scipy.special import ndtr

        found = np.empty((len(z), math.prod(self.shape)))
        found[z <= 0] = self.table(self.ppf, ndtr(z[z <= 0]))
        found[z > 0] = self.table(self.isf, ndtr(-z[z > 0]))
        return found


def restricted(law: LawFunctions, low: np.ndarray, high: np.ndarray) -> LawFunctions:
    """Return the functions of ``law``, given that it lies between ``low`` and ``high``, ends included.

    Probabilities are counted from the end of the law that the range is nearer to. If the range is empty, this raises a
    ``ValueError`` whose message is meant to follow the name of the law.
    """
    # The range begins at ``least``, and the last value that it leaves out is at most ``excluded``.
    if law.pmf is None:
        least = low
        excluded = low
    elif law.values is None:
        least = np.ceil(low)
        excluded = least - 1
    else:
        least = low
        excluded = np.nextafter(low, -np.inf)
    cdf_low = law.cdf(excluded)
    sf_low = law.sf(excluded)
    cdf_high = law.cdf(high)
    sf_high = law.sf(high)
    mass = np.where(cdf_low < 0.5, cdf_high - cdf_low, sf_low - sf_high)
    if not (mass > 0).all():
        raise ValueError(f"has no probability between low={low} and high={high}")

    def quantile(share_below: np.ndarray, share_above: np.ndarray) -> np.ndarray:
        below = cdf_low + mass * share_below
        above = sf_high + mass * share_above
        found = np.where(below < above, law.ppf(np.minimum(below, 0.5)), law.isf(np.minimum(above, 0.5)))
        return np.clip(found, least, high)

    def cdf(x: np.ndarray) -> np.ndarray:
        return np.clip(np.where(cdf_low < 0.5, law.cdf(x) - cdf_low, sf_low - law.sf(x)) / mass, 0, 1)

    def sf(x: np.ndarray) -> np.ndarray:
        return np.clip(np.where(sf_high < 0.5, law.sf(x) - sf_high, cdf_high - law.cdf(x)) / mass, 0, 1)

    def pmf(x: np.ndarray) -> np.ndarray:
        assert law.pmf is not None
        is_within = (low <= x) & (x <= high)
        return law.pmf(x) * is_within / mass

    def pdf(x: np.ndarray) -> np.ndarray:
        assert law.pdf is not None
        return law.pdf(x) / mass

    return law._replace(
        shape=mass.shape,
        ppf=lambda u: quantile(u, 1 - u),
        isf=lambda u: quantile(1 - u, u),
        cdf=cdf,
        sf=sf,
        pmf=None if law.pmf is None else pmf,
        pdf=None if law.pdf is None else pdf,
    )
