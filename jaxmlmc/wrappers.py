"""Models made from other things: from a model's gradient, and from a simulator that JAX cannot trace."""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.level_pairs import wrapped
from jaxmlmc.common.types import Args, Function, Laws, Level, PyTree
from jaxmlmc.inputs import draw
from jaxmlmc.kernels import integer_args
from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.kernels.user_args import FORWARD
from jaxmlmc.model import Model, ModelLike, as_model, inputs_at


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Gradient(Model):
    """A model whose output is the derivative of that of ``primal``."""

    primal: Model

    def replace(self, **options: Any) -> Self:
        """Return a copy with other options, which ``primal`` gets too unless they are functions."""
        of_primal = {name: value for name, value in options.items() if name not in ("fn", "coupled", "qmc")}
        return dataclasses.replace(super().replace(**options), primal=self.primal.replace(**of_primal))

    @property
    def _is_known_to_be_coupled(self) -> bool:
        return self.primal._is_known_to_be_coupled

    def _shares_kernel(self, args: Args) -> bool:
        """Reverse mode needs the number of steps to be static."""
        return self.primal._shares_kernel(args) and sum(map(np.size, parameters(self.primal, args)[0])) <= FORWARD

    def _shares_level(self, level: Level) -> bool:
        return self.primal._shares_level(level)


def grad(model: ModelLike) -> Model:
    """The model whose output is the pathwise derivative with respect to ``args``.

    Give it to any estimator, with ``args``, to get gradients with their own error bars and their own allocation. A
    scalar output gives the structure of ``args``; any other gives its Jacobian, as ``jax.jacobian`` does. The mean of
    the pathwise derivative is the derivative of the mean only if the output is continuous in ``args``.

    An integer that the model uses as an index or a count stays an integer, and has ``None`` for its derivative. Any
    other integer, such as a price of ``100``, is taken as a real number.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> greeks = ml.mlmc(ml.grad(ml.models.european_call()), jax.random.key(0), rmse=2e-3, args={"spot": 100.0})
        >>> print(f"{greeks.value['spot']:.1f}")
        0.6
    """
    model = as_model(model)
    if isinstance(model.fn, Simulator):
        raise TypeError("grad needs a model that JAX can trace, not a black box")
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(Model)}
    fields |= {name: wrapped(functools.partial(_derivative, model), fields[name]) for name in ("fn", "coupled")}
    fields["qmc"] = model.qmc and grad(model.qmc)
    return Gradient(**fields, primal=model)


def parameters(model: Model, args: Args) -> tuple[list[PyTree], Callable[[list[PyTree], bool], PyTree]]:
    """Return the numbers in ``args`` that ``model`` has a derivative in, as floats, and ``rebuild(numbers, keep)``.

    That gives ``args`` with other numbers, and with ``None`` for the remaining leaves unless ``keep``.
    """
    leaves, structure = jax.tree.flatten(args)
    numeric = [i for i, x in enumerate(leaves) if hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.number)]

    def coarsest_output(numbers: list[PyTree]) -> PyTree:
        given, function = dict(zip(numeric, numbers, strict=True)), model.fn or model.coupled
        assert function is not None
        x = jax.random.key(0, impl="threefry2x32")
        x = x if model.inputs is None else draw(inputs_at(model, model.min_level), x)
        return function(x, model.min_level, jax.tree.unflatten(structure, [given.get(*at) for at in enumerate(leaves)]))

    discrete = integer_args.discrete(coarsest_output, [leaves[i] for i in numeric])
    chosen = [i for position, i in enumerate(numeric) if position not in discrete]

    def rebuild(numbers: list[PyTree], keep: bool) -> PyTree:
        given = dict(zip(chosen, numbers, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf if keep else None) for i, leaf in enumerate(leaves)])

    return [_inexact(leaves[i]) for i in chosen], rebuild


def _inexact(x: PyTree) -> PyTree:
    x = x if hasattr(x, "dtype") else np.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def _derivative(model: Model, function: Function) -> Function:
    def derivative(x: PyTree, level: Level, args: Args = None) -> PyTree:
        numbers, rebuild = parameters(model, args)
        if not numbers:
            raise ValueError(
                "grad(model) differentiates with respect to args, so give the estimator args=, with a number in it "
                "that is not an index or a count"
            )

        def output(numbers: list[PyTree]) -> PyTree:
            return jax.tree.map(lambda y: _Box(_inexact(y)), function(x, level, rebuild(numbers, True)))

        first, second = (jax.jacfwd, jax.jacrev)[:: 1 if sum(map(np.size, numbers)) <= FORWARD else -1]
        try:
            boxed = first(output)(numbers)
        except (TypeError, ValueError):  # a custom_vjp has no forward mode, and a while loop no reverse mode
            boxed = second(output)(numbers)
        return jax.tree.map(lambda box: rebuild(box.content, False), boxed, is_leaf=lambda n: isinstance(n, _Box))

    return derivative


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Box:
    """Marks where an output's leaf was, once it has become a list of derivatives."""

    content: PyTree


def blackbox(
    fn: Function,
    *,
    inputs: Laws,
    vectorised: bool = False,
    executor: concurrent.futures.Executor | None = None,
    **options: Any,
) -> Model:
    """A model from a simulator that JAX cannot trace: NumPy code, or a wrapper around another program.

    It is never called for padding, and its outputs are kept in float64. If it raises, the
    :class:`SampleError` gives the level and the inputs, and its ``result`` holds the work done so far.

    Args:
        fn: ``fn(x, level)``, where ``x`` is a draw of ``inputs`` as NumPy arrays. All randomness must come from ``x``.
        inputs: As for :class:`Model`.
        vectorised: ``fn`` takes and returns arrays with the samples along an extra first axis.
        executor: Runs the calls side by side. A process pool needs the ``"spawn"`` context, since JAX has threads.
        **options: ``cost``, ``min_level``, ``max_level``, ``refinement``, ``ndim``, ``exact_top`` and ``order``, as
            for :class:`Model`.

    Example:
        >>> import jax, numpy as np, jaxmlmc as ml
        >>> model = ml.blackbox(lambda x, level: np.sin(x), inputs=ml.Uniform(0, np.pi), max_level=0)
        >>> print(f"{ml.mlmc(model, jax.random.key(0), rmse=3e-3).value:.1f}")
        0.6
    """
    if not callable(fn) or inputs is None:
        raise TypeError(f"blackbox needs a function fn(x, level) and the laws of its inputs, got {fn!r} and {inputs!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    if unknown := options.keys() - {"cost", "min_level", "max_level", "refinement", "ndim", "exact_top", "order"}:
        raise TypeError(f"blackbox got an unexpected keyword argument {min(unknown)!r}")
    return Model(Simulator(fn, vectorised, executor), inputs=inputs, **options)
