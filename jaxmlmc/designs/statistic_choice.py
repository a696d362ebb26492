"""From the user's ``statistic`` to the one that a design works with."""

import copy
import functools
from collections.abc import Hashable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc import statistic as wanted
from jaxmlmc.common.level_pairs import Coupling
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
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.density import Densities
from jaxmlmc.stats.distribution import Probabilities, Quantiles, TailMeans
from jaxmlmc.stats.estimand import Estimand, LevelStatistics, require_real
from jaxmlmc.stats.functions_of_means import Centred, OfMeans, Several
from jaxmlmc.stats.named_statistics import STATISTICS, Quadratic

_MOST_FEATURES = 512  # their covariance then takes a million products for each sample
_LANES = 512


def resolve(given: wanted.Wanted, model: BoundModel, *, of_means: bool = False, has_pairs: bool = True) -> Estimand:
    """Return the estimand, and have ``model`` give the pairs of levels that it needs.

    With ``of_means``, a variance too is a function of means, and no longer an unbiased sample variance. Without
    ``has_pairs``, the design never calls the model's ``coupled``.
    """
    found, coupling = _estimand(given, model, of_means=of_means), model.model.coupled
    if not (has_pairs and isinstance(coupling, Coupling)) or found.name in ("mean", "ratio"):
        return found
    if coupling.is_antithetic and isinstance(found, Quadratic):
        model.prepare()
        found = found if any(model.layout.is_complex) else Centred(found)
    if coupling.is_antithetic and isinstance(found, OfMeans):
        model.pair_in_law, found.is_antithetic = coupling.in_law, True
    else:
        use_one_pair_in_law(model)
    return found


def use_one_pair_in_law(model: BoundModel) -> None:
    """Have a builder's model give a single pair whose halves have the laws of their levels, and not only the means."""
    if isinstance(coupling := model.model.coupled, Coupling):
        model.pair_in_law = coupling.first_pair


def _estimand(given: wanted.Wanted, model: BoundModel, *, of_means: bool) -> Estimand:
    found: Estimand
    match given := wanted.checked(given):
        case str():
            found = STATISTICS[given]
            return Centred(found) if of_means and isinstance(found, Quadratic) else copy.copy(found)
        case Mapping():
            found = Several({name: _estimand(each, model, of_means=True) for name, each in given.items()})
        case wanted.Quantile():
            found = Quantiles(given.p)
        case wanted.CVaR():
            found = TailMeans(given.p, 1 if given.tail == "upper" else -1)
        case wanted.CDF() | wanted.Density():
            found = (Probabilities if isinstance(given, wanted.CDF) else Densities)(given.points)
        case wanted.Statistic():
            found = Custom(given, model)
    found.given = given
    found.name = str(wanted.described(given)) if isinstance(given, Mapping | wanted.Statistic) else repr(given)
    return found


class Custom(OfMeans):
    """The user's features and their combination. All features are one column, since any may meet any other."""

    def __init__(self, functions: wanted.Statistic, model: BoundModel) -> None:
        self.functions = functions
        self.model = model
        self.pilot = int(model.simulator is not None)

    def _features(self, flat: jax.Array) -> PyTree:
        layout = require_real(self.model.layout, "ml.Statistic")
        leaves = zip(jax.tree.leaves(layout.unravel(flat)), layout.dtypes, strict=True)
        typed = [
            leaf if dtype.kind == "f" else leaf.astype(jax.dtypes.canonicalize_dtype(dtype)) for leaf, dtype in leaves
        ]
        return self.functions.features(layout.structure.unflatten(typed))

    def _combined(self, means: jax.Array) -> PyTree:
        return self.functions.combine(self._layouts[0].unravel(means))

    @functools.cached_property
    def _layouts(self) -> tuple[Layout, Layout]:
        """Of the features and of the result."""
        features = Layout.of(jax.eval_shape(lambda x: self._features(x), _vector(self.model.layout.size)))
        if require_real(features, "ml.Statistic").size > _MOST_FEATURES:
            raise ValueError(f"ml.Statistic takes at most {_MOST_FEATURES} features, got {features.size}")
        result = jax.eval_shape(lambda x: self.functions.combine(features.unravel(x)), _vector(features.size))
        return features, require_real(Layout.of(result), "ml.Statistic")

    @functools.cached_property
    def _kernels(self) -> list[Kernel]:
        """For the host: of the features, and of their combination with its Jacobian, which is in float64."""

        def with_jacobian(means: jax.Array) -> list[jax.Array]:
            return [_flat(self._combined(means)), jax.jacfwd(lambda x: _flat(self._combined(x)))(means)]

        kernels = [_kernel(_program(lambda x: _flat(self._features(x)), self.model.layout.size), _LANES)]
        with jax.enable_x64(True):
            return [*kernels, _kernel(_program(with_jacobian, self.depth), 1)]

    @property
    def depth(self) -> int:  # type: ignore[override]
        return self._layouts[0].size

    @property
    def rows(self) -> int:  # type: ignore[override]
        return self._layouts[1].size

    @property
    def tracked(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(range(self.depth))

    def columns(self, layout: Layout) -> int:
        return 1

    def layout(self, layout: Layout) -> Layout:
        return Layout.real(self._layouts[1].structure, self._layouts[1].shapes)

    def prepare(self) -> None:
        self._dtype, _ = jax.dtypes.canonicalize_dtype(float), self._kernels

    def identity(self) -> Hashable:
        program = _program(lambda means: _flat(self._combined(means)), self.depth)
        numbers = (np.asarray(number.value).tobytes() for number in program.numbers)
        return object() if program.is_traced else (program.body.structure, *numbers)

    def series(self, output: Array, layout: Layout) -> list[Array]:
        if namespace(output) is np:
            return list(self._kernels[0]([output.astype(self._dtype, copy=False)])[0][0][:, None])
        return list(jax.vmap(lambda flat: _flat(self._features(flat)), 1, 1)(output)[:, None])

    def combine(self, total: Array) -> tuple[Array, Array]:
        if namespace(total) is np:
            value, jacobian = self._kernels[1]([total])[0]
            return value, np.nan_to_num(jacobian, posinf=0, neginf=0)

        def combined(means: jax.Array) -> jax.Array:
            return _flat(self._combined(means))

        return combined(total[:, 0])[:, None], jax.jacfwd(combined)(total[:, 0])[..., None]

    def failed_checks(self, table: LevelStatistics, layout: Layout) -> list[str]:
        names = self.layout(layout).names(is_undefined := ~np.isfinite(table.value))
        return [f"combine gives NaN or infinity for {names} at the estimated means"] if is_undefined.any() else []


def _vector(size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size,), jax.dtypes.canonicalize_dtype(float))


def _flat(tree: PyTree) -> jax.Array:
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def _program(function: Function, size: int) -> Program:
    tracing = Tracing()
    return read(tracing.trace(function, _vector(size))[0], tracing.snapshot)


def _kernel(program: Program, lanes: int) -> Kernel:
    return Kernel(KernelChoice(program, KernelTemplate.of([program]), lanes, quick=lanes == 1), Devices(Runtime()))
