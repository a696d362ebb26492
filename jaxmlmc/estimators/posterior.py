"""Statistics under a posterior."""

from jaxmlmc.common.types import Args, Key, Norm, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.importance_sampling import after_search, bind_far
from jaxmlmc.designs.posterior_sum import PosteriorSum
from jaxmlmc.kernels.likelihood_outputs import Likelihood
from jaxmlmc.model import ModelLike, as_index, as_model, on_inputs, single_index
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.search.posterior_search import learn_posterior
from jaxmlmc.statistic import StatisticLike, checked


def posterior(
    model: ModelLike,
    key: Key,
    *,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    statistic: StatisticLike = "mean",
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Estimate the mean of a quantity, or another statistic of it, given measurements.

    The run first learns where the posterior lies, on coarse levels. It then draws independent samples from there, and
    estimates ``E(quantity * likelihood) / E(likelihood)`` with a multilevel sum above and below the line. The error
    covers sampling and discretisation.

    Args:
        model: A :class:`Model` or a :func:`blackbox`. Its ``inputs`` are the prior, and it returns the pair
            ``(quantity, log_likelihood)``. The quantity is an array or a pytree. The log-likelihood is one number,
            which may be minus infinity; the quantity is then ignored, and may be NaN.
        key: A JAX key. The same key gives the same result.
        rmse: The root-mean-square error to reach: a scalar, or shaped like the result. ``inf`` frees one output.
        rtol: The same, relative to the estimate. Given both, the looser counts.
        budget: The most to spend, in the model's cost units. The search may take three quarters of it.
        statistic: As for :func:`mlmc`, of the quantity under the posterior.
        norm: As for :func:`mlmc`.
        args: Passed to the model as its last argument, such as the measurements.
        resume: An earlier result for the same model, key and ``args``. Its proposal and its samples are kept.
        runtime: Devices, batch size, checkpoints and progress.

    Returns:
        A result whose ``details`` hold ``"log_evidence"``, the logarithm of the likelihood's prior mean in the limit,
        and its error ``"log_evidence_rmse"``; ``"effective_samples"``, those of the coarsest term; ``"search_cost"``,
        the part of ``cost`` that went into learning; and ``"min_level"``, the level that the sum starts at. It has not
        converged if the weights are too uneven to trust.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> def measured(x, level):
        ...     return x, -0.5 * ((x - 1.0) / 0.1) ** 2
        >>> result = ml.posterior(ml.Model(measured, inputs=ml.Normal(), max_level=0), jax.random.key(0), rmse=1e-3)
        >>> print(f"{result.value:.2f}")
        0.99

    Reference:
        Scheichl, Stuart and Teckentrup (2017), *Quasi-Monte Carlo and multilevel Monte Carlo methods for computing
        posterior expectations in elliptic inverse problems*.
    """
    model = on_inputs(single_index(as_model(model), "posterior"), "posterior")
    target = Target(rmse, rtol, budget, None, norm)
    checked(statistic)
    run = Run(key, args, runtime)
    run.bind(model).require_fn("posterior")
    # A pair from ``coupled`` need only have the right means, which does not give a likelihood the right one.
    bound = bind_far(run, model.replace(coupled=None, traced_level=False, qmc=None), "posterior")
    bound.expect_likelihood(Likelihood())
    bound, points = after_search(run, bound, learn_posterior, target, resume)
    assert points.proposal is not None
    log_evidences = list(points.proposal.log_evidences) or [0.0]
    (coarsest,) = as_index(model.min_level)
    likelihood = Likelihood(log_evidences[:1] * coarsest + log_evidences)
    return run.solve(PosteriorSum(bound, statistic, points.proposal, likelihood), target, resume)
