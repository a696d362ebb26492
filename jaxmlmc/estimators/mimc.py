"""Multi-index Monte Carlo."""

from typing import Literal

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import Args, Key, Norm, Samples, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.statistic_choice import resolve
from jaxmlmc.designs.telescope.multi_indices import SHAPES, MultiIndices
from jaxmlmc.designs.telescope.point_sets import point_set
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.model import ModelLike, as_model, on_inputs
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import StatisticLike


def mimc(
    model: ModelLike,
    key: Key,
    *,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    samples: Samples | None = None,
    statistic: StatisticLike = "mean",
    index_set: Literal["adaptive", "tensor", "total_degree"] = "adaptive",
    replicates: int | None = None,
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Estimate a statistic by multi-index Monte Carlo, for a model that is refined in several separate directions.

    ``E f = sum_a E D_a``, where ``D_a`` is the difference of ``f`` in every direction at once. Such terms are tiny
    where several directions are fine, so the sum leaves out the dearest grids that multilevel Monte Carlo needs.

    Args:
        model: A :class:`Model` with ``ndim``. Without it there is one direction.
        samples: Fixed counts, as a dict from index to count. With each index it must hold all those below.
        index_set: ``"adaptive"`` adds the indices that remove most bias for their cost. ``"tensor"`` grows the box
            ``max(a) <= L``, and ``"total_degree"`` the simplex ``sum(a) <= L``.
        replicates: Makes it multi-index quasi-Monte Carlo, on so many scrambled Sobol' sequences, as in :func:`mlqmc`.

    The other arguments are those of :func:`mlmc`. ``details["indices"]`` holds the index of each term of ``samples``
    and ``levels``. ``rates`` are the worst over the directions, and ``details["rates"]`` lists each direction's.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> def product(key, level):
        ...     return ml.random.uniform(key) * (1 + 16.0 ** -(level[0] + 1)) * (1 + 16.0 ** -(level[1] + 1))
        >>> result = ml.mimc(ml.Model(product, ndim=2), jax.random.key(0), rmse=2e-3)
        >>> bool(abs(result.value - 0.5) < 8e-3), result.converged
        (True, True)

    Reference:
        Haji-Ali, Nobile and Tempone (2016), *Multi-index Monte Carlo: when sparsity meets sampling*.
    """
    model = as_model(model)
    target = Target(rmse, rtol, budget, samples, norm)
    one_of("index_set", index_set, SHAPES)
    points = point_set(replicates)
    run = Run(key, args, runtime)
    if replicates is not None:
        model = on_inputs(model, "mimc with replicates")
    bound = run.bind(model)
    design = TelescopingSum("mimc", MultiIndices(bound, index_set), resolve(statistic, bound), points)
    return run.solve(design, target, resume)
