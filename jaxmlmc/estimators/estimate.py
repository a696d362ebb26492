"""A fixed plan as a pure JAX function."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import Args, Array, Key, Samples
from jaxmlmc.control.result_builder import build_result
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.target import Target
from jaxmlmc.designs.custom_statistic import user_code_fingerprint
from jaxmlmc.designs.statistic_choice import resolve
from jaxmlmc.designs.telescope.level_chain import Chain, OneLevel
from jaxmlmc.designs.telescope.multi_indices import MultiIndices
from jaxmlmc.designs.telescope.point_sets import point_set
from jaxmlmc.designs.telescope.sample_reuse import SampleReuse
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.kernels import kernel_cache, plain_path
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.user_args import Arguments
from jaxmlmc.model import (
    Model,
    ModelLike,
    as_index,
    as_level,
    as_model,
    checked_level,
    in_each_direction,
    is_measured,
    on_inputs,
    single_index,
)
from jaxmlmc.plan import Plan
from jaxmlmc.random.sample_keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime, as_runtime, jit_is_disabled, own_transfers
from jaxmlmc.sampling import pure_sampler
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.estimand import moved_placement
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.knots import Knots
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import StreamName

PLACEMENT_PILOT = 256
"""The outputs that place the knots of a statistic that asks for no more. They are enough for a width."""
LEAST_PLACEMENT_PILOT = 16
"""The fewest outputs that place the knots, however small the plan. They are enough for the smallest batches."""


def estimate(model: ModelLike, key: Key, plan: Plan, args: Args = None, *, runtime: Runtime | None = None) -> Result:
    """Run a fixed plan. This is a pure function: use it under ``jit``, ``vmap``, ``grad`` and ``lax.scan``.

    With the key and ``plan`` of an adaptive run it gives that run's value. The same key draws the same samples for
    any ``args``, so the value is as smooth in them as the model is, and its gradient is the pathwise estimator.
    Memory does not grow with the sample counts, in reverse mode either. Nothing is checked on the way: a NaN in a
    sample gives a NaN in the result.

    Args:
        model: A :class:`Model`, or a function ``fn(key, level)``.
        key: A JAX key.
        plan: ``result.plan`` of an earlier run, or a :class:`Plan` built by hand.
        args: Any pytree, passed to the model as its last argument.
        runtime: Its ``batch_size``, ``memory``, ``rewrite`` and ``on_nonfinite="drop"`` apply. If it names
            ``devices``, each batch is sharded over them.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> model, plan = ml.models.european_call(), ml.Plan(samples=(100_000, 2_000))
        >>> price = lambda spot: ml.estimate(model, jax.random.key(0), plan, {"spot": spot}).value
        >>> bool(0.6 < jax.jit(jax.grad(price))(100.0) < 0.7)
        True
    """
    model = as_model(model)
    root = key_data(key)
    runtime = as_runtime(runtime)
    arguments = Arguments.of(args)
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a Plan, such as result.plan or ml.Plan(samples=(1000, 100)); got {plan!r}")
    bound = BoundModel(_model_for_plan(model, plan), arguments, derivatives=True)
    if bound.simulator is not None:
        raise TypeError("estimate needs a model that JAX can trace; for a black box, use mlmc with samples=")
    design = _design(bound, plan)
    counts = design.family.given(_whole_samples(plan), 1)
    for request in design.plans.requests(counts):  # Trace the model now, under the user's own settings of JAX.
        request.stream.programs()

    run = functools.partial(_place_and_run, design, plan, counts, root)
    on_plain_path = functools.partial(run, dataclasses.replace(runtime, rewrite=False))
    may_rewrite = runtime.rewrite and not jit_is_disabled()
    # The loops around the model are written to be traced, and may take millions of steps.
    with own_transfers(), jax.disable_jit(False):
        if may_rewrite:
            return plain_path.as_fallback(lambda: run(runtime), on_plain_path)
        return on_plain_path()


def _model_for_plan(model: Model, plan: Plan) -> Model:
    """Return the model with the ``min_level`` of the plan, or raise if the plan does not suit it."""
    if plan.replicates is not None:
        model = on_inputs(model, "a quasi-Monte Carlo plan")
    if plan.level is not None:
        return model
    start = in_each_direction(model, plan.min_level, "min_level")
    if start == model.min_level:
        return model
    if np.less(start, model.min_level).any():
        raise ValueError(f"the plan starts at level {start}, below the model's min_level, {model.min_level}")
    return dataclasses.replace(model, min_level=start)


def _design(bound: BoundModel, plan: Plan) -> TelescopingSum:
    """Return the design of the method that the plan is for."""
    model = bound.model
    statistic = resolve(plan.statistic, bound, has_pairs=plan.level is None)
    if plan.level is not None:
        return TelescopingSum("mc", OneLevel(bound, checked_level(model, as_level(model, plan.level))), statistic)
    if plan.indices is not None:
        return TelescopingSum("mimc", MultiIndices(bound), statistic, point_set(plan.replicates))
    single_index(model, "a plan without indices")
    (first_level,) = as_index(model.min_level)
    checked_level(model, first_level + len(plan.samples) - 1)
    if plan.reuse_from is not None or plan.extrapolate:
        return SampleReuse(bound, plan.reuse_from, plan.rate, memory=0)
    return TelescopingSum("mlqmc" if plan.replicates else "mlmc", Chain(bound), statistic, point_set(plan.replicates))


def _whole_samples(plan: Plan) -> Samples:
    """Return the plan's counts, rounded up, in the form in which the plan's own method takes ``samples``."""
    counts = tuple(map(math.ceil, plan.samples))
    if plan.indices is None:
        return counts
    start = tuple(np.broadcast_to(plan.min_level, len(plan.indices[0])).tolist())
    if len(set(plan.indices)) < len(plan.indices) or plan.indices[0] != start:
        raise ValueError(f"the indices must start at min_level, {start}, and not repeat; got {plan.indices}")
    return dict(zip(plan.indices, counts, strict=True))


def _runs_every_level(plan: Plan) -> bool:
    """Return whether no count is below 1, which would be the probability that its level runs."""
    return min(plan.samples) >= 1


class _PlanOutcome(NamedTuple):
    """The result of a plan, and the placement of the knots, which has been moved where it was not good enough."""

    result: Result
    placement: Array | None


def _place_and_run(
    design: TelescopingSum, plan: Plan, counts: dict[Index, int], root: Array, runtime: Runtime
) -> Result:
    """Run the plan. A pilot first places any knots, and a trial run moves those that the value depends on."""
    knots = design.statistic.knots
    # The model has been traced under the user's own rules. A rate that the levels do not tell is NaN, and no fault.
    with jax.debug_nans(False), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        if knots is not None:
            knots.placement = _first_placement(design, knots, plan, root, runtime)
            if knots.pilot_size and _runs_every_level(plan):
                trial = _run_compiled(design, plan, counts, root, runtime)
                knots.placement = jax.lax.stop_gradient(trial.placement)
        return _run_compiled(design, plan, counts, root, runtime).result


def _first_placement(design: TelescopingSum, knots: Knots, plan: Plan, root: Array, runtime: Runtime) -> Array:
    """Return the placement from a pilot, which is no larger than the plan's first term unless that is very small."""
    level = design.typical_level(Target(samples=plan.samples if _runs_every_level(plan) else 1))
    wanted = max(knots.pilot_size, PLACEMENT_PILOT)
    affordable = max(math.ceil(plan.samples[0] * design.allocator.rules.points), LEAST_PLACEMENT_PILOT)
    stream = Stream.of_output(design.model, level, StreamName("anchor"))
    outputs = pure_sampler.outputs(stream, min(wanted, affordable), key_words(root), runtime)
    return knots.first_placement(outputs, design.model.layout)


def _run_compiled(
    design: TelescopingSum, plan: Plan, counts: dict[Index, int], root: Array, runtime: Runtime
) -> _PlanOutcome:
    """Sample and summarise in one compiled function, which is kept for later calls of the same plan and kernels."""
    knots = design.statistic.knots
    cost = np.array([design.costs.of_term(index) for index in counts])
    requests = design.plans.requests(counts)
    if not _runs_every_level(plan):
        requests = [request._replace(chance=min(n, 1)) for request, n in zip(requests, plan.samples, strict=True)]
    arrangement, operands = pure_sampler.arrange(requests, runtime)

    def run(root: jax.Array, operands: list[list[Array]], placement: Array | None) -> _PlanOutcome:
        moments = design.plans.moments(counts, arrangement.moments(operands, key_words(root)))
        if knots is not None:  # The compiled function must read its operand, and not the placement of its first call.
            knots.placement = placement
        return _summarise(design, plan, counts, moments, expected_cost=float(cost @ plan.samples))

    cache_key = (
        "estimate",
        plan,
        arrangement,
        design.model.layout,
        tuple(cost),
        _settings_outside_kernels(design.model.model),
        user_code_fingerprint(design.statistic),
    )
    placement = None if knots is None else knots.placement
    try:
        return kernel_cache.jitted(cache_key, run, root, operands, placement)
    finally:
        if knots is not None:
            knots.placement = placement


def _summarise(
    design: TelescopingSum, plan: Plan, counts: dict[Index, int], moments: list[Moments], expected_cost: float
) -> _PlanOutcome:
    """Turn the traced ``moments`` of each term into the result."""
    statistic = design.statistic
    index_set = design.family.smallest.on(counts, keep_order=True)
    count = np.array(list(counts.values()), float)
    moments, factor = design.tabulator.in_own_units(moments, has_ratios=plan.rate == "type2")
    combined = design.combine(index_set, moments, count, None, guarded=False)
    summary = design.summarise(combined, {}).scaled(factor)
    summary = dataclasses.replace(summary, details=summary.details | statistic.checks.description())
    if not _runs_every_level(plan):
        summary = dataclasses.replace(summary, samples=plan.samples, plan=plan, bias=summary.bias * np.nan)

    placement = None if statistic.knots is None else statistic.knots.placement
    if combined.levels.better_placement is not None:
        is_wrong = combined.stderr / 4 < combined.levels.interpolation_error
        placement = moved_placement(statistic, combined.levels, is_wrong, design.model.layout)
    stop = Stop(True, "ran the plan")
    complex_parts = statistic.traits.complex_parts
    result = build_result(design.method, design.layout, summary, stop, expected_cost, complex_parts=complex_parts)
    return _PlanOutcome(result, placement)


def _settings_outside_kernels(model: Model) -> Hashable:
    """Return the settings that change a result without changing the model's kernels."""
    return model.max_level, model.exact_top, model.refinement, is_measured(model), model.ndim, model.order
