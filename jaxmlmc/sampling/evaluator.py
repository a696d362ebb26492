"""A model bound to one kind of ``args``: evaluates batches, and keeps what was compiled for it."""

import collections
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc import inputs as laws
from jaxmlmc.layout import Layout
from jaxmlmc.model import Level, Model, coarsest, corners, inputs_at, inputs_grow, is_measured, nominal_cost
from jaxmlmc.random.keys import Outcomes
from jaxmlmc.sampling.args import Args
from jaxmlmc.sampling.closures import Path, Snapshot, identity
from jaxmlmc.sampling.simulator import Simulator
from jaxmlmc.stats.arrays import Array

MODELS_KEPT, KERNELS_KEPT = 16, 512


class Evaluator:
    """Evaluates a model on batches. Get one from :func:`bind`.

    A *batch* is an array of keys, or a pytree of inputs with the samples along the first axis. Outputs come back flat,
    with shape ``(layout.size, batch)``: JAX arrays, or NumPy arrays for a black-box model.
    """

    def __init__(self, model: Model, args: Args) -> None:
        self.model = model
        self.simulator = model.fn if isinstance(model.fn, Simulator) else None
        self.traced_level = model._shares_kernel(args.value)
        self._first: tuple[Level, Layout] | None = None
        self._kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._snapshot = Snapshot(_functions(model))
        self._volatile: frozenset[Path] = frozenset()
        self._costs: dict[Level, float] = {}

    @property
    def layout(self) -> Layout:
        """The layout of one output. Known after :meth:`prepare`, or for a black box after its first call."""
        assert self._first is not None
        return self._first[1]

    @property
    def has_layout(self) -> bool:
        return self._first is not None

    @property
    def measured(self) -> bool:
        return is_measured(self.model)

    @property
    def closes_over_tracer(self) -> bool:
        return self._snapshot.traced

    def cost(self, level: Level) -> float:
        """Nominal cost of one call at ``level``."""
        if level not in self._costs:
            self._costs[level] = nominal_cost(self.model, level)
        return self._costs[level]

    def difference_cost(self, level: Level) -> float:
        return sum(map(self.cost, corners(level)))

    def keep(self, name: Hashable, build: Callable[[], Any]) -> Any:
        """``build()``, remembered for as long as the model is."""
        if name not in self._kept:
            self._kept[name] = build()
            if len(self._kept) > KERNELS_KEPT:
                self._kept.popitem(last=False)
        self._kept.move_to_end(name)
        return self._kept[name]

    def require_fn(self, method: str) -> None:
        if self.model.fn is None:
            raise ValueError(f"{method} follows one outcome over several levels, so it needs fn and not only coupled")

    def prepare(self, args: Args, level: Level | None = None) -> None:
        """Trace the model once, to learn the layout of its output."""
        if self._first is None and self.simulator is None:
            level = coarsest(self.model) if level is None else level
            jax.eval_shape(lambda o, a: self.values(self.draw(o, level), level, a), abstract_outcomes(1), args)

    def is_deterministic(self, args: Args, level: Level) -> bool:
        """Whether the output provably does not depend on the outcome."""
        if self.simulator is not None:
            return False
        unbatched = jax.vmap(self._function(level, coupled=self.model.fn is None), (0, None), out_axes=None)
        try:
            jax.eval_shape(lambda o, a: unbatched(self.draw(o, level), a), abstract_outcomes(1), args)
        except ValueError:
            return False
        return True

    def draw(self, outcomes: Outcomes, level: Level) -> Any:
        """The batch that the model takes at ``level``."""
        return self.on_device("draw", self._draw, outcomes, level)

    def _draw(self, outcomes: Outcomes, level: Level) -> Any:
        return self.from_keys(outcomes.keys(), inputs_at(self.model, level))

    def from_keys(self, keys: jax.Array, inputs: Any) -> Any:
        """A draw of the laws ``inputs`` for each key, or the keys themselves if there are none."""
        if inputs is None:
            return keys
        return jax.vmap(lambda key: laws.draw(inputs, key, nested=inputs_grow(self.model)))(keys)

    def on_device(
        self, name: Hashable, make: Callable[[Outcomes, Level], Any], outcomes: Outcomes, level: Level
    ) -> Any:
        """``make(outcomes, level)``, a batch or a pytree of batches. For a black box, compile it and fetch it."""
        if self.simulator is None:
            return make(outcomes, level)
        size, padded = outcomes.size, 64 if outcomes.size <= 64 else 4096
        compiled = self.keep(name, lambda: jax.jit(make, static_argnums=1))
        chunks = []
        for start in range(0, size, padded):
            high, low = (np.resize(word[start : start + padded], padded) for word in outcomes[1:])
            chunks.append(compiled(Outcomes(outcomes.seed, high, low), level))
        return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=_wide(parts[0].dtype))[:size], *chunks)

    def values(self, batch: Any, level: Level, args: Args) -> Array:
        """The output at one level. ``batch`` may have been drawn for a finer level."""
        batch = self._leading(batch, level)
        if self.simulator is not None:
            return self._flat(self.simulator.run(batch, level, args.trailing), level)
        if self.model.fn is None:
            return self._flat(self._apply(self._function(level, coupled=True), batch, args)[0], level)
        return self._flat(self._apply(self._function(level, coupled=False), batch, args), level)

    def corners(self, batch: Any, level: Level, args: Args) -> list[Array]:
        """The outputs at the ``model.corners`` of ``level``, which may be traced if ``traced_level``."""
        if isinstance(level, jax.Array):
            traced = self.keep("traced", lambda: jax.jit(self._call_coupled))
            outputs = self._apply(lambda x, a: traced(x, level, a), batch, args)
            return [self._flat(output, "1 and above") for output in outputs]
        levels = corners(level)
        if self.model.coupled is not None and self.model.ndim is None and level > 0:
            outputs = self._apply(self._function(level, coupled=True), batch, args)
            return [self._flat(output, at) for output, at in zip(outputs, levels, strict=True)]
        return [self.values(batch, at, args) for at in levels]

    @staticmethod
    def _apply(function: Callable[..., Any], batch: Any, args: Args) -> Any:
        return jax.vmap(function, (0, None), out_axes=-1)(batch, args)

    def _function(self, level: Level, *, coupled: bool) -> Callable[..., Any]:
        """The user's function at one level. Under ``jit``, so that it is traced once for all kernels."""
        call = self._call_coupled if coupled else self._call
        return self.keep(("function", level, coupled), lambda: jax.jit(lambda x, args: call(x, level, args)))

    def _call(self, x: Any, level: Level, args: Args) -> Any:
        return _invoke(self.model.fn, x, level, args)

    def _call_coupled(self, x: Any, level: Level, args: Args) -> Any:
        pair = _invoke(self.model.coupled, x, level, args)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"coupled must return the pair (fine, coarse), got {Layout.of(pair).describe()}")
        return tuple(pair)

    def _leading(self, batch: Any, level: Level) -> Any:
        if not inputs_grow(self.model):
            return batch
        at_level, structure = laws.flatten_laws(inputs_at(self.model, level))
        leaves = []
        for law, leaf in zip(at_level, structure.flatten_up_to(batch), strict=True):
            shape = laws.law_shape(law)
            if len(shape) != leaf.ndim - 1 or any(np.greater(shape, leaf.shape[1:])):
                raise ValueError(f"inputs must not shrink: level {level} has {shape}, a finer one {leaf.shape[1:]}")
            leaves.append(leaf[(slice(None), *map(slice, shape))])
        return structure.unflatten(leaves)

    def _flat(self, outputs: Any, level: Level) -> Array:
        layout = Layout.of(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), outputs))
        first_level, first = self._first = self._first or (level, layout)
        if not first.matches(layout):
            raise ValueError(
                f"the output must have the same shape at every level, but level {first_level} gives "
                f"{first.describe()} and level {level} gives {layout.describe()}; interpolate onto a common grid"
            )
        return layout.ravel(outputs, np if self.simulator else jnp)

    def _is_current(self, model: Model) -> bool:
        return not Snapshot(_functions(model)).changes(self._snapshot, self._volatile)

    def _settle(self) -> None:
        """What a model changes while it runs, such as a counter of calls, is its own business."""
        now = Snapshot(_functions(self.model))
        self._volatile |= now.changes(self._snapshot, self._volatile)
        self._snapshot = now


_bound: collections.OrderedDict[Hashable, Evaluator] = collections.OrderedDict()


@contextlib.contextmanager
def bind(model: Model, args: Args) -> Iterator[Evaluator]:
    """The evaluator of ``model`` for the length of one call, with the kernels of earlier calls if they still hold."""
    functions = (model.fn, model.coupled, model.inputs if inputs_grow(model) else None)
    fixed = model.inputs is not None and not inputs_grow(model)
    name = (
        *map(identity, functions),
        laws.flatten_laws(model.inputs)[1] if fixed else None,
        (model.ndim, model.traced_level, args.signature, jnp.result_type(float)),
    )
    evaluator = _bound.pop(name, None)
    if evaluator is None or not evaluator._is_current(model):
        evaluator = Evaluator(model, args)
    evaluator.model, evaluator._costs = model, {}
    try:
        yield evaluator
    finally:
        if not evaluator.closes_over_tracer:
            evaluator._settle()
            _bound[name] = evaluator
            if len(_bound) > MODELS_KEPT:
                _bound.popitem(last=False)


def abstract_outcomes(lanes: int) -> Outcomes:
    word = functools.partial(jax.ShapeDtypeStruct, dtype=np.uint32)
    return Outcomes((word(()), word(())), word((lanes,)), word((lanes,)))


def _functions(model: Model) -> tuple[Any, ...]:
    """All that the compiled code depends on. The package's own laws count by their values."""
    inputs = model.inputs
    if inputs is not None and not inputs_grow(model):
        own = (laws.Normal, laws.LogNormal, laws.Uniform)
        inputs = [(type(law), vars(law)) if type(law) in own else law for law in laws.flatten_laws(inputs)[0]]
    methods = [(getattr(f, "__func__", f), getattr(f, "__self__", None)) for f in (model.fn, model.coupled)]
    return (*methods, inputs)


def _wide(dtype: np.dtype) -> np.dtype:
    return np.dtype(float) if dtype.kind == "f" else dtype


def _invoke(function: Any, x: Any, level: Level, args: Args) -> Any:
    try:
        return function(x, level, *args.trailing)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note("The model must be traceable by JAX. Wrap a NumPy simulator with ml.blackbox.")
        raise
    except TypeError as error:
        if "positional argument" in str(error):
            given = "key or inputs, level, args" if args.trailing else "key or inputs, level"
            error.add_note(f"The model was called with ({given}): args is passed only when it is not None.")
        raise
