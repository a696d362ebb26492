"""What a design needs to know of a statistic: it is a smooth function of sums over levels.

A statistic has ``c`` *components*, such as a mean or a covariance, whose corrections can be estimated without bias on
each level. Its value is a function of their totals, and the delta method carries their errors over to it.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree, Tolerance
from jaxmlmc.stats.array_namespace import namespace, quadratic_form
from jaxmlmc.stats.moments import Moments, Products

Bounds = tuple[tuple[float, float], ...]
"""The least and the greatest possible value, for each leaf of a result."""


class TermEstimate(NamedTuple):
    """One level's correction to the components.

    Attributes:
        estimate: Shape ``(c, m)``.
        covariance: Its covariance times the number of samples, of shape ``(c, c, m)``.
        kurtosis: Of the difference of the outputs, of shape ``(m,)``.
    """

    estimate: Array
    covariance: Array
    kurtosis: Array


class LevelStatistics(NamedTuple):
    """A statistic level by level, linearised about its ``value``. Rows are levels; columns are the result's entries.

    Attributes:
        value: The estimate.
        mean: Each level's correction to it.
        variance: The variance of that correction times the number of samples.
        kurtosis: Of the difference of the outputs.
        resolution: The error that rounding the outputs can cause.
        interpolation_error: That of the :class:`Reading`.
        better_placement: That of the reading too, by column.
    """

    value: Array
    mean: Array
    variance: Array
    kurtosis: Array
    resolution: Array
    interpolation_error: Array = 0.0
    better_placement: Array = None


class Noise(NamedTuple):
    """How far the totals of the components can be relied on.

    Attributes:
        covariance: Theirs, of shape ``(c, c, m)``.
        last: The finest correction to them, or zeros.
        count: The samples of the first term.
    """

    covariance: Array
    last: Array
    count: Array


class Reading(NamedTuple):
    """A statistic, from the totals of its components.

    Attributes:
        value: Shape ``(p, m)``.
        gradient: With respect to the totals, of shape ``(p, c, m)``.
        interpolation_error: The error of any interpolation or smoothing.
        better_placement: An anchor that would make it smaller.
    """

    value: Array
    gradient: Array
    interpolation_error: Array = 0.0
    better_placement: Array = None


def transform(corners: Sequence[Array]) -> list[Array]:
    """All signed sums of ``2**d`` corners (their Hadamard transform). The last is the mixed difference."""
    if len(corners) == 1:
        return list(corners)
    first = transform(corners[: len(corners) // 2])
    second = transform(corners[len(corners) // 2 :])
    return [a + b for a, b in zip(first, second, strict=True)] + [a - b for a, b in zip(first, second, strict=True)]


class Estimand:
    """The mean, and the base of every other statistic."""

    name = "mean"
    min_samples = 1
    tail = 1.0
    """Kurtosis of what is averaged, over the kurtosis of the outputs' difference."""
    finite_moment = 2
    """The moment of its series that must be finite for it to have an error bar, or 0 if they are bounded."""
    complex_parts = "value"
    mixtures: tuple[tuple[bool, ...], ...] = ()
    """For each evaluation in a sample, the inputs that it takes from a second draw."""
    settings: Mapping[str, str] = {}
    """What a saved run must share besides the name."""
    has_one_unit = False
    """Whether the errors of all entries can be compared as they are."""
    is_homogeneous = True
    """Whether scaling the output only scales the statistic."""
    is_probability, may_be_unseen = False, True
    """Whether its entries are probabilities; and whether one that never varies may be hiding a rare event."""
    is_discontinuous = False
    """Whether its features need an anchor to have a derivative."""
    depth, rows = 1, 1
    """The number of its series, and of the values that each column gives."""
    pilot, fewest = 0, 0
    """The outputs that place its ``anchor``, and the fewest samples that it can be read from."""
    placement: Array = None
    """Where its features lie, of shape ``(3, columns)``."""

    @functools.cached_property
    def given(self) -> Hashable:
        """As the user names it."""
        return self.name

    def columns(self, layout: Layout) -> int:
        return self.layout(layout).size

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        return namespace(outputs).zeros((3, self.columns(layout)))

    def moved(self, table: "LevelStatistics", is_wrong: Array, layout: Layout) -> Array:
        """The anchor, with the table's proposal in the columns of some entries."""
        xp, columns = namespace(table.value), self.placement.shape[1]
        column = (np.arange(self.rows * columns) % columns)[self.select(layout)]
        wrong = np.bincount(column, is_wrong, columns) if xp is np else xp.zeros(columns).at[column].add(is_wrong)
        return xp.where(wrong[None] > 0, table.better_placement, self.placement)

    def description(self) -> dict[str, PyTree]:
        """Details that do not depend on the samples."""
        return {}

    def prepare(self) -> None:
        """Called on the run's own thread, once the layout of the output is known."""

    def identity(self) -> Hashable:
        """What its reading depends on, besides what is ``given``."""

    def series(self, output: Array, layout: Layout) -> list[Array]:
        """The arrays ``(m, batch)`` that the components are made from, given one level's flat output."""
        return [output]

    def unbounded_series(self, output: Array, layout: Layout) -> list[Array]:
        """Return the arrays ``(m, batch)`` of which the error bar needs the ``finite_moment``."""
        return [output] if self.finite_moment > 2 else self.series(output, layout)

    def variables(self, corners: Sequence[Array], layout: Layout) -> list[Array]:
        """What to accumulate, given the outputs at the corners of a level."""
        return [transform(series)[-1] for series in zip(*(self.series(c, layout) for c in corners), strict=True)]

    def products(self, corners: int) -> Products:
        return ((0, 0),)

    def terms(self, moments: Moments, corners: int) -> TermEstimate:
        return TermEstimate(moments.mean, moments.covariance, moments.kurtosis(0))

    def resolution(self, size: Array) -> Array:
        """Rounding error of the components, from that of the variables ``(k, m)`` at the coarsest level."""
        return size

    def significant(self, total: Array, resolution: Array) -> Array:
        """The totals, without what rounding alone has made."""
        return total

    def bounds(self, layout: Layout) -> Bounds | None:
        """Given the output's layout."""
        return tuple((0.0, 1.0) if dtype.kind == "b" else (-np.inf, np.inf) for dtype in layout.dtypes)

    def combine(self, total: Array) -> tuple[Array, Array]:
        """Values ``(p, m)`` and their gradient ``(p, c, m)``, from the totals ``(c, m)``."""
        return total, namespace(total).ones_like(total)[None]

    def read(self, total: Array, noise: Noise) -> Reading:
        return Reading(*self.combine(total))

    def select(self, layout: Layout) -> np.ndarray | slice:
        """Which of the ``p * m`` values stand in the result, and in what order."""
        return slice(None)

    def layout(self, layout: Layout) -> Layout:
        """The layout of the result, given the output's."""
        return layout

    def tolerance(self, given: Tolerance) -> Tolerance:
        """``rmse`` or ``rtol`` for the whole result."""
        return given

    def obstacle(self, coarsest: Moments) -> str | None:
        """Why the variance cannot be trusted to size a run, however many samples there are."""
        return None

    def needed_samples(self, coarsest: Moments) -> float:
        """Return the samples that the first term needs before its error bar can be trusted, or 0 if it has them."""
        return 0.0

    def too_few_samples(self, coarsest: Moments) -> list[str]:
        """Say why the error bar cannot be trusted, if the first term has fewer samples than it needs."""
        return []

    def failed_checks(self, table: LevelStatistics, layout: Layout) -> list[str]:
        """Why the value does not exist."""
        return []

    def details(self, coarsest: Moments) -> dict[str, PyTree]:
        return self.description()

    def warnings(self, table: LevelStatistics, coarsest: Moments, layout: Layout) -> list[str]:
        """Warnings about the value."""
        return []

    def table(
        self, terms: Sequence[TermEstimate], counts: Sequence[Array], coarsest: Moments, layout: Layout
    ) -> LevelStatistics:
        """Linearise the statistic about the sum of the terms that have ``counts``.

        Any further terms get a row too, on the same linearisation, but are no part of the sum.
        """
        summed = len(counts)
        xp = namespace(coarsest.gram)
        chosen = _selection(self, layout) if xp is np else self.select(layout)
        estimate, covariance, kurtosis = (xp.asarray(column) for column in zip(*terms, strict=True))
        size = xp.abs(coarsest.mean) + xp.sqrt(xp.nan_to_num(coarsest.variance))
        rounding = self.resolution(size * (layout.eps / 2))
        of_total = (covariance[:summed] / xp.stack(counts)[:, None, None, None]).sum(0)
        noise = Noise(of_total, estimate[summed - 1] * (summed > 1), counts[0])
        value, gradient, interpolation_error, better_placement = self.read(
            self.significant(estimate[:summed].sum(0), rounding), noise
        )
        variance = xp.maximum(quadratic_form(gradient[None], covariance[:, None]), 0)
        finer = (gradient[None] * estimate[1:, None]).sum(-2)
        mean = xp.concatenate([(value - finer[: summed - 1].sum(0))[None], finer])
        resolution = (xp.abs(gradient) * rounding[None]).sum(-2)
        columns = (
            value,
            mean,
            variance,
            xp.broadcast_to(kurtosis[:, None], mean.shape),
            resolution,
            interpolation_error + xp.zeros_like(value),
        )
        return LevelStatistics._make([*(x.reshape(*x.shape[:-2], -1)[..., chosen] for x in columns), better_placement])


@functools.lru_cache(maxsize=8)
def _selection(statistic: Estimand, layout: Layout) -> np.ndarray | slice:
    """For the host only: JAX remembers the type that it gave an index array, even after a change of precision."""
    return statistic.select(layout)


def require_real(layout: Layout, name: str) -> Layout:
    if any(layout.is_complex):
        raise TypeError(f"{name} needs real outputs; return the real and imaginary parts as two outputs")
    return layout
