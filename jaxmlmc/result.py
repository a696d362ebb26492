"""What users get back."""

import dataclasses
import os
from typing import ClassVar, NamedTuple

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


class Levels(NamedTuple):
    """Each level's correction. ``mean``, ``variance`` and ``kurtosis`` have the level as an extra first axis.

    Attributes:
        mean: The estimated correction.
        variance: Its variance times its number of samples.
        kurtosis: Of the difference between the level's outputs; 0 where that is constant.
        cost: Cost of one sample.
    """

    mean: PyTree
    variance: PyTree
    kurtosis: PyTree
    cost: PyTree


class Rates(NamedTuple):
    """Exponents to the base ``refinement``: corrections fall at ``alpha``, their variances at ``beta``, and costs
    grow at ``gamma``. The first two are shaped like the output. NaN means that the levels do not tell."""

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
        plan: What ``estimate`` needs to repeat the run, or ``None`` for a method that has no fixed form.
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
    samples: tuple
    method: str
    levels: Levels | None = None
    rates: Rates | None = None
    rate: PyTree = None
    plan: Plan | None = None
    details: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    _degrees: PyTree = np.inf
    """Degrees of freedom of ``stderr``: one number, or a pytree like it."""
    _labels: tuple[str, ...] | None = None
    """Names of the rows of ``levels``, if they are not 0, 1, 2 and so on."""
    _state: State | None = None
    _bounds: tuple[tuple[float, float], ...] | None = None
    """The range of each leaf of ``value``."""
    _KIND: ClassVar[str] = "result"
    """Its name in a saved file."""

    def __init_subclass__(cls) -> None:
        _register(cls)

    def interval(self, confidence: float = 0.95) -> tuple[PyTree, PyTree]:
        """``(low, high)`` for the true value: Student's interval from ``stderr``, widened on each side by ``bias``.

        It stays within the range of a probability, a variance or an index. For a complex output, the bounds are the
        corners of a square.
        """
        from scipy.special import stdtrit

        if positive("confidence", confidence) >= 1:
            raise ValueError(f"confidence must be between 0 and 1, got {confidence!r}")

        def half_width(degrees: PyTree, value: PyTree, stderr: PyTree, bias: PyTree) -> PyTree:
            known = np.inf if isinstance(degrees, jax.core.Tracer) else np.asarray(degrees, float)
            width = stdtrit(np.minimum(known, 1e9), (1 + confidence) / 2) * stderr + bias
            return width * (1 + 1j) if np.iscomplexobj(value) else width

        widths = jax.tree.map(
            lambda degrees, *parts: jax.tree.map(lambda *leaves: half_width(degrees, *leaves), *parts),
            *(self._degrees, self.value, self.stderr, self.bias),
        )
        values, structure = jax.tree.flatten(self.value)
        ranges = self._bounds if self._bounds and len(self._bounds) == len(values) else [None] * len(values)
        ends = [_ends(*each) for each in zip(values, jax.tree.leaves(widths), ranges, strict=True)]
        low, high = (jax.tree.unflatten(structure, side) for side in zip(*ends, strict=True))
        return low, high

    def to_dict(self) -> dict[str, PyTree]:
        """The public fields in plain JSON types. NaN and infinity become ``None``."""
        public = {name: value for name, value in fields_of(self).items() if not name.startswith("_")}
        fields = plain(public | {"plan": self._plan_record()})
        if self.plan is not None and self.plan.min_level == 0:
            del fields["plan"]["min_level"]
        return fields

    def _plan_record(self) -> dict[str, PyTree] | None:
        return None if self.plan is None else fields_of(self.plan) | {"statistic": described(self.plan.statistic)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, and all that ``resume=`` needs, to a file that ``load`` reads."""
        file_format.write(self._to_bytes(), path)

    def _to_bytes(self) -> bytes:
        fields = {name.removeprefix("_"): value for name, value in fields_of(self).items()}
        fields |= {name: fields[name] and fields[name]._asdict() for name in ("levels", "rates")}
        fields |= {"plan": self._plan_record(), "state": self._state and self._state.to_saved()}
        return file_format.pack(self._KIND, fields)

    def __repr__(self) -> str:
        return result_tables.as_text(self._blocks())

    def _repr_html_(self) -> str:
        return result_tables.as_html(self._blocks())

    def _blocks(self) -> list[result_tables.Block]:
        return result_tables.result_blocks(self)


def _ends(value: Array, width: Array, bounds: tuple[float, float] | None) -> tuple[Array, Array]:
    """An estimate outside the range is first moved to its edge, which brings it nearer to the truth."""
    if bounds is None or np.isinf(bounds).all() or np.iscomplexobj(value):
        return value - width, value + width
    clip = namespace(value).clip
    return clip(clip(value, *bounds) - width, *bounds), clip(clip(value, *bounds) + width, *bounds)


_ARRAYS = ("value", "stderr", "bias", "rmse", "levels", "rates", "rate", "details", "_degrees", "cost")
_STATIC = ("converged", "message", "samples", "method", "plan", "_labels", "_bounds")


def _register(cls: type[Result]) -> None:
    """The state of the run is no part of the pytree: a result that has been through ``jit`` cannot be resumed."""

    def flatten(result: Result) -> tuple[PyTree, PyTree]:
        arrays = [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in _ARRAYS]
        return arrays, tuple(getattr(result, name) for name in _STATIC)

    def unflatten(static: PyTree, arrays: PyTree) -> Result:
        return cls(**dict(zip(_ARRAYS + _STATIC, (*arrays, *static), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


_register(Result)


class SobolResult(Result):
    """Sobol' indices. ``value`` is a dict of the parts below, each of which is also a :class:`Result` of its own."""

    _KIND = "sobol"

    def _part(self, name: str) -> Result:
        if name not in self.value:
            raise AttributeError(f"{name} indices need groups=")

        def pick(tree: PyTree) -> PyTree:
            return tree[name] if isinstance(tree, dict) else tree

        fields = fields_of(self)
        fields |= {key: pick(fields[key]) for key in ("value", "stderr", "bias", "rmse", "_degrees")}
        levels, rates = (x and type(x)(*map(pick, x)) for x in (self.levels, self.rates))
        fields |= {"levels": levels, "rates": rates, "_state": None}
        if self._bounds is not None:
            paths = jax.tree.leaves_with_path(self.value)
            fields["_bounds"] = tuple(
                b for (path, _), b in zip(paths, self._bounds, strict=True) if path[0].key == name
            )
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
