"""A variance or a covariance matrix as a function of means, for the designs that cannot use sample covariances."""

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.stats.accumulators import Means
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.estimand import Bounds, Estimand, Noise, Reading, require_real
from jaxmlmc.stats.knots import Knots
from jaxmlmc.stats.named_statistics import Covariance, Variance


class _Centres(Knots):
    """The first two rows of the placement are a pilot's means of the two output components of each column."""

    pilot_size = 32

    def __init__(self, is_matrix: bool) -> None:
        self.is_matrix = is_matrix

    def pairs(self, layout: Layout) -> tuple[np.ndarray, ...]:
        """Return the first output component of each column, and the second."""
        if self.is_matrix:
            return np.triu_indices(layout.size)
        return np.arange(layout.size), np.arange(layout.size)

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        first, second = (outputs.mean(1)[components] for components in self.pairs(layout))
        return namespace(outputs).stack([first, second, 0 * first])

    def centred(self, output: Array, layout: Layout) -> tuple[Array, Array]:
        """Return the two output components of each column less their centres, each of shape ``(m, batch)``."""
        assert self.placement is not None
        centres = self.placement.astype(output.dtype)
        first, second = self.pairs(layout)
        return output[first] - centres[0][:, None], output[second] - centres[1][:, None]


class Centred(Estimand):
    """``Cov(x, y) = E xy - E x E y``, with ``x`` and ``y`` taken about a pilot's means.

    Its bias is the variance of the estimated mean.

    Args:
        unbiased: The statistic that this one stands in for, and whose result it gives.
    """

    accumulator = Means(3, tracked=(2,))
    knots: _Centres

    def __init__(self, unbiased: Variance | Covariance) -> None:
        self.unbiased = unbiased
        self.name = unbiased.name
        self.checks = unbiased.checks
        self.knots = _Centres(is_matrix=isinstance(unbiased, Covariance))

    def features(self, output: Array, layout: Layout) -> list[Array]:
        first, second = self.knots.centred(output, layout)
        return [first, second, first * second]

    def read(self, totals: Array, noise: Noise) -> Reading:
        xp = namespace(totals)
        first, second, product = totals
        value = product - first * second
        gradient = xp.stack([-second, -first, xp.ones_like(first)])
        return Reading(value[None], gradient[None])

    def layout(self, layout: Layout) -> Layout:
        return self.unbiased.layout(layout)

    def bounds(self, layout: Layout) -> Bounds | None:
        return self.unbiased.bounds(layout)

    def columns(self, layout: Layout) -> int:
        return self.unbiased.columns(require_real(layout, self.name))

    def select(self, layout: Layout) -> np.ndarray | slice:
        return self.unbiased.select(layout)
