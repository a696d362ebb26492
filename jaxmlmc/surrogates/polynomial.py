"""The Lasso on polynomials of the inputs."""

import dataclasses
import itertools
import math

import numpy as np

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Key
from jaxmlmc.surrogates.base import Predictor, Surrogate, units
from jaxmlmc.surrogates.lasso import Lasso

_MOST_TERMS = 2000  # beyond this many, a fit takes more than seconds


@dataclasses.dataclass(frozen=True)
class Polynomial(Surrogate):
    """A sparse polynomial: the Lasso on products of Hermite polynomials of the standardised inputs.

    Args:
        degree: The highest total degree. Every power of a single input up to it is a term. Products of different
            inputs are terms up to the highest degree at which all the terms together number at most 2,000.
    """

    degree: int = 3

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", whole("degree", self.degree, 1))

    def fit(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray, z: np.ndarray, key: Key) -> Predictor:
        centre, scale = units(z.T)  # not of x, whose held-out rows must not shape the basis
        factors = self._factors(x.shape[1])

        def features(rows: np.ndarray) -> np.ndarray:
            powers = np.polynomial.hermite_e.hermevander((rows - centre) / scale, self.degree).reshape(len(rows), -1)
            return math.prod(powers[:, column] for column in factors.T)  # type: ignore[return-value]

        return Lasso(features).fit(x, y, masks, z, key)

    def _factors(self, inputs: int) -> np.ndarray:
        """For each term, its factors, numbered ``input * (degree + 1) + power``. Number 0 is the constant."""
        degrees = range(1, self.degree + 1)
        sizes = {n: math.comb(inputs + n, n) - 1 + inputs * (self.degree - n) for n in degrees}
        mixed = max((n for n in degrees if sizes[n] <= _MOST_TERMS), default=1)
        terms = [term for n in degrees[:mixed] for term in itertools.combinations_with_replacement(range(inputs), n)]
        terms += [(i,) * n for n in degrees[mixed:] for i in range(inputs)]
        factors = [[i * (self.degree + 1) + term.count(i) for i in sorted(set(term))] for term in terms]
        return np.array(list(itertools.zip_longest(*factors, fillvalue=0))).T
