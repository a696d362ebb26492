"""Lasso Monte Carlo: the two-level estimator, cross-fitted."""

import numpy as np

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Key, TableLike
from jaxmlmc.data.existing_runs import ExistingRuns, MeanOrVariance
from jaxmlmc.data.result_from_runs import result_from_runs
from jaxmlmc.result import Result
from jaxmlmc.stats import surrogate_correction
from jaxmlmc.surrogates.surrogate_choice import SurrogateLike, as_surrogate


def lasso_mc(
    x: TableLike,
    y: TableLike,
    z: TableLike,
    key: Key,
    *,
    folds: int = 5,
    surrogate: SurrogateLike = None,
    statistic: MeanOrVariance = "mean",
) -> Result:
    """Estimate the mean or variance of an expensive code, from runs that both train a surrogate and correct it.

    The runs are split into folds. For each, ``g`` is fitted to the others, and gives
    ``a mean_z(g) + mean_fold(y - a g)``; the estimate is the average. The weight ``a`` falls to 0, which is plain
    Monte Carlo, when the surrogates predict nothing.

    Args:
        x: The inputs of the runs, one row each: an array, a list, or a pandas frame.
        y: Their outputs, in one column or several.
        z: Many more inputs of the same law, which were not run. It may be a memory map or an iterable of chunks.
            The columns of a frame are matched with those of ``x`` by name.
        key: A JAX key, for the split.
        folds: The number of folds.
        surrogate: ``"lasso"`` (the default), ``"polynomial"``, ``"network"``, an object from ``ml.surrogates``, or a
            scikit-learn regressor.
        statistic: ``"mean"`` or ``"variance"``.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> x, z = np.split(np.random.default_rng(0).normal(size=(5050, 400)), [50])
        >>> result = ml.lasso_mc(x, ml.models.sparse_linear().fn(x, 0), z, jax.random.key(0))
        >>> bool(result.stderr < 0.6 * result.details["plain_stderr"])
        True

    Reference:
        Albà, Boiger, Rochman and Adelmann (2023), *Lasso Monte Carlo*.
    """
    folds = whole("folds", folds, 2)
    surrogate = as_surrogate(surrogate)
    runs = ExistingRuns(x, y, z, statistic, min_runs=4)
    outputs, count = runs.y.shape
    if folds > count:
        raise ValueError(f"folds={folds} needs at least as many runs, but y has {count}")
    runs.shuffle(key)

    # There is one fit for each fold and output, in that order. It is trained on the runs of the other folds.
    fold_of_run = np.arange(count) % folds
    is_training = fold_of_run != np.arange(folds)[:, None]
    predict = runs.fit(surrogate, np.tile(runs.y, (folds, 1)), np.repeat(is_training, outputs, axis=0))

    # Each run gets the prediction of its own fold's surrogate, which has not seen it.
    by_fold = predict(runs.x).reshape(folds, outputs, count)
    held_out = by_fold[fold_of_run, :, np.arange(count)].T
    on_z = runs.moments_on_z(predict, folds)
    all_runs = np.ones(runs.y.shape, bool)
    estimate = surrogate_correction.two_level(statistic, runs.y, held_out, fold_of_run, all_runs, on_z, weigh=True)
    return result_from_runs("lasso_mc", runs, estimate, f"{folds} folds", {})
