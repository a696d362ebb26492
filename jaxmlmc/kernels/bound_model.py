"""A model with its ``args``, for the length of one call. Each level that is used is traced afresh."""

import contextlib
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxmlmc import inputs as laws
from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, Function, Level, PyTree
from jaxmlmc.errors import SampleError
from jaxmlmc.kernels import plain_path, sample_footprint, tf32
from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.kernels.fresh_tracing import Tracing
from jaxmlmc.kernels.hidden_nans import compares_nan
from jaxmlmc.kernels.jaxpr_parsing import read
from jaxmlmc.kernels.program_families import Families, Family
from jaxmlmc.kernels.sample_footprint import Footprint
from jaxmlmc.kernels.simulator_outputs import OutputReader
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.kernels.user_args import Arguments
from jaxmlmc.model import Model, coarsest, corners, inputs_at, inputs_grow, is_measured, nominal_cost
from jaxmlmc.runtime import without_mesh

Role = Literal["single", "pair", "inputs"]
"""What a program gives: the output at a level, ``coupled``'s fine and coarse outputs, or the model's inputs."""


class Call(NamedTuple):
    """One call of a model's function at one level."""

    model: "BoundModel"
    level: Level
    role: Role

    def outputs(self, leaves: list[Array]) -> list[Array]:
        """The flat outputs, from the leaves that the call gives: one, a pair, or two antithetic pairs."""
        each = len(self.model.layout.shapes)
        return [self.model.layout.ravel(leaves[at : at + each]) for at in range(0, len(leaves), each)]


class BoundModel:
    """Gives the programs of a model's levels. With ``derivatives``, they can be differentiated."""

    def __init__(self, model: Model, args: Arguments, *, derivatives: bool = False) -> None:
        self.model, self.args, self.families = model, args, Families(derivatives=derivatives)
        self.simulator = model.fn if isinstance(model.fn, Simulator) else None
        self._derivatives, self._tracing = derivatives, Tracing()
        self._any_level = not derivatives and model._shares_kernel(args.value)
        self._first: tuple[Level, Layout] | None = None
        self._programs: dict[tuple[Level, Role, bool], Program] = {}
        self._at_known_level: dict[tuple[Level, Role, bool], Program] = {}
        self._standards: dict[Level, laws.Standards] = {}
        self._costs: dict[Level, float] = {}
        self._told = set[tuple[Level, Role, str]]()
        self.readings = OutputReader()
        self.call_seconds: dict[tuple[int, ...], float] = {}
        """The time of a black box's quickest call at each level. The run's state shares it, and saves it."""
        self.pair_in_law: Function | None = None
        """Takes the place of a builder's ``coupled`` where the statistic needs the laws of both halves."""
        self.first_call: tuple[Level, PyTree, PyTree] | None = None
        """Of a black box: the level, and the inputs and the output of one sample."""

    @property
    def layout(self) -> Layout:
        """The layout of one output. Known once a level has been traced, or for a black box after its first call."""
        assert self._first is not None
        return self._first[1]

    @property
    def has_layout(self) -> bool:
        return self._first is not None

    @property
    def measured(self) -> bool:
        return is_measured(self.model)

    def cost(self, level: Level) -> float:
        """Nominal cost of one call at ``level``."""
        if level not in self._costs:
            self._costs[level] = nominal_cost(self.model, level)
        return self._costs[level]

    def require_fn(self, method: str) -> None:
        if self.model.fn is None:
            raise ValueError(f"{method} follows one outcome over several levels, so it needs fn and not only coupled")

    def single(self, level: Level) -> Call:
        return Call(self, level, "single")

    def standards(self, level: Level) -> laws.Standards:
        """What the inputs are made from."""
        grow = inputs_grow(self.model)
        if (level := level if grow else None) not in self._standards:
            self._standards[level] = laws.Standards.of(inputs_at(self.model, level), grow)
        return self._standards[level]

    @property
    def draws_for_itself(self) -> bool:
        """Whether its programs take a key where the points are random. Otherwise one kernel draws for all levels."""
        return self.model.inputs is None or inputs_grow(self.model) or self.simulator is not None

    def prepare(self, level: Level | None = None, *, random: bool = True) -> None:
        """Trace one level, to learn the layout of the output."""
        if self.simulator is None:
            self.program(self.single(coarsest(self.model) if level is None else level), random)

    def allows_tf32(self) -> bool:
        """In any level that has been traced."""
        return any(tf32.is_allowed(program.body) for program in self._programs.values())

    def is_deterministic(self, level: Level) -> bool:
        """Whether the output provably does not depend on the outcome."""
        return self.simulator is None and not any(
            sample_footprint.measure(self.program(self.single(level), True).body).random
        )

    def has_any_level(self, call: Call) -> bool:
        """Whether its level is an operand."""
        return self._any_level and call.role == "pair" and self.model._shares_level(call.level)

    def is_shared(self, call: Call) -> bool:
        """Whether a level that has run took a kernel of other levels, as the next one then will."""
        traced = (program for (level, role, _), program in self._programs.items() if (level, role) == call[1:])
        return self.has_any_level(call) or any(map(self.families.is_shared, traced))

    def footprint(self, call: Call, random: bool) -> Footprint:
        """Where the program does not show how long it runs, the stated cost does."""
        found = sample_footprint.measure(self.program(call, random).body)
        if found.is_certain:
            return found
        relative = self.cost(call.level) / self.cost(coarsest(self.model))
        if self.has_any_level(call):
            return found._replace(operations=found.operations * relative / sample_footprint.UNKNOWN_TRIPS)
        return found._replace(operations=max(found.operations, sample_footprint.PER_UNIT_OF_COST * relative))

    def program(self, call: Call, random: bool) -> Program:
        """A function of one sample: of its key, or of its standard numbers. For a black box it gives the inputs."""
        _, level, role = call
        role = "inputs" if self.simulator is not None else role
        level = coarsest(self.model) if role == "inputs" and not inputs_grow(self.model) else level
        if (name := (level, role, random and self.draws_for_itself)) not in self._programs:
            if self.has_any_level(call):
                if (general := (None, *name[1:])) not in self._programs:
                    self._programs[general] = self._trace(*general)
                self._programs[name] = self._programs[general].with_first(np.int32(level))
            else:
                self._programs[name] = self._trace(*name)
            self.families.add(self._programs[name])
        return self._programs[name]

    def at_known_level(self, call: Call, random: bool) -> Program:
        """:meth:`program`, with loops of known length even if the model can take its level as an operand."""
        if not self.has_any_level(call):
            return self.program(call, random)
        if (name := (call.level, call.role, random and self.draws_for_itself)) not in self._at_known_level:
            self._at_known_level[name] = self._trace(*name)
        return self._at_known_level[name]

    def uncompiled(self, call: Call, random: bool) -> Callable[[list[Array]], list[Array]]:
        """Return what :meth:`program` is the trace of: a function from one sample's inputs to its output's leaves."""
        function = self._function(call.level, call.role, random and self.draws_for_itself)
        operands = self.args.on_device()
        return lambda sample: jax.tree.leaves(function(sample, operands))

    def tell(self, call: Call, family: Family) -> None:
        """Log which path a level takes and why, unless that has been said."""
        if (name := (call.level, call.role, family.why)) not in self._told:
            self._told.add(name)
            path = (
                "the plain path" if family.form.is_plain else "a shared kernel" if family.size > 1 else "its own kernel"
            )
            plain_path.log.info("level %s takes %s: %s", call.level, path, family.why)

    def check(self, layout: Layout, level: Level) -> None:
        first_level, first = self._first = self._first or (level, layout)
        if not first.matches(layout):
            raise ValueError(
                f"the output must have the same shape at every level, but level {first_level} gives "
                f"{first.describe()} and level {level} gives {layout.describe()}; interpolate onto a common grid"
            )

    def _function(
        self, level: Level | None, role: Role, from_key: bool
    ) -> Callable[[list[Array], list[Array]], PyTree]:
        """Return a function of a sample and the arrays of ``args``. If ``level`` is ``None``, it comes before those."""
        model = self.model

        def function(sample: list[Array], operands: list[Array]) -> PyTree:
            at = operands[0] if level is None else level
            args = self.args.with_arrays(operands[level is None :])
            x = sample[0]
            if model.inputs is not None:
                transformed = laws.transformed if self.simulator is None else laws.encoded
                x = transformed(inputs_at(model, level), self.standards(level).draw(x) if from_key else sample)
            if role == "inputs":
                return x
            if role == "single" and model.fn is not None:
                return (_invoke(model.fn, x, at, args),)
            if role == "pair" and self.pair_in_law is not None:
                return _invoke(self.pair_in_law, x, at, args)
            return _pair(_invoke(model.coupled, x, at, args))[: 1 + (role == "pair")]

        return function

    def _trace(self, level: Level | None, role: Role, from_key: bool) -> Program:
        """Return the program of :meth:`_function`, once it has passed the checks that need no sample."""
        function, own = self._function(level, role, from_key), [np.int32(1)] * (level is None)
        given = own + self.args.operands
        floats = jax.dtypes.canonicalize_dtype(float)
        sample = [key_type()] if from_key else [jax.ShapeDtypeStruct(s, floats) for s in self.standards(level).shapes]
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in own] + self.args.types
        with contextlib.nullcontext() if self._derivatives else without_mesh():
            traced, outputs = self._tracing.trace(function, sample, types)
        if role != "inputs":
            for output, at in zip(outputs, ["1 and above"] * 2 if level is None else corners(level), strict=False):
                self.check(Layout.of(output), at)
        program = read(traced, self._tracing.snapshot, given, derivatives=self._derivatives)
        if program.is_traced and not self._derivatives:
            raise under_transformation()
        arguments = sorted(program.body.arguments)[len(own) :]
        self.args.require_unwrapped(variable in program.body.used for variable in arguments)
        if compares_nan(program.body, program.numbers):
            cause = self.args.not_finite() or "a constant in it is NaN"
            error = SampleError(f"the model compares a value that is NaN in every sample, since {cause}")
            error.level = level
            raise error
        return program


@functools.cache
def key_type() -> jax.ShapeDtypeStruct:
    words = jax.ShapeDtypeStruct((2,), np.uint32)
    key = jax.eval_shape(lambda w: jax.random.wrap_key_data(w, impl="threefry2x32"), words)
    return jax.ShapeDtypeStruct((), key.dtype)


def under_transformation() -> TypeError:
    return TypeError(
        "an adaptive estimator chooses its sample counts from the data, so it cannot run under jit, vmap or grad. "
        "Run mlmc, mc, mlqmc or mimc once outside, then use ml.estimate(model, key, result.plan, args), which is a "
        "pure JAX function. The other methods have no plan: for their derivatives, give them ml.grad(model)."
    )


def _pair(outputs: PyTree) -> tuple[PyTree, ...]:
    if not isinstance(outputs, tuple | list) or len(outputs) != 2:
        raise TypeError(f"coupled must return the pair (fine, coarse), got {Layout.of(outputs).describe()}")
    return tuple(outputs)


def _invoke(function: Function | None, x: PyTree, level: Level, args: Arguments) -> PyTree:
    assert function is not None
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
