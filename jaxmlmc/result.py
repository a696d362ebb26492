"""What users get back."""

import dataclasses
import functools
import os
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxmlmc.common import file_format, result_tables
from jaxmlmc.common.argument_checks import positive
from jaxmlmc.common.pytrees import fields_of, plain
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.plan import Plan
from jaxmlmc.statistic import described
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.tallies import State

MAX_DEGREES = 1e9
"""The degrees of freedom that stand for any more, and for infinitely many. Student's law is as good as normal there."""


class Levels(NamedTuple):
    """Each level's correction. ``mean``, ``variance`` and ``kurtosis`` have the level as an extra first axis.

    Attributes:
        mean: The estimated correction.
        variance: Its variance times its number of samples.
        kurtosis: The kurtosis of the difference between the level's outputs, or 0 where that is constant.
        cost: The cost of one sample.
    """

    mean: PyTree
    variance: PyTree
    kurtosis: PyTree
    cost: PyTree


class Rates(NamedTuple):
    """The rates of Giles' complexity theorem, as exponents to the base ``refinement``.

    NaN means that the levels do not tell.

    Attributes:
        alpha: The rate at which the corrections fall, shaped like the output.
        beta: The rate at which their variances fall, shaped like the output.
        gamma: The rate at which their costs grow.
    """

    alpha: PyTree
    beta: PyTree
    gamma: PyTree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimate with its error. It is a pytree, and printing it gives a table.

    Attributes:
        value: The estimate, shaped like the output.
        stderr: Its standard error from sampling.
        bias: The estimated size of the error that discretisation leaves.
        rmse: ``sqrt(stderr**2 + bias**2)``.
        converged: Whether the target was met. ``False`` comes with a ``ConvergenceWarning``.
        message: Why the run stopped, and any warnings.
        cost: Everything spent, pilots and resumed runs included.
        samples: Samples on each level.
        levels: Mean, variance, kurtosis and cost of each level.
        rates: The fitted ``alpha``, ``beta`` and ``gamma``.
        rate: The rate used to extrapolate, else ``None``.
        plan: What ``estimate`` needs to repeat the run, or ``None`` for a method that it cannot repeat.
        method: The name of the estimator.
        details: What only this method reports; see its documentation.
    """

    value: PyTree
    stderr: PyTree
    bias: PyTree
    rmse: PyTree
    _: dataclasses.KW_ONLY
    converged: bool
    message: str
    cost: float
    samples: tuple[float, ...]
    method: str
    levels: Levels | None = None
    rates: Rates | None = None
    rate: PyTree = None
    plan: Plan | Any = None  # With Any in place of None, a type checker lets users read it without a test.
    details: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    _degrees: PyTree = np.inf
    """The degrees of freedom of ``stderr``: one number, or a pytree like it."""
    _labels: tuple[str, ...] | None = None
    """The names of the terms in ``levels``, if they are not 0, 1, 2 and so on."""
    _state: State | None = None
    """All that ``resume=`` needs to carry the run on."""
    _bounds: tuple[tuple[float, float], ...] | None = None
    """The least and the greatest value that each leaf of ``value`` can truly have."""
    _KIND: ClassVar[str] = "result"
    """The name of the class in a saved file."""

    def __init_subclass__(cls) -> None:
        _register_as_pytree(cls)

    def interval(self, confidence: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return a confidence interval ``(low, high)`` for the true value.

        It is Student's interval from ``stderr``, widened on each side by ``bias``. It stays within the range of a
        probability, a variance or an index. For a complex output, the bounds are the corners of a square.
        """
        if positive("confidence", confidence) >= 1:
            raise ValueError(f"confidence must be between 0 and 1, got {confidence!r}")

        def half_widths(degrees: PyTree, value: PyTree, stderr: PyTree, bias: PyTree) -> PyTree:
            """Return the half-widths for a subtree of the value, all of which has the same leaf of ``_degrees``."""
            return jax.tree.map(functools.partial(_half_width, confidence, degrees), value, stderr, bias)

        widths = jax.tree.leaves(jax.tree.map(half_widths, self._degrees, self.value, self.stderr, self.bias))
        values, structure = jax.tree.flatten(self.value)
        bounds = self._bounds if self._bounds and len(self._bounds) == len(values) else [None] * len(values)
        ends = [_interval_ends(*leaf) for leaf in zip(values, widths, bounds, strict=True)]
        lows, highs = zip(*ends, strict=True)
        return jax.tree.unflatten(structure, lows), jax.tree.unflatten(structure, highs)

    def to_dict(self) -> dict[str, PyTree]:
        """Return the public fields in plain JSON types. NaN and infinity become ``None``."""
        public = {name: value for name, value in fields_of(self).items() if not name.startswith("_")}
        fields = plain(public | {"plan": self._plan_fields()})
        if self.plan is not None and self.plan.min_level == 0:
            del fields["plan"]["min_level"]
        return fields

    def _plan_fields(self) -> dict[str, PyTree] | None:
        """Return the fields of the plan, with its statistic in plain types, or ``None`` if there is no plan."""
        if self.plan is None:
            return None
        return fields_of(self.plan) | {"statistic": described(self.plan.statistic)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, and all that ``resume=`` needs, to a file that ``load`` reads."""
        file_format.write(self._to_bytes(), path)

    def _to_bytes(self) -> bytes:
        """Return the bytes of the saved file. Private fields lose their leading underscore in it."""
        fields = {name.removeprefix("_"): value for name, value in fields_of(self).items()}
        fields["levels"] = None if self.levels is None else self.levels._asdict()
        fields["rates"] = None if self.rates is None else self.rates._asdict()
        fields["plan"] = self._plan_fields()
        fields["state"] = None if self._state is None else self._state.to_saved()
        return file_format.pack(self._KIND, fields)

    def __repr__(self) -> str:
        return result_tables.as_text(self._blocks())

    def _repr_html_(self) -> str:
        return result_tables.as_html(self._blocks())

    def _blocks(self) -> list[result_tables.Block]:
        """Return the lines and the tables that printing shows."""
        return result_tables.result_blocks(self)


def _half_width(confidence: float, degrees: Array | float, value: Array, stderr: Array, bias: Array) -> Array:
    """Return ``t * stderr + bias`` for one leaf, where ``t`` is Student's quantile at ``(1 + confidence) / 2``.

    SciPy cannot take traced degrees of freedom, so those count as infinite. A complex ``value`` gets the same
    half-width in its real and its imaginary part.
    """
    from scipy.special import stdtrit

    known_degrees = np.inf if isinstance(degrees, jax.core.Tracer) else np.asarray(degrees, float)
    quantile = stdtrit(np.minimum(known_degrees, MAX_DEGREES), (1 + confidence) / 2)
    half_width = quantile * stderr + bias
    return half_width * (1 + 1j) if np.iscomplexobj(value) else half_width


def _interval_ends(value: Array, half_width: Array, bounds: tuple[float, float] | None) -> tuple[Array, Array]:
    """Return ``value - half_width`` and ``value + half_width``, kept within ``bounds``.

    An estimate outside the bounds is first moved to their edge, which brings it nearer to the truth.
    """
    if bounds is None or np.isinf(bounds).all() or np.iscomplexobj(value):
        return value - half_width, value + half_width
    clip = namespace(value).clip
    centre = clip(value, *bounds)
    return clip(centre - half_width, *bounds), clip(centre + half_width, *bounds)


ARRAY_FIELDS = ("value", "stderr", "bias", "rmse", "levels", "rates", "rate", "details", "_degrees", "cost")
"""The fields of a result that are its children as a pytree."""
STATIC_FIELDS = ("converged", "message", "samples", "method", "plan", "_labels", "_bounds")
"""The fields of a result that are part of its structure as a pytree."""


def _register_as_pytree(cls: type[Result]) -> None:
    """Register a class of results with JAX.

    The state of the run is no part of the pytree, so a result that has been through ``jit`` cannot be resumed.
    """

    def flatten(result: Result) -> tuple[PyTree, PyTree]:
        arrays = [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in ARRAY_FIELDS]
        static = tuple(getattr(result, name) for name in STATIC_FIELDS)
        return arrays, static

    def unflatten(static: PyTree, arrays: PyTree) -> Result:
        array_fields = dict(zip(ARRAY_FIELDS, arrays, strict=True))
        static_fields = dict(zip(STATIC_FIELDS, static, strict=True))
        return cls(**array_fields, **static_fields)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


_register_as_pytree(Result)


class SobolResult(Result):
    """Sobol' indices. ``value`` is a dict of the parts below, each of which is also a :class:`Result` of its own."""

    _KIND = "sobol"

    def _part(self, name: str) -> Result:
        """Return the result for the key ``name`` of ``value`` alone. It cannot be resumed."""
        if name not in self.value:
            raise AttributeError(f"{name} indices need groups=")

        def pick(tree: PyTree) -> PyTree:
            return tree[name] if isinstance(tree, dict) else tree

        fields = fields_of(self)
        for field in ("value", "stderr", "bias", "rmse", "_degrees"):
            fields[field] = pick(fields[field])
        if self.levels is not None:
            fields["levels"] = Levels(*map(pick, self.levels))
        if self.rates is not None:
            fields["rates"] = Rates(*map(pick, self.rates))
        if self._bounds is not None:
            part_of_leaf = [path[0].key for path, _ in jax.tree.leaves_with_path(self.value)]
            leaves = zip(part_of_leaf, self._bounds, strict=True)
            fields["_bounds"] = tuple(bounds for part, bounds in leaves if part == name)
        fields["_state"] = None
        return Result(**fields)

    @property
    def first(self) -> Result:
        """First-order indices, with the structure of ``inputs``."""
        return self._part("first")

    @property
    def total(self) -> Result:
        """Total indices, with the structure of ``inputs``."""
        return self._part("total")

    @property
    def variance(self) -> Result:
        """The variance of the output."""
        return self._part("variance")

    @property
    def closed(self) -> Result:
        """For each group, the share of the variance that its inputs explain together."""
        return self._part("closed")

    @property
    def interaction(self) -> Result:
        """For each group, the share that needs all of its members at once."""
        return self._part("interaction")

    def _blocks(self) -> list[result_tables.Block]:
        return result_tables.sobol_blocks(self)
