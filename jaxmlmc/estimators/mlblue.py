"""The multilevel best linear unbiased estimator."""

from collections.abc import Sequence

from jaxmlmc.common.types import Args, Key, Laws, Norm, PyTree, Samples, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.ensemble.ensemble_members import Members, Models
from jaxmlmc.designs.ensemble.model_ensemble import EnsembleMethod, ModelEnsemble
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import StatisticLike
from jaxmlmc.stats import best_linear_estimator


def mlblue(
    models: Models,
    key: Key,
    *,
    costs: Sequence[float] | None = None,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    samples: Samples | None = None,
    inputs: Laws = None,
    covariance: PyTree = None,
    statistic: StatisticLike = "mean",
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Return the best linear unbiased estimate of the first model's mean, from groups of models on common outcomes.

    With ``n_g`` samples of group ``g``, whose covariance is ``C_g``, generalised least squares has the variance
    ``(Psi^-1)[0, 0]``, where ``Psi = sum_g n_g C_g^-1``. The counts make that least, and most of them are 0. Given the
    covariance, no linear estimator does better at the same cost, be it :func:`mfmc` or :func:`mlmc`.

    The arguments are those of :func:`mfmc`. ``samples`` may also be a dict from groups, such as ``(0, 2)``, to counts,
    as ``result.details["groups"]`` is.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> models = [lambda x: x**5, lambda x: x**4]
        >>> result = ml.mlblue(models, jax.random.key(0), costs=[1, 0.01], inputs=ml.Uniform(), budget=500)
        >>> list(result.details["groups"])
        [(0, 1), (1,)]

    Reference:
        Schaden and Ullmann (2020), *On multilevel best linear unbiased estimators*.
    """
    target = Target(rmse, rtol, budget, samples, norm)
    run = Run(key, args, runtime)
    members = Members(run, models, costs, inputs)
    estimator = EnsembleMethod("mlblue", best_linear_estimator.weights, best_linear_estimator.plan)
    return run.solve(ModelEnsemble(estimator, members, target, covariance, statistic), target, resume)
