"""Multifidelity Monte Carlo."""

from collections.abc import Sequence

from jaxmlmc.common.types import Args, Key, Laws, Norm, PyTree, Samples, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.ensemble.ensemble_members import Members, Models
from jaxmlmc.designs.ensemble.model_ensemble import EnsembleMethod, ModelEnsemble
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import StatisticLike
from jaxmlmc.stats import control_variate_chain


def mfmc(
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
    """Estimate the first model's mean by multifidelity Monte Carlo, with the others as a chain of control variates.

    The estimate is ``mean_0(m_0) + sum_i alpha_i (mean_i(m_i) - mean_i(m_(i-1)))``, where ``mean_i(m)`` is the mean of
    model ``i`` on the first ``m`` outcomes. A pilot of all the models gives their covariance. From it come the models
    worth using, their order, the weights ``alpha`` and the counts. The cheap models need only be correlated with the
    first.

    Args:
        models: Functions of a key, or of a draw of ``inputs``, the one whose mean is wanted first. A member may also be
            a black box, or a :class:`Model`, which runs at its ``max_level``. One :class:`Model` alone stands for all
            its levels, finest first.
        key: A JAX key. It, ``rmse``, ``rtol``, ``budget``, ``statistic``, ``norm``, ``args``, ``resume`` and
            ``runtime`` are as for :func:`mlmc`.
        costs: The cost of one call of each model. Not needed for models that state their own.
        samples: Fixed counts, one for each model; 0 leaves a model out.
        inputs: A pytree of laws, whose draw the functions then take in place of the key.
        covariance: The covariance of the models, if known: ``(models, models)``, followed by the shape of the output.
            There is then no pilot.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> models = [lambda x: x**5, lambda x: x**4]
        >>> result = ml.mfmc(models, jax.random.key(0), costs=[1, 0.01], inputs=ml.Uniform(), rmse=1e-3)
        >>> bool(abs(result.value - 1 / 6) < 4e-3)
        True

    Reference:
        Peherstorfer, Willcox and Gunzburger (2016), *Optimal model management for multifidelity Monte Carlo
        estimation*.
    """
    target = Target(rmse, rtol, budget, samples, norm)
    run = Run(key, args, runtime)
    members = Members(run, models, costs, inputs)
    estimator = EnsembleMethod("mfmc", control_variate_chain.weights, control_variate_chain.plan)
    return run.solve(ModelEnsemble(estimator, members, target, covariance, statistic), target, resume)
