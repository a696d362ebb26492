"""A model with its ``args``, for the length of one call of an estimator. Each level that is used is traced afresh."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc import inputs as laws
from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, Function, Level, PyTree
from jaxmlmc.errors import SampleError
from jaxmlmc.kernels import jaxpr_parsing, sample_footprint, shared_draws, tf32
from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.kernels.fresh_tracing import Tracing
from jaxmlmc.kernels.hidden_nans import compares_nan
from jaxmlmc.kernels.kernel_log import LogOnce
from jaxmlmc.kernels.likelihood_outputs import Likelihood, layout_of_quantity
from jaxmlmc.kernels.model_calls import Role, call_coupled, call_model, describe
from jaxmlmc.kernels.program_families import Families
from jaxmlmc.kernels.sample_footprint import Footprint
from jaxmlmc.kernels.told_columns import QUANTITY_AND_LOG_LIKELIHOOD, Pair
from jaxmlmc.kernels.traced_program import Program, int32
from jaxmlmc.kernels.user_args import Arguments
from jaxmlmc.model import Model, coarsest, corners, inputs_at, inputs_grow, is_measured, nominal_cost
from jaxmlmc.runtime import without_mesh


class Call(NamedTuple):
    """One call of a model's function at one level."""

    model: "BoundModel"
    level: Level
    role: Role

    def outputs(self, leaves: Sequence[Array]) -> list[Array]:
        """Return the flattened outputs, from the leaves of all of them: one output, a pair, or two antithetic pairs.

        Each leaf has the samples along its last axis, and each output has the shape ``(components, samples)``.
        """
        layout = self.model.whole_layout
        count = len(layout.shapes)
        outputs = [layout.ravel(leaves[start : start + count]) for start in range(0, len(leaves), count)]
        likelihood = self.model.likelihood
        return outputs if likelihood is None else [likelihood.read(output, self.level) for output in outputs]


class _ProgramName(NamedTuple):
    """What tells the programs of one model apart.

    Attributes:
        level: ``None`` for a program that takes its level as an operand.
        takes_key: Whether its input is a sample's key, and not the sample's standard numbers.
    """

    level: Level | None
    role: Role
    takes_key: bool


class BoundModel:
    """Gives the programs of a model's levels. With ``derivatives``, they can be differentiated.

    A method that takes ``random`` needs to know whether the points are random, and not quasi-random.

    Attributes:
        families: The programs so far, grouped by the kernel template that they share.
        simulator: The model's function if that is a black box, and otherwise ``None``.
        given_model: The model as the user gave it, which a record describes. ``model`` may have its laws in
            another form.
        number: Its position among the models of its run.
        call_seconds: The time of a black box's quickest call at each level. The run's state shares it, and saves it.
        likelihood: How to read the log-likelihood that ends each output, if a posterior is wanted.
        pair_in_law: Takes the place of a builder's ``coupled`` where the statistic needs the laws of both halves.
        needed_pair: The pair that columns which were told must make, if the method needs one.
        needs_number: Whether a single column that was told must be a bare number, to match another model.
    """

    def __init__(self, model: Model, args: Arguments, *, derivatives: bool = False, number: int = 0) -> None:
        self.model = model
        self.given_model = model
        self.number = number
        self.args = args
        self.families = Families(derivatives=derivatives)
        self.simulator = model.fn if isinstance(model.fn, Simulator) else None
        self.call_seconds: dict[tuple[int, ...], float] = {}
        self.likelihood: Likelihood | None = None
        self.pair_in_law: Function | None = None
        self.needed_pair: Pair | None = None
        self.needs_number = False
        self.log_once = LogOnce()
        self._derivatives = derivatives
        self._tracing = Tracing()
        self._level_may_be_operand = not derivatives and model._shares_kernel(args.value)
        self._layout: Layout | None = None
        self._level_of_layout: Level | str | None = None
        self._programs: dict[_ProgramName, Program] = {}
        self._programs_at_known_level: dict[_ProgramName, Program] = {}
        self._standards: dict[Level | None, laws.Standards] = {}
        self._costs: dict[Level, float] = {}

    @functools.cached_property
    def layout(self) -> Layout:
        """The layout of what statistics are taken of: the whole output, or all but its log-likelihood."""
        return self.whole_layout if self.likelihood is None else layout_of_quantity(self.whole_layout)

    @property
    def whole_layout(self) -> Layout:
        """The layout of one output. It is known once a level has been traced, or a black box has been called."""
        assert self._layout is not None
        return self._layout

    @property
    def has_layout(self) -> bool:
        """Whether :attr:`layout` is known yet."""
        return self._layout is not None

    @property
    def measured(self) -> bool:
        """Whether the model's cost is measured in seconds, and not stated."""
        return is_measured(self.model)

    @property
    def rounds_are_dear(self) -> bool:
        """Whether each round ends in a wait: for the user to tell the outputs, or for an executor's last worker."""
        return self.simulator is not None and self.simulator.takes_whole_rounds

    @property
    def draws_for_itself(self) -> bool:
        """Whether its programs take a key where the points are random. Otherwise one kernel draws for all levels."""
        return self.model.inputs is None or inputs_grow(self.model) or self.simulator is not None

    def cost(self, level: Level) -> float:
        """Return the nominal cost of one call at ``level``."""
        if level not in self._costs:
            self._costs[level] = nominal_cost(self.model, level)
        return self._costs[level]

    def expect_likelihood(self, likelihood: Likelihood) -> None:
        """Take each output as the pair ``(quantity, log_likelihood)``. Call it before the layout is asked for."""
        self.likelihood = likelihood
        self.needed_pair = QUANTITY_AND_LOG_LIKELIHOOD

    def require_fn(self, method: str) -> None:
        """Raise if the model has only ``coupled``. The message names ``method`` as what needs ``fn``."""
        if self.model.fn is None:
            raise ValueError(f"{method} follows one outcome over several levels, so it needs fn and not only coupled")

    def single(self, level: Level) -> Call:
        """Return the call that gives the output at ``level`` alone."""
        return Call(self, level, "single")

    def standards(self, level: Level) -> laws.Standards:
        """Return the description of the standard numbers that the inputs at ``level`` are made from."""
        grow = inputs_grow(self.model)
        name = level if grow else None
        if name not in self._standards:
            self._standards[name] = laws.Standards.of(inputs_at(self.model, level), grow)
        return self._standards[name]

    def prepare(self, level: Level | None = None, *, random: bool = True) -> None:
        """Trace one level, by default the coarsest, to learn the layout of the output."""
        if self.simulator is None:
            self.program(self.single(coarsest(self.model) if level is None else level), random)

    def allows_tf32(self) -> bool:
        """Return whether any level traced so far has a matrix product that an accelerator may round to TF32."""
        return any(tf32.is_allowed(program.body) for program in self._programs.values())

    def is_deterministic(self, level: Level) -> bool:
        """Return whether the output at ``level`` provably does not depend on the outcome."""
        if self.simulator is not None:
            return False
        program = self.program(self.single(level), True)
        return not any(sample_footprint.measure(program.body).random)

    def level_is_operand(self, call: Call) -> bool:
        """Return whether the call's program takes its level as an operand, so that one trace serves all levels."""
        return self._level_may_be_operand and call.role == "pair" and self.model._shares_level(call.level)

    def is_shared(self, call: Call) -> bool:
        """Return whether a call that has run shared its kernel with other levels, as the next level then will."""
        if self.level_is_operand(call):
            return True
        return any(
            self.families.is_shared(program)
            for name, program in self._programs.items()
            if name.level == call.level and name.role == call.role
        )

    def footprint(self, call: Call, random: bool) -> Footprint:
        """Return the work and memory of one sample. The stated cost stands in for work that the program hides."""
        found = sample_footprint.measure(self.program(call, random).body)
        if found.is_certain:
            return found
        relative_cost = self.cost(call.level) / self.cost(coarsest(self.model))
        if self.level_is_operand(call):
            operations = found.operations * relative_cost / sample_footprint.ASSUMED_WHILE_STEPS
        else:
            operations = max(found.operations, sample_footprint.OPERATIONS_OF_COARSEST_LEVEL * relative_cost)
        return found._replace(operations=operations)

    def program(self, call: Call, random: bool) -> Program:
        """Return the program of a call, which is a function of one sample's key or of its standard numbers.

        For a black box, the program gives the inputs.
        """
        role: Role = call.role if self.simulator is None else "inputs"
        is_same_at_all_levels = role == "inputs" and not inputs_grow(self.model)
        level = coarsest(self.model) if is_same_at_all_levels else call.level
        name = _ProgramName(level, role, random and self.draws_for_itself)
        if name not in self._programs:
            program = self._with_level_as_operand(name) if self.level_is_operand(call) else self._trace(name)
            self._programs[name] = program
            self.families.add(program, describe(level, role))
        return self._programs[name]

    def at_known_level(self, call: Call, random: bool) -> Program:
        """Return :meth:`program`, with loops of known length even if the model can take its level as an operand."""
        if not self.level_is_operand(call):
            return self.program(call, random)
        name = _ProgramName(call.level, call.role, random and self.draws_for_itself)
        if name not in self._programs_at_known_level:
            self._programs_at_known_level[name] = self._trace(name)
        return self._programs_at_known_level[name]

    def uncompiled(self, call: Call, random: bool) -> Callable[[list[Array]], list[Array]]:
        """Return what :meth:`program` is the trace of: a function from one sample's inputs to its output's leaves."""
        function = self._function(_ProgramName(call.level, call.role, random and self.draws_for_itself))
        operands = self.args.on_device()
        return lambda sample: jax.tree.leaves(function(sample, operands))

    def require_layout(self, layout: Layout, level: Level | str) -> None:
        """Note the layout of the first output, and raise if a later one differs. ``level`` is for the message."""
        if self._layout is None:
            if self.likelihood is not None:
                layout_of_quantity(layout)  # This raises if the output has no log-likelihood.
            self._layout = layout
            self._level_of_layout = level
        if not self._layout.matches(layout):
            raise ValueError(
                f"the output must have the same shape at every level, but level {self._level_of_layout} gives "
                f"{self._layout.describe()} and level {level} gives {layout.describe()}; interpolate onto a common grid"
            )

    def _with_level_as_operand(self, name: _ProgramName) -> Program:
        """Return the program that all levels share, with this level as the value of its first argument."""
        assert name.level is not None and not isinstance(name.level, tuple)
        general = name._replace(level=None)
        if general not in self._programs:
            self._programs[general] = self._trace(general)
        return self._programs[general].with_first_argument(int32(name.level))

    def _level_of_inputs(self, name: _ProgramName) -> Level:
        """Return the level whose inputs a program takes. If its level is an operand, all levels have the same."""
        return coarsest(self.model) if name.level is None else name.level

    def _function(self, name: _ProgramName) -> Callable[[Sequence[PyTree], Sequence[Array]], PyTree]:
        """Return ``function(sample, operands)``, which gives a tuple of outputs, or the inputs for that role.

        ``sample`` holds a key or standard numbers. ``operands`` holds the arrays of ``args``, after the level if that
        is an operand.
        """
        model = self.model
        if name.role == "both":
            assert name.level is not None
            singles = [self._function(name._replace(level=level, role="single")) for level in corners(name.level)]
            return lambda sample, operands: tuple(single(sample, operands)[0] for single in singles)

        def inputs_of(sample: Sequence[PyTree]) -> PyTree:
            if model.inputs is None:
                return sample[0]
            level = self._level_of_inputs(name)
            input_laws = inputs_at(model, level)
            standard_numbers = self.standards(level).draw(sample[0]) if name.takes_key else sample
            transform = laws.transformed if self.simulator is None else laws.encoded
            return transform(input_laws, standard_numbers)

        def function(sample: Sequence[PyTree], operands: Sequence[Array]) -> PyTree:
            level = operands[0] if name.level is None else name.level
            args = self.args.with_arrays(operands[1:] if name.level is None else operands)
            x = inputs_of(sample)
            if name.role == "inputs":
                return x
            if name.role == "single" and model.fn is not None:
                return (call_model(model.fn, x, level, args),)
            if name.role == "pair" and self.pair_in_law is not None:
                return call_model(self.pair_in_law, x, level, args)
            assert model.coupled is not None
            fine, coarse = call_coupled(model.coupled, x, level, args)
            return (fine, coarse) if name.role == "pair" else (fine,)

        return function

    def _sample_types(self, name: _ProgramName) -> list[jax.ShapeDtypeStruct]:
        """Return the type of one sample's key, or the types of its standard numbers."""
        if name.takes_key:
            return [key_type()]
        dtype = jax.dtypes.canonicalize_dtype(float)
        return [jax.ShapeDtypeStruct(shape, dtype) for shape in self.standards(self._level_of_inputs(name)).shapes]

    def _trace(self, name: _ProgramName) -> Program:
        """Return the program of :meth:`_function`, once it has passed the checks that need no sample."""
        level_operands = [int32(1)] if name.level is None else []
        operands = level_operands + self.args.operands
        operand_types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in level_operands] + self.args.types
        sample_types = self._sample_types(name)
        with contextlib.nullcontext() if self._derivatives else without_mesh():
            traced = self._tracing.trace(self._function(name), sample_types, operand_types)
        if name.role != "inputs":
            levels: Sequence[Level | str] = ["1 and above"] * 2 if name.level is None else corners(name.level)
            for output, level in zip(traced.outputs, levels, strict=False):
                self.require_layout(Layout.of(output), level)
        jaxpr = shared_draws.share(traced.jaxpr) if name.role == "both" else traced.jaxpr
        program = jaxpr_parsing.read(jaxpr, self._tracing.snapshot, operands, derivatives=self._derivatives)
        if program.is_traced and not self._derivatives:
            raise under_transformation()
        args_variables = sorted(program.body.arguments)[len(level_operands) :]
        self.args.require_integers_fit(variable in program.body.used for variable in args_variables)
        self._require_no_hidden_nan(program, name.level)
        return program

    def _require_no_hidden_nan(self, program: Program, level: Level | None) -> None:
        """Raise if the program compares a value that is NaN in every sample, which no output would show."""
        if compares_nan(program.body, program.numbers):
            cause = self.args.not_finite() or "a constant in it is NaN"
            error = SampleError(f"the model compares a value that is NaN in every sample, since {cause}")
            if level is not None:
                error.level = level
            raise error


@functools.cache
def key_type() -> jax.ShapeDtypeStruct:
    """Return the type of the key that a model is given."""
    words = jax.ShapeDtypeStruct((2,), np.uint32)
    key = jax.eval_shape(lambda data: jax.random.wrap_key_data(data, impl="threefry2x32"), words)
    return jax.ShapeDtypeStruct((), key.dtype)


def under_transformation() -> TypeError:
    """Return the error for an adaptive estimator that is called under ``jit``, ``vmap`` or ``grad``."""
    return TypeError(
        "an adaptive estimator chooses its sample counts from the data, so it cannot run under jit, vmap or grad. "
        "Run mlmc, mc, mlqmc or mimc once outside, then use ml.estimate(model, key, result.plan, args), which is a "
        "pure JAX function. The other methods have no plan: for their derivatives, give them ml.grad(model)."
    )
