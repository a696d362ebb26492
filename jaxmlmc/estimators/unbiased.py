"""Unbiased multilevel and multi-index Monte Carlo."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxmlmc.common.argument_checks import one_of, whole
from jaxmlmc.common.types import Args, ArrayLike, Key, Norm, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.randomised.randomly_stopped_sum import RandomlyStoppedSum, RunningSum
from jaxmlmc.designs.randomised.sampling_schemes import CoupledSum, Diagonal, IndependentSum
from jaxmlmc.designs.randomised.stopping_law import FAMILIES, Masses
from jaxmlmc.designs.randomised.unbiased_pilots import UnbiasedPilots
from jaxmlmc.designs.telescope.multi_indices import MultiIndices
from jaxmlmc.model import ModelLike, as_model
from jaxmlmc.random.sample_keys import stream_seed
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import StatisticLike, checked
from jaxmlmc.stats.named_statistics import STATISTICS
from jaxmlmc.stats.stream_names import StreamName

Stopping: TypeAlias = Literal["diagonal", "product", "general"] | Callable[[Any], ArrayLike] | Masses
"""A family of laws of ``N``, or one law. A function gets an int, or a tuple if the model has ``ndim``."""


def unbiased(
    model: ModelLike,
    key: Key,
    *,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    samples: float | np.integer | None = None,
    scheme: Literal["independent", "coupled"] = "independent",
    stopping: Stopping = "diagonal",
    statistic: Literal["mean", "ratio"] = "mean",
    running: bool = False,
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Estimate the mean of the model's limit with no discretisation bias, from sums of differences that stop at random.

    One draw is ``Z = sum over a <= N of D_a / P(N >= a)``, where ``D_a`` is the (mixed) difference at level ``a``.
    Separate pilots fix the law of ``N``, so as to make variance times expected cost least, and the number of draws.

    Args:
        model: A :class:`Model` with or without ``ndim``, or a function ``fn(key, level)``.
        samples: A fixed number of draws.
        scheme: ``"independent"`` gives each difference of a draw its own outcome, and ``"coupled"`` one to all.
        stopping: The family of laws to choose from: ``"diagonal"`` (the components of ``N`` are equal),
            ``"product"`` (they are independent) or ``"general"``. Or the law itself: a function that gives
            ``P(N >= level)``, or an array of the masses ``P(N == level)``, of which one axis means a diagonal law.
        statistic: ``"mean"``, or ``"ratio"``, whose numerator and denominator are each unbiased.
        running: Update the law as samples arrive, and divide each term by its count and not by its probability.
            No sample is then only a pilot, but the result has a bias, which is reported.

    The other arguments are those of :func:`mlmc`. ``details`` holds the masses ``"law"``, ``"survival"``, the number
    of ``"draws"``, and what the pilots predict for one draw: ``"variance"``, ``"expected_cost"`` and their product
    ``"work"``, whose inverse is the efficiency. ``"pilot_cost"`` is the part of ``cost`` that chose the law.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> result = ml.unbiased(ml.models.european_call(), jax.random.key(0), rmse=0.05)
        >>> bool(abs(result.value - 10.4506) < 0.2), float(result.bias)
        (True, 0.0)

    Reference:
        Crisan, Houssineau and Jasra (2017), *Unbiased multi-index Monte Carlo*. With one index, Rhee and Glynn (2015),
        *Unbiased estimation with square root convergence for SDE models*.
    """
    model = as_model(model)
    target = Target(rmse, rtol, budget, samples, norm)
    if samples is not None:
        whole("samples, the number of draws,", samples, 2)
    _require_unbiased_statistic(statistic)
    if isinstance(stopping, str):
        one_of("stopping", stopping, FAMILIES)
    if not isinstance(running, bool):
        raise TypeError(f"running must be True or False, got {running!r}")
    run = Run(key, args, runtime)
    bound = run.bind(model)
    if one_of("scheme", scheme, ("independent", "coupled")) == "independent":
        terms = IndependentSum("unbiased", MultiIndices(bound), STATISTICS[statistic])
    else:
        bound.require_fn('scheme="coupled"')
        # The differences of one shell add up to f(k, ..., k) - f(k - 1, ..., k - 1), so no other level is needed.
        index_set = Diagonal(bound) if _is_diagonal(stopping) else MultiIndices(bound)
        terms = CoupledSum("unbiased", index_set, STATISTICS[statistic])
    seed = [int(word) for word in stream_seed(run.root, StreamName("stopping"))]
    design_class = RunningSum if running else RandomlyStoppedSum
    return run.solve(design_class(UnbiasedPilots(terms, target, stopping), seed), target, resume)


def _require_unbiased_statistic(statistic: StatisticLike) -> None:
    """Raise ``ValueError``, with the reason, unless ``statistic`` is one that a random sum can estimate."""
    statistic = checked(statistic)
    if not isinstance(statistic, str):
        raise ValueError(
            f"{statistic!r} is not linear in the means, so no estimate of it is unbiased. Use ml.mlmc or ml.mimc, or "
            "return the indicators or features whose means you need"
        )
    if statistic not in {"mean", "ratio"}:
        raise ValueError(
            f"statistic={statistic!r} needs two samples on every index, and a random sum often has one. Use ml.mlmc or "
            "ml.mimc, or return the products whose means you need"
        )


def _is_diagonal(stopping: Stopping) -> bool:
    """Return whether the components of ``N`` are known to be equal: by the family's name, or by masses on one axis."""
    if isinstance(stopping, str):
        return stopping == "diagonal"
    return not callable(stopping) and np.asarray(stopping).ndim == 1
