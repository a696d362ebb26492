"""A fixed plan as a pure JAX function."""

import dataclasses

import jax
import numpy as np

from jaxmlmc.common.types import Args, Array, Key, Samples
from jaxmlmc.control.design import Stop
from jaxmlmc.control.report import report
from jaxmlmc.designs.telescope.design import Telescope
from jaxmlmc.designs.telescope.levels import Levels, OneLevel
from jaxmlmc.designs.telescope.multi_indices import MultiIndices
from jaxmlmc.designs.telescope.point_sets import point_set
from jaxmlmc.designs.telescope.reuse import Reusing
from jaxmlmc.kernels import cache
from jaxmlmc.kernels.args import Arguments
from jaxmlmc.kernels.bound import BoundModel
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
from jaxmlmc.random.keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime, as_runtime
from jaxmlmc.sampling import pure
from jaxmlmc.stats.statistics import STATISTICS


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
        args: Args pytree, passed to the model as its last argument.
        runtime: Its ``batch_size``, ``memory`` and ``on_nonfinite="drop"`` apply. If it names ``devices``, each batch
            is sharded over them.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> model, plan = ml.models.european_call(), ml.Plan(samples=(100_000, 2_000))
        >>> price = lambda spot: ml.estimate(model, jax.random.key(0), plan, {"spot": spot}).value
        >>> bool(0.6 < jax.grad(price)(100.0) < 0.7)
        True
    """
    model, data, runtime, given = as_model(model), key_data(key), as_runtime(runtime), Arguments.of(args)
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
    index_set = design.index_set.on(counts, keep_order=True)
    count, cost = np.array(plan.samples, float), np.array(list(map(design.cost, counts)))
    arrangement, operands = pure.arrange(design.requests(counts), runtime)

    def run(data: jax.Array, operands: list[list[Array]]) -> Result:
        moments = design.fixed_moments(counts, arrangement.moments(operands, key_words(data)))
        moments, factor = design.tabulator.in_own_units(moments, has_ratios=plan.rate == "type2")
        found = design.summarise(design.combine(index_set, moments, count, None, guarded=False), {}).scaled(factor)
        stop, parts = Stop(True, "ran the plan"), design.statistic.complex_parts
        return report(design.method, design.layout, found, stop, float(count @ cost), complex_parts=parts)

    # The model has been traced under the user's own rules. A rate that the levels do not tell is NaN, and no fault.
    with jax.debug_nans(False), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return cache.jitted(
            ("estimate", plan, arrangement, bound.layout, tuple(cost), _traits(model)), run, data, operands
        )


def _design(bound: BoundModel, plan: Plan) -> Telescope:
    model, statistic = bound.model, STATISTICS[plan.statistic]
    if plan.level is not None:
        return Telescope("mc", OneLevel(bound, within_top(model, as_level(model, plan.level))), statistic)
    if plan.indices is not None:
        return Telescope("mimc", MultiIndices(bound), statistic)
    within_top(single_index(model, "a plan without indices"), model.min_level + len(plan.samples) - 1)
    if plan.reuse_from is not None or plan.extrapolate:
        return Reusing(bound, plan.reuse_from, plan.rate, memory=0)
    return Telescope("mlqmc" if plan.replicates else "mlmc", Levels(bound), statistic, point_set(plan.replicates))


def _samples(plan: Plan) -> Samples:
    """As the plan's own method takes them."""
    if plan.indices is None:
        return plan.samples
    start = tuple(np.broadcast_to(plan.min_level, len(plan.indices[0])).tolist())
    if len(set(plan.indices)) < len(plan.indices) or plan.indices[0] != start:
        raise ValueError(f"the indices must start at min_level, {start}, and not repeat; got {plan.indices}")
    return dict(zip(plan.indices, plan.samples, strict=True))


def _traits(model: Model) -> tuple:
    """What changes a result without changing the model's kernels."""
    return model.max_level, model.exact_top, model.refinement, is_measured(model), model.ndim
