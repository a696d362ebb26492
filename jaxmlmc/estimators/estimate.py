"""A fixed plan as a pure JAX function."""

from typing import Any

import jax
import numpy as np

from jaxmlmc.estimators.report import report
from jaxmlmc.estimators.reuse import multilevel
from jaxmlmc.estimators.telescope import SingleLevel, Telescope
from jaxmlmc.kernels import cache
from jaxmlmc.kernels.args import Args
from jaxmlmc.kernels.bound import BoundModel
from jaxmlmc.model import Model, as_level, as_model, is_measured, on_inputs, single_index, within_top
from jaxmlmc.plan import Plan
from jaxmlmc.random.keys import key_data, key_words
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime, as_runtime
from jaxmlmc.sampling import pure
from jaxmlmc.sampling.run import Stop
from jaxmlmc.stats.statistics import STATISTICS
from jaxmlmc.types import Array


def estimate(model: Any, key: Any, plan: Plan, args: Any = None, *, runtime: Runtime | None = None) -> Result:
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
        runtime: Its ``batch_size``, ``memory`` and ``on_nonfinite="drop"`` apply. If it names ``devices``, each batch
            is sharded over them.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> model, plan = ml.models.european_call(), ml.Plan(samples=(100_000, 2_000))
        >>> price = lambda spot: ml.estimate(model, jax.random.key(0), plan, {"spot": spot}).value
        >>> bool(0.6 < jax.grad(price)(100.0) < 0.7)
        True
    """
    model, data, runtime, given = as_model(model), key_data(key), as_runtime(runtime), Args.of(args)
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a Plan, such as result.plan or ml.Plan(samples=(1000, 100)); got {plan!r}")
    model = model if plan.replicates is None else on_inputs(model, "a quasi-Monte Carlo plan")
    bound = BoundModel(model, given, derivatives=True)
    if bound.simulator is not None:
        raise TypeError("estimate needs a model that JAX can trace; for a black box, use mlmc with samples=")
    scheme = _scheme(bound, plan)
    cost = np.array([scheme.cost(row) for row in range(len(plan.samples))])
    arrangement, operands = pure.arrange(scheme.requests(plan.samples), runtime)

    def run(data: jax.Array, operands: list[list[Array]]) -> Result:
        moments = scheme.fixed_moments(plan.samples, arrangement.moments(operands, key_words(data)))
        count = np.array(plan.samples, float)
        now = scheme.assess(moments, count, guarded=False)
        rates = scheme.rates(now.table, count, cost)
        return report(scheme, now, moments, rates, float(count @ cost), Stop(True, "ran the plan"), cost)

    return cache.jitted(("estimate", plan, arrangement, bound.layout, tuple(cost), _traits(model)), run, data, operands)


def _scheme(evaluator: BoundModel, plan: Plan) -> Telescope:
    model, statistic = evaluator.model, STATISTICS[plan.statistic]
    if plan.level is not None:
        return SingleLevel(evaluator, statistic, within_top(model, as_level(model, plan.level)))
    if plan.indices is not None:
        from jaxmlmc.estimators.mimc import IndexSet

        return IndexSet(evaluator, statistic, plan.indices)
    within_top(single_index(model, "a plan without indices"), len(plan.samples) - 1)
    if plan.replicates is not None:
        from jaxmlmc.estimators.mlqmc import Scrambled

        return Scrambled(evaluator, statistic, plan.replicates)
    return multilevel(evaluator, statistic, plan.reuse_from, plan.rate, memory=0)


def _traits(model: Model) -> tuple[Any, ...]:
    """What changes a result without changing the model's kernels."""
    return model.max_level, model.exact_top, model.refinement, is_measured(model), model.ndim
