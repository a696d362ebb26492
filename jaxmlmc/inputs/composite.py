"""Laws that are made from a list of values, or from other laws."""

import copy
import importlib
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, Law, PyTree
from jaxmlmc.inputs.labelled_parameters import labels_of, matched, square_by_name
from jaxmlmc.inputs.law_base import (
    FromNormal,
    from_normal,
    listed,
    narrowed,
    numbers,
    probability,
    score_of,
    square_root,
)
from jaxmlmc.inputs.laws import LogNormal, Normal, Uniform
from jaxmlmc.inputs.scipy_laws import converted, is_scipy
from jaxmlmc.inputs.standard_numbers import as_law, is_joint, law_shape, parameters_of

_FAR = 1e3  # standard deviations, which stand for an infinite bound
_ROUNDING = 1e-6  # that probabilities and correlations may be off by, as they are after float32
# A law of the user's is known only through its icdf. Between two bounds that are fewer roundings apart than this, in
# the normal score, too few of its values are left. Needed by test_a_range_too_narrow_for_an_icdf_is_refused.
_FEWEST_ROUNDINGS = 500


class Choice(FromNormal):
    """One entry along the first axis of ``values``, with the probabilities ``p``, or with equal ones.

    ``values`` is an array of numbers, or a dict of arrays, such as the properties of several materials. Series
    with labels are matched by them, and so is a ``p`` whose labels are the values.

    Example:
        >>> material = Choice({"modulus": [200.0, 70.0], "density": [7.8, 2.7]}, p=[0.75, 0.25])
        >>> float(material.icdf(0.9)["modulus"])
        70.0
    """

    shape = ()

    def __init__(self, values: PyTree, p: Array = None) -> None:
        values, p = _matched_rows(values, p)
        self.values = (
            {name: _column(x) for name, x in values.items()} if isinstance(values, Mapping) else _column(values)
        )
        if len(sizes := {len(x) for x in jax.tree.leaves(self.values)}) != 1:
            raise ValueError(f"Choice: all values must have one length, got {sorted(sizes)}")
        (size,) = sizes
        self.p = np.full(size, 1 / size) if p is None else numbers("Choice: p", p)
        if self.p.shape != (size,):
            raise ValueError(f"Choice: p must hold one probability for each of the {size} values, got {p!r}")
        if not is_traced(self.p) and ((self.p < 0).any() or abs(self.p.sum() - 1) > _ROUNDING):
            raise ValueError(
                f"Choice: the probabilities p must sum to 1 and not be negative; they sum to {self.p.sum():g}"
            )
        self._template = jax.tree.map(lambda _: 0, self.values)

    def _parameters(self) -> list[Array]:
        return [*jax.tree.leaves(self.values), self.p]

    def _rising(self) -> "Choice":
        """Return the same law with its values in rising order, if they are single real numbers."""
        values, *others = jax.tree.leaves(self.values)
        if others or values.ndim > 1 or values.dtype.kind == "c":
            return self
        order = (jnp if is_traced(values) else np).argsort(values, stable=True)
        rising = copy.copy(self)
        rising.values = jax.tree.map(lambda x: x[order], self.values)
        rising.p = (jnp.asarray(self.p) if is_traced(order) else self.p)[order]
        return rising

    def _positions(self) -> "Choice":
        """Return the law of the position in the list."""
        positions = copy.copy(self)
        positions.values = np.arange(len(self.p), dtype=np.int32)
        return positions

    def _from_normal(self, z: jax.Array) -> PyTree:
        p, xp = (lax.stop_gradient(self.p), jnp) if is_traced(self.p) else (self.p, np)
        ndtri = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special").ndtri
        below, above = p.cumsum()[:-1], p[::-1].cumsum()[::-1][1:]
        ends = narrowed(xp.where(below < 0.5, ndtri(xp.minimum(below, 0.5)), -ndtri(xp.minimum(above, 0.5))))
        index = jnp.searchsorted(ends, z, method="compare_all" if len(ends) < 32 else "scan_unrolled")
        return jax.tree.map(lambda x: jnp.take(listed("Choice", x), index, axis=0, mode="clip"), self.values)


def _matched_rows(values: PyTree, p: Array) -> tuple[PyTree, Array]:
    """Put the columns of a :class:`Choice` and its probabilities in one order, where they have labels."""
    columns = dict(values) if isinstance(values, Mapping) else {None: values}
    named = {"Choice: values" + ("" if name is None else f"[{name!r}]"): x for name, x in columns.items()}
    found, labels = matched(named)
    if (own := labels_of(p)) is not None:
        are_values = len(found) == 1 and np.ndim(found[0]) == 1 and not is_traced(found)
        entries = tuple(np.asarray(found[0]).tolist()) if are_values else ()
        is_by_value = len(set(entries)) == len(entries) and set(entries) == set(own) != set(labels or ())
        (p,), _ = matched({"Choice: p": p}, entries if is_by_value else labels)
    return (dict(zip(columns, found, strict=True)) if isinstance(values, Mapping) else found[0]), p


def _rising(law: Law) -> Law:
    """Return a form of ``law`` whose draws rise with its normal number, as truncation and copulas assume."""
    return law._rising() if isinstance(law, Choice) else law


def _column(values: Array) -> Array:
    try:
        array = jnp.asarray(values) if is_traced(values) else np.array(values)
    except ValueError:
        raise ValueError(f"Choice: all values must have one shape, got {values!r}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"Choice: values must be numbers, got {values!r}; choose a position in your list, with range(n)"
        )
    if not (array.ndim and len(array)) or not (is_traced(array) or np.isfinite(array).all()):
        raise ValueError(f"Choice: values must be finite, with at least one entry along a first axis; got {values!r}")
    return array


class Truncated(FromNormal):
    """A draw of ``law``, given that it lies between ``low`` and ``high``, ends included.

    Example:
        >>> print(f"{Truncated(Normal(), low=10).icdf(0.5):.4f}")
        10.0684
    """

    def __init__(self, law: Law, low: Array = -math.inf, high: Array = math.inf) -> None:
        self.law = law
        bounds = {"Truncated: low": low, "Truncated: high": high}
        (low, high), self._labels = matched(bounds, getattr(law, "_labels", None))
        self.low = numbers("Truncated: low", low)
        self.high = numbers("Truncated: high", high)
        if isinstance(law, Truncated) and not is_traced([self.low, self.high, law.low, law.high]):
            law, self.low, self.high = law.law, np.maximum(self.low, law.low), np.minimum(self.high, law.high)
        self._whole = whole = _rising(as_law(law, "Truncated: law"))
        if is_joint(whole) or (isinstance(whole, Choice) and getattr(whole.values, "ndim", 0) != 1):
            raise ValueError("Truncated: law must give independent numbers; truncate each law inside Correlated")
        self.shape = np.broadcast_shapes(law_shape(whole), self.low.shape, self.high.shape)
        self._parts = [whole]
        self._within: Law = None
        """The same law in a form of its own, where it has one."""
        if is_traced([self.low, self.high, parameters_of(whole)]):
            return
        if is_scipy(law) and not isinstance(whole, Normal):
            try:
                self._within = converted(law, self.low, self.high)
            except ValueError as error:
                raise ValueError(f"Truncated: the range is empty: law {error}") from None
        elif self._is_empty():
            raise ValueError(f"Truncated: the range is empty: law has no probability between low={low} and high={high}")
        elif isinstance(whole, Uniform):
            self._within = Uniform(np.maximum(whole.low, self.low), np.minimum(whole.high, self.high), self.shape)

    def _is_empty(self) -> bool:
        if isinstance(self._whole, Uniform):
            return bool((np.maximum(self._whole.low, self.low) >= np.minimum(self._whole.high, self.high)).any())
        with jax.ensure_compile_time_eval():
            if is_traced(ends := self._scores()):
                return False
            low, high = map(np.asarray, ends)
        if isinstance(self._whole, Normal):
            return not ((high > low) | ((self._width() > 0) & (abs(low) < _FAR))).all()
        is_blurred = (high > low) & (high - low < _FEWEST_ROUNDINGS * np.finfo(low.dtype).eps)
        if not isinstance(self._whole, FromNormal | Uniform) and is_blurred.any():
            raise ValueError(
                f"Truncated: the range from low={self.low} to high={self.high} is too narrow for the law's icdf to "
                f"resolve in {low.dtype}. Give the law of that range itself, or turn on JAX's 64-bit types"
            )
        return not (high > low).all()

    def _width(self) -> Array:
        """Return the distance between the bounds of a normal law in its score, without subtracting two scores."""
        xp = jnp if is_traced(self._parameters()) else np
        is_log = isinstance(self._whole, LogNormal)
        is_bounded = xp.isfinite(self.low) & xp.isfinite(self.high) & ((self.low > 0) | (not is_log))
        low, high = xp.where(is_bounded, self.low, 1), xp.where(is_bounded, self.high, 2)
        span = xp.log1p(xp.maximum(high - low, 0) / low) if is_log else high - low
        return xp.where(is_bounded, span / xp.maximum(self._whole.scale, 1e-30), _FAR)

    def _if_narrow(self, x: jax.Array, z: jax.Array, middle: jax.Array) -> jax.Array:
        """Replace the draws ``x`` of a normal law where its range is too narrow for the score to resolve.

        There the logarithm of the density is a straight line, whose slope is given by the score at the ``middle``. The
        error of that line is the square of the width, and that of the score is a rounding over the width.
        """
        is_narrow = (width := self._width()) < 2 * float(jnp.finfo(z.dtype).eps) ** (1 / 3)
        if not (is_traced(is_narrow) or np.any(is_narrow)):
            return x
        xp = jnp if is_traced(is_narrow) else np
        low, high = xp.where(is_narrow, self.low, 1), xp.where(is_narrow, self.high, 2)
        low, span, width, is_narrow = (
            jnp.broadcast_to(narrowed(xp.asarray(each)), z.shape) for each in (low, high - low, width, is_narrow)
        )
        u, tilt = probability(z), jnp.where(is_narrow, middle * width, 0)
        steep = jnp.where(is_flat := abs(tilt) < 1e-3, 1, tilt)
        share = jnp.where(is_flat, u - tilt * u * (1 - u) / 2, -jnp.log1p(u * jnp.expm1(-steep)) / steep)
        share = jnp.minimum(share, 1)
        rise = low * jnp.expm1(share * jnp.log1p(span / low)) if isinstance(self._whole, LogNormal) else share * span
        return jnp.where(is_narrow, low + rise, x)

    def _scores(self) -> tuple[Array, Array]:
        """The bounds, in the normal numbers that the whole law is made from."""
        if isinstance(self._whole, Normal):
            return self._whole._score(self.low, _FAR), self._whole._score(self.high, _FAR)
        law: Law = self._whole
        low, high = self.low, self.high
        if isinstance(law, Choice) and not is_traced([law.values, low, high]):  # positions are exact in any type
            values = np.asarray(law.values)
            values = values if values.dtype.kind == "f" else values.astype(float)
            low, high = (_onto(values, end) for end in (low, high))
            law, low, high = law._positions(), values.searchsorted(low), values.searchsorted(high, "right") - 1
        low, high = (jnp.broadcast_to(narrowed(x), self.shape) for x in (low, high))
        return score_of(law, low, upper=False), score_of(law, high, upper=True)

    def _restricted(self, z: jax.Array) -> jax.Array:
        """Return the normal numbers that give the whole law's draws within the bounds."""
        low, high = (jnp.broadcast_to(jnp.asarray(x, z.dtype), z.shape) for x in self._scores())
        return jnp.clip(_between(low, high, z), low, high)

    def _parameters(self) -> list[Array]:
        return [*parameters_of(self._whole), self.low, self.high]

    def _from_normal(self, z: jax.Array) -> jax.Array:
        if self._within is None:
            x = from_normal(self._whole, self._restricted(z))
            if isinstance(self._whole, Normal):
                x = self._if_narrow(x, z, jnp.broadcast_to(jnp.asarray(sum(self._scores()) / 2, z.dtype), z.shape))
        else:
            x = from_normal(self._within, z)
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        inside = jnp.clip(x, *(jnp.broadcast_to(narrowed(end), z.shape) for end in (self.low, self.high)))
        return lax.stop_gradient(inside) + (x - lax.stop_gradient(x))  # only rounding has put it outside


def _onto(values: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Round a bound to float32 if the values were, and take one that was rounded for the value that it stands for."""
    if values.dtype != np.float64:
        return np.clip(bound, np.finfo(values.dtype).min, np.finfo(values.dtype).max).astype(values.dtype)
    rounded = np.clip(values, -3e38, 3e38).astype(np.float32)
    nearest = np.minimum(rounded.astype(float).searchsorted(bound), len(values) - 1)
    return np.where((rounded[nearest] == bound) & (values[nearest] % 1 != 0), values[nearest], bound)


def _between(low: jax.Array, high: jax.Array, z: jax.Array) -> jax.Array:
    """The quantile of a truncated normal at the probability of ``z``. It works in logarithms, from the nearer tail."""
    from jax.scipy.special import log_ndtr, ndtri

    u, v = log_ndtr(z), log_ndtr(-z)
    below, above = (jnp.logaddexp(log_ndtr(s * low) + v, log_ndtr(s * high) + u) for s in (1, -1))
    goal = lax.stop_gradient(logarithm := jnp.where(below < above, below, above))
    far = jnp.maximum(-2 * goal, 100)
    x = jnp.where(goal > -50, ndtri(jnp.exp(jnp.maximum(goal, -50))), -jnp.sqrt(far - jnp.log(2 * math.pi * far)))
    for target in (goal, logarithm):  # Newton's steps. The last also gives the derivative
        reached = log_ndtr(x)
        slope = jnp.where(x < -30, -x, jnp.exp(-x * x / 2 - reached) / math.sqrt(2 * math.pi))
        x = x - (reached - target) / slope
    return jnp.where(below < above, x, -x)


class Correlated(FromNormal):
    """Scalar ``laws``, in a dict or a sequence, joined by a Gaussian copula. The model gets the same structure.

    ``correlation`` is that of the underlying normal numbers, with its rows in the order in which ``laws`` was written.
    A data frame is matched with the names of the laws by its labels. It may be singular.

    Example:
        >>> moduli = Correlated({"steel": Normal(200, 10), "bolt": Uniform(180, 220)}, [[1, 0.8], [0.8, 1]])
        >>> sorted(moduli.icdf(np.array([0.3, 0.6])))
        ['bolt', 'steel']
    """

    _is_joint = True

    def __init__(self, laws: Mapping[str, Law] | Sequence[Law], correlation: Array) -> None:
        if not isinstance(laws, Mapping | list | tuple) or not laws:
            raise TypeError(f"Correlated: laws must be a dict or a sequence of laws, got {laws!r}")
        named = laws.items() if isinstance(laws, Mapping) else enumerate(laws)
        self._parts = parts = [_rising(as_law(law, f"Correlated: laws[{name!r}]")) for name, law in named]
        if any(map(law_shape, parts)):
            raise ValueError(
                f"Correlated: each of laws must be scalar, but their shapes are {list(map(law_shape, parts))}"
            )
        self.laws = dict(laws) if isinstance(laws, Mapping) else laws
        names = tuple(laws) if isinstance(laws, Mapping) else getattr(laws, "_fields", None)
        correlation = square_by_name("Correlated: correlation", correlation, names)
        self.correlation = numbers("Correlated: correlation", correlation)
        self.shape = (size := len(parts),)
        if self.correlation.shape != (size, size):
            raise ValueError(
                f"Correlated: correlation must be {size} by {size} for {size} laws, got {self.correlation.shape}"
            )
        if not is_traced(self.correlation) and (fault := _fault(self.correlation)):
            raise ValueError(f"Correlated: correlation is not a correlation matrix: {fault}")
        self._template = self._like_laws([getattr(law, "_template", 0) for law in parts])

    def _like_laws(self, values: list[PyTree]) -> PyTree:
        if isinstance(self.laws, dict):
            return dict(zip(self.laws, values, strict=True))
        return getattr(type(self.laws), "_make", type(self.laws))(values)

    def _parameters(self) -> list[Array]:
        return [*(x for law in self._parts for x in parameters_of(law)), self.correlation]

    def _joined(self, z: jax.Array) -> jax.Array:
        return jnp.matmul(z, narrowed(square_root(self.correlation)).T, precision="highest")

    def _from_normal(self, z: jax.Array) -> PyTree:
        joined = self._joined(z)
        return self._like_laws([from_normal(law, joined[..., i]) for i, law in enumerate(self._parts)])


def _fault(matrix: np.ndarray) -> str | None:
    if not np.allclose(matrix, matrix.T, rtol=0, atol=_ROUNDING):
        return "it is not symmetric"
    if np.abs(np.diag(matrix) - 1).max() > _ROUNDING or not np.isfinite(matrix).all():
        return "its diagonal must be 1, and its entries between -1 and 1"
    least = np.linalg.eigvalsh(matrix)[0]
    return (
        f"it is not positive semidefinite, with the eigenvalue {least:.2g}"
        if least < -_ROUNDING * len(matrix)
        else None
    )
