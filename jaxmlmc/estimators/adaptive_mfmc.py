"""Adaptive multifidelity Monte Carlo: how many of the runs should train the surrogate, and how many correct it."""

import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import Key, TableLike
from jaxmlmc.data.existing_runs import ExistingRuns, MeanOrVariance
from jaxmlmc.data.result_from_runs import result_from_runs
from jaxmlmc.data.training_size import MIN_TRAINING_RUNS, MIN_VALIDATION_RUNS, SIZES_TO_TRY, Search, SizeSearch
from jaxmlmc.result import Result
from jaxmlmc.stats import surrogate_correction
from jaxmlmc.surrogates.base import Predictor, Surrogate
from jaxmlmc.surrogates.surrogate_choice import SurrogatesLike, as_surrogates

MAX_VARIANCE_RATIO = 0.9
"""A surrogate is used only if it promises a variance below this share of plain Monte Carlo's."""
NO_SURROGATE = -1
"""What stands for the number of the chosen surrogate, for an output that is left to plain Monte Carlo."""


def adaptive_mfmc(
    x: TableLike,
    y: TableLike,
    z: TableLike,
    key: Key,
    *,
    surrogate: SurrogatesLike = None,
    statistic: MeanOrVariance = "mean",
    search: Search = "curve",
) -> Result:
    """Estimate the mean or variance of an expensive code, with ``n`` of its ``N`` runs training a surrogate ``g``.

    The others correct it: ``a mean_z(g) + mean(y - a g)`` has the variance ``V(n) / (N - n)`` when ``z`` is long.
    ``V`` is measured at a few sizes and smoothed, and each output gets the ``n`` that makes that variance least.
    ``n = 0``, which is plain Monte Carlo, is a candidate. ``ml.plot.learning_curve`` draws the choice.

    Args:
        x: The inputs of the runs. It, ``y``, ``z``, ``key`` and ``statistic`` are as for :func:`lasso_mc`.
        surrogate: As for :func:`lasso_mc`; or a list or dict of those, to choose among.
        search: ``"curve"``; or ``"plain"``, which takes the least of the measured values without smoothing.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> x, z = np.split(np.random.default_rng(0).normal(size=(5050, 400)), [50])
        >>> result = ml.adaptive_mfmc(x, ml.models.sparse_linear().fn(x, 0), z, jax.random.key(0))
        >>> bool(0 < result.details["training"] <= 40)
        True

    Reference:
        Peherstorfer, Willcox and Gunzburger (2016), *Optimal model management for multifidelity Monte Carlo
        estimation*, for the estimator that the surrogate goes into.
    """
    surrogates = as_surrogates(surrogate)
    one_of("search", search, SIZES_TO_TRY)
    runs = ExistingRuns(x, y, z, statistic, min_runs=MIN_TRAINING_RUNS + MIN_VALIDATION_RUNS)
    runs.shuffle(key)
    outputs, count = runs.y.shape
    size_search = SizeSearch(runs, search)
    curves = [size_search.learning_curve(each) for each in surrogates.values()]

    # Each output gets the surrogate that promises the least variance. These two arrays are (surrogates, outputs).
    variance_ratios = np.stack([curve.variance_ratio for curve in curves])
    best_sizes = np.stack([curve.best_size for curve in curves])
    chosen = np.where(variance_ratios.min(0) < MAX_VARIANCE_RATIO, variance_ratios.argmin(0), NO_SURROGATE)
    training_sizes = np.where(chosen == NO_SURROGATE, 0, best_sizes[chosen, range(outputs)])

    is_training = np.arange(count) < training_sizes[:, None]
    predict = _fit_chosen(runs, list(surrogates.values()), chosen, is_training)
    on_z = runs.moments_on_z(predict, folds=1)
    on_x = predict(runs.x)
    one_fold = np.zeros(count, int)
    estimate = surrogate_correction.two_level(statistic, runs.y, on_x, one_fold, ~is_training, on_z, weigh=True)

    unravel = runs.output_columns.layout.unravel
    curves_by_name = {
        name: {"measured": unravel(curve.measured), "fitted": unravel(curve.fitted), "chosen": unravel(chosen == i)}
        for i, (name, curve) in enumerate(zip(surrogates, curves, strict=True))
    }
    details = {
        "training": unravel(training_sizes),
        "sizes": size_search.sizes,
        "fitted_sizes": size_search.fitted_sizes,
        "curves": curves_by_name,
    }
    headline = _describe_choice(list(surrogates), chosen, training_sizes)
    return result_from_runs("adaptive_mfmc", runs, estimate, headline, details)


def _fit_chosen(
    runs: ExistingRuns, surrogates: list[Surrogate], chosen: np.ndarray, is_training: np.ndarray
) -> Predictor:
    """Fit each output's chosen surrogate, and return the predictor of all outputs. It gives 0 for one that has none.

    ``chosen`` holds a position in ``surrogates`` for each output, and ``is_training`` is ``(outputs, runs)``.
    """
    predictors = []
    for number, surrogate in enumerate(surrogates):
        uses_it = chosen == number
        if uses_it.any():
            predictors.append((uses_it, runs.fit(surrogate, runs.y[uses_it], is_training[uses_it])))

    def predict(rows: np.ndarray) -> np.ndarray:
        values = np.zeros((len(chosen), len(rows)))
        for uses_it, predictor in predictors:
            values[uses_it] = predictor(rows)
        return values

    return predict


def _describe_choice(names: list[str], chosen: np.ndarray, training_sizes: np.ndarray) -> str:
    """Return in words which surrogates were trained on how many runs, given the number and the size for each output."""
    if not training_sizes.any():
        return "no surrogate pays, so this is plain Monte Carlo"
    used = " and ".join(name for number, name in enumerate(names) if number in chosen)
    smallest = training_sizes.min()
    largest = training_sizes.max()
    sizes = f"{smallest} to {largest}" if smallest < largest else f"{largest}"
    return f"trained {used} on {sizes} runs"
