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
from jaxmlmc.common.types import Array, ArrayLike, Law, LawLike, PyTree
from jaxmlmc.inputs import truncation
from jaxmlmc.inputs.labelled_parameters import choice_in_one_order, in_one_order, matrix_in_order
from jaxmlmc.inputs.law_base import (
    FromNormal,
    Parameter,
    as_floats,
    broadcast_parameter,
    covariance_root,
    draw_template,
    exactly_in_jax_dtype,
    from_normal,
    in_jax_dtype,
    numpy_unless_traced,
)
from jaxmlmc.inputs.laws import Normal, Uniform
from jaxmlmc.inputs.scipy_laws import from_scipy, is_scipy
from jaxmlmc.inputs.seeds import Seed
from jaxmlmc.inputs.standard_numbers import as_law, is_joint, law_shape, parameters_of

_ROUNDING = 1e-6
"""The amount by which probabilities and correlations may be off, as they are after float32."""
_MIN_ROUNDINGS_BETWEEN_BOUNDS = 500
"""The fewest roundings of the normal score by which the bounds on a law of the user's must be apart.

Such a law is known only through its ``icdf``, and closer bounds leave too few of its values. Needed by
``test_a_range_too_narrow_for_an_icdf_is_refused``.
"""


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

    def __init__(self, values: PyTree, p: ArrayLike | None = None) -> None:
        values, p = choice_in_one_order(values, p)
        self.values: PyTree
        if isinstance(values, Mapping):
            self.values = {name: _checked_column(column) for name, column in values.items()}
        else:
            self.values = _checked_column(values)
        sizes = {len(column) for column in jax.tree.leaves(self.values)}
        if len(sizes) != 1:
            raise ValueError(f"Choice: all values must have one length, got {sorted(sizes)}")
        (size,) = sizes
        self.p = np.full(size, 1 / size) if p is None else _checked_probabilities(p, size)
        self._template = jax.tree.map(lambda _: 0, self.values)

    def _parameters(self) -> list[Parameter]:
        return [*jax.tree.leaves(self.values), self.p]

    def _sorted(self) -> "Choice":
        """Return the same law with its values in rising order if they are single real numbers, and else as it is."""
        values, *other_columns = jax.tree.leaves(self.values)
        if other_columns or values.ndim > 1 or values.dtype.kind == "c":
            return self
        order = numpy_unless_traced(values).argsort(values, stable=True)
        rising = copy.copy(self)
        rising.values = jax.tree.map(lambda column: column[order], self.values)
        rising.p = (jnp.asarray(self.p) if is_traced(order) else self.p)[order]
        return rising

    def _law_of_position(self) -> "Choice":
        """Return the law of the chosen value's position in the list."""
        positions = copy.copy(self)
        positions.values = np.arange(len(self.p), dtype=np.int32)
        return positions

    def _score_edges(self) -> Array:
        """Return the normal scores at which one value ends and the next begins, each taken from the nearer tail."""
        p = lax.stop_gradient(self.p) if is_traced(self.p) else self.p
        xp = numpy_unless_traced(self.p)
        ndtri = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special").ndtri
        below = p.cumsum()[:-1]
        above = p[::-1].cumsum()[::-1][1:]
        return in_jax_dtype(xp.where(below < 0.5, ndtri(xp.minimum(below, 0.5)), -ndtri(xp.minimum(above, 0.5))))

    def _from_normal(self, z: jax.Array) -> PyTree:
        edges = self._score_edges()
        position = jnp.searchsorted(edges, z, method="compare_all" if len(edges) < 32 else "scan_unrolled")

        def chosen(column: Array) -> jax.Array:
            return jnp.take(exactly_in_jax_dtype("Choice", column), position, axis=0, mode="clip")

        return jax.tree.map(chosen, self.values)


def _checked_column(values: ArrayLike) -> Array:
    """Return the values of a :class:`Choice` as an array. Raise unless there are some, and all are finite."""
    try:
        array = jnp.asarray(values) if is_traced(values) else np.array(values)
    except ValueError:
        raise ValueError(f"Choice: all values must have one shape, got {values!r}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"Choice: values must be numbers, got {values!r}; choose a position in your list, with range(n)"
        )
    has_values = array.ndim > 0 and len(array) > 0
    if not has_values or not (is_traced(array) or np.isfinite(array).all()):
        raise ValueError(f"Choice: values must be finite, with at least one entry along a first axis; got {values!r}")
    return array


def _checked_probabilities(given: ArrayLike, size: int) -> Array:
    """Return the ``p`` of a :class:`Choice` as a vector. Raise unless it holds the probabilities of ``size`` values."""
    p = as_floats("Choice: p", given)
    if p.shape != (size,):
        raise ValueError(f"Choice: p must hold one probability for each of the {size} values, got {given!r}")
    if not is_traced(p) and ((p < 0).any() or abs(p.sum() - 1) > _ROUNDING):
        raise ValueError(f"Choice: the probabilities p must sum to 1 and not be negative; they sum to {p.sum():g}")
    return p


def _as_rising_law(given: LawLike, name: str) -> Law:
    """Return ``given`` as a law whose draws rise with its normal number, as truncation and copulas assume."""
    law = as_law(given, name)
    return law._sorted() if isinstance(law, Choice) else law


def _refuse_seeds(name: str, laws: Sequence[Law]) -> None:
    if any(isinstance(law, Seed) for law in laws):
        raise ValueError(f"{name} cannot take a Seed, whose size means nothing; give the seed as an input of its own")


class Truncated(FromNormal):
    """A draw of ``law``, given that it lies between ``low`` and ``high``, ends included.

    Example:
        >>> print(f"{Truncated(Normal(), low=10).icdf(0.5):.4f}")
        10.0684
    """

    def __init__(self, law: LawLike, low: ArrayLike = -math.inf, high: ArrayLike = math.inf) -> None:
        self.law = law
        bounds = {"Truncated: low": low, "Truncated: high": high}
        (low, high), self._labels = in_one_order(bounds, getattr(law, "_labels", None))
        self.low: Array = as_floats("Truncated: low", low)
        self.high: Array = as_floats("Truncated: high", high)
        if isinstance(law, Truncated) and not is_traced([self.low, self.high, law.low, law.high]):
            # Two truncations are one, to the intersection of their ranges.
            self.low = np.maximum(self.low, law.low)
            self.high = np.minimum(self.high, law.high)
            law = law.law
        untruncated = _as_rising_law(law, "Truncated: law")
        is_choice_of_arrays = isinstance(untruncated, Choice) and getattr(untruncated.values, "ndim", 0) != 1
        _refuse_seeds("Truncated", [untruncated])
        if is_joint(untruncated) or is_choice_of_arrays:
            raise ValueError("Truncated: law must give independent numbers; truncate each law inside Correlated")
        self.shape = np.broadcast_shapes(law_shape(untruncated), self.low.shape, self.high.shape)
        self._untruncated = untruncated
        self._parts = [untruncated]
        self._equivalent: Law | None = None
        """The truncated law in a form that needs no truncating, where it has one."""
        if is_traced(self._parameters()):
            return
        if is_scipy(law) and not isinstance(untruncated, Normal):
            try:
                self._equivalent = from_scipy(law, (np.asarray(self.low), np.asarray(self.high)))
            except ValueError as error:
                raise ValueError(f"Truncated: the range is empty: law {error}") from None
        elif self._is_empty():
            between = f"between low={format(low)} and high={format(high)}"
            raise ValueError(f"Truncated: the range is empty: law has no probability {between}")
        elif isinstance(untruncated, Uniform):
            least = np.maximum(untruncated.low, self.low)
            greatest = np.minimum(untruncated.high, self.high)
            self._equivalent = Uniform(least, greatest, self.shape)

    def _is_empty(self) -> bool:
        """Return whether some coordinate is known to have no probability between its bounds.

        Raise if the bounds are too close for the ``icdf`` of a user's law to resolve.
        """
        law = self._untruncated
        if isinstance(law, Uniform):
            return bool((np.maximum(law.low, self.low) >= np.minimum(law.high, self.high)).any())
        with jax.ensure_compile_time_eval():
            scores = self._bound_scores()
            if is_traced(scores):
                return False
            low, high = map(np.asarray, scores)
        if isinstance(law, Normal):
            # The scores of two close bounds may round to one number, although there is a range between them.
            has_width = (truncation.score_width(law, self.low, self.high) > 0) & (abs(low) < truncation.INFINITE_SCORE)
            return not ((high > low) | has_width).all()
        is_unresolved = (high > low) & (high - low < _MIN_ROUNDINGS_BETWEEN_BOUNDS * np.finfo(low.dtype).eps)
        if not isinstance(law, FromNormal) and is_unresolved.any():
            raise ValueError(
                f"Truncated: the range from low={self.low} to high={self.high} is too narrow for the law's icdf to "
                f"resolve in {low.dtype}. Give the law of that range itself, or turn on JAX's 64-bit types"
            )
        return not (high > low).all()

    def _bound_scores(self) -> tuple[Array, Array]:
        """Return the lower and the upper bound as normal scores of the untruncated law."""
        law = self._untruncated
        low = self.low
        high = self.high
        if isinstance(law, Normal):
            return law._score(low, truncation.INFINITE_SCORE), law._score(high, truncation.INFINITE_SCORE)
        if isinstance(law, Choice) and not is_traced([law.values, low, high]):
            # Positions in the list take the place of the values, since they are exact in any type.
            low, high = truncation.positions_within(np.asarray(law.values), low, high)
            law = law._law_of_position()
        low = broadcast_parameter(low, self.shape)
        high = broadcast_parameter(high, self.shape)
        return truncation.bound_score(law, low, upper=False), truncation.bound_score(law, high, upper=True)

    def _restricted_scores(self, z: jax.Array) -> jax.Array:
        """Map standard normal numbers to those that give the untruncated law's draws within the bounds."""
        low, high = (jnp.broadcast_to(jnp.asarray(score, z.dtype), z.shape) for score in self._bound_scores())
        return jnp.clip(truncation.truncated_normal_quantile(low, high, z), low, high)

    def _parameters(self) -> list[Parameter]:
        return [*parameters_of(self._untruncated), self.low, self.high]

    def _from_normal(self, z: jax.Array) -> jax.Array:
        if self._equivalent is not None:
            x = from_normal(self._equivalent, z)
        else:
            x = from_normal(self._untruncated, self._restricted_scores(z))
            if isinstance(self._untruncated, Normal):
                middle_score = jnp.broadcast_to(jnp.asarray(sum(self._bound_scores()) / 2, z.dtype), z.shape)
                x = truncation.redrawn_if_narrow(x, z, self._untruncated, self.low, self.high, middle_score)
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        # Only rounding can have put a draw outside the bounds, so clipping must not change its derivative.
        inside = jnp.clip(x, broadcast_parameter(self.low, z.shape), broadcast_parameter(self.high, z.shape))
        return lax.stop_gradient(inside) + (x - lax.stop_gradient(x))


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

    def __init__(self, laws: Mapping[str, LawLike] | Sequence[LawLike], correlation: ArrayLike) -> None:
        if not isinstance(laws, Mapping | list | tuple) or not laws:
            raise TypeError(f"Correlated: laws must be a dict or a sequence of laws, got {laws!r}")
        named_laws = laws.items() if isinstance(laws, Mapping) else enumerate(laws)
        self._parts = [_as_rising_law(law, f"Correlated: laws[{name!r}]") for name, law in named_laws]
        _refuse_seeds("Correlated", self._parts)
        shapes = list(map(law_shape, self._parts))
        if any(shapes):
            raise ValueError(f"Correlated: each of laws must be scalar, but their shapes are {shapes}")
        self.laws = dict(laws) if isinstance(laws, Mapping) else laws
        names = tuple(laws) if isinstance(laws, Mapping) else getattr(laws, "_fields", None)
        correlation = matrix_in_order("Correlated: correlation", correlation, names)
        self.correlation = _checked_correlation(correlation, len(laws))
        self.shape = (len(laws),)
        self._template = self._structured_like_laws([draw_template(law) for law in self._parts])

    def _structured_like_laws(self, values: list[PyTree]) -> PyTree:
        """Return one value for each law in the container that ``laws`` came in: a dict, list, tuple or named tuple."""
        if isinstance(self.laws, dict):
            return dict(zip(self.laws, values, strict=True))
        container = type(self.laws)
        return getattr(container, "_make", container)(values)

    def _parameters(self) -> list[Parameter]:
        of_marginals = [parameter for law in self._parts for parameter in parameters_of(law)]
        return [*of_marginals, self.correlation]

    def _correlated_scores(self, z: jax.Array) -> jax.Array:
        """Return normal numbers with the law's correlation, from independent ones of shape ``(..., len(laws))``."""
        root = in_jax_dtype(covariance_root(self.correlation))
        return jnp.matmul(z, root.T, precision="highest")

    def _from_normal(self, z: jax.Array) -> PyTree:
        correlated = self._correlated_scores(z)
        return self._structured_like_laws([from_normal(law, correlated[..., i]) for i, law in enumerate(self._parts)])


def _checked_correlation(given: ArrayLike, size: int) -> Array:
    """Return ``given`` as an array. Raise unless it is a correlation matrix of ``size`` laws, as far as is known."""
    matrix = as_floats("Correlated: correlation", given)
    if matrix.shape != (size, size):
        raise ValueError(f"Correlated: correlation must be {size} by {size} for {size} laws, got {matrix.shape}")
    fault = None if is_traced(matrix) else _correlation_fault(np.asarray(matrix))
    if fault:
        raise ValueError(f"Correlated: correlation is not a correlation matrix: {fault}")
    return matrix


def _correlation_fault(matrix: np.ndarray) -> str | None:
    """Return why a square matrix is not a correlation matrix, or ``None`` if it is one."""
    if not np.allclose(matrix, matrix.T, rtol=0, atol=_ROUNDING):
        return "it is not symmetric"
    if np.abs(np.diag(matrix) - 1).max() > _ROUNDING or not np.isfinite(matrix).all():
        return "its diagonal must be 1, and its entries between -1 and 1"
    least_eigenvalue = np.linalg.eigvalsh(matrix)[0]
    if least_eigenvalue < -_ROUNDING * len(matrix):
        return f"it is not positive semidefinite, with the eigenvalue {least_eigenvalue:.2g}"
    return None
