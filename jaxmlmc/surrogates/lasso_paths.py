"""Lowers the Lasso's penalty step by step: to a given value, or to the one that cross-validation chooses.

A *problem* is one target on one set of training rows. Its *path* is its solutions at falling penalties, each found from
the one before. Throughout, ``x`` is ``(rows, features)``, and the targets ``y`` and their ``masks`` have the fits or
the problems as their first axis and the rows as their second.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.surrogates import lasso_solver
from jaxmlmc.surrogates.base import mean_and_deviation, padded_batches


class Accuracy(NamedTuple):
    """When the solver stops: at a duality gap of ``tolerance`` times the objective, or after ``max_steps``."""

    tolerance: float
    max_steps: int


ALONG_A_PATH = Accuracy(0.03, 200)
"""The loose accuracy of the solutions along a path."""
AT_A_GIVEN_PENALTY = Accuracy(1e-9, 20_000)
"""The tight accuracy of the solution at a penalty that the user has given."""
PENALTIES = 0.75 ** np.arange(1, 30)
"""The penalties along a path, in standard deviations of the target. They start below 1, where every weight is 0."""
BATCH_SIZE = 16
"""The problems that are solved together: enough for the vector units, and few to wait for the slowest."""
SHORTENED_LENGTHS = (64, 256, 1024)
"""The numbers of rows that ``x`` may be cut to, so that a batch of short training sets skips the rows that none of
them has. Each needs a compilation, so there are few."""
MAX_SHORTENED_SHARE = 0.7
"""The share of all rows that a shortened length must stay below, to be worth its compilation."""
INNER_FOLDS = 5
"""The folds that choose a penalty. Row ``i`` is in fold ``i % INNER_FOLDS``. The outer folds of ``lasso_mc`` are cut
the same way, so that they share inner fits."""
PATIENCE = 3
"""The number of penalties in a row without a better validation error, after which a path ends."""
MIN_IMPROVEMENT = 0.995
"""The share of the least validation error so far that a new one must fall to, to count as better for ``PATIENCE``."""


class Coefficients(NamedTuple):
    """Linear functions of the features: ``slopes`` ``(functions, features)`` and ``intercept`` ``(functions,)``."""

    slopes: np.ndarray
    intercept: np.ndarray


class LassoPaths:
    """Many Lasso problems on one matrix, each of which starts from its own last solution.

    Each problem standardises its target and the features on its own rows.

    Attributes:
        y_scale: The standard deviation of each problem's target, ``(problems,)``.
        weights: The latest solutions in standardised units, ``(problems, features)``.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray) -> None:
        self._y_mean, self.y_scale = mean_and_deviation(y, masks)
        row_share = masks / masks.sum(1, keepdims=True)
        self._x_mean = row_share @ x
        mean_square = row_share @ x**2
        variance = mean_square - self._x_mean**2
        # A variance that is tiny beside the mean square is only rounding error, so that feature counts as constant.
        variance = np.where(variance > 1e-9 * mean_square, variance, 0)
        self._inverse_x_scale = divide(1.0, np.sqrt(variance))
        self.weights = np.zeros(self._x_mean.shape)

        self._dtype = jnp.result_type(float)
        row_factor = np.sqrt(row_share)
        targets = row_factor * (y - self._y_mean[:, None]) / self.y_scale[:, None]
        self._problems = lasso_solver.Problems(
            y=targets.astype(self._dtype),
            row_factor=row_factor.astype(self._dtype),
            x_mean=self._x_mean.astype(self._dtype),
            inverse_x_scale=self._inverse_x_scale.astype(self._dtype),
        )

        # A problem needs the rows of x only up to the last that its mask selects.
        self._rows_needed = len(x) - masks[:, ::-1].argmax(1)
        lengths = [n for n in SHORTENED_LENGTHS if self._rows_needed.min() <= n < MAX_SHORTENED_SHARE * len(x)]
        self._x_by_length = {n: jax.device_put(x[:n].astype(self._dtype)) for n in [*lengths, len(x)]}

    def solve(self, chosen: np.ndarray, penalty: np.ndarray, accuracy: Accuracy) -> None:
        """Move the weights of the problems whose numbers are ``chosen`` to their solutions at ``penalty``.

        ``penalty`` has one number for every problem, chosen or not, in standard deviations of its target.
        """
        longest_first = chosen[np.argsort(-self._rows_needed[chosen], kind="stable")]
        batches = list(padded_batches(longest_first, BATCH_SIZE))
        # Every batch is started before any is waited for.
        solutions = [self._start_batch(batch.members, penalty, accuracy) for batch in batches]
        for batch, solution in zip(batches, solutions, strict=True):
            self.weights[batch.members[: batch.size]] = np.asarray(solution.weights)[: batch.size]

    def _start_batch(self, members: np.ndarray, penalty: np.ndarray, accuracy: Accuracy) -> lasso_solver.Solution:
        """Start the solver on the problems numbered ``members``, with the shortest cut of ``x`` that serves all."""
        rows = min(n for n in self._x_by_length if n >= self._rows_needed[members].max())
        batch = lasso_solver.Problems(
            y=self._problems.y[members, :rows],
            row_factor=self._problems.row_factor[members, :rows],
            x_mean=self._problems.x_mean[members],
            inverse_x_scale=self._problems.inverse_x_scale[members],
        )
        start = self.weights[members].astype(self._dtype)
        penalties = penalty[members, None].astype(self._dtype)
        x = self._x_by_length[rows]
        return lasso_solver.descend(x, batch, start, penalties, accuracy.tolerance, accuracy.max_steps)

    def coefficients(self, chosen: np.ndarray) -> Coefficients:
        """Return the latest solutions of the problems whose numbers are ``chosen``, in the units of ``x`` and ``y``."""
        slopes = self.weights[chosen] * self._inverse_x_scale[chosen] * self.y_scale[chosen, None]
        return Coefficients(slopes, self._y_mean[chosen] - (slopes * self._x_mean[chosen]).sum(1))


def fit_at_penalty(penalty: float, x: np.ndarray, y: np.ndarray, masks: np.ndarray) -> Coefficients:
    """Return the solution of each fit at ``penalty``, which is in the units of ``y``."""
    paths = LassoPaths(x, y, masks)
    all_fits = np.arange(len(y))
    final_penalty = penalty / paths.y_scale
    larger_penalties = PENALTIES[final_penalty.min() < PENALTIES]
    for larger in larger_penalties[::2]:
        paths.solve(all_fits, np.maximum(larger, final_penalty), ALONG_A_PATH)
    paths.solve(all_fits, final_penalty, AT_A_GIVEN_PENALTY)
    return paths.coefficients(all_fits)


def fit_by_cross_validation(x: np.ndarray, y: np.ndarray, masks: np.ndarray) -> Coefficients:
    """Return the solution of each fit at the penalty that gives it the least cross-validation error.

    The penalty of a fit and of its inner fits is lowered together, until their validation error stops falling.
    """
    validation = CrossValidation(x, y, masks)
    active = np.arange(len(y))
    best = validation.coefficients(active)
    least_error = validation.error(active)
    stalled_for = np.zeros(len(y), int)
    for penalty in PENALTIES:
        validation.solve(active, penalty)
        error = validation.error(active)

        improved = active[error < least_error[active]]
        latest = validation.coefficients(improved)
        best.slopes[improved] = latest.slopes
        best.intercept[improved] = latest.intercept

        error_to_beat = MIN_IMPROVEMENT * least_error[active]
        has_stalled = (error > error_to_beat) & validation.has_begun(active)
        stalled_for[active[has_stalled]] += 1
        stalled_for[active[error <= error_to_beat]] = 0
        least_error[active] = np.minimum(least_error[active], error)
        active = active[stalled_for[active] < PATIENCE]
        if len(active) == 0:
            break
    return best


class CrossValidation:
    """The paths of some fits and of their *inner fits*, each of which leaves out one inner fold of its fit's rows.

    Fits and inner fits with the same target and the same rows are one problem, which is solved once. Every method
    takes the numbers of some ``fits``, and returns one value for each of them if it returns any.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray) -> None:
        is_in_fold = np.arange(len(x)) % INNER_FOLDS == np.arange(INNER_FOLDS)[:, None]
        held_out = masks[:, None] & is_in_fold
        leaves_training_rows = held_out.sum(2) < masks.sum(1)[:, None]
        self._held_out = held_out & leaves_training_rows[..., None]  # Its shape is (fits, INNER_FOLDS, rows).

        # Along the second axis, the fit itself comes first and its inner fits follow.
        training = np.concatenate([masks[:, None], masks[:, None] & ~self._held_out], axis=1)
        self._problem = _number_distinct_problems(y, training)
        self._own_problem = self._problem[:, 0]
        self._inner_problems = self._problem[:, 1:]

        _, first_use = np.unique(self._problem, return_index=True)
        fit, variant = np.unravel_index(first_use, self._problem.shape)
        self._x = x
        self._targets = y[fit]
        self._paths = LassoPaths(x, self._targets, training[fit, variant])

    def solve(self, fits: np.ndarray, penalty: float) -> None:
        """Move the fits and their inner fits to ``penalty``, which is in standard deviations of each one's target."""
        self._paths.solve(np.unique(self._problem[fits]), np.full(len(self._targets), penalty), ALONG_A_PATH)

    def coefficients(self, fits: np.ndarray) -> Coefficients:
        """Return the latest solutions of the fits themselves."""
        return self._paths.coefficients(self._own_problem[fits])

    def has_begun(self, fits: np.ndarray) -> np.ndarray:
        """Return whether each fit's path has begun, which it has not while every weight is still 0."""
        return self._paths.weights[self._own_problem[fits]].any(1)

    def error(self, fits: np.ndarray) -> np.ndarray:
        """Return for each fit its inner fits' summed squared errors on held-out rows, over its target's variance."""
        problems, position = np.unique(self._inner_problems[fits], return_inverse=True)
        inner = self._paths.coefficients(problems)
        residuals = inner.slopes @ self._x.T + inner.intercept[:, None] - self._targets[problems]
        by_fit_and_fold = residuals[position.reshape(len(fits), -1)]
        scale = self._paths.y_scale[self._own_problem[fits], None, None]
        return (np.where(self._held_out[fits], by_fit_and_fold / scale, 0) ** 2).sum((1, 2))


def _number_distinct_problems(y: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return a number for each of the masks ``training``, which is the same where both target and mask are.

    ``training`` is ``(fits, masks, rows)``, and the result is ``(fits, masks)``. The numbers count up from 0.
    """
    target_numbers: dict[bytes, int] = {}
    problem_numbers: dict[tuple[int, bytes], int] = {}
    problem = np.empty(training.shape[:2], int)
    for fit, masks in enumerate(training):
        target = target_numbers.setdefault(y[fit].tobytes(), len(target_numbers))
        problem[fit] = [problem_numbers.setdefault((target, mask.tobytes()), len(problem_numbers)) for mask in masks]
    return problem
