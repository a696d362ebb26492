"""Multilevel quasi-Monte Carlo."""

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Args, Key, Norm, Samples, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.statistic_choice import resolve
from jaxmlmc.designs.telescope.level_chain import Chain
from jaxmlmc.designs.telescope.point_sets import ScrambledPoints
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.model import ModelLike, as_model, on_inputs, single_index
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import StatisticLike


def mlqmc(
    model: ModelLike,
    key: Key,
    *,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    samples: Samples | None = None,
    replicates: int = 16,
    statistic: StatisticLike = "mean",
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Estimate a statistic of a model with ``inputs`` by multilevel quasi-Monte Carlo, on scrambled Sobol' points.

    Each level averages over ``replicates`` independent scramblings, whose spread gives the error bar. The level that
    gains most per cost is doubled until the target is met.

    Args:
        model: A :class:`Model` with ``inputs``, the most important first.
        key: A JAX key.
        samples: Fixed numbers of points in each replicate, best powers of two. ``result.samples`` counts the same.
        replicates: The number of scramblings.

    The other arguments are those of :func:`mlmc`.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> model = ml.Model(lambda x, level: x.prod(), inputs=ml.Uniform(0, 2, shape=3), max_level=0)
        >>> print(f"{ml.mlqmc(model, jax.random.key(0), rmse=1e-4).value:.3f}")
        1.000

    Reference:
        Giles and Waterhouse (2009), *Multilevel quasi-Monte Carlo path simulation*.
    """
    model = on_inputs(single_index(as_model(model), "mlqmc"), "mlqmc")
    target = Target(rmse, rtol, budget, samples, norm)
    points = ScrambledPoints(whole("replicates", replicates, 2))
    run = Run(key, args, runtime)
    bound = run.bind(model)
    return run.solve(TelescopingSum("mlqmc", Chain(bound), resolve(statistic, bound), points), target, resume)
