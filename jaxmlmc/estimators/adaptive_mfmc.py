"""Adaptive multifidelity Monte Carlo: how many of the runs should train the surrogate, and how many correct it."""

from typing import NamedTuple

import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import Key, PyTree, TableLike
from jaxmlmc.data.existing_runs import Labelled
from jaxmlmc.result import Result
from jaxmlmc.stats import surrogate_correction
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.learning_curves import fit_curve, relative_error
from jaxmlmc.surrogates.base import Predictor, Surrogate
from jaxmlmc.surrogates.surrogate_choice import as_surrogates

_LEAST_TRAINING, _LEAST_VALIDATION = 5, 10  # runs: fewer fit nothing, and measure nothing
_SIZES = {"curve": 8, "plain": 24}  # training sizes to try: a smooth curve needs fewer
_DRAWN = 64  # points of the fitted curve that the result holds
_WORTH = 0.9  # a surrogate must promise an error below this share of plain Monte Carlo's


class Search(NamedTuple):
    """One surrogate's learning curve and its best training size. The last axis is the output."""

    measured: np.ndarray
    fitted: np.ndarray
    training: np.ndarray
    error: np.ndarray


def adaptive_mfmc(
    x: TableLike,
    y: TableLike,
    z: TableLike,
    key: Key,
    *,
    surrogate: PyTree = None,
    statistic: str = "mean",
    search: str = "curve",
) -> Result:
    """The mean or variance of an expensive code, with ``n`` of its ``N`` runs training a surrogate ``g``.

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
    search = one_of("search", search, _SIZES)
    runs = Labelled(x, y, z, statistic, least=_LEAST_TRAINING + _LEAST_VALIDATION)
    runs.shuffle(key)
    count = len(runs.x)
    sizes = _sizes(count, _SIZES[search])
    drawn = np.geomspace(sizes[0], sizes[-1], _DRAWN) if search == "curve" else sizes
    searches = [_search(runs, each, sizes, drawn, search) for each in surrogates.values()]

    errors = np.stack([each.error for each in searches])
    chosen = np.where(errors.min(0) < _WORTH, errors.argmin(0), -1)
    training = np.where(chosen >= 0, np.stack([each.training for each in searches])[chosen, range(len(chosen))], 0)
    masks = np.arange(count) < training[:, None]
    predict = _fit_chosen(runs, list(surrogates.values()), chosen, masks)
    on_z, fold = runs.sweep(predict, folds=1), np.zeros(count, int)
    estimate = surrogate_correction.two_level(statistic, runs.y, predict(runs.x), fold, ~masks, on_z, weigh=True)

    unravel = runs.outputs.layout.unravel
    curves = {
        name: {"measured": unravel(each.measured), "fitted": unravel(each.fitted), "chosen": unravel(chosen == i)}
        for i, (name, each) in enumerate(zip(surrogates, searches, strict=True))
    }
    details = {"training": unravel(training), "sizes": sizes, "fitted_sizes": drawn, "curves": curves}
    return runs.report("adaptive_mfmc", estimate, _summary(list(surrogates), chosen, training), details)


def _sizes(count: int, points: int) -> np.ndarray:
    """Training sizes, closer together in ratio as they grow, since the error is most sensitive there."""
    largest = count - max(_LEAST_VALIDATION, count // 5)
    return np.round(np.linspace(max(_LEAST_TRAINING, count / 50) ** 0.5, largest**0.5, points) ** 2).astype(int)


def _search(runs: Labelled, surrogate: Surrogate, sizes: np.ndarray, drawn: np.ndarray, search: str) -> Search:
    """Train on the first ``n`` runs for each size, and measure the share of the variance left on the next ones."""
    outputs, count = runs.y.shape
    y = np.tile(runs.y, (len(sizes), 1))
    n = np.repeat(sizes, outputs)[:, None]
    row = np.arange(count)
    rows = row >= n if search == "curve" else (row >= n) & (row < n + np.maximum(n // 4, _LEAST_VALIDATION))
    g = runs.fit(surrogate, y, row < n)(runs.x)
    g = surrogate_correction.slope(y, g, rows)[:, None] * surrogate_correction.centred(g, rows)
    y = surrogate_correction.centred(y, rows)
    y, g = (
        surrogate_correction.averaged(runs.statistic, divide(v, np.abs(y).max(1, keepdims=True)), rows) for v in (y, g)
    )
    left, whole = ((surrogate_correction.centred(terms, rows) ** 2).sum(1) for terms in (y - g, y))
    shares = divide(left, whole, 1.0).reshape(len(sizes), outputs)
    if search == "plain":
        errors = relative_error(shares, sizes[:, None], count, runs.unlabelled)
        return Search(shares, shares, sizes[errors.argmin(0)], errors.min(0))
    curves = [fit_curve(sizes, measured, count, runs.unlabelled, drawn) for measured in shares.T]
    fitted, training, share = map(np.array, zip(*curves, strict=True))
    return Search(shares, fitted.T, training, relative_error(share, training, count, runs.unlabelled))


def _fit_chosen(runs: Labelled, surrogates: list[Surrogate], chosen: np.ndarray, masks: np.ndarray) -> Predictor:
    """Each output's own surrogate, or 0 where it has none."""
    used = [(chosen == i, surrogate) for i, surrogate in enumerate(surrogates) if i in chosen]
    fits = [(outputs, runs.fit(surrogate, runs.y[outputs], masks[outputs])) for outputs, surrogate in used]

    def predict(rows: np.ndarray) -> np.ndarray:
        values = np.zeros((len(chosen), len(rows)))
        for outputs, fit in fits:
            values[outputs] = fit(rows)
        return values

    return predict


def _summary(names: list[str], chosen: np.ndarray, training: np.ndarray) -> str:
    if not training.any():
        return "no surrogate pays, so this is plain Monte Carlo"
    used = " and ".join(name for i, name in enumerate(names) if i in chosen)
    sizes = f"{training.min()} to {training.max()}" if np.ptp(training) else training.max()
    return f"trained {used} on {sizes} runs"
