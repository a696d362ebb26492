"""The Lasso as a surrogate: its options, its features, and the linear functions that it fits."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxmlmc.common.argument_checks import positive
from jaxmlmc.common.types import ArrayLike, Key
from jaxmlmc.surrogates import lasso_paths
from jaxmlmc.surrogates.base import Predictor, Surrogate, mean_and_deviation

MAX_FEATURE_VALUES = 2**21
"""The most feature values, over all rows, that a prediction holds in memory at once."""


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """Fitted linear functions of the features.

    Attributes:
        coefficients: The slopes, ``(fits, features)``.
        intercept: The intercepts, ``(fits,)``.
        features: The map from inputs ``(rows, inputs)`` to ``(rows, features)``.
    """

    coefficients: np.ndarray
    intercept: np.ndarray
    features: Callable[[np.ndarray], np.ndarray]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the predictions ``(fits, rows)`` at the inputs ``(rows, inputs)``."""
        rows_at_once = max(MAX_FEATURE_VALUES // self.coefficients.shape[1], 1)
        blocks = (x[start : start + rows_at_once] for start in range(0, len(x), rows_at_once))
        products = [self.features(block) @ self.coefficients.T for block in blocks]
        return (np.concatenate(products) + self.intercept).T


@dataclasses.dataclass(frozen=True)
class Lasso(Surrogate):
    """A sparse linear function: it minimises ``mean((y - b - X w)**2) / 2 + penalty * |w|_1`` on standardised ``X``.

    Args:
        features: A function from a NumPy array ``(rows, inputs)`` to ``(rows, features)``, which maps each row by
            itself. By default the features are the inputs.
        penalty: The factor on ``|w|_1``, in the units of ``y``, like scikit-learn's ``alpha``. By default each fit
            chooses its own, by cross-validation on its own rows.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50, 3))
        >>> fitted = Lasso(penalty=1e-3).fit(x, 2 * x[None, :, 0], np.ones((1, 50), bool), x, None)
        >>> fitted.coefficients.round(2)
        array([[2., 0., 0.]])

    Reference:
        Tibshirani (1996), *Regression shrinkage and selection via the lasso*.
    """

    features: Callable[[np.ndarray], ArrayLike] | None = None
    penalty: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.features is not None and not callable(self.features):
            raise TypeError(f"features must be a function of an array (rows, inputs), got {self.features!r}")
        if self.penalty is not None:
            positive("penalty", self.penalty)

    def fit(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray, z: np.ndarray, key: Key) -> Predictor:
        """Fit a sparse linear function to each row of ``y``, as :meth:`Surrogate.fit` describes."""
        features = self._features_of(x)
        centre, scale = mean_and_deviation(features.T)
        standardised = (features - centre) / scale
        if self.penalty is None:
            fitted = lasso_paths.fit_by_cross_validation(standardised, y, masks)
        else:
            fitted = lasso_paths.fit_at_penalty(self.penalty, standardised, y, masks)
        return Linear(fitted.slopes / scale, fitted.intercept - fitted.slopes @ (centre / scale), self._features_of)

    def _features_of(self, x: np.ndarray) -> np.ndarray:
        """Return the features ``(rows, features)`` of inputs ``(rows, inputs)``, checked for shape and finiteness."""
        if self.features is None:
            return x
        features = np.asarray(self.features(x), float)
        if features.shape[:1] != x.shape[:1] or features.size == 0:
            raise ValueError(f"features must return one row per input row: {x.shape} gave {features.shape}")
        features = features.reshape(len(x), -1)
        if not np.isfinite(features).all():
            row, column = np.argwhere(~np.isfinite(features))[0]
            raise ValueError(f"feature {column} is {features[row, column]} for the inputs {x[row]}")
        return features
