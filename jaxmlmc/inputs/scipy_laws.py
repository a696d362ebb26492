"""Laws from ``scipy.stats``, old style and new, as laws that run on the device.

SciPy's laws have no common class and no stubs, so they are typed ``Any`` here and told apart by their members. The
message of each ``ValueError`` is meant to follow the name of the law, which the caller puts in front.
"""

import collections
import functools
import math
import sys
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, Law
from jaxmlmc.inputs.continuous_tables import ContinuousTable
from jaxmlmc.inputs.continuous_tails import with_continuous_tails
from jaxmlmc.inputs.discrete_tables import DiscreteTable
from jaxmlmc.inputs.discrete_tails import with_discrete_tails
from jaxmlmc.inputs.labelled_parameters import require_one_order
from jaxmlmc.inputs.law_base import (
    FromNormal,
    Parameter,
    broadcast_parameter,
    covariance_root,
    in_jax_dtype,
    normal_cdf,
)
from jaxmlmc.inputs.law_functions import LawFunctions, restricted
from jaxmlmc.inputs.laws import Normal

_MAX_CACHED_LAWS = 256
"""The number of converted laws, with their tables, that are kept."""


class _Conversion(NamedTuple):
    """A converted law in the cache.

    Attributes:
        source: SciPy's law. Holding it keeps its ``id`` from passing to another object.
        points: Three of its quantiles, of shape ``(3, *shape)``.
        cdf: Its distribution function at those points when it was converted.
        converted: The law that runs on the device.
    """

    source: Any
    points: np.ndarray
    cdf: np.ndarray
    converted: Law

    def is_outdated(self) -> bool:
        """Return whether SciPy's law has been edited since it was converted."""
        return not np.array_equal(self.source.cdf(self.points), self.cdf)


class _FamilyParameters(NamedTuple):
    """The shape parameters, the location and the scale of a frozen old-style law."""

    shapes: list[np.ndarray]
    loc: np.ndarray
    scale: np.ndarray


_conversions: collections.OrderedDict[Hashable, _Conversion] = collections.OrderedDict()
"""The cache, with the law that was used last at its end."""


def _exponential(z: jax.Array) -> jax.Array:
    """Return the exponential quantile ``-log(1 - u)`` at the probability ``u`` of ``z``, accurately at both ends."""
    tail = normal_cdf(-abs(z))
    return jnp.where(z > 0, -jnp.log(tail), -jnp.log1p(-tail))


def _triangular(z: jax.Array, mode: jax.Array) -> jax.Array:
    """Return the quantile of the triangular law on ``[0, 1]`` at the probability of ``z``."""
    below = normal_cdf(z)
    above = normal_cdf(-z)
    return jnp.where(below < mode, jnp.sqrt(mode * below), 1 - jnp.sqrt((1 - mode) * above))


_CLOSED_FORMS: dict[str, Callable[..., jax.Array]] = {
    "cauchy": lambda z: jnp.sign(z) / jnp.tan(math.pi * normal_cdf(-abs(z))),
    "expon": _exponential,
    "gumbel_l": lambda z: jnp.log(_exponential(z)),
    "gumbel_r": lambda z: -jnp.log(_exponential(-z)),
    "laplace": lambda z: -jnp.sign(z) * jnp.log(2 * normal_cdf(-abs(z))),
    "logistic": lambda z: _exponential(z) - _exponential(-z),
    "lognorm": lambda z, s: jnp.exp(s * z),
    "pareto": lambda z, b: jnp.exp(_exponential(z) / b),
    "rayleigh": lambda z: jnp.sqrt(2 * _exponential(z)),
    "triang": _triangular,
    "uniform": normal_cdf,
    "weibull_max": lambda z, c: -(_exponential(-z) ** (1 / c)),
    "weibull_min": lambda z, c: _exponential(z) ** (1 / c),
}
"""For some of SciPy's families, the quantile at location 0 and scale 1, from the score and the shape parameters."""


def is_scipy(node: object) -> bool:
    """Return whether ``node`` comes from ``scipy.stats``, frozen or not, without the slow import of SciPy."""
    kind = node if isinstance(node, type) else type(node)
    return any(base.__module__.startswith("scipy.stats") for base in kind.__mro__)


def from_scipy(law: Any, bounds: tuple[np.ndarray, np.ndarray] | None = None, *, far: bool = False) -> Law:
    """Return SciPy's ``law`` as one of the package's, truncated to ``bounds = (low, high)`` if those are given.

    With ``far``, it is right in the far tails too, which takes longer to build.
    """
    if type(law).__name__ == "multivariate_normal_frozen":
        return _MultivariateNormal(law)
    _require_frozen(law)
    require_one_order([*getattr(law, "args", ()), *getattr(law, "kwds", {}).values()])
    content = _content(law)
    is_known_by_identity = content is None
    key = (id(law) if is_known_by_identity else content, far, *map(_array_content, bounds or ()))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy warns about far tails, which the tables mend.
        if key not in _conversions or (is_known_by_identity and _conversions[key].is_outdated()):
            _conversions[key] = _convert(law, bounds, far)
    _conversions.move_to_end(key)
    if len(_conversions) > _MAX_CACHED_LAWS:
        _conversions.popitem(last=False)
    return _conversions[key].converted


def _convert(law: Any, bounds: tuple[np.ndarray, np.ndarray] | None, far: bool) -> _Conversion:
    """Convert a law that is not in the cache. Raise if its parameters are invalid."""
    functions = _functions_of(law)
    points = functions.quantiles(np.array([-1.0, 0, 1])).reshape(3, *functions.shape)
    if np.isnan(points).any():
        raise ValueError("has invalid parameters: SciPy gives NaN for its quantiles")
    converted = _untruncated(law, functions, far) if bounds is None else _tabulated(restricted(functions, *bounds), far)
    return _Conversion(law, points, law.cdf(points), converted)


def _require_frozen(law: Any) -> None:
    """Raise unless ``law`` has been given its parameters and has a quantile function."""
    if hasattr(law, "freeze"):  # A histogram, a list of values or a subclass may have no parameters to be given.
        is_family = getattr(sys.modules["scipy.stats"], str(law.name), None) is law
        if is_family or law.numargs:
            raise ValueError(f"is not frozen; give it its parameters, as in scipy.stats.{law.name}(...)")
    elif isinstance(law, type) or type(law).__name__.endswith("_gen"):
        raise ValueError("is not frozen; call it with its parameters")
    elif not (hasattr(law, "ppf") or hasattr(law, "iccdf")):
        raise ValueError("has no quantile function; of SciPy's multivariate laws, only multivariate_normal is taken")


def _family_name(law: Any) -> str | None:
    """Return a name such as ``"gamma"`` if ``law`` is a frozen member of one of SciPy's own families."""
    family = getattr(law, "dist", None)
    name = str(getattr(family, "name", ""))
    if name and type(getattr(sys.modules["scipy.stats"], name, None)) is type(family):
        return name
    return None


def _family_parameters(law: Any) -> _FamilyParameters:
    """Return the parameters of a frozen old-style law, whether they were given by position or by name."""
    shape_names = (law.dist.shapes or "").replace(",", " ").split()
    by_position = dict(zip([*shape_names, "loc", "scale"], law.args, strict=False))
    given = {"loc": 0, "scale": 1} | by_position | law.kwds
    shapes = [np.array(given[name], float) for name in shape_names]
    return _FamilyParameters(shapes, np.array(given["loc"], float), np.array(given["scale"], float))


def _content(law: Any) -> Hashable | None:
    """Return the family and the parameters of ``law`` as a key, or ``None`` if it is of none of SciPy's families."""
    family = _family_name(law)
    if family is None:
        return None
    parameters = _family_parameters(law)
    return family, *map(_array_content, [*parameters.shapes, parameters.loc, parameters.scale])


def _array_content(array: np.ndarray) -> Hashable:
    return array.shape, array.tobytes()


def _functions_of(law: Any) -> LawFunctions:
    """Return the functions of a law of either style. Only the new style has ``iccdf``."""
    if hasattr(law, "iccdf"):
        is_discrete = any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)
        pmf = law.pmf if is_discrete else None
        pdf = None if is_discrete else law.pdf
        return LawFunctions(np.shape(law.icdf(0.5)), law.icdf, law.iccdf, law.cdf, law.ccdf, pmf, pdf=pdf)
    functions = LawFunctions(np.shape(law.ppf(0.5)), law.ppf, law.isf, law.cdf, law.sf)
    family = getattr(law, "dist", law)
    rv_discrete = sys.modules["scipy.stats"].rv_discrete
    if not isinstance(family, rv_discrete):
        return functions._replace(pdf=law.pdf)
    values = None
    if hasattr(family, "xk"):  # The law was given by a list, whose values keep their type if the shift allows it.
        shift = law.support()[0] - family.a
        values = np.asarray(family.xk) + (np.asarray(shift, np.int64) if np.all(shift % 1 == 0) else shift)
    return functions._replace(pmf=law.pmf, values=values, is_summed=type(family)._cdf is rv_discrete._cdf)


def _tabulated(functions: LawFunctions, far: bool) -> Law:
    if functions.pmf is None:
        return _continuous_table(functions, far)
    return DiscreteTable(with_discrete_tails(functions) if far else functions)


def _continuous_table(functions: LawFunctions, far: bool) -> ContinuousTable:
    return ContinuousTable(with_continuous_tails(functions) if far else functions)


def _untruncated(law: Any, functions: LawFunctions, far: bool) -> Law:
    """Return the whole of SciPy's ``law`` as one of the package's: in closed form if there is one, or else as a table.

    A family's location and scale stay outside the table, which then serves arrays of them, and keeps its accuracy.
    No closed form is used for ``far`` tails, since those and their derivatives overflow there.
    """
    family = _family_name(law)
    if family is None or functions.pmf is not None:
        return _tabulated(functions, far)
    parameters = _family_parameters(law)
    if not (np.isfinite(parameters.loc).all() and np.isfinite(parameters.scale).all()):
        raise ValueError("has invalid parameters: its location or scale is not finite")
    if family == "norm":
        return Normal(parameters.loc, parameters.scale)
    if family in _CLOSED_FORMS and not far:
        closed_form = functools.partial(_closed_form, family, parameters.shapes)
        return LocationScale(closed_form, functions, parameters.loc, parameters.scale)
    table = _continuous_table(_functions_of(law.dist(*parameters.shapes)), far)
    return LocationScale(table, functions, parameters.loc, parameters.scale)


def _closed_form(family: str, shapes: list[np.ndarray], z: jax.Array) -> jax.Array:
    """Return the quantiles at the scores ``z`` of a family in ``_CLOSED_FORMS``, with these shape parameters."""
    return _CLOSED_FORMS[family](z, *(broadcast_parameter(parameter, z.shape) for parameter in shapes))


class LocationScale(FromNormal):
    """The law of ``loc + scale * standard(z)``, for a standard normal ``z``.

    Attributes:
        table: The table that ``standard`` reads, unless that is a closed form.
        support: The least and the greatest value of each coordinate.
    """

    def __init__(
        self,
        standard: ContinuousTable | Callable[[jax.Array], jax.Array],
        law: LawFunctions,
        loc: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        self.shape = law.shape
        self.table = standard if isinstance(standard, ContinuousTable) else None
        self.standard = standard._from_normal if isinstance(standard, ContinuousTable) else standard
        self.loc = loc
        self.scale = scale
        self._quantiles = law.quantiles(np.arange(-4.0, 5))
        self.support = law.support()

    def _parameters(self) -> list[Parameter]:
        return [self._quantiles]

    def _from_normal(self, z: jax.Array) -> jax.Array:
        loc = broadcast_parameter(self.loc, z.shape)
        scale = broadcast_parameter(self.scale, z.shape)
        return loc + scale * self.standard(z)


class _MultivariateNormal(FromNormal):
    """SciPy's frozen ``multivariate_normal``, drawn as its mean plus a root of its covariance times normal numbers."""

    _is_joint = True

    def __init__(self, law: Any) -> None:
        self._mean = np.array(law.mean, float)
        self._covariance = np.array(law.cov, float)
        if not (np.isfinite(self._mean).all() and np.isfinite(self._covariance).all()):
            raise ValueError("has invalid parameters: its mean or covariance is not finite")
        self.shape = self._mean.shape

    def _parameters(self) -> list[Parameter]:
        return [self._mean, self._covariance]

    def _from_normal(self, z: jax.Array) -> Array:
        root = in_jax_dtype(covariance_root(self._covariance))
        return in_jax_dtype(self._mean) + jnp.matmul(root, z, precision="highest")
