"""Plain Monte Carlo on one level."""

from typing import Any

from jaxmlmc.errors import one_of
from jaxmlmc.estimators.adaptive import solve
from jaxmlmc.estimators.target import Target
from jaxmlmc.estimators.telescope import SingleLevel
from jaxmlmc.model import as_level, as_model, within_top
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.run import Run
from jaxmlmc.stats.statistics import STATISTICS


def mc(
    model: Any,
    key: Any,
    *,
    level: Any,
    rmse: Any = None,
    rtol: Any = None,
    budget: float | None = None,
    samples: Any = None,
    statistic: str = "mean",
    args: Any = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Plain Monte Carlo: a statistic of ``fn(key, level)`` on one level.

    That level is the target, so ``bias`` is 0 and the error bar says nothing of discretisation. ``samples`` is one
    number, and the other arguments are those of :func:`mlmc`.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> result = ml.mc(lambda key, level: ml.random.uniform(key), jax.random.key(0), level=0, rmse=1e-3)
        >>> print(f"{result.value:.2f}")
        0.50
    """
    model, target = as_model(model), Target(rmse, rtol, budget, samples)
    level, chosen = within_top(model, as_level(model, level)), STATISTICS[one_of("statistic", statistic, STATISTICS)]
    with Run(key, args, runtime) as run:
        return solve(run, SingleLevel(run.bind(model), chosen, level), target, resume)
