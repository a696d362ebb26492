"""The law of ``N`` for one run, chosen from the pilots or given by the user, with its bias and warnings."""

import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.designs.randomised.moment_forecast import Forecast
from jaxmlmc.designs.randomised.sampling_schemes import Diagonal
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.index_sets import box

FAMILIES = ("diagonal", "product", "general")
_WORTH = 3.0  # a smaller gain from another family may be noise in the pilots
_NEVER = 1e-4  # a cap that a whole run meets with a smaller probability than this is not in force


class Law:
    """A law, and what a forecast expects of it.

    Attributes:
        masses: The law.
        reach: ``P(N >= a)``.
        price: The cost of a draw that stops at each index.
        slow: The directions in which the measured rates allow no law with finite variance and finite cost.
    """

    def __init__(self, forecast: Forecast, law: str | np.ndarray, asked: np.ndarray, *, rough: bool = False) -> None:
        self.forecast = forecast
        self.asked = asked
        self.is_given = not isinstance(law, str)
        index_set = forecast.index_set
        self.slow = forecast.slow(asked) & (not index_set.is_exact)
        if isinstance(law, str):
            # Any endless tail would have infinite variance or infinite cost, so a slow direction is capped.
            shape = tuple(np.where(self.slow, forecast.depth + 1, forecast.cost.shape).tolist())
            law = stopping_index.best_law(forecast.objective(shape, asked), law, rough=rough)
        self.masses, self.reach = law, stopping_index.survival(law)
        self.price = stopping_index.accumulated(forecast.cost[tuple(map(slice, law.shape))], law.ndim)
        self.expected_cost = float((self.masses * self.price).sum())

    def bias(self, forecast: Forecast, draws: float, budget: float) -> np.ndarray:
        """What caps leave out: the end of the law, the model's ``max_level``, and draws dearer than ``budget``."""
        index_set, shape = forecast.index_set, self.masses.shape
        edge = np.array([np.take(self.reach, -1, axis=i).max() for i in range(len(shape))])
        is_cut = np.less(shape, forecast.cost.shape) | np.equal(np.subtract(shape, 1), index_set.top)
        in_force = is_cut | (draws * edge > _NEVER)
        bias = forecast.left_out(self.reach > 0, in_force & open_ended(index_set, forecast.cost.shape))
        # Given that any draw fits, the mean of those that do is that of one draw that fits (Glynn and Heidelberger).
        if draws * self.masses[dear := self.price > budget].sum() > _NEVER:
            given, _ = stopping_index.conditional_means(self.masses, np.abs(forecast.increments(shape).mean))
            bias = bias + self.masses[dear] @ given[dear]
        return bias

    def details(self, draws: int) -> dict[str, PyTree]:
        """The law on the model's own levels, and what the pilots predict for one of so many draws."""
        index_set, masses = self.forecast.index_set, self.masses
        variance = self.forecast.variance(masses, draws, guarded=False)
        if isinstance(index_set, Diagonal) and index_set.model.ndim is not None:
            masses = stopping_index.on_diagonal(masses, np.add(index_set.level((len(masses) - 1,)), 1))
        return {
            "law": masses,
            "survival": stopping_index.survival(masses),
            "draws": draws,
            "expected_cost": self.expected_cost,
            "variance": self.forecast.terms.layout.unravel(variance, "sum"),
            "work": self.forecast.terms.layout.unravel(variance * self.expected_cost, "sum"),
        }

    def notes(self, family: str | None) -> list[str]:
        """Names the general law if the pilots show it to be several times as cheap."""
        if family not in {"diagonal", "product"} or self.masses.ndim < 2:
            return []
        terms = self.forecast.objective(self.masses.shape, self.asked)
        gain = stopping_index.work(self.masses, terms) / stopping_index.work(
            stopping_index.best_law(terms, "general", rough=True), terms
        )
        return [f"the pilots predict that stopping='general' would cost {gain:.2g} times less"] if gain > _WORTH else []

    def warnings(self, family: str | None) -> list[str]:
        forecast = self.forecast
        index_set = self.forecast.index_set
        warnings = []
        beta = forecast.fall[:, self.asked].min(1) / forecast.unit
        gamma = forecast.growth / forecast.unit
        is_slow = self.slow | (forecast.seems_slow(self.asked) & (not index_set.is_exact))
        for i in np.flatnonzero(is_slow & (forecast.depth > 2)).tolist():
            is_capped = bool(self.slow[i]) and not self.is_given
            several = family == "diagonal" and (index_set.model.ndim or 1) > 1
            warnings.append(
                f"{index_set.where(i)}the second moments of the corrections fall at the rate {beta[i]:.2f}, which is "
                f"not clearly above the rate {gamma[i]:.2f} at which the cost grows, so no law of N has both "
                "finite variance and finite cost"
                + (
                    f"; N was capped at {self.masses.shape[i] - 1}, and bias holds what that leaves"
                    if is_capped
                    else ""
                )
                + (". Try stopping='product', or use" if several else ". Use a scheme of higher order, or")
                + (" ml.mlmc" if index_set.model.ndim is None else " ml.mimc")
            )
        if self.is_given and not warnings:
            warnings += self._tail_doubts(beta + 2 * forecast.doubt[:, self.asked].max(1) / forecast.unit, beta)
        return warnings

    def _tail_doubts(self, most: np.ndarray, beta: np.ndarray) -> list[str]:
        """A law of the user's must fall faster than the cost grows, and more slowly than the second moments."""
        forecast, warnings = self.forecast, []
        for i, size in enumerate(self.masses.shape):
            if size < 6 or (forecast.index_set.is_exact and size == forecast.index_set.top[i] + 1):
                continue
            late, later = (np.take(self.reach, n, axis=i).max() for n in (size // 2, size // 2 + 1))
            spend = [
                np.take(self.masses * self.price, range(n, n + 2), axis=i).sum() for n in (size // 2 - 1, size // 2)
            ]
            rate = np.log(late / later) / forecast.unit
            start = f"{forecast.index_set.where(i)}the given law falls at the rate {rate:.2f}"
            if rate >= most[i]:
                warnings.append(
                    f"{start}, no more slowly than the second moments of the corrections ({beta[i]:.2f}), so the "
                    "variance is infinite and the error bar is too small; give the law a heavier tail"
                )
            elif spend[1] >= (1 - 1e-6) * spend[0] > 0:
                warnings.append(f"{start}, no faster than the cost grows, so the expected cost is infinite")
        return warnings


def open_ended(index_set: IndexSet, shape: tuple[int, ...]) -> np.ndarray:
    """The directions in which the target lies beyond a box."""
    top = np.array(index_set.top)
    return (top > 0) & ~(index_set.is_exact & np.greater(shape, top))


def given_law(law: PyTree, index_set: IndexSet, shape: tuple[int, ...]) -> np.ndarray:
    """Masses within a box of this shape, from a function ``P(N >= level)`` or from an array of masses."""
    if callable(law):
        reach = np.reshape([float(law(index_set.level(index))) for index in box([n - 1 for n in shape])], shape)
        masses = stopping_index.masses_of(reach)
        if not (abs(reach.flat[0] - 1) < 1e-6 and (masses >= -1e-6 * reach).all()):
            raise ValueError(
                "stopping(level) must be P(N >= level) for some law of N: 1 at level 0, and implying no negative mass"
            )
        masses = np.where(masses > 1e-12 * reach, masses, 0)
    else:
        try:
            masses = np.array(law, float)
        except (TypeError, ValueError):
            raise TypeError(f"stopping must be one of {FAMILIES}, a function or an array; got {law!r}") from None
        if masses.ndim not in {1, len(shape)} or not ((masses >= 0).all() and abs(masses.sum() - 1) < 1e-5):
            raise ValueError(
                f"stopping must hold probability masses that add up to 1, with one axis or {len(shape)}; got {law!r}"
            )
        if masses.ndim < len(shape):
            masses = stopping_index.on_diagonal(masses, shape)
        within = np.zeros(shape)
        clipped = tuple(np.minimum(at, n - 1) for at, n in zip(np.indices(masses.shape), shape, strict=True))
        np.add.at(within, clipped, masses)
        masses = within
    return masses[tuple(slice(at.max() + 1) for at in masses.nonzero())] / masses.sum()
