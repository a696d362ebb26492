"""The two-level estimator, for a surrogate that is given."""

import numpy as np

from jaxmlmc.common.types import TableLike
from jaxmlmc.data.existing_runs import ExistingRuns, MeanOrVariance
from jaxmlmc.data.result_from_runs import result_from_runs
from jaxmlmc.result import Result
from jaxmlmc.stats import surrogate_correction


def two_level(
    y: TableLike, surrogate_x: TableLike, surrogate_z: TableLike, *, statistic: MeanOrVariance = "mean"
) -> Result:
    """Estimate the mean or variance of an expensive code, from a few runs of it and many of a cheap surrogate ``g``.

    ``mean_z(g) + mean_x(y - g)`` is unbiased, with variance ``Var g / M + Var(y - g) / N``. The variance is estimated
    by ``var_z(g) + var_x(y) - var_x(g)``. ``g`` must not have been fitted to these runs: :func:`lasso_mc` does that
    safely.

    Args:
        y: The ``N`` outputs, one row per run: an array, a list, or a pandas series or frame.
        surrogate_x: The surrogate at the inputs of those runs.
        surrogate_z: The surrogate at ``M`` other inputs of the same law. It may be an iterable of chunks.
        statistic: ``"mean"`` or ``"variance"``.

    Example:
        >>> x, z = np.split(np.random.default_rng(0).normal(size=100_050), [50])
        >>> result = two_level(x + 0.1 * x**2, x, z)
        >>> bool(abs(result.value - 0.1) < 4 * result.stderr < 0.1)
        True
    """
    runs = ExistingRuns(surrogate_x, y, surrogate_z, statistic, min_runs=2, holds_predictions=True)

    def by_output(predictions: np.ndarray) -> np.ndarray:
        """Return a table ``(rows, outputs)`` as ``(outputs, rows)``, with the outputs in the order of ``runs.y``."""
        return predictions.T[runs.output_columns.layout_order]

    on_z = runs.moments_on_z(by_output, folds=1)
    one_fold = np.zeros(len(runs.x), int)
    all_runs = np.ones(runs.y.shape, bool)
    on_x = by_output(runs.x)
    estimate = surrogate_correction.two_level(statistic, runs.y, on_x, one_fold, all_runs, on_z, weigh=False)
    return result_from_runs("two_level", runs, estimate, "with the given surrogate", {})
