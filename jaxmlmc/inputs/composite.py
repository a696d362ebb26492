"""Laws that are made from a list of values, or from other laws."""

import importlib
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.trees import is_traced
from jaxmlmc.common.types import Array, Law, PyTree
from jaxmlmc.inputs.base import FromNormal, from_normal, narrowed, numbers, score_of, square_root
from jaxmlmc.inputs.laws import Normal, Uniform
from jaxmlmc.inputs.scipy_laws import converted, is_scipy
from jaxmlmc.inputs.standards import as_law, is_joint, law_shape, parameters_of

_FAR = 1e3  # standard deviations, which stand for an infinite bound
_ROUNDING = 1e-6  # that probabilities and correlations may be off by, as they are after float32


class Choice(FromNormal):
    """One entry along the first axis of ``values``, with the probabilities ``p``, or with equal ones.

    ``values`` is an array of numbers, or a dict of arrays, such as the properties of several materials.

    Example:
        >>> material = Choice({"modulus": [200.0, 70.0], "density": [7.8, 2.7]}, p=[0.75, 0.25])
        >>> float(material.icdf(0.9)["modulus"])
        70.0
    """

    shape = ()

    def __init__(self, values: PyTree, p: Array = None) -> None:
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

    def _from_normal(self, z: jax.Array) -> PyTree:
        p, xp = (lax.stop_gradient(self.p), jnp) if is_traced(self.p) else (self.p, np)
        ndtri = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special").ndtri
        below, above = p.cumsum()[:-1], p[::-1].cumsum()[::-1][1:]
        ends = narrowed(xp.where(below < 0.5, ndtri(xp.minimum(below, 0.5)), -ndtri(xp.minimum(above, 0.5))))
        index = jnp.searchsorted(ends, z, method="compare_all" if len(ends) < 32 else "scan_unrolled")
        return jax.tree.map(lambda x: jnp.take(narrowed(x), index, axis=0, mode="clip"), self.values)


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
        self.low = numbers("Truncated: low", low)
        self.high = numbers("Truncated: high", high)
        if isinstance(law, Truncated) and not is_traced([self.low, self.high, law.low, law.high]):
            law, self.low, self.high = law.law, np.maximum(self.low, law.low), np.minimum(self.high, law.high)
        self._whole = whole = as_law(law, "Truncated: law")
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
            low, high = self._scores()
            return not is_traced([low, high]) and not np.greater(high, low).all()

    def _scores(self) -> tuple[Array, Array]:
        """The bounds, in the normal numbers that the whole law is made from."""
        if isinstance(self._whole, Normal):
            return self._whole._score(self.low, _FAR), self._whole._score(self.high, _FAR)
        low, high = (jnp.broadcast_to(narrowed(x), self.shape) for x in (self.low, self.high))
        return score_of(self._whole, low, upper=False), score_of(self._whole, high, upper=True)

    def _parameters(self) -> list[Array]:
        return [*parameters_of(self._whole), self.low, self.high]

    def _from_normal(self, z: jax.Array) -> jax.Array:
        if self._within is None:
            low, high = (jnp.broadcast_to(jnp.asarray(x, z.dtype), z.shape) for x in self._scores())
            x = from_normal(self._whole, jnp.clip(_between(low, high, z), low, high))
        else:
            x = from_normal(self._within, z)
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        inside = jnp.clip(x, *(jnp.broadcast_to(narrowed(end), z.shape) for end in (self.low, self.high)))
        return lax.stop_gradient(inside) + (x - lax.stop_gradient(x))  # only rounding has put it outside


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
    It may be singular.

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
        self._parts = parts = [as_law(law, f"Correlated: laws[{name!r}]") for name, law in named]
        if any(map(law_shape, parts)):
            raise ValueError(
                f"Correlated: each of laws must be scalar, but their shapes are {list(map(law_shape, parts))}"
            )
        self.laws = dict(laws) if isinstance(laws, Mapping) else laws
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

    def _from_normal(self, z: jax.Array) -> PyTree:
        joined = jnp.matmul(z, narrowed(square_root(self.correlation)).T, precision="highest")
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
