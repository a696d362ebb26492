"""Quantile functions as tables over the normal score, built once on the host and read on the device."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.inputs.law_base import FromNormal, listed, narrowed

_REACH = 7  # standard deviations, or a probability of 1e-12: beyond any number that the generators give
_ERROR = 5e-8  # in probability: half a rounding of float32
_CELLS = 1024  # of the guide, which leaves a smooth law one or two pieces to search among
_MOST_PIECES = 2**15  # a quantile function that needs more is noise
_MOST_VALUES = 2**18  # of a discrete law, that each get an entry
_GRID = 2**14  # scores at which a wider discrete law is tabulated, so that a straight line serves between them
# No generator gives a normal number this far out, so a value that begins there may be cut to its type. Needed by
# test_a_far_tail_beyond_int32_leaves_a_law_whole.
_UNDRAWN = 6.5
_CUBIC = np.linalg.inv(np.vander(np.linspace(0, 1, 4), increasing=True))


class Functions(NamedTuple):
    """Of a law whose parameters have this ``shape``. Each broadcasts its argument with them.

    Attributes:
        pmf: For a discrete law.
        values: The support of a discrete law that is given by a list.
        is_summed: Whether ``cdf`` adds up ``pmf``, and so takes as long as its argument is large.
    """

    shape: Shape
    ppf: Callable[[Array], Array]
    isf: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    sf: Callable[[Array], Array]
    pmf: Callable[[Array], Array] | None = None
    values: np.ndarray | None = None
    is_summed: bool = False

    def at(self, function: Callable[[Array], Array], x: np.ndarray) -> np.ndarray:
        """With a row for each of ``x`` and a column for each entry of the parameters."""
        found = function(x.reshape(-1, *[1] * len(self.shape))) if len(x) else 0.0
        return np.broadcast_to(found, (len(x), *self.shape)).reshape(len(x), math.prod(self.shape)).astype(float)

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value. Where SciPy does not tell, there is no bound."""
        low, high = (self.at(end, np.zeros(1)).reshape(self.shape) for end in (self.ppf, self.isf))
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """Each from the nearer tail."""
        from scipy.special import ndtr

        found = np.empty((len(z), math.prod(self.shape)))
        found[z <= 0], found[z > 0] = self.at(self.ppf, ndtr(z[z <= 0])), self.at(self.isf, ndtr(-z[z > 0]))
        return found


class Continuous(FromNormal):
    """Cubic pieces, halved until they are accurate and rise. Kinks and gaps in the law get short straight ones."""

    def __init__(self, law: Functions) -> None:
        self.shape, width = law.shape, 0.5
        self._support = law.support()
        start = np.arange(-_REACH, _REACH, width)
        self._samples = _mended(law.quantiles(np.linspace(-_REACH, _REACH, 3 * len(start) + 1)))
        fitted = self._samples[3 * np.arange(len(start))[:, None] + np.arange(4)]
        done = list[tuple]()
        while len(start):
            between = law.quantiles((start[:, None] + width * np.array([1, 3, 5]) / 6).ravel())
            between = np.fmin(np.fmax(between.reshape(len(start), 3, -1), fitted[:, :-1]), fitted[:, 1:])
            allowed = _allowed_error(start, width)
            cubic, is_good = _fit(fitted, between, allowed / width)
            is_short = ~is_good & ((width <= allowed) | (len(start) > _MOST_PIECES))
            cubic[is_short, 1] = (fitted[:, 3] - fitted[:, 0])[is_short]
            cubic[is_short, 2:] = 0
            kept = is_good | is_short
            done += [(at, 1 / width, piece) for at, piece in zip(start[kept], cubic[kept], strict=True)]
            seven = np.insert(fitted[~kept], [1, 2, 3], between[~kept], axis=1)
            start, width = np.r_[start[~kept], start[~kept] + width / 2], width / 2
            fitted = np.r_[seven[:, :4], seven[:, 3:]]
        self._start, self._slope, self._cubic = map(np.array, zip(*sorted(done, key=lambda x: x[0]), strict=True))
        guide = np.searchsorted(self._start, np.linspace(-8, 8, _CELLS + 1), "right") - 1
        self._guide = np.maximum(guide, 0).astype(np.int32)
        self._depth = int(np.diff(guide).max()).bit_length()

    def _parameters(self) -> list[Array]:
        return [self._samples[12:-12]]

    def _from_normal(self, z: jax.Array) -> jax.Array:
        z, start = jnp.clip(z, -_REACH, _REACH), narrowed(self._start)
        cell = jnp.floor(z * (_CELLS / 16)).astype(np.int32) + _CELLS // 2
        piece = _search(lambda i: _take(start, i) <= z, _take(self._guide, cell), self._depth, len(start))
        t = (z - _take(start, piece)) * _take(narrowed(self._slope), piece)
        entry = _entries(self.shape, piece)
        a, b, c, d = (_take(narrowed(self._cubic[:, power].ravel()), entry) for power in range(4))
        return a + t * (b + t * (c + t * d))


def _allowed_error(start: np.ndarray, width: float) -> np.ndarray:
    """In the normal score. It keeps tail probabilities right to 0.2% down to 1e-8, and roughly beyond."""
    nearest = np.minimum(abs(start), abs(start + width))
    return np.minimum(_ERROR * math.sqrt(2 * math.pi) * np.exp(nearest**2 / 2), np.where(nearest < 5.5, 3e-4, 0.02))


def _fit(fitted: np.ndarray, between: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cubics through four points of each piece, and whether they rise and meet the three points between."""
    cubic = np.einsum("pk,nke->npe", _CUBIC, fitted - fitted[:, :1])
    missed = np.einsum("kp,npe->nke", np.vander(np.array([1, 3, 5]) / 6, 4, increasing=True), cubic)
    slope = 6 * np.minimum(between - fitted[:, :-1], fitted[:, 1:] - between)
    rounding = 8 * np.spacing(np.abs(fitted).max(1, keepdims=True)) + 1e-300
    is_accurate = np.abs(missed + fitted[:, :1] - between) <= allowed[:, None, None] * slope + rounding
    slopes = np.einsum("kp,npe->nke", [[0, 1, 0, 0], [0, 1, 1, 0], [0, 1, 2, 3]], cubic)  # in Bernstein's basis
    cubic[:, 0] = fitted[:, 0]
    return cubic, (is_accurate & (slopes >= -32 * rounding)).all((1, 2))


def _mended(values: np.ndarray) -> np.ndarray:
    """Where SciPy gives up in a far tail, or turns back, the last good value stands."""
    middle = len(values) // 2
    values = np.where(np.abs(values) < 1e300, values, np.nan)
    return np.r_[np.fmin.accumulate(values[middle::-1])[:0:-1], np.fmax.accumulate(values[middle:])]


class Discrete(FromNormal):
    """The normal score at which each value ends. A law with too many values has some of them, and lines between."""

    def __init__(self, law: Functions) -> None:
        from scipy.special import ndtri

        self.shape, values = law.shape, _support(law)
        if law.is_summed and law.pmf is not None:
            masses = law.at(law.pmf, values)
            below = masses.cumsum(0)
            above = np.r_[masses[:0:-1].cumsum(0)[::-1], 0 * masses[:1]]
            above += np.where(below[-1] < 1 - 1e-11, 1 - below[-1], 0)
        else:
            below, above = law.at(law.cdf, values), law.at(law.sf, values)
        ends = np.where(below < 0.5, ndtri(np.maximum(below, 0)), -ndtri(np.maximum(above, 0)))
        self._ends = np.clip(np.r_[np.full_like(ends[:1], -np.inf), np.fmax.accumulate(ends)], -2 * _REACH, 2 * _REACH)
        self._has_gaps = law.values is None and bool((np.diff(values) > 1).any())
        is_whole = law.values is None and (values % 1 == 0).all()
        self._values = np.clip(values, -(2.0**62), 2.0**62).astype(int) if is_whole else values

    def _parameters(self) -> list[Array]:
        inner = np.abs(self._ends[1:]) < 5
        return [self._values[inner.any(1)], self._ends[1:][inner]]

    def _from_normal(self, z: jax.Array) -> jax.Array:
        is_drawn = ((self._ends[:-1] < _UNDRAWN) & (self._ends[1:] > -_UNDRAWN)).any(1)
        dtype = listed("a discrete law from SciPy", self._values[is_drawn]).dtype
        values = narrowed(self._values.astype(float) if dtype.kind == "f" else self._values)
        if not self._has_gaps:
            return _take(values, self._row(z)[0])
        row, share = self._row(z)
        gap = _take(values, row) - _take(values, row - 1)
        back = jnp.floor(share * gap.astype(z.dtype)).astype(gap.dtype)
        return _take(values, row) - jnp.clip(back, 0, jnp.maximum(gap - 1, 0))

    def _row(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the entry of the table that ``z`` falls into, and the share of that entry which lies above ``z``."""
        ends, size = narrowed(self._ends.ravel()), len(self._values)
        z = jnp.clip(z, -_REACH, _REACH)

        def begins(row: jax.Array) -> jax.Array:
            return _take(ends, _entries(self.shape, row))

        row = _search(lambda i: begins(i) < z, jnp.zeros(z.shape, np.int32), (size - 1).bit_length(), size)
        return row, jnp.nan_to_num((begins(row + 1) - z) / (begins(row + 1) - begins(row)))

    def _on_host(self, z: np.ndarray) -> np.ndarray:
        """Return the draws for these normal numbers, with the values as SciPy has them."""
        z = np.clip(z, -_REACH, _REACH)
        columns = z.reshape(-1, self._ends.shape[1]).T
        ends = self._ends.astype(z.dtype)
        rows = [np.searchsorted(own, scores) - 1 for own, scores in zip(ends.T, columns, strict=True)]
        row = np.clip(np.transpose(rows), 0, len(self._values) - 1)
        if not self._has_gaps:
            return self._values[row].reshape(z.shape)
        start, end = (np.take_along_axis(ends, row + step, 0) for step in (0, 1))
        share = np.divide(end - columns.T, end - start, out=np.zeros(row.shape), where=end > start)
        gap = self._values[row] - self._values[np.maximum(row - 1, 0)]
        back = np.clip(np.floor(share * gap).astype(gap.dtype), 0, np.maximum(gap - 1, 0))
        return (self._values[row] - back).reshape(z.shape)


def _support(law: Functions) -> np.ndarray:
    if law.values is not None:
        return law.values
    low = np.nanmin(law.quantiles(np.array([-_REACH, -5.0, 0])))
    if law.is_summed and law.pmf is not None:
        for size in 2 ** np.arange(6, _MOST_VALUES.bit_length() + 2):
            if (left := 1 - law.at(law.pmf, low + np.arange(size)).sum(0).min()) < 1e-11:
                break
        if left > 1e-5:
            raise ValueError(f"has a probability of {left:.1g} beyond its first {size:,} values; truncate it")
        return low + np.arange(size)
    reach = _mended(law.quantiles(np.arange(-_REACH, _REACH + 1.0)))
    if reach.max() - reach.min() < _MOST_VALUES:
        return np.arange(reach.min(), reach.max() + 1)
    some = _mended(law.quantiles(np.linspace(-_REACH, _REACH, _GRID + 1)))
    return np.unique([some, np.maximum(some - 1, some.min())])


def _search(holds: Callable[[jax.Array], jax.Array], first: jax.Array, depth: int, size: int) -> jax.Array:
    """The last position at which a condition holds, among the ``2**depth`` from ``first`` on."""
    for step in 2 ** np.arange(depth, dtype=np.int32)[::-1]:
        further = jnp.minimum(first + step, np.int32(size - 1))
        first = jnp.where(holds(further), further, first)
    return first


def _entries(shape: Shape, row: jax.Array) -> jax.Array:
    """Positions in a flat table with a column for each entry of the parameters."""
    columns = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return row * np.int32(columns.size) + jnp.broadcast_to(columns, row.shape) if shape else row


def _take(table: np.ndarray, index: jax.Array) -> jax.Array:
    return jnp.take(table, index, mode="clip")
