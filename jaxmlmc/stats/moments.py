"""The one accumulator: mergeable moments of ``k`` variables, kept apart for each of ``m`` entries.

The variables are shifted to near their mean and scaled to near 1, so neither an offset nor the units cost any
precision. Their *features* are 1, the variables, and chosen products of two variables. The sum over samples of the
outer product of the features (the Gram matrix) holds the count, the means, all covariances, and the third and fourth
moments that the products ask for. Moving the shift is a linear map of the features, which makes merging exact.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace

Products = tuple[tuple[int, int], ...]

_LARGEST_SUM = 1e100  # of a feature's squares: far from overflow, and NaN fails the same test
_BLOCK = 2048  # samples in one dot product: its rounding stays small, and BLAS keeps to one thread
_FEW_FEATURES = 6  # up to this many, dot products are quicker than a matrix product


def features(ones: Array, scaled: Array, products: Products) -> Array:
    """Stack the constant feature, the variables ``(k, ...)`` and their products."""
    xp = namespace(scaled)
    return xp.stack([xp.broadcast_to(ones, scaled.shape[1:]), *scaled, *(scaled[a] * scaled[b] for a, b in products)])


def rescaled(gram: Array, factor: Array, products: Products) -> Array:
    """The Gram matrix of the variables times ``factor``, which has one axis fewer."""
    each = features(namespace(factor).ones((), factor.dtype), factor, products)
    return gram * (each[:, None] * each[None])


def _gram(samples: Sequence[np.ndarray], shift: np.ndarray, unit: np.ndarray, products: Products) -> np.ndarray:
    """:func:`features` and their sums of products, in as few passes over the samples as NumPy allows.

    Many float32 samples are summed in that type, a block at a time, as they would be on a device.
    """
    (k, m), n = shift.shape, samples[0].shape[-1]
    is_single = n >= _BLOCK and samples[0].dtype == np.float32 and (shift.astype(np.float32) == shift).all()
    blocks = -(-n // _BLOCK)
    dtype = np.float32 if is_single else np.float64
    length = -(-n // max(blocks, 1))
    columns: Array = np.empty((k + len(products), m, blocks * length), dtype)
    columns[..., n:] = 0
    for column, values, centre in zip(columns, samples, shift.astype(dtype), strict=False):
        np.subtract(values, centre[:, None], out=column[:, :n])
    columns[:k] *= (1 / unit).astype(dtype)[..., None]
    for column, (a, b) in zip(columns[k:], products, strict=True):
        np.multiply(columns[a], columns[b], out=column)
    columns = columns.reshape(len(columns), m, blocks, length)
    gram = np.empty((1 + len(columns), 1 + len(columns), m))
    gram[0, 0] = n
    gram[0, 1:] = gram[1:, 0] = np.vecdot(columns, np.ones(length, dtype)).sum(-1, dtype=float)
    if len(columns) <= _FEW_FEATURES:
        gram[1:, 1:] = np.vecdot(columns[:, None], columns).sum(-1, dtype=float)
    else:
        gram[1:, 1:] = (columns.transpose(1, 2, 0, 3) @ columns.transpose(1, 2, 3, 0)).sum(1, dtype=float).T
    return gram


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moments:
    """Sums over samples of products of ``(x - shift) / unit``.

    Attributes:
        gram: Shape ``(f, f, m)``, where ``f = 1 + k + len(products)``.
        shift: Shape ``(k, m)``.
        unit: Shape ``(k, m)``, positive.
        products: The pairs of variables whose product is a feature.
    """

    gram: Array
    shift: Array
    unit: Array
    products: Products = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, samples: Array, products: Products = (), like: "Moments | None" = None) -> "Moments":
        """The moments of host data of shape ``(k, m, n)``.

        They take the shift and the unit of ``like`` where those suit, which spares some passes and most of a merge.
        """
        if like is not None:
            with np.errstate(all="ignore"):
                gram = _gram(samples, like.shift, like.unit, products)
            if gram.diagonal().max() < _LARGEST_SUM:
                return cls(gram, like.shift, like.unit, products)
        is_single = samples[0].dtype == np.float32
        samples = np.asarray(samples, float)
        first = samples[..., 0] if samples.shape[-1] else np.zeros(samples.shape[:2])
        shift = first + (samples - first[..., None]).sum(-1) / max(samples.shape[-1], 1)
        shift = shift.astype(np.float32).astype(float) if is_single else shift  # so that it can serve as ``like``
        unit = np.abs(samples - shift[..., None]).max(-1, initial=np.finfo(float).tiny)
        return cls(_gram(samples, shift, unit, products), shift, unit, products)

    @classmethod
    def of_events(cls, samples: int, events: np.ndarray) -> "Moments":
        """The moments of one variable whose entries are 0 or 1, from how often each was 1."""
        gram = np.array([[np.full_like(events, samples), events], [events, events]])
        return cls(gram, np.zeros((1, len(events))), np.ones((1, len(events))), ())

    @property
    def count(self) -> Array:
        return self.gram[0, 0, 0]

    @functools.cached_property
    def mean(self) -> Array:
        """Shape ``(k, m)``."""
        return self.shift + self.unit * self._offset

    @functools.cached_property
    def covariance(self) -> Array:
        """The unbiased sample covariance, of shape ``(k, k, m)``. NaN for fewer than two samples."""
        variables = slice(1, 1 + len(self.shift))
        correction = divide(self.count, self.count - 1, np.nan)
        return self._central[variables, variables] * self.unit[:, None] * self.unit[None] * correction

    @property
    def variance(self) -> Array:
        """The diagonal of :attr:`covariance`, of shape ``(k, m)``."""
        diagonal = np.arange(len(self.shift))
        return namespace(self.gram).maximum(self.covariance[diagonal, diagonal], 0)

    @property
    def product_covariance(self) -> Array:
        """Covariances between the ``products`` of the centred variables, of shape ``(p, p, m)``."""
        a, b = self._pairs
        means = self._central[1 + a, 1 + b]
        units = self.unit[a] * self.unit[b]
        first = 1 + len(self.shift)
        return (self._central[first:, first:] - means[:, None] * means[None]) * units[:, None] * units[None]

    def kurtosis(self, variable: int) -> Array:
        """Fourth central moment over squared variance; 0 for a constant. Needs the variable's square as a product."""
        square = 1 + len(self.shift) + self.products.index((variable, variable))
        return divide(self._central[square, square], self._central[1 + variable, 1 + variable] ** 2)

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples together."""
        xp = namespace(self.gram)
        if xp is np and (self.shift == other.shift).all() and (self.unit == other.unit).all():
            return Moments(self.gram + other.gram, self.shift, self.unit, self.products)
        shift = xp.where(self.count > 0, self.shift, other.shift)
        gap = xp.where(other.count > 0, other.shift - shift, 0)
        unit = xp.maximum(xp.maximum(self.unit, other.unit), xp.abs(gap))
        gram = rescaled(self.gram, self.unit / unit, self.products) + other._mapped(other.unit / unit, gap / unit)
        return Moments(gram, shift, unit, self.products)

    def select(self, variables: list[int], products: Products) -> "Moments":
        """The moments of some of the variables. ``products`` refers to their new positions."""
        old = [self.products.index((variables[a], variables[b])) for a, b in products]
        rows = np.array([0, *(1 + v for v in variables), *(1 + len(self.shift) + p for p in old)])
        chosen = np.array(variables)
        return Moments(self.gram[rows[:, None], rows], self.shift[chosen], self.unit[chosen], products)

    def split(self, blocks: int) -> list["Moments"]:
        """Return the moments of each of so many equal blocks of the components."""
        parts = (np.split(x, blocks, axis=-1) for x in (self.gram, self.shift, self.unit))
        return [
            Moments(gram.copy(), shift.copy(), unit.copy(), self.products)
            for gram, shift, unit in zip(*parts, strict=True)
        ]

    @functools.cached_property
    def _offset(self) -> Array:
        return divide(self.gram[0, 1 : 1 + len(self.shift)], self.count, np.nan)

    @functools.cached_property
    def _central(self) -> Array:
        """Means of the products of features about the sample mean, in scaled units."""
        return divide(self._mapped(namespace(self.gram).ones_like(self.unit), -self._offset), self.count, np.nan)

    @property
    def _pairs(self) -> np.ndarray:
        return np.array(self.products, int).reshape(-1, 2).T

    def _mapped(self, slope: Array, intercept: Array) -> Array:
        """The Gram matrix of the variables ``slope * x + intercept``."""
        xp, k = namespace(self.gram), len(self.shift)
        a, b = self._pairs
        s, t = slope[:, None], intercept[:, None]

        def map_rows(gram: Array) -> Array:
            one, scaled, products = gram[:1], s * gram[1 : 1 + k], gram[1 + k :]
            moved = s[a] * s[b] * products + scaled[a] * t[b] + t[a] * (scaled[b] + t[b] * one)
            return xp.concatenate([one, scaled + t * one, moved]).swapaxes(0, 1)

        return map_rows(map_rows(self.gram))
