"""A fixed plan as a pure JAX function."""

import dataclasses
import functools
import math

import jax
import numpy as np

from jaxmlmc.common.types import Args, Array, Key, Samples
from jaxmlmc.control.result_builder import build_result
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.target import Target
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
    as_level,
    as_model,
    in_each_direction,
    is_measured,
    on_inputs,
    single_index,
    within_top,
)
from jaxmlmc.plan import Plan
from jaxmlmc.random.sample_keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime, as_runtime, jit_is_disabled, own_transfers
from jaxmlmc.sampling import pure_sampler
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.stream_names import StreamName

_PILOT, _FEWEST = 256, 16  # outputs that place a statistic: enough for a width, and for the smallest batches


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
    data = key_data(key)
    runtime = as_runtime(runtime)
    given = Arguments.of(args)
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a Plan, such as result.plan or ml.Plan(samples=(1000, 100)); got {plan!r}")
    model = model if plan.replicates is None else on_inputs(model, "a quasi-Monte Carlo plan")
    if plan.level is None and (start := in_each_direction(model, plan.min_level, "min_level")) != model.min_level:
        if np.less(start, model.min_level).any():
            raise ValueError(f"the plan starts at level {start}, below the model's min_level, {model.min_level}")
        model = dataclasses.replace(model, min_level=start)
    bound = BoundModel(model, given, derivatives=True)
    if bound.simulator is not None:
        raise TypeError("estimate needs a model that JAX can trace; for a black box, use mlmc with samples=")
    design = _design(bound, plan)
    counts = design.index_set.given(_samples(plan), 1)
    for request in design.requests(counts):
        request.stream.programs()
    run = functools.partial(_place_and_run, design, plan, counts, data)
    on_plain_path = functools.partial(run, dataclasses.replace(runtime, rewrite=False))
    may_rewrite = runtime.rewrite and not jit_is_disabled()
    # The loops around the model are written to be traced, and may take millions of steps.
    with own_transfers(), jax.disable_jit(False):
        return plain_path.as_fallback(lambda: run(runtime), on_plain_path) if may_rewrite else on_plain_path()


def _place_and_run(
    design: TelescopingSum, plan: Plan, counts: dict[Index, int], data: Array, runtime: Runtime
) -> Result:
    """Run the plan, after a pilot for a statistic that must be placed."""
    bound, statistic, is_whole = design.model, design.statistic, min(plan.samples) >= 1
    # The model has been traced under the user's own rules. A rate that the levels do not tell is NaN, and no fault.
    with jax.debug_nans(False), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        if statistic.pilot or statistic.is_discontinuous:
            level = design.typical_level(Target(samples=plan.samples if is_whole else 1))
            size = min(max(statistic.pilot, _PILOT), max(math.ceil(plan.samples[0] * design.rules.points), _FEWEST))
            outputs = pure_sampler.outputs(
                Stream.of_output(bound, level, StreamName("anchor")), size, key_words(data), runtime
            )
            statistic.placement = statistic.first_placement(outputs, bound.layout)
            if is_whole and statistic.pilot:
                statistic.placement = jax.lax.stop_gradient(_run(design, plan, counts, data, runtime)[1])
        return _run(design, plan, counts, data, runtime)[0]


def _run(
    design: TelescopingSum, plan: Plan, counts: dict[Index, int], data: Array, runtime: Runtime
) -> tuple[Result, Array]:
    """With a better anchor for the statistic, where it has one that is not good enough."""
    index_set = design.index_set.on(counts, keep_order=True)
    statistic = design.statistic
    bound = design.model
    count = np.array(list(counts.values()), float)
    cost = np.array(list(map(design.cost, counts)))
    requests = design.requests(counts)
    if min(plan.samples) < 1:
        requests = [request._replace(chance=min(n, 1)) for request, n in zip(requests, plan.samples, strict=True)]
    arrangement, operands = pure_sampler.arrange(requests, runtime)

    def run(data: jax.Array, operands: list[list[Array]], placement: Array) -> tuple[Result, Array]:
        moments = design.fixed_moments(counts, arrangement.moments(operands, key_words(data)))
        statistic.placement = placement
        moments, factor = design.tabulator.in_own_units(moments, has_ratios=plan.rate == "type2")
        now = design.combine(index_set, moments, count, None, guarded=False)
        found = design.summarise(now, {}).scaled(factor)
        found = dataclasses.replace(found, details=found.details | statistic.description())
        if min(plan.samples) < 1:
            found = dataclasses.replace(found, samples=plan.samples, plan=plan, bias=found.bias * np.nan)
        if now.levels.better_placement is not None:
            placement = statistic.moved(now.levels, now.levels.interpolation_error > now.stderr / 4, bound.layout)
        stop, expected = Stop(True, "ran the plan"), float(cost @ plan.samples)
        return build_result(
            design.method, design.layout, found, stop, expected, complex_parts=statistic.complex_parts
        ), placement

    name = "estimate", plan, arrangement, bound.layout, tuple(cost), _traits(bound.model), statistic.identity()
    placement = statistic.placement
    try:
        return kernel_cache.jitted(name, run, data, operands, placement)
    finally:
        statistic.placement = placement


def _design(bound: BoundModel, plan: Plan) -> TelescopingSum:
    model, statistic = bound.model, resolve(plan.statistic, bound, has_pairs=plan.level is None)
    if plan.level is not None:
        return TelescopingSum("mc", OneLevel(bound, within_top(model, as_level(model, plan.level))), statistic)
    if plan.indices is not None:
        return TelescopingSum("mimc", MultiIndices(bound), statistic, point_set(plan.replicates))
    within_top(single_index(model, "a plan without indices"), model.min_level + len(plan.samples) - 1)
    if plan.reuse_from is not None or plan.extrapolate:
        return SampleReuse(bound, plan.reuse_from, plan.rate, memory=0)
    return TelescopingSum("mlqmc" if plan.replicates else "mlmc", Chain(bound), statistic, point_set(plan.replicates))


def _samples(plan: Plan) -> Samples:
    """As the plan's own method takes them."""
    counts = tuple(map(math.ceil, plan.samples))
    if plan.indices is None:
        return counts
    start = tuple(np.broadcast_to(plan.min_level, len(plan.indices[0])).tolist())
    if len(set(plan.indices)) < len(plan.indices) or plan.indices[0] != start:
        raise ValueError(f"the indices must start at min_level, {start}, and not repeat; got {plan.indices}")
    return dict(zip(plan.indices, counts, strict=True))


def _traits(model: Model) -> tuple:
    """What changes a result without changing the model's kernels."""
    return model.max_level, model.exact_top, model.refinement, is_measured(model), model.ndim, model.order
