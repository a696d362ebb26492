"""Multilevel Sobol' indices."""

import math

import numpy as np

from jaxmlmc.common.output_layout import unpack
from jaxmlmc.common.types import Args, Key, Norm, PyTree, Samples, Shape, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.statistic_choice import use_one_pair_in_law
from jaxmlmc.designs.telescope.level_chain import Chain
from jaxmlmc.designs.telescope.point_sets import point_set
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.inputs import flatten_laws, is_joint, law_shape
from jaxmlmc.model import Model, ModelLike, as_model, coarsest, inputs_at, inputs_grow, on_inputs, single_index
from jaxmlmc.result import Result, SobolResult
from jaxmlmc.runtime import Runtime
from jaxmlmc.stats.sobol_indices import Groups, SobolIndices


def sobol(
    model: ModelLike,
    key: Key,
    *,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    samples: Samples | None = None,
    groups: Groups | None = None,
    replicates: int | None = None,
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> SobolResult:
    """Estimate the first-order and total Sobol' indices of every input, from one multilevel pick-and-freeze design.

    The result has the parts ``first``, ``total`` and ``variance``, each with ``value``, ``stderr`` and ``interval()``.
    The indices have the structure of ``inputs``, and within that the structure of the output. Those of a constant
    output are NaN. A law whose coordinates depend on each other is one input. A sample costs two calls of the model,
    and one more for each input.

    Args:
        model: A :class:`Model` with ``inputs``. Use ``max_level=0`` for one without levels.
        key: A JAX key.
        rmse: The error allowed in each index, or a dict with one for ``"first"``, ``"total"`` or ``"variance"``.
        groups: Sets of inputs, as a list or a dict of lists. A member is a key or a position in ``inputs``, or a
            tuple of them to reach further in. The result gains ``closed`` and ``interaction``, each a dict by group.
        replicates: Sample on this many scrambled Sobol' sequences, as :func:`mlqmc` does. 16 is a good number.

    The other arguments are those of :func:`mlmc`.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> inputs = {"a": ml.Normal(0, 1), "b": ml.Normal(0, 2)}
        >>> model = ml.Model(lambda x, level: x["a"] + x["b"], inputs=inputs, max_level=0)
        >>> print(f"{ml.sobol(model, jax.random.key(0), rmse=5e-3).first.value['b']:.1f}")
        0.8

    Reference:
        Mycek and De Lozzo (2019), *Multilevel Monte Carlo covariance estimation for the computation of Sobol' indices*.
    """
    model = on_inputs(single_index(as_model(model), "sobol"), "sobol")
    target = Target(rmse, rtol, budget, samples, norm)
    factor_numbers, factor_sizes = _factors(model)
    indices = SobolIndices(factor_numbers, factor_sizes, groups)
    run = Run(key, args, runtime)
    bound = run.bind(model)
    use_one_pair_in_law(bound)
    result = run.solve(TelescopingSum("sobol", Chain(bound), indices, point_set(replicates)), target, resume)
    assert isinstance(result, SobolResult)
    return result


def _factors(model: Model) -> tuple[PyTree, list[int]]:
    """Split the model's inputs into *factors*, the parts that each get a Sobol' index.

    Each coordinate of a law is a factor. But the whole law is one if its coordinates depend on each other, or if the
    inputs grow with the level.

    Returns:
        The pytree of the inputs with each factor's number in its place, and how many standard numbers each factor is
        made from.
    """
    laws, structure = flatten_laws(inputs_at(model, coarsest(model)))
    factor_shapes: list[Shape] = []
    factor_sizes: list[int] = []
    for law in laws:
        shape = () if inputs_grow(model) else law_shape(law)
        if shape and is_joint(law):
            factor_shapes.append(())
            factor_sizes.append(math.prod(shape))
        else:
            factor_shapes.append(shape)
            factor_sizes += [1] * math.prod(shape)
    factor_numbers = unpack(np.arange(len(factor_sizes)), factor_shapes)
    return structure.unflatten(factor_numbers), factor_sizes
