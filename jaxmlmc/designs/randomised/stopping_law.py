"""The law of the stopping index ``N`` for one run, chosen from the pilots or given by the user, with its bias."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, get_args

import numpy as np

from jaxmlmc.common.types import Array, ArrayLike, PyTree, Shape
from jaxmlmc.designs.randomised.moment_forecast import Forecast, corner_of, last_index, trimmed
from jaxmlmc.designs.randomised.sampling_schemes import DiagonalGrid
from jaxmlmc.designs.telescope.index_grid import IndexGrid, in_direction
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.index_sets import box
from jaxmlmc.stats.stopping_index import LawFamily

FAMILIES: tuple[LawFamily, ...] = get_args(LawFamily)
Masses: TypeAlias = Array | Sequence[float | Array] | Sequence[Sequence[float]] | Sequence[Sequence[Sequence[float]]]
"""The masses ``P(N == level)``. ``ArrayLike`` would not do, since it admits any string, and so a misspelt family."""
SurvivalFunction: TypeAlias = Callable[[Any], ArrayLike]
"""A function of the user's that returns ``P(N >= level)``. It takes a number or a tuple, as the model does."""

GAIN_WORTH_A_NOTE = 3.0
"""A smaller gain than this factor from another family of laws may be noise in the pilots."""
NEGLIGIBLE_CHANCE = 1e-4
"""A cap that a whole run meets with a smaller probability than this is not in force."""


class StoppingLaw:
    """A law of ``N``, and what a forecast expects of it.

    Args:
        forecast: The moments and the costs of the terms.
        stopping: The family in which to find the best law, or the masses of the user's own.
        asked: Marks the components that the law is chosen for.
        rough: Whether a law in closed form will do.

    Attributes:
        family: The family, or ``None`` if the law is the user's.
        is_slow: Whether the measured rates allow no law with finite variance and finite cost, in each direction.
        masses: ``P(N = a)``, on a box of indices ``a``.
        survival: ``P(N >= a)``.
        draw_cost: The cost of a draw that stops at each index.
        expected_cost: The expected cost of a draw.
    """

    def __init__(
        self, forecast: Forecast, stopping: LawFamily | np.ndarray, asked: np.ndarray, *, rough: bool = False
    ) -> None:
        self.forecast = forecast
        self.asked = asked
        self.is_slow = forecast.is_slow(asked) & (not forecast.grid.is_exact)
        self.family: LawFamily | None = None
        if isinstance(stopping, np.ndarray):
            self.masses = stopping
        else:
            self.family = stopping
            # Any endless tail would have infinite variance or infinite cost, so a slow direction is capped.
            shape = tuple(np.where(self.is_slow, forecast.depth + 1, forecast.cost.shape).tolist())
            self.masses = stopping_index.best_law(forecast.objective(shape, asked), stopping, rough=rough)
        self.survival = stopping_index.survival(self.masses)
        self.draw_cost = stopping_index.accumulated(forecast.cost[corner_of(self.masses.shape)], self.masses.ndim)
        self.expected_cost = self.cost_of(self.masses)

    def cost_of(self, stops: np.ndarray) -> float:
        """Return the cost of some draws, given how many stop at each index."""
        return float((stops * self.draw_cost).sum())

    def bias(self, forecast: Forecast, draws: float, budget: float) -> np.ndarray:
        """Return what caps leave out: the end of the law, the model's ``max_level``, and draws dearer than ``budget``.

        ``forecast`` may rest on more samples than the one that the law was chosen from.
        """
        shape = self.masses.shape
        reaches_end = np.array([self._survival_along(direction, -1) for direction in range(len(shape))])
        is_capped = np.less(shape, forecast.cost.shape) | np.equal(last_index(shape), forecast.grid.top)
        end_matters = is_capped | (draws * reaches_end > NEGLIGIBLE_CHANCE)
        bias = forecast.left_out(self.survival > 0, end_matters & open_ended(forecast.grid, forecast.cost.shape))
        # Given that any draw fits, the mean of those that do is that of one draw that fits (Glynn and Heidelberger).
        is_too_dear = self.draw_cost > budget
        if draws * self.masses[is_too_dear].sum() > NEGLIGIBLE_CHANCE:
            size_of_draw, _ = stopping_index.conditional_means(self.masses, np.abs(forecast.increments(shape).mean))
            bias = bias + self.masses[is_too_dear] @ size_of_draw[is_too_dear]
        return bias

    def _survival_along(self, direction: int, steps: int) -> float:
        """Return the probability that ``N`` goes at least so many steps in one direction."""
        return np.take(self.survival, steps, axis=direction).max()

    def details(self, draws: int) -> dict[str, PyTree]:
        """Return the law on the model's own levels, and what the pilots predict for one of so many draws."""
        grid = self.forecast.grid
        layout = self.forecast.terms.layout
        masses = self.masses
        variance = self.forecast.variance(masses, draws, guarded=False)
        if isinstance(grid, DiagonalGrid) and grid.model.ndim is not None:
            finest_level = grid.level(last_index(masses.shape))
            masses = stopping_index.on_diagonal(masses, np.add(finest_level, 1))
        return {
            "law": masses,
            "survival": stopping_index.survival(masses),
            "draws": draws,
            "expected_cost": self.expected_cost,
            "variance": layout.unravel(variance, "sum"),
            "work": layout.unravel(variance * self.expected_cost, "sum"),
        }

    def notes(self) -> list[str]:
        """Name the general law if the pilots show it to be several times as cheap."""
        if self.family not in {"diagonal", "product"} or self.masses.ndim < 2:
            return []
        terms = self.forecast.objective(self.masses.shape, self.asked)
        general_law = stopping_index.best_law(terms, "general", rough=True)
        gain = stopping_index.work(self.masses, terms) / stopping_index.work(general_law, terms)
        if gain > GAIN_WORTH_A_NOTE:
            return [f"the pilots predict that stopping='general' would cost {gain:.2g} times less"]
        return []

    def warnings(self) -> list[str]:
        """Warn of each direction that allows no good law; or else, of each in which the user's law has a bad tail."""
        forecast = self.forecast
        beta = forecast.log_fall[:, self.asked].min(1) / forecast.log_refinement
        is_slow = self.is_slow | (forecast.seems_slow(self.asked) & (not forecast.grid.is_exact))
        slow_directions = np.flatnonzero(is_slow & (forecast.depth > 2)).tolist()
        if slow_directions or self.family is not None:
            return [self._warning_of_slow_decay(direction, beta[direction]) for direction in slow_directions]
        of_tails = (self._warning_of_tail(direction, beta[direction]) for direction in range(self.masses.ndim))
        return [warning for warning in of_tails if warning]

    def _warning_of_slow_decay(self, direction: int, beta: float) -> str:
        grid = self.forecast.grid
        gamma = self.forecast.log_growth[direction] / self.forecast.log_refinement
        warning = (
            f"{in_direction(grid, direction)}the second moments of the corrections fall at the rate {beta:.2f}, which "
            f"is not clearly above the rate {gamma:.2f} at which the cost grows, so no law of N has both finite "
            "variance and finite cost, where N is the level at which a draw stops"
        )
        if self.is_slow[direction] and self.family is not None:
            warning += f"; N was capped at {self.masses.shape[direction] - 1}, and bias includes the error of that"
        other_method = "ml.mlmc" if grid.model.ndim is None else "ml.mimc"
        if self.family == "diagonal" and (grid.model.ndim or 1) > 1:
            return f"{warning}. Try stopping='product', or use {other_method}"
        return f"{warning}. Use a scheme of higher order, or {other_method}"

    def _warning_of_tail(self, direction: int, beta: float) -> str | None:
        """Warn unless the user's law falls faster than the cost grows, and more slowly than the second moments.

        The law is judged half way along its axis. One that is short, or ends at an exact top level, has no tail.
        """
        forecast = self.forecast
        size = self.masses.shape[direction]
        if size < 6 or (forecast.grid.is_exact and size == forecast.grid.top[direction] + 1):
            return None
        middle = size // 2
        fall = self._survival_along(direction, middle) / self._survival_along(direction, middle + 1)
        rate = np.log(fall) / forecast.log_refinement
        opening = f"{in_direction(forecast.grid, direction)}the given law falls at the rate {rate:.2f}"
        highest_beta = beta + 2 * forecast.log_fall_stderr[direction, self.asked].max() / forecast.log_refinement
        if rate >= highest_beta:
            return (
                f"{opening}, at least as fast as the second moments of the corrections ({beta:.2f}), so the "
                "variance is infinite and the error bar is too small; give the law a heavier tail"
            )
        expected_costs = self.masses * self.draw_cost
        up_to_middle = np.take(expected_costs, [middle - 1, middle], axis=direction).sum()
        from_middle = np.take(expected_costs, [middle, middle + 1], axis=direction).sum()
        if from_middle >= (1 - 1e-6) * up_to_middle > 0:
            return f"{opening}, no faster than the cost grows, so the expected cost is infinite"
        return None


def open_ended(grid: IndexGrid, shape: Shape) -> np.ndarray:
    """Return, for each direction, whether the target lies beyond a box of this shape."""
    top = np.array(grid.top)
    holds_exact_top = grid.is_exact & np.greater(shape, top)
    return (top > 0) & ~holds_exact_top


def given_law(stopping: SurvivalFunction | Masses, grid: IndexGrid, shape: Shape) -> np.ndarray:
    """Return the masses of the user's law, within a box of this shape. A function gives ``P(N >= level)``."""
    masses = _masses_of_function(stopping, grid, shape) if callable(stopping) else _masses_of_array(stopping, shape)
    return trimmed(masses) / masses.sum()


def _masses_of_function(stopping: SurvivalFunction, grid: IndexGrid, shape: Shape) -> np.ndarray:
    returned: list[Any] = [stopping(grid.level(index)) for index in box(last_index(shape))]
    survival = np.reshape([float(probability) for probability in returned], shape)
    masses = stopping_index.masses_of(survival)
    if not (abs(survival.flat[0] - 1) < 1e-6 and (masses >= -1e-6 * survival).all()):
        raise ValueError(
            "stopping(level) must be P(N >= level) for some law of N: 1 at level 0, and implying no negative mass"
        )
    return np.where(masses > 1e-12 * survival, masses, 0)


def _masses_of_array(stopping: Masses, shape: Shape) -> np.ndarray:
    """Return the given masses on a box. A single axis is the diagonal, and mass beyond the box moves to its edge."""
    try:
        masses = np.array(stopping, float)
    except (TypeError, ValueError):
        raise TypeError(f"stopping must be one of {FAMILIES}, a function or an array; got {stopping!r}") from None
    if masses.ndim not in {1, len(shape)} or not ((masses >= 0).all() and abs(masses.sum() - 1) < 1e-5):
        raise ValueError(
            f"stopping must hold probability masses that add up to 1, with one axis or {len(shape)}; got {stopping!r}"
        )
    if masses.ndim < len(shape):
        masses = stopping_index.on_diagonal(masses, shape)
    in_box = np.zeros(shape)
    nearest = tuple(np.minimum(steps, size - 1) for steps, size in zip(np.indices(masses.shape), shape, strict=True))
    np.add.at(in_box, nearest, masses)
    return in_box
