"""Multilevel Monte Carlo."""

from typing import Literal

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Args, Key, Norm, Samples, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.importance_sampling import solve_weighted_mean, wants_importance
from jaxmlmc.designs.statistic_choice import resolve
from jaxmlmc.designs.telescope.level_chain import Chain
from jaxmlmc.designs.telescope.sample_reuse import SampleReuse
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.model import ModelLike, as_model, single_index
from jaxmlmc.plan import rate_option
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import StatisticLike, checked


def mlmc(
    model: ModelLike,
    key: Key,
    *,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    samples: Samples | None = None,
    statistic: StatisticLike = "mean",
    reuse_from: int | None = None,
    extrapolate: bool = False,
    rate: float | Literal["independent", "type1", "type2"] | None = None,
    importance: bool = False,
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Estimate a statistic of the model's limit by multilevel Monte Carlo, as a coarse estimate plus corrections.

    ``E f_L = E f_0 + sum_l E(f_l - f_(l-1))``. Each term has its own samples, and the levels and sample counts are
    chosen so that ``stderr**2 + bias**2 <= rmse**2`` at the least cost.

    Args:
        model: A :class:`Model`, or a function ``fn(key, level)``.
        key: A JAX key. The same key gives the same result.
        rmse: The root-mean-square error to reach: a scalar, or shaped like the output. ``inf`` frees one output.
        rtol: The same, relative to the estimate. Given both, the looser counts.
        budget: The most to spend, in the model's cost units. Alone, it is spent for the least error.
        samples: Fixed counts, one for each level from the model's ``min_level`` up.
        statistic: ``"mean"``, ``"variance"``, ``"covariance"`` (the matrix of all outputs), ``"ratio"`` (of the
            means of an output ``(numerator, denominator)``), a :class:`Quantile`, :class:`CVaR`, :class:`CDF`,
            :class:`Density` or :class:`Statistic`, or a dict of any of these.
        reuse_from: From this level up, each level uses the first outcomes of the level below, and pays for its fine
            half only.
        extrapolate: Remove the leading term of the bias, by adding the last correction over ``refinement**rate - 1``.
        rate: The order of that term: a number, or the estimator to find it with. ``"independent"`` divides the last
            two corrections. With sample reuse, ``"type1"`` (the default) does so on the same outcomes, and
            ``"type2"`` averages their ratio sample by sample.
        importance: First learn where to sample, and then weight the samples. It is for the mean of an output that is
            seldom large, and needs a model with ``inputs`` or from ``ml.models.sde``.
        norm: With ``"max"`` the tolerance holds for every output component, and with ``"rms"`` for the root mean square
            over the components of each array.
        args: Passed to the model as its last argument. New values need no new compilation.
        resume: An earlier result for the same model, key and ``args``. All its samples are kept.
        runtime: Devices, batch size, checkpoints and progress.

    Returns:
        A result whose ``details`` hold ``"min_level"``, the level that the sum starts at, and ``"checks_cost"``, the
        part of ``cost`` that went into checks and trials, and not into the sum. With ``importance``, they hold
        ``"design_points"`` and ``"search_cost"`` as for :func:`failure_probability`, and there is no ``plan``.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> result = ml.mlmc(ml.models.european_call(), jax.random.key(0), rmse=0.05)
        >>> bool(abs(result.value - 10.4506) < 0.2), result.converged
        (True, True)

    Reference:
        Giles (2008), *Multilevel Monte Carlo path simulation*. Barth (2019), *Multilevel Monte Carlo Estimation of
        Unbiased Expectation via Sample Reuse and the Low Variance Estimation of Asymptotic Rates*.
    """
    model = single_index(as_model(model), "mlmc")
    target = Target(rmse, rtol, budget, samples, norm)
    if reuse_from is not None:
        reuse_from = whole("reuse_from", reuse_from)
    checked_rate = rate_option(checked(statistic), reuse_from, extrapolate, rate)
    run = Run(key, args, runtime)
    if wants_importance(importance):
        if reuse_from is not None or checked_rate is not None:
            raise ValueError("importance=True cannot be combined with reuse_from or extrapolate")
        return solve_weighted_mean(run, model, statistic, target, resume)
    bound = run.bind(model)
    if reuse_from is None and checked_rate is None:
        return run.solve(TelescopingSum("mlmc", Chain(bound), resolve(statistic, bound)), target, resume)
    return run.solve(SampleReuse(bound, reuse_from, checked_rate, Devices(run.runtime).memory), target, resume)
