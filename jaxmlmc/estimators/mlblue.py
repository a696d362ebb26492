"""The multilevel best linear unbiased estimator."""

from typing import Any

from jaxmlmc.estimators.ensemble import Design, Ensemble
from jaxmlmc.estimators.members import Members
from jaxmlmc.estimators.target import Target
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.run import Run
from jaxmlmc.stats import blue


def mlblue(
    models: Any,
    key: Any,
    *,
    costs: Any = None,
    rmse: Any = None,
    rtol: Any = None,
    budget: float | None = None,
    samples: Any = None,
    inputs: Any = None,
    covariance: Any = None,
    args: Any = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """The best linear unbiased estimator of the mean of the first model, from groups of models on common outcomes.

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
        Schaden and Ullmann, *On multilevel best linear unbiased estimators*.
    """
    target, design = Target(rmse, rtol, budget, samples), Design("mlblue", blue.weights, blue.plan)
    with Run(key, args, runtime) as run:
        return run.solve(Ensemble(run, design, Members(run, models, costs, inputs), target, covariance), resume)
