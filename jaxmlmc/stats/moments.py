"""The one accumulator: mergeable moments of ``k`` variables, kept apart for each of ``m`` output components.

The variables are shifted to near their mean and scaled to near 1, so neither an offset nor the units cost any
precision. Their *features* are 1, the variables, and chosen products of two variables. The sum over samples of the
outer product of the features (the Gram matrix) holds the count, the means, all covariances, and the third and fourth
moments that the products ask for. Moving the shift is a linear map of the features, which makes merging exact.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace

Products = tuple[tuple[int, int], ...]
"""The pairs of variables whose product is a feature."""

LARGEST_SUM = 1e100
"""A shift and a unit suit some samples if each feature's sum of squares is below this. It is far from overflow, and NaN
fails the same test."""
BLOCK_SIZE = 2048
"""The most samples in one dot product. Its rounding then stays small, and BLAS keeps to one thread."""
FEW_FEATURES = 6
"""Up to this many features, dot products are quicker than a matrix product."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moments:
    """Sums over samples of the products of the features of ``(x - shift) / unit``.

    Attributes:
        gram: The sums, of shape ``(f, f, m)``, where ``f = 1 + k + len(products)`` is the number of features.
        shift: What is subtracted from each variable, of shape ``(k, m)``.
        unit: The positive number that each variable is then divided by, of shape ``(k, m)``.
        products: The pairs of variables whose product is a feature.
    """

    gram: Array
    shift: Array
    unit: Array
    products: Products = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, samples: Array | Sequence[Array], products: Products = (), like: "Moments | None" = None) -> "Moments":
        """Return the moments of ``n`` samples on the host, of shape ``(k, m, n)``.

        They take the shift and the unit of ``like`` where those suit, which spares some passes and most of a merge.
        """
        if like is not None:
            with np.errstate(all="ignore"):
                gram = _gram(samples, like.shift, like.unit, products)
            if gram.diagonal().max() < LARGEST_SUM:
                return cls(gram, like.shift, like.unit, products)
        values = np.asarray(samples, float)
        count = values.shape[-1]
        first_sample = values[..., 0] if count else np.zeros(values.shape[:2])
        shift = first_sample + (values - first_sample[..., None]).sum(-1) / max(count, 1)
        if samples[0].dtype == np.float32:
            # With a shift that float32 can hold, these moments can serve as ``like`` for sums in float32.
            shift = shift.astype(np.float32).astype(float)
        unit = np.abs(values - shift[..., None]).max(-1, initial=np.finfo(float).tiny)
        return cls(_gram(values, shift, unit, products), shift, unit, products)

    @classmethod
    def of_events(cls, samples: int, events: np.ndarray) -> "Moments":
        """Return the moments of one variable that is 0 or 1, from how often each of its components was 1."""
        gram = np.array([[np.full_like(events, samples), events], [events, events]])
        return cls(gram, shift=np.zeros((1, len(events))), unit=np.ones((1, len(events))), products=())

    @property
    def count(self) -> Array:
        """The number of samples, as a floating-point scalar."""
        return self.gram[0, 0, 0]

    @functools.cached_property
    def mean(self) -> Array:
        """The sample mean of each variable, of shape ``(k, m)``."""
        return self.shift + self.unit * self._scaled_mean

    @functools.cached_property
    def covariance(self) -> Array:
        """The unbiased sample covariance, of shape ``(k, k, m)``. It is NaN for fewer than two samples."""
        variables = slice(1, self._first_product)
        bessel_factor = divide(self.count, self.count - 1, np.nan)
        return self._central[variables, variables] * self.unit[:, None] * self.unit[None] * bessel_factor

    @property
    def variance(self) -> Array:
        """The diagonal of :attr:`covariance`, of shape ``(k, m)``."""
        diagonal = np.arange(len(self.shift))
        return namespace(self.gram).maximum(self.covariance[diagonal, diagonal], 0)

    @property
    def product_covariance(self) -> Array:
        """The covariances between the ``p`` ``products`` of the centred variables, of shape ``(p, p, m)``."""
        left, right = self._factors
        means = self._central[1 + left, 1 + right]
        units = self.unit[left] * self.unit[right]
        products = slice(self._first_product, None)
        scaled_covariance = self._central[products, products] - means[:, None] * means[None]
        return scaled_covariance * units[:, None] * units[None]

    def kurtosis(self, variable: int) -> Array:
        """Return a variable's fourth central moment over its squared variance, or 0 where it is constant.

        The variable's square must be one of the ``products``.
        """
        square = self._first_product + self.products.index((variable, variable))
        return divide(self._central[square, square], self._central[1 + variable, 1 + variable] ** 2)

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of samples together. They keep this shift, unless this set is empty."""
        xp = namespace(self.gram)
        if xp is np and (self.shift == other.shift).all() and (self.unit == other.unit).all():
            return Moments(self.gram + other.gram, self.shift, self.unit, self.products)
        shift = xp.where(self.count > 0, self.shift, other.shift)
        shift_difference = xp.where(other.count > 0, other.shift - shift, 0)
        unit = xp.maximum(xp.maximum(self.unit, other.unit), xp.abs(shift_difference))
        own_gram = rescaled(self.gram, self.unit / unit, self.products)
        other_gram = other._affine_gram(other.unit / unit, shift_difference / unit)
        return Moments(own_gram + other_gram, shift, unit, self.products)

    def select(self, variables: list[int], products: Products) -> "Moments":
        """Return the moments of some of the variables. ``products`` refers to their new positions."""
        variable_features = [1 + variable for variable in variables]
        product_features = [
            self._first_product + self.products.index((variables[left], variables[right])) for left, right in products
        ]
        kept = np.array([0, *variable_features, *product_features])
        chosen = np.array(variables)
        return Moments(self.gram[kept[:, None], kept], self.shift[chosen], self.unit[chosen], products)

    def split(self, blocks: int) -> list["Moments"]:
        """Return the moments of each of so many equal blocks of the components."""
        grams = np.split(self.gram, blocks, axis=-1)
        shifts = np.split(self.shift, blocks, axis=-1)
        units = np.split(self.unit, blocks, axis=-1)
        return [
            Moments(gram.copy(), shift.copy(), unit.copy(), self.products)
            for gram, shift, unit in zip(grams, shifts, units, strict=True)
        ]

    @property
    def _first_product(self) -> int:
        """The position of the first product among the features, which is after the constant and the variables."""
        return 1 + len(self.shift)

    @property
    def _factors(self) -> np.ndarray:
        """The left and the right variable of each product, of shape ``(2, p)``."""
        return np.array(self.products, int).reshape(-1, 2).T

    @functools.cached_property
    def _scaled_mean(self) -> Array:
        """The mean of ``(x - shift) / unit``, of shape ``(k, m)``."""
        return divide(self.gram[0, 1 : self._first_product], self.count, np.nan)

    @functools.cached_property
    def _central(self) -> Array:
        """The means of the products of features, if the scaled variables are centred on their sample mean."""
        ones = namespace(self.gram).ones_like(self.unit)
        return divide(self._affine_gram(ones, -self._scaled_mean), self.count, np.nan)

    def _affine_gram(self, slope: Array, intercept: Array) -> Array:
        """Return the Gram matrix of ``slope * x + intercept``, where ``x`` are the scaled variables.

        The new features are a linear map ``A`` of the old ones, since a product becomes
        ``(s_a x_a + t_a) (s_b x_b + t_b)``. So the result is ``A G A'``.
        """
        xp = namespace(self.gram)
        a, b = self._factors
        s = slope[:, None]
        t = intercept[:, None]

        def map_and_transpose(gram: Array) -> Array:
            constant = gram[:1]
            scaled = s * gram[1 : self._first_product]
            products = gram[self._first_product :]
            new_products = s[a] * s[b] * products + scaled[a] * t[b] + t[a] * (scaled[b] + t[b] * constant)
            return xp.concatenate([constant, scaled + t * constant, new_products]).swapaxes(0, 1)

        return map_and_transpose(map_and_transpose(self.gram))


def features(ones: Array, scaled: Array, products: Products) -> Array:
    """Stack the constant feature ``ones``, the ``scaled`` variables of shape ``(k, ...)``, and their products."""
    xp = namespace(scaled)
    constant = xp.broadcast_to(ones, scaled.shape[1:])
    return xp.stack([constant, *scaled, *(scaled[a] * scaled[b] for a, b in products)])


def rescaled(gram: Array, factor: Array, products: Products) -> Array:
    """Return the Gram matrix ``(f, f, ...)`` of the variables times ``factor``, of shape ``(k, ...)``."""
    one = namespace(factor).ones((), factor.dtype)
    feature_factor = features(one, factor, products)
    return gram * (feature_factor[:, None] * feature_factor[None])


def _gram(samples: Array | Sequence[Array], shift: Array, unit: Array, products: Products) -> np.ndarray:
    """Return the Gram matrix of samples of shape ``(k, m, n)``, in as few passes over them as NumPy allows.

    Many float32 samples are summed in that type, a block at a time, as they would be on a device.
    """
    blocked = _features_in_blocks(samples, shift, unit, products)
    varying_features, components, _, block_size = blocked.shape
    gram = np.empty((1 + varying_features, 1 + varying_features, components))
    gram[0, 0] = samples[0].shape[-1]
    gram[0, 1:] = gram[1:, 0] = np.vecdot(blocked, np.ones(block_size, blocked.dtype)).sum(-1, dtype=float)
    if varying_features <= FEW_FEATURES:
        gram[1:, 1:] = np.vecdot(blocked[:, None], blocked).sum(-1, dtype=float)
    else:
        by_component_and_block = blocked.transpose(1, 2, 0, 3) @ blocked.transpose(1, 2, 3, 0)
        gram[1:, 1:] = by_component_and_block.sum(1, dtype=float).T
    return gram


def _features_in_blocks(samples: Array | Sequence[Array], shift: Array, unit: Array, products: Products) -> np.ndarray:
    """Return the :func:`features` but for the constant, of shape ``(f - 1, m, blocks, block_size)``.

    The samples are cut into equal blocks of at most ``BLOCK_SIZE``, and the last is padded with zeros.
    """
    variables, components = shift.shape
    count = samples[0].shape[-1]
    is_float32 = count >= BLOCK_SIZE and samples[0].dtype == np.float32 and (shift.astype(np.float32) == shift).all()
    dtype = np.float32 if is_float32 else np.float64
    blocks = math.ceil(count / BLOCK_SIZE)
    block_size = math.ceil(count / max(blocks, 1))

    padded: np.ndarray = np.empty((variables + len(products), components, blocks * block_size), dtype)
    padded[..., count:] = 0
    typed_shift = shift.astype(dtype)
    for variable in range(variables):
        np.subtract(samples[variable], typed_shift[variable, :, None], out=padded[variable, :, :count])
    padded[:variables] *= (1 / unit).astype(dtype)[..., None]
    for product, (a, b) in zip(padded[variables:], products, strict=True):
        np.multiply(padded[a], padded[b], out=product)
    return padded.reshape(len(padded), components, blocks, block_size)
