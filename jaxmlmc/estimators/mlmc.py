"""Multilevel Monte Carlo."""

from typing import Any

from jaxmlmc.errors import one_of
from jaxmlmc.estimators.adaptive import solve
from jaxmlmc.estimators.target import Target
from jaxmlmc.estimators.telescope import Telescope
from jaxmlmc.model import as_model, single_index
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.run import Run
from jaxmlmc.stats.statistics import STATISTICS


def mlmc(
    model: Any,
    key: Any,
    *,
    rmse: Any = None,
    rtol: Any = None,
    budget: float | None = None,
    samples: Any = None,
    statistic: str = "mean",
    args: Any = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Multilevel Monte Carlo: a statistic of the model's limit, as a coarse estimate plus corrections.

    ``E f_L = E f_0 + sum_l E(f_l - f_(l-1))``. Each term has its own samples, and the levels and sample counts are
    chosen so that ``stderr**2 + bias**2 <= rmse**2`` at the least cost.

    Args:
        model: A :class:`Model`, or a function ``fn(key, level)``.
        key: A JAX key. The same key gives the same result.
        rmse: The root-mean-square error to reach: a scalar, or shaped like the output. ``inf`` frees one output.
        rtol: The same, relative to the estimate. Given both, the looser counts.
        budget: The most to spend, in the model's cost units. Alone, it is spent for the least error.
        samples: Fixed counts for levels 0, 1, and so on.
        statistic: ``"mean"``, ``"variance"``, ``"covariance"`` (the matrix of all outputs), or ``"ratio"`` (of the
            means of an output ``(numerator, denominator)``).
        args: Passed to the model as its last argument. New values need no new compilation.
        resume: An earlier result for the same model, key and ``args``. All its samples are kept.
        runtime: Devices, batch size, checkpoints and progress.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> result = ml.mlmc(ml.models.european_call(), jax.random.key(0), rmse=0.05)
        >>> bool(abs(result.value - 10.4506) < 0.2), result.converged
        (True, True)

    Reference:
        Giles, *Multilevel Monte Carlo path simulation*.
    """
    model, target = single_index(as_model(model), "mlmc"), Target(rmse, rtol, budget, samples)
    chosen = STATISTICS[one_of("statistic", statistic, STATISTICS)]
    with Run(key, args, runtime) as run:
        return solve(run, Telescope(run.bind(model), chosen), target, resume)
