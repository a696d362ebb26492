"""Laws from ``scipy.stats``, old style and new, as laws that run on the device."""

import collections
import functools
import math
import sys
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, Law
from jaxmlmc.inputs.labelled_parameters import require_one_order
from jaxmlmc.inputs.law_base import FromNormal, narrowed, probability, square_root
from jaxmlmc.inputs.laws import Normal
from jaxmlmc.inputs.quantile_tables import Continuous, Discrete, Functions

_KEPT = 256  # tables
_made: collections.OrderedDict[Hashable, tuple[Law, np.ndarray, np.ndarray, Law]] = collections.OrderedDict()


def _exponential(z: jax.Array) -> jax.Array:
    """``-log(1 - u)``, accurate at both ends."""
    tail = probability(-abs(z))
    return jnp.where(z > 0, -jnp.log(tail), -jnp.log1p(-tail))


def _triangular(z: jax.Array, c: Array) -> jax.Array:
    below, above = probability(z), probability(-z)
    return jnp.where(below < c, jnp.sqrt(c * below), 1 - jnp.sqrt((1 - c) * above))


_CLOSED_FORMS: dict[str, Callable[..., jax.Array]] = {
    "cauchy": lambda z: jnp.sign(z) / jnp.tan(math.pi * probability(-abs(z))),
    "expon": _exponential,
    "gumbel_l": lambda z: jnp.log(_exponential(z)),
    "gumbel_r": lambda z: -jnp.log(_exponential(-z)),
    "laplace": lambda z: -jnp.sign(z) * jnp.log(2 * probability(-abs(z))),
    "logistic": lambda z: _exponential(z) - _exponential(-z),
    "lognorm": lambda z, s: jnp.exp(s * z),
    "pareto": lambda z, b: jnp.exp(_exponential(z) / b),
    "rayleigh": lambda z: jnp.sqrt(2 * _exponential(z)),
    "triang": _triangular,
    "uniform": probability,
    "weibull_max": lambda z, c: -(_exponential(-z) ** (1 / c)),
    "weibull_min": lambda z, c: _exponential(z) ** (1 / c),
}


def is_scipy(node: object) -> bool:
    """Frozen or not. SciPy is slow to import, and is not imported to find out."""
    kinds = (node if isinstance(node, type) else type(node)).__mro__
    return any(kind.__module__.startswith("scipy.stats") for kind in kinds)


def converted(law: Law, low: Array = None, high: Array = None) -> Law:
    """One of the package's laws, restricted to a range if one is given. A ``ValueError`` goes on from its name."""
    if type(law).__name__ == "multivariate_normal_frozen":
        return _MultivariateNormal(law)
    law = _frozen(law)
    require_one_order([*getattr(law, "args", ()), *getattr(law, "kwds", {}).values()])
    name = _content(law), *(None if x is None else (x.shape, x.tobytes()) for x in (low, high))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about far tails, which are mended
        # A law that is known by its identity may have been edited since.
        if name not in _made or (
            isinstance(name[0], int) and not np.array_equal(law.cdf(_made[name][1]), _made[name][2])
        ):
            functions = _functions(law)
            if np.isnan(points := functions.quantiles(np.array([-1.0, 0, 1]))).any():
                raise ValueError("has invalid parameters: SciPy gives NaN for its quantiles")
            made = _whole(law, functions) if low is None else _tabulated(_restricted(functions, low, high))
            _made[name] = law, (points := points.reshape(3, *functions.shape)), law.cdf(points), made
    _made.move_to_end(name)
    if len(_made) > _KEPT:
        _made.popitem(last=False)
    return _made[name][3]


def _frozen(law: Law) -> Law:
    if hasattr(law, "freeze"):  # a histogram, a list of values or a subclass may have no parameters to be given
        is_family = getattr(sys.modules["scipy.stats"], str(law.name), None) is law
        if is_family or law.numargs:
            raise ValueError(f"is not frozen; give it its parameters, as in scipy.stats.{law.name}(...)")
    elif isinstance(law, type) or type(law).__name__.endswith("_gen"):
        raise ValueError("is not frozen; call it with its parameters")
    elif not (hasattr(law, "ppf") or hasattr(law, "iccdf")):
        raise ValueError("has no quantile function; of SciPy's multivariate laws, only multivariate_normal is taken")
    return law


def _family(law: Law) -> str | None:
    """Its name, if it is a frozen member of one of SciPy's own families."""
    name = str(getattr(dist := getattr(law, "dist", None), "name", ""))
    return name if name and type(getattr(sys.modules["scipy.stats"], name, None)) is type(dist) else None


def _given(law: Law) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The shape parameters, location and scale of an old-style law."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    *shapes, loc, scale = (np.array(given[name], float) for name in names)
    return shapes, loc, scale


def _content(law: Law) -> Hashable:
    if (family := _family(law)) is None:
        return id(law)
    shapes, loc, scale = _given(law)
    return family, *((x.shape, x.tobytes()) for x in (*shapes, loc, scale))


def _functions(law: Law) -> Functions:
    if hasattr(law, "iccdf"):
        is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
        return Functions(
            np.shape(law.icdf(0.5)), law.icdf, law.iccdf, law.cdf, law.ccdf, law.pmf if is_discrete else None
        )
    functions = Functions(np.shape(law.ppf(0.5)), law.ppf, law.isf, law.cdf, law.sf)
    dist = getattr(law, "dist", law)
    if not isinstance(dist, generic := sys.modules["scipy.stats"].rv_discrete):
        return functions
    values = None
    if hasattr(dist, "xk"):  # the values keep the type that they were listed in
        shift = law.support()[0] - dist.a
        values = np.asarray(dist.xk) + (np.asarray(shift, np.int64) if np.all(shift % 1 == 0) else shift)
    return functions._replace(pmf=law.pmf, values=values, is_summed=type(dist)._cdf is generic._cdf)


def _tabulated(functions: Functions) -> Law:
    return (Continuous if functions.pmf is None else Discrete)(functions)


def _whole(law: Law, functions: Functions) -> Law:
    """Location and scale stay outside the table, which then serves arrays of them, and keeps its accuracy."""
    if (family := _family(law)) is None or functions.pmf is not None:
        return _tabulated(functions)
    shapes, loc, scale = _given(law)
    if not (np.isfinite(loc).all() and np.isfinite(scale).all()):
        raise ValueError("has invalid parameters: its location or scale is not finite")
    if family == "norm":
        return Normal(loc, scale)
    if family in _CLOSED_FORMS:
        return _Scaled(functools.partial(_closed_form, family, shapes), functions, loc, scale)
    return _Scaled(Continuous(_functions(law.dist(*shapes)))._from_normal, functions, loc, scale)


def _closed_form(family: str, shapes: list[np.ndarray], z: jax.Array) -> jax.Array:
    return _CLOSED_FORMS[family](z, *(jnp.broadcast_to(narrowed(x), z.shape) for x in shapes))


def _restricted(law: Functions, low: np.ndarray, high: np.ndarray) -> Functions:
    """Probabilities are counted from the end of the law that the range is nearer to."""
    before = low if law.pmf is None else np.ceil(low) - 1 if law.values is None else np.nextafter(low, -np.inf)
    (p, q), (r, s) = ((law.cdf(x), law.sf(x)) for x in (before, high))
    if not ((mass := np.where(p < 0.5, r - p, q - s)) > 0).all():
        raise ValueError(f"has no probability between low={low} and high={high}")

    def quantile(below: Array, above: Array) -> Array:
        left, right = p + mass * below, s + mass * above
        found = np.where(left < right, law.ppf(np.minimum(left, 0.5)), law.isf(np.minimum(right, 0.5)))
        return np.clip(found, low if law.pmf is None or law.values is not None else np.ceil(low), high)

    def cdf(x: Array) -> Array:
        return np.clip(np.where(p < 0.5, law.cdf(x) - p, q - law.sf(x)) / mass, 0, 1)

    def sf(x: Array) -> Array:
        return np.clip(np.where(s < 0.5, law.sf(x) - s, r - law.cdf(x)) / mass, 0, 1)

    ends: dict[str, Any] = {
        "ppf": lambda u: quantile(u, 1 - u),
        "isf": lambda u: quantile(1 - u, u),
        "cdf": cdf,
        "sf": sf,
    }
    if (pmf := law.pmf) is not None:
        ends["pmf"] = lambda x: pmf(x) * (low <= x) * (x <= high) / mass
    return law._replace(shape=mass.shape, **ends)


class _Scaled(FromNormal):
    def __init__(self, standard: Callable[[jax.Array], jax.Array], law: Functions, loc: Array, scale: Array) -> None:
        self.shape = law.shape
        self._standard = standard
        self._loc = loc
        self._scale = scale
        self._samples = law.quantiles(np.arange(-4.0, 5))
        self._support = law.support()

    def _parameters(self) -> list[Array]:
        return [self._samples]

    def _from_normal(self, z: jax.Array) -> jax.Array:
        loc, scale = (jnp.broadcast_to(narrowed(x), z.shape) for x in (self._loc, self._scale))
        return loc + scale * self._standard(z)


class _MultivariateNormal(FromNormal):
    _is_joint = True

    def __init__(self, law: Law) -> None:
        self._mean = np.array(law.mean, float)
        self._covariance = np.array(law.cov, float)
        if not (np.isfinite(self._mean).all() and np.isfinite(self._covariance).all()):
            raise ValueError("has invalid parameters: its mean or covariance is not finite")
        self.shape = self._mean.shape

    def _parameters(self) -> list[Array]:
        return [self._mean, self._covariance]

    def _from_normal(self, z: jax.Array) -> jax.Array:
        return narrowed(self._mean) + jnp.matmul(narrowed(square_root(self._covariance)), z, precision="highest")
