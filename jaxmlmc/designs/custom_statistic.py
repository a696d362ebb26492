"""The estimand of ``ml.Statistic``: a function of the user's, of the means of features of the user's."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, Function, PyTree
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.fresh_tracing import Tracing
from jaxmlmc.kernels.jaxpr_parsing import read
from jaxmlmc.kernels.kernel import Kernel
from jaxmlmc.kernels.kernel_choice import KernelChoice
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import Statistic
from jaxmlmc.stats.accumulators import Means
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.estimand import Estimand, Noise, Reading, require_real
from jaxmlmc.stats.knots import Knots
from jaxmlmc.stats.several_statistics import Several
from jaxmlmc.stats.statistic_checks import Checks

MOST_FEATURES = 512
"""The most features that a statistic may have. Their covariance then takes a million products for each sample."""
FEATURE_BATCH_SIZE = 512
"""The samples whose features one call of the kernel computes."""


class _Layouts(NamedTuple):
    """The layouts of what the user's two functions return."""

    features: Layout
    result: Layout


class _Kernels(NamedTuple):
    """The user's two functions, compiled for arrays on the host.

    Attributes:
        features: Gives the flat features of a batch of flat outputs.
        combine: Gives the flat result and its Jacobian from the flat means, in float64.
    """

    features: Kernel
    combine: Kernel


class Custom(Estimand):
    """``combine(E[features(output)])``. All features are one column, since any may meet any other."""

    def __init__(self, functions: Statistic, model: BoundModel) -> None:
        self.functions = functions
        self.model = model
        self.checks = _FiniteResult(self)
        if model.simulator is not None:
            self.knots = _OneCall()

    @property
    def accumulator(self) -> Means:
        count = self._layouts.features.size
        return Means(count, tracked=range(count))

    def features(self, output: Array, layout: Layout) -> list[Array]:
        if isinstance(output, np.ndarray):
            (features,) = self._kernels.features([output.astype(self._dtype, copy=False)])[0]
            return list(features[:, None])
        return list(jax.vmap(self._flat_features, in_axes=1, out_axes=1)(output)[:, None])

    def read(self, totals: Array, noise: Noise) -> Reading:
        if isinstance(totals, np.ndarray):
            value, jacobian = self._kernels.combine([totals])[0]
            return Reading(value, np.nan_to_num(jacobian, posinf=0, neginf=0))
        means = totals[:, 0]
        return Reading(self._flat_result(means)[:, None], jax.jacfwd(self._flat_result)(means)[..., None])

    def layout(self, layout: Layout) -> Layout:
        result = self._layouts.result
        return Layout.real(result.structure, result.shapes)

    def columns(self, layout: Layout) -> int:
        return 1

    def prepare(self) -> None:
        """Note JAX's float type and build the kernels, both of which depend on the settings of the run's thread."""
        self._dtype = jax.dtypes.canonicalize_dtype(float)
        _ = self._kernels  # Reading the cached property builds them.

    def fingerprint(self) -> Hashable:
        """Return what ``combine`` computes now, or a new object if it closes over a traced value."""
        program = _traced(lambda means: self._flat_result(means), self._layouts.features.size)
        if program.is_traced:
            return object()
        return (program.body.structure, *(np.asarray(number.value).tobytes() for number in program.numbers))

    def _user_features(self, flat_output: Array) -> PyTree:
        """Call the user's ``features`` on one output, in the structure and the types that the model gave it."""
        layout = require_real(self.model.layout, "ml.Statistic")
        leaves = jax.tree.leaves(layout.unravel(flat_output))
        typed = [
            leaf if dtype.kind == "f" else leaf.astype(jax.dtypes.canonicalize_dtype(dtype))
            for leaf, dtype in zip(leaves, layout.dtypes, strict=True)
        ]
        return self.functions.features(layout.structure.unflatten(typed))

    def _flat_features(self, flat_output: Array) -> jax.Array:
        return _flat(self._user_features(flat_output))

    def _flat_result(self, flat_means: Array) -> jax.Array:
        return _flat(self.functions.combine(self._layouts.features.unravel(flat_means)))

    @functools.cached_property
    def _layouts(self) -> _Layouts:
        features = Layout.of(jax.eval_shape(lambda x: self._user_features(x), _vector(self.model.layout.size)))
        if require_real(features, "ml.Statistic").size > MOST_FEATURES:
            raise ValueError(f"ml.Statistic takes at most {MOST_FEATURES} features, got {features.size}")
        result = jax.eval_shape(lambda x: self.functions.combine(features.unravel(x)), _vector(features.size))
        return _Layouts(features, require_real(Layout.of(result), "ml.Statistic"))

    @functools.cached_property
    def _kernels(self) -> _Kernels:
        def with_jacobian(means: jax.Array) -> list[jax.Array]:
            return [self._flat_result(means), jax.jacfwd(self._flat_result)(means)]

        features = _kernel(_traced(lambda x: self._flat_features(x), self.model.layout.size), FEATURE_BATCH_SIZE)
        with jax.enable_x64(True):
            combine = _kernel(_traced(with_jacobian, self._layouts.features.size), batch_size=1)
        return _Kernels(features, combine)


def user_code_fingerprint(statistic: Estimand) -> Hashable:
    """Return what the reading of a statistic depends on besides the user's argument, to key its compiled code."""
    if isinstance(statistic, Several):
        return tuple(map(user_code_fingerprint, statistic.parts.values()))
    return statistic.fingerprint() if isinstance(statistic, Custom) else None


class _OneCall(Knots):
    """Places nothing. Its pilot is the call by which a black box shows the layout that the features need."""

    pilot_size = 1

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        return namespace(outputs).zeros((3, 1))


class _FiniteResult(Checks):
    """Fails where the user's ``combine`` is not finite."""

    def __init__(self, statistic: Custom) -> None:
        super().__init__()
        self.statistic = statistic

    def failed_checks(self, value: Array, layout: Layout) -> list[str]:
        is_undefined = ~np.isfinite(value)
        if not is_undefined.any():
            return []
        names = self.statistic.layout(layout).names(is_undefined)
        return [f"combine gives NaN or infinity for {names} at the estimated means"]


def _vector(size: int) -> jax.ShapeDtypeStruct:
    """Return the abstract value of a vector in JAX's default float type."""
    return jax.ShapeDtypeStruct((size,), jax.dtypes.canonicalize_dtype(float))


def _flat(tree: PyTree) -> jax.Array:
    """Return all numbers of a pytree as one vector of floats."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def _traced(function: Function, size: int) -> Program:
    """Return the traced program of a function of one vector of that ``size``."""
    tracing = Tracing()
    return read(tracing.trace(function, _vector(size))[0], tracing.snapshot)


def _kernel(program: Program, batch_size: int) -> Kernel:
    """Return a kernel that runs the program on the default devices. One for a single sample is compiled quickly."""
    choice = KernelChoice(program, KernelTemplate.of([program]), batch_size, "none" if batch_size == 1 else "full")
    return Kernel(choice, Devices(Runtime()))
