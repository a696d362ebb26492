"""Plain Monte Carlo on one level."""

from jaxmlmc.common.types import Args, Key, Level, Norm, Samples, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.importance_sampling import solve_weighted_mean, wants_importance
from jaxmlmc.designs.statistic_choice import resolve
from jaxmlmc.designs.telescope.level_chain import OneLevel
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.model import ModelLike, as_level, as_model, checked_level
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import StatisticLike


def mc(
    model: ModelLike,
    key: Key,
    *,
    level: Level,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    samples: Samples | None = None,
    statistic: StatisticLike = "mean",
    importance: bool = False,
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Estimate a statistic of ``fn(key, level)`` on one level, by plain Monte Carlo.

    That level is the target, so ``bias`` is 0 and the error bar says nothing of discretisation. ``samples`` is one
    number, and the other arguments are those of :func:`mlmc`.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> result = ml.mc(lambda key, level: ml.random.uniform(key), jax.random.key(0), level=0, rmse=1e-3)
        >>> print(f"{result.value:.2f}")
        0.50
    """
    model = as_model(model)
    target = Target(rmse, rtol, budget, samples, norm)
    level = checked_level(model, as_level(model, level))
    run = Run(key, args, runtime)
    if wants_importance(importance):
        return solve_weighted_mean(run, model, statistic, target, resume, level)
    bound = run.bind(model)
    estimand = resolve(statistic, bound, has_pairs=False)
    return run.solve(TelescopingSum("mc", OneLevel(bound, level), estimand), target, resume)
