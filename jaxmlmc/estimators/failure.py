"""Failure probabilities by multilevel Monte Carlo with selective refinement."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Args, ArrayLike, Key, Norm, Samples, Tolerance
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.importance_sampling import after_search, bind_far, wants_importance
from jaxmlmc.designs.selective.outcome_refiner import Refiner
from jaxmlmc.designs.selective.selective_refinement import SelectiveRefinement
from jaxmlmc.kernels import told_columns
from jaxmlmc.model import Model, ModelLike, as_model, coarsest, is_exact, single_index
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.search.level_search import learn_proposal
from jaxmlmc.search.rare_outputs import Failures

ErrorBound: TypeAlias = Callable[[int], float] | Literal["model", "estimate"]
"""A bound on the error of each level's output, or where it is to come from."""


def failure_probability(
    model: ModelLike,
    key: Key,
    *,
    threshold: ArrayLike,
    rmse: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    samples: Samples | None = None,
    error_bound: ErrorBound | None = None,
    tail: Literal["lower", "upper"] = "lower",
    selective: bool = True,
    importance: bool = False,
    norm: Norm = "max",
    args: Args = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Estimate the probability ``P(X <= threshold)`` for the limit ``X`` of a model that returns one number.

    With ``Q_l`` the indicator of failure at level ``l``, ``P = E Q_0 + sum_l E(Q_l - Q_(l-1))``. An outcome is solved
    on a finer level only while ``|X_l - threshold| <= error_bound(l)``: otherwise its side is already known.

    Args:
        model: A :class:`Model`, or a function ``fn(key, level)``.
        key: A JAX key. The same key gives the same result.
        threshold: A number. An array gives those points of the distribution function.
        rmse: The root-mean-square error to reach: a scalar, or shaped like ``threshold``.
        rtol: The same, relative to the probability. Given both, the looser counts.
        budget: The most to spend, in the model's cost units. Alone, it is spent for the least error.
        samples: Fixed numbers of outcomes to follow up to the first level, up to the second, and so on.
        error_bound: A bound on ``|X - X_l|``, in the units of the output. It is a function of the level; or
            ``"model"``, if the model returns ``(value, error)``; or ``"estimate"``, which takes 3 times the
            root-mean-square error that a pilot suggests, and doubles that if it proves too small. A model with one
            exact level needs none.
        tail: ``"upper"`` gives ``P(X > threshold)``.
        selective: ``False`` solves every outcome on all its levels, for comparison.
        importance: First learn where failures occur, and then sample there and weight the samples. It is for rare
            events, and needs a model with ``inputs`` or from ``ml.models.sde``.
        norm: As for :func:`mlmc`.
        args: Passed to the model as its last argument. New values need no new compilation.
        resume: An earlier result for the same model, key, ``args``, threshold and bound. All its samples are kept.
        runtime: Devices, batch size, checkpoints and progress.

    Returns:
        A result whose ``details`` hold ``"refinement"``, whose element ``[j, l]`` counts the outcomes with top
        level ``l`` that stopped at level ``j``; ``"contradictions"``, the number of refinements that changed a value by
        more than the bound allows; and, unless the model gives it, ``"error_bound"`` for each level. With
        ``importance``, they hold ``"search_cost"``, and ``"design_points"``: for each way to fail, a dict of its most
        likely ``"inputs"``, the ``"standard"`` normal numbers behind them, their
        ``"reliability_index"``, and its ``"share"`` of the probability.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> model, key = ml.models.noisy_normal(), jax.random.key(0)
        >>> result = ml.failure_probability(model, key, threshold=0.8, rmse=0.05, error_bound=lambda level: 0.5**level)
        >>> bool(abs(result.value - 0.788) < 0.15), result.converged
        (True, True)

    Reference:
        Elfverson, Hellman and Målqvist (2016), *A multilevel Monte Carlo method for computing failure probabilities*.
    """
    model = single_index(as_model(model), "failure_probability")
    target = Target(rmse, rtol, budget, samples, norm)
    upper = one_of("tail", tail, ("lower", "upper")) == "upper"
    error_bound = _checked_error_bound(error_bound, model)
    if not isinstance(selective, bool | np.bool_):
        raise TypeError(f"selective must be True or False, got {selective!r}")
    run = Run(key, args, runtime)
    thresholds = _checked_thresholds(threshold)
    bound = bind_far(run, model, "importance=True") if wants_importance(importance) else run.bind(model)
    bound.require_fn("failure_probability")
    bound.prepare(random=not importance)
    if error_bound == "model":
        bound.needed_pair = told_columns.VALUE_AND_ERROR
    refiner = Refiner(bound, thresholds.ravel(), upper, error_bound, bool(selective))
    if importance:
        if bound.has_layout:
            refiner.check_layout()
        learn = functools.partial(learn_proposal, outputs=Failures(refiner.thresholds, upper))
        bound, points = after_search(run, bound, learn, target, resume)
        refiner = dataclasses.replace(refiner, model=bound, points=points)
    return run.solve(SelectiveRefinement(refiner, Layout.of(thresholds)), target, resume)


def _checked_error_bound(error_bound: ErrorBound | None, model: Model) -> ErrorBound:
    """Return the user's ``error_bound``, or a bound of 0 if there is none and the model has one exact level."""
    if error_bound is None:
        if not (is_exact(model) and model.max_level == coarsest(model)):
            raise TypeError('failure_probability needs error_bound: a function of the level, "model" or "estimate"')
        return _no_error
    is_known_name = isinstance(error_bound, str) and error_bound in ("model", "estimate")
    if not (callable(error_bound) or is_known_name):
        raise ValueError(f'error_bound must be a function of the level, "model" or "estimate"; got {error_bound!r}')
    return error_bound


def _no_error(level: int) -> float:
    return 0.0


def _checked_thresholds(threshold: ArrayLike) -> np.ndarray:
    """Return ``threshold`` as a float64 array of the same shape. It must be real, finite and not empty."""
    thresholds = np.asarray(threshold)
    if thresholds.dtype.kind not in "fiu":
        raise TypeError(f"threshold must be a real number or an array of them, got {threshold!r}")
    thresholds = thresholds.astype(float)
    if thresholds.size == 0 or not np.isfinite(thresholds).all():
        raise ValueError(f"threshold must be finite and not empty, got {threshold!r}")
    return thresholds
