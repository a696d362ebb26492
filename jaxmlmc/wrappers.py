"""Models made from other things: from a model's gradient, and from a simulator that JAX cannot trace."""

import concurrent.futures
import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.level_pairs import wrapped
from jaxmlmc.common.types import Args, Array, Function, Laws, Level, PyTree
from jaxmlmc.inputs import draw
from jaxmlmc.kernels import integer_args
from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.kernels.user_args import MAX_FORWARD_PARAMETERS
from jaxmlmc.model import LevelOptions, Model, ModelLike, ModelOptions, as_model, inputs_at


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Gradient(Model):
    """A model whose output is the derivative of that of ``primal``."""

    primal: Model

    def replace(self, **options: Unpack[ModelOptions]) -> Self:
        """Return a copy with other options, which ``primal`` gets too unless they are functions."""
        functions = ("fn", "coupled", "qmc")
        for_primal: dict[str, Any] = {name: value for name, value in options.items() if name not in functions}
        return dataclasses.replace(super().replace(**options), primal=self.primal.replace(**for_primal))

    @property
    def _is_known_to_be_coupled(self) -> bool:
        return self.primal._is_known_to_be_coupled

    def _shares_kernel(self, args: Args) -> bool:
        """Return whether all levels can share a kernel. Reverse mode cannot, as it needs a static number of steps."""
        if not self.primal._shares_kernel(args):
            return False
        numbers, _ = parameters(self.primal, args)
        return _suits_forward_mode(numbers)

    def _shares_level(self, level: Level) -> bool:
        return self.primal._shares_level(level)


def grad(model: ModelLike) -> Model:
    """Return the model whose output is the pathwise derivative with respect to ``args``.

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
    differentiate = functools.partial(_derivative, model)
    fields["fn"] = wrapped(differentiate, model.fn)
    fields["coupled"] = wrapped(differentiate, model.coupled)
    fields["qmc"] = None if model.qmc is None else grad(model.qmc)
    return Gradient(**fields, primal=model)


def parameters(model: Model, args: Args) -> tuple[list[PyTree], Callable[[list[PyTree], bool], PyTree]]:
    """Return the leaves of ``args`` that ``model`` has a derivative in, as floats, and a function that puts them back.

    That function is ``rebuild(numbers, keep_others)``. It returns ``args`` with ``numbers`` in place of those leaves.
    The other leaves stay if ``keep_others`` is true, and become ``None`` if not.
    """
    leaves, structure = jax.tree.flatten(args)

    def args_with(positions: list[int], numbers: list[PyTree], keep_others: bool) -> Args:
        new_leaves = list(leaves) if keep_others else [None] * len(leaves)
        for position, number in zip(positions, numbers, strict=True):
            new_leaves[position] = number
        return jax.tree.unflatten(structure, new_leaves)

    numeric = [position for position, leaf in enumerate(leaves) if _is_numeric_array(leaf)]

    def output(numbers: list[PyTree]) -> PyTree:
        return _coarsest_output(model, args_with(numeric, numbers, keep_others=True))

    # An integer that the model uses as an index or a count has no derivative.
    discrete = integer_args.discrete(output, [leaves[position] for position in numeric])
    continuous = [position for i, position in enumerate(numeric) if i not in discrete]
    return [_as_floating(leaves[position]) for position in continuous], functools.partial(args_with, continuous)


def _coarsest_output(model: Model, args: Args) -> PyTree:
    """Return the model's output on its coarsest level, for an arbitrary outcome."""
    function = model.fn or model.coupled
    assert function is not None
    key = jax.random.key(0, impl="threefry2x32")
    outcome = key if model.inputs is None else draw(inputs_at(model, model.min_level), key)
    return function(outcome, model.min_level, args)


def _is_numeric_array(leaf: PyTree) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.number)


def _as_floating(leaf: PyTree) -> Array:
    """Return a leaf as an array of real or complex floating-point numbers."""
    array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def _suits_forward_mode(numbers: list[PyTree]) -> bool:
    """Return whether these parameters are so few that forward mode is as fast as reverse mode."""
    return sum(map(np.size, numbers)) <= MAX_FORWARD_PARAMETERS


def _derivative(model: Model, function: Function) -> Function:
    """Return the Jacobian of ``function`` with respect to ``args``. It is the ``fn`` or ``coupled`` of ``model``.

    The Jacobian has the structure of the output, with a pytree like ``args`` in place of each leaf.
    """

    def derivative(x: PyTree, level: Level, args: Args = None) -> PyTree:
        numbers, rebuild = parameters(model, args)
        if not numbers:
            raise ValueError(
                "grad(model) differentiates with respect to args, so give the estimator args=, with a number in it "
                "that is not an index or a count"
            )

        def boxed_output(numbers: list[PyTree]) -> PyTree:
            output = function(x, level, rebuild(numbers, True))
            return jax.tree.map(lambda leaf: _Box(_as_floating(leaf)), output)

        boxed = _jacobian(boxed_output, numbers)
        return jax.tree.map(lambda box: rebuild(box.content, False), boxed, is_leaf=lambda node: isinstance(node, _Box))

    return derivative


def _jacobian(function: Callable[[list[PyTree]], PyTree], numbers: list[PyTree]) -> PyTree:
    """Return the Jacobian of ``function`` at ``numbers``, by the faster mode, or by the other if that one fails."""
    modes = [jax.jacfwd, jax.jacrev]
    faster, slower = modes if _suits_forward_mode(numbers) else reversed(modes)
    try:
        return faster(function)(numbers)
    except (TypeError, ValueError):  # A custom_vjp has no forward mode, and a while loop has no reverse mode.
        return slower(function)(numbers)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Box:
    """A wrapper that marks where an output's leaf was, once that has become a list of derivatives."""

    content: PyTree


def blackbox(
    fn: Function | None,
    *,
    inputs: Laws,
    vectorised: bool = False,
    executor: concurrent.futures.Executor | None = None,
    record: str | os.PathLike[str] | None = None,
    check_record: bool = True,
    from_columns: Callable[[dict[str, Any]], PyTree] | None = None,
    **options: Unpack[LevelOptions],
) -> Model:
    """Return a model of a simulator that JAX cannot trace: NumPy code, or a wrapper around another program.

    It is never called for padding, and its outputs are kept in float64. A call that raises is tried once more. If it
    raises again, the :class:`SampleError` gives the level and the inputs, and its ``result`` holds the work done so
    far. With ``Runtime(on_nonfinite="drop")`` its sample is left out instead.

    Args:
        fn: ``fn(x, level)``, where ``x`` is a draw of ``inputs`` as NumPy arrays. All randomness must come from ``x``.
            With ``None``, you make the calls: a method lists those that it needs in ``record``, and raises
            :class:`Pending`.
        inputs: As for :class:`Model`.
        vectorised: ``fn`` takes and returns arrays with the samples along an extra first axis.
        executor: Runs the calls side by side. A process pool needs the ``"spawn"`` context, since JAX has threads.
        record: An SQLite file that keeps every call as soon as it returns. A call that is there is not made again.
        check_record: Whether a run repeats the record's cheapest call, and refuses the record if the output differs.
        from_columns: Makes the model's output from the dict of one call's columns that were told. By default the
            output is that dict.
        **options: ``cost``, ``min_level``, ``max_level``, ``refinement``, ``ndim``, ``exact_top`` and ``order``, as
            for :class:`Model`.

    Example:
        >>> import jax, numpy as np, jaxmlmc as ml
        >>> model = ml.blackbox(lambda x, level: np.sin(x), inputs=ml.Uniform(0, np.pi), max_level=0)
        >>> print(f"{ml.mlmc(model, jax.random.key(0), rmse=3e-3).value:.1f}")
        0.6
    """
    if not (fn is None or callable(fn)) or inputs is None:
        raise TypeError(f"blackbox needs a function fn(x, level) and the laws of its inputs, got {fn!r} and {inputs!r}")
    if record is not None and not isinstance(record, str | os.PathLike):
        raise TypeError(f"record must be the path of a file, got {record!r}")
    if fn is None and record is None:
        raise TypeError(
            "blackbox needs a function fn(x, level), or else record=path, to list the calls for you to make"
        )
    if fn is None and executor is not None:
        raise TypeError("a black box without a function has nothing for an executor to run")
    if from_columns is not None and not callable(from_columns):
        raise TypeError(f"from_columns must be a function of a dict of columns, got {from_columns!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    unknown = options.keys() - LevelOptions.__optional_keys__
    if unknown:
        raise TypeError(f"blackbox got an unexpected keyword argument {min(unknown)!r}")
    # The path is resolved now, since a simulator may change the working directory.
    path = None if record is None else os.path.realpath(os.path.expanduser(record))
    return Model(Simulator(fn, vectorised, executor, path, bool(check_record), from_columns), inputs=inputs, **options)
