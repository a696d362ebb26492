"""The Lasso, with its penalty chosen by cross-validation."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.argument_checks import positive
from jaxmlmc.common.types import Array, Key
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.surrogates.base import INNER_FOLDS, Predictor, Surrogate, batches, units
from jaxmlmc.surrogates.lasso_solver import Batch, descend

_LANES = 16  # problems in one batch: enough for the vector units, and few to wait for the slowest
_PENALTIES = 0.75 ** np.arange(1, 30)  # in standard deviations of the target; at 1, every weight is 0
_PATIENCE = 3  # penalties without a better validation error, after which a path ends
_LOOSE, _TIGHT = (0.03, 200), (1e-9, 20_000)  # relative duality gap and most steps: along a path, at a given penalty


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """Fitted linear functions of the features: ``coefficients`` is ``(fits, features)``."""

    coefficients: np.ndarray
    intercept: np.ndarray
    features: Callable[[np.ndarray], np.ndarray]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        rows = max(2**21 // self.coefficients.shape[1], 1)
        parts = [self.features(x[start : start + rows]) @ self.coefficients.T for start in range(0, len(x), rows)]
        return (np.concatenate(parts) + self.intercept).T


@dataclasses.dataclass(frozen=True)
class Lasso(Surrogate):
    """A sparse linear function: it minimises ``mean((y - b - X w)**2) / 2 + penalty * |w|_1`` on standardised ``X``.

    Args:
        features: Maps a NumPy array of inputs ``(rows, inputs)`` to ``(rows, features)``, each row by itself.
            By default the features are the inputs.
        penalty: In the units of ``y``, like scikit-learn's ``alpha``. By default each fit chooses its own, by
            cross-validation on its own rows.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50, 3))
        >>> fitted = Lasso(penalty=1e-3).fit(x, 2 * x[None, :, 0], np.ones((1, 50), bool), x, None)
        >>> fitted.coefficients.round(2)
        array([[2., 0., 0.]])

    Reference:
        Tibshirani (1996), *Regression shrinkage and selection via the lasso*.
    """

    features: Callable[[np.ndarray], Array] | None = None
    penalty: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.features is not None and not callable(self.features):
            raise TypeError(f"features must be a function of an array (rows, inputs), got {self.features!r}")
        if self.penalty is not None:
            positive("penalty", self.penalty)

    def fit(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray, z: np.ndarray, key: Key) -> Predictor:
        x = self._expand(x)
        centre, scale = units(x.T)
        x = (x - centre) / scale
        slopes, intercept = _cross_validated(x, y, masks) if self.penalty is None else _at(self.penalty, x, y, masks)
        return Linear(slopes / scale, intercept - slopes @ (centre / scale), self._expand)

    def _expand(self, x: np.ndarray) -> np.ndarray:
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


class _Paths:
    """Many Lasso problems on one matrix, each of which starts from its own last solution."""

    def __init__(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray) -> None:
        self.centre, self.scale = units(y, masks)
        share = masks / masks.sum(1, keepdims=True)
        self.mean, squares = share @ x, share @ x**2
        variance = squares - self.mean**2
        self.inverse = divide(1.0, np.sqrt(np.where(variance > 1e-9 * squares, variance, 0)))
        self.weights = np.zeros(self.mean.shape)
        self._dtype, root = jnp.result_type(float), np.sqrt(share)
        targets = root * (y - self.centre[:, None]) / self.scale[:, None]
        self._parts = [part.astype(self._dtype) for part in (targets, root, self.mean, self.inverse)]
        # A batch of short training sets skips the rows that none of them has. Few lengths, so few compilations.
        self._last = len(x) - masks[:, ::-1].argmax(1)
        lengths = [n for n in (64, 256, 1024) if self._last.min() <= n < 0.7 * len(x)] + [len(x)]
        self._x = {n: jax.device_put(x[:n].astype(self._dtype)) for n in lengths}

    def solve(self, problems: np.ndarray, penalty: np.ndarray, tolerance: float, most_steps: int) -> None:
        """``penalty`` has one entry for every problem, chosen or not, in standard deviations of its target."""
        started = []
        for lanes, size in batches(problems[np.argsort(-self._last[problems], kind="stable")], _LANES):
            rows = min(n for n in self._x if n >= self._last[lanes].max())
            y, root, mean, inverse = (part[lanes] for part in self._parts)
            start = self.weights[lanes].astype(self._dtype), penalty[lanes, None].astype(self._dtype)
            batch = Batch(y[:, :rows], root[:, :rows], mean, inverse)
            started.append((lanes[:size], descend(self._x[rows], batch, *start, tolerance, most_steps)))
        for lanes, (weights, _, _) in started:
            self.weights[lanes] = np.asarray(weights)[: len(lanes)]

    def lines(self, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slopes and intercepts in the units of ``x`` and ``y``."""
        slopes = self.weights[problems] * self.inverse[problems] * self.scale[problems, None]
        return slopes, self.centre[problems] - (slopes * self.mean[problems]).sum(1)


def _at(penalty: float, x: np.ndarray, y: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    paths, every = _Paths(x, y, masks), np.arange(len(y))
    final = penalty / paths.scale
    for larger in _PENALTIES[final.min() < _PENALTIES][::2]:
        paths.solve(every, np.maximum(larger, final), *_LOOSE)
    paths.solve(every, final, *_TIGHT)
    return paths.lines(every)


def _cross_validated(x: np.ndarray, y: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower the penalty of each fit and of its inner fits together, until their validation error stops falling."""
    fold = np.arange(len(x)) % INNER_FOLDS == np.arange(INNER_FOLDS)[:, None]
    held_out = masks[:, None] & fold
    held_out &= (held_out.sum(2) < masks.sum(1)[:, None])[..., None]
    training = np.concatenate([masks[:, None], masks[:, None] & ~held_out], axis=1)
    problem, (owner, part) = _distinct(y, training)
    paths = _Paths(x, y[owner], training[owner, part])

    def validation_error(fits: np.ndarray) -> np.ndarray:
        needed, position = np.unique(problem[fits, 1:], return_inverse=True)
        slopes, intercept = paths.lines(needed)
        errors = (slopes @ x.T + intercept[:, None] - y[owner[needed]])[position.reshape(len(fits), -1)]
        return (np.where(held_out[fits], errors / paths.scale[problem[fits, :1], None], 0) ** 2).sum((1, 2))

    going = np.arange(len(y))
    slopes, intercept = paths.lines(problem[:, 0])
    least, waited = validation_error(going), np.zeros(len(y), int)
    for penalty in _PENALTIES:
        paths.solve(np.unique(problem[going]), np.full(len(owner), penalty), *_LOOSE)
        error = validation_error(going)
        better = going[error < least[going]]
        slopes[better], intercept[better] = paths.lines(problem[better, 0])
        # While every weight is still 0, the path has not begun.
        waited[going] += (error > 0.995 * least[going]) & paths.weights[problem[going, 0]].any(1)
        waited[going[error <= 0.995 * least[going]]] = 0
        least[going] = np.minimum(least[going], error)
        if not len(going := going[waited[going] < _PATIENCE]):
            break
    return slopes, intercept


def _distinct(y: np.ndarray, training: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the different problems among the masks ``(fits, parts, rows)``; and the fit and part of each number."""
    targets: dict[bytes, int] = {}
    numbers: dict[tuple[int, bytes], int] = {}
    problem = np.empty(training.shape[:2], int)
    for fit, parts in enumerate(training):
        target = targets.setdefault(y[fit].tobytes(), len(targets))
        problem[fit] = [numbers.setdefault((target, mask.tobytes()), len(numbers)) for mask in parts]
    return problem, np.array(np.divmod(np.unique(problem, return_index=True)[1], training.shape[1]))
