"""The Lasso on polynomials of the inputs."""

import dataclasses
import functools
import itertools
import math

import numpy as np

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Key
from jaxmlmc.surrogates.base import Predictor, Surrogate, mean_and_deviation
from jaxmlmc.surrogates.lasso import Lasso

MAX_TERMS = 2000
"""The number of terms up to which products of different inputs are added. With more, a fit takes more than seconds."""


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
        """Fit a sparse polynomial to each row of ``y``, as :meth:`Surrogate.fit` describes."""
        # The units come from z, since the held-out rows of x must not shape the basis.
        centre, scale = mean_and_deviation(z.T)
        factors = self._factors(x.shape[1])

        def features(rows: np.ndarray) -> np.ndarray:
            by_input_and_degree = np.polynomial.hermite_e.hermevander((rows - centre) / scale, self.degree)
            hermite = by_input_and_degree.reshape(len(rows), -1)
            return functools.reduce(np.multiply, (hermite[:, columns] for columns in factors.T))

        return Lasso(features).fit(x, y, masks, z, key)

    def _factors(self, inputs: int) -> np.ndarray:
        """Return the factors of each term, as an integer array ``(terms, most factors of a term)``.

        The Hermite polynomial of degree ``k`` in input ``i`` has the number ``i * (degree + 1) + k``. Terms with fewer
        factors are padded with number 0, which is the constant 1.
        """
        # A term lists each of its inputs as often as its degree in that input, so (0, 0, 2) is He_2(x_0) He_1(x_2).
        mixed_degree = self._highest_mixed_degree(inputs)
        terms: list[tuple[int, ...]] = []
        for degree in range(1, self.degree + 1):
            if degree <= mixed_degree:
                terms += itertools.combinations_with_replacement(range(inputs), degree)
            else:
                terms += [(i,) * degree for i in range(inputs)]
        factors = [[i * (self.degree + 1) + term.count(i) for i in sorted(set(term))] for term in terms]
        return np.array(list(itertools.zip_longest(*factors, fillvalue=0))).T

    def _highest_mixed_degree(self, inputs: int) -> int:
        """Return the highest total degree up to which all products can be terms within ``MAX_TERMS``, or else 1."""

        def count_terms(mixed_degree: int) -> int:
            products = math.comb(inputs + mixed_degree, mixed_degree) - 1
            higher_powers = inputs * (self.degree - mixed_degree)
            return products + higher_powers

        return max((n for n in range(1, self.degree + 1) if count_terms(n) <= MAX_TERMS), default=1)
