"""What a design needs to know of a statistic, which is a smooth function of sums over levels.

Each output of the model gives some *features*. Their means, or for a few statistics their covariances, have corrections
that can be estimated without bias on each level. The sums of those corrections over the levels are the *totals*. The
statistic is a function of the totals, and the delta method carries their errors over to it.

The arrays here have *columns*, which are estimated side by side and never meet: usually one for each output component.
In shapes, ``m`` counts the columns, ``c`` the totals of a column, and ``p`` the values that a column gives.

To add a statistic:

1. Subclass :class:`Estimand`, and give it a ``name``.
2. Override ``features``. If there are several, set ``accumulator`` to ``Means`` with their number.
3. Override ``read``, which gives the value and its gradient from the totals.
4. Override the other members only where their defaults are wrong: ``layout`` if the result is not shaped like the
   output, for example, or ``traits`` if the features are bounded.
5. Register it. If a string is to name it, add it to ``STATISTICS`` in ``stats/named_statistics.py``, and the command
   and every estimator that takes ``Quantile`` will take that string. Type checkers take it once it is in
   ``StatisticName`` in ``statistic.py`` too. If it has parameters, give users a frozen dataclass in ``statistic.py``,
   list that wherever ``Quantile`` is listed there and in ``__init__.py`` and ``cli.py``, and add a case for it to
   ``_estimand`` in ``designs/statistic_choice.py``.

Example:
    >>> class RootMeanSquare(Estimand):
    ...     name = "rms"
    ...
    ...     def features(self, output, layout):
    ...         return [output**2]
    ...
    ...     def read(self, totals, noise):
    ...         root = totals**0.5
    ...         return Reading(value=root, gradient=(0.5 / root)[None])
    >>> read_exact(RootMeanSquare(), np.array([[4.0]])).value
    array([[2.]])
"""

import abc
import dataclasses
import functools
from collections.abc import Hashable
from typing import Literal, NamedTuple

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.stats.accumulators import Accumulator, Means
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.knots import Knots
from jaxmlmc.stats.statistic_checks import Checks

Bounds = tuple[tuple[float, float], ...]
"""The least and the greatest possible value, for each leaf of a result."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """The facts about a statistic that steer a run.

    Attributes:
        min_samples: The fewest samples from which a term can be computed at all.
        kurtosis_factor: The kurtosis of what is averaged, over the kurtosis of the difference of the outputs.
        finite_moment: The moment that must be finite for the statistic to have an error bar, or 0 if the features are
            bounded. The second moment is that of the features, and a higher one that of the output.
        complex_parts: Whether the values for a real and an imaginary part make one complex ``"value"``, or a ``"sum"``.
        has_one_unit: Whether the errors of all components of the result can be compared as they are.
        is_homogeneous: Whether scaling the output only scales the statistic.
        is_probability: Whether the components of the result are probabilities.
        may_be_unseen: Whether a component that never varies may be hiding a rare event.
        is_pick_and_freeze: Whether a sample calls the model on mixtures of two draws, as for Sobol' indices.
        is_antithetic: Whether each correction comes as two antithetic pairs ``(fine, coarse)`` in a row. This depends
            on the model, so it is set when the statistic is chosen for a run.
    """

    min_samples: int = 1
    kurtosis_factor: float = 1.0
    finite_moment: int = 2
    complex_parts: Literal["value", "sum"] = "value"
    has_one_unit: bool = False
    is_homogeneous: bool = False
    is_probability: bool = False
    may_be_unseen: bool = True
    is_pick_and_freeze: bool = False
    is_antithetic: bool = False


class Noise(NamedTuple):
    """How far the totals can be relied on.

    Attributes:
        covariance: The covariance of the totals, of shape ``(c, c, m)``.
        finest_correction: The last correction to the totals, or zeros if there is only one term. Shape ``(c, m)``.
        samples: The number of samples of the first term.
    """

    covariance: Array
    finest_correction: Array
    samples: Array


class Reading(NamedTuple):
    """The value of a statistic at some totals.

    Attributes:
        value: The values of each column, of shape ``(p, m)``.
        gradient: Their gradient with respect to the totals, of shape ``(p, c, m)``.
        interpolation_error: The error of any interpolation or smoothing, of shape ``(p, m)``.
        better_placement: A placement of the knots that would make that error smaller, of shape ``(3, m)``.
    """

    value: Array
    gradient: Array
    interpolation_error: Array | float = 0.0
    better_placement: Array | None = None


class LevelStatistics(NamedTuple):
    """A statistic term by term, linearised about its ``value``.

    Attributes:
        value: The estimate, of shape ``(components,)``.
        mean: Each term's correction to it, of shape ``(terms, components)``.
        variance: The variance of that correction times the number of samples, of the same shape.
        kurtosis: The kurtosis of the difference of the outputs, of the same shape.
        resolution: The error that rounding the outputs can cause in each component.
        interpolation_error: The error of any interpolation or smoothing in each component.
        better_placement: A placement of the knots that would make that error smaller, of shape ``(3, m)``.
    """

    value: Array
    mean: Array
    variance: Array
    kurtosis: Array
    resolution: Array
    interpolation_error: Array | float = 0.0
    better_placement: Array | None = None


class Estimand(abc.ABC):
    """A statistic, as a design sees it.

    An argument ``layout`` is always the layout of the model's output. ``features`` and ``read`` get NumPy arrays in an
    adaptive run and JAX arrays in ``estimate``, so they take their functions from ``namespace``.
    """

    name: str
    """What messages and saved runs call the statistic."""
    traits = Traits()
    checks = Checks()
    knots: Knots | None = None
    """Where the features lie, if that depends on the distribution of the output."""

    @property
    def accumulator(self) -> Accumulator:
        """How the features give a correction to the totals. The default is the mean of a single feature."""
        return Means()

    @functools.cached_property
    def given(self) -> Hashable:
        """The argument ``statistic`` that asks for this one."""
        return self.name

    def features(self, output: Array, layout: Layout) -> list[Array]:
        """Return the features, each ``(m, batch)``, of one level's flat output ``(output components, batch)``."""
        return [output]

    @abc.abstractmethod
    def read(self, totals: Array, noise: Noise) -> Reading:
        """Return the statistic and its gradient at the ``totals``, which have shape ``(c, m)``."""

    def layout(self, layout: Layout) -> Layout:
        """Return the layout of the result, given that of the output."""
        return layout

    def bounds(self, layout: Layout) -> Bounds | None:
        """Return the range of each leaf of the result, or ``None`` if none is known."""
        return None

    def columns(self, layout: Layout) -> int:
        """Return ``m``, the number of columns of the features."""
        return self.layout(layout).size

    def select(self, layout: Layout) -> np.ndarray | slice:
        """Return the index that takes the components of the result from the ``p * m`` values of a flat reading."""
        return slice(None)

    def prepare(self) -> None:  # noqa: B027
        """Do what must be done on the run's own thread. It is called once the layout of the output is known."""


def read_exact(statistic: Estimand, totals: Array) -> Reading:
    """Return the statistic at ``totals`` of shape ``(c, m)`` that are taken to have no error."""
    covariance = np.zeros((len(totals), *totals.shape))
    return statistic.read(totals, Noise(covariance, np.zeros(totals.shape), samples=np.array(np.inf)))


def selected_positions(statistic: Estimand, layout: Layout) -> np.ndarray:
    """Return ``statistic.select(layout)`` as an array, with one position for each component of the result."""
    selection = statistic.select(layout)
    if isinstance(selection, slice):
        return np.arange(statistic.layout(layout).size)
    return selection


def moved_placement(statistic: Estimand, levels: LevelStatistics, is_wrong: Array, layout: Layout) -> Array:
    """Return the placement of the knots, with the better one of ``levels`` wherever a component ``is_wrong``."""
    assert statistic.knots is not None and statistic.knots.placement is not None
    xp = namespace(levels.value)
    placement = statistic.knots.placement
    columns = placement.shape[1]
    column_of_component = selected_positions(statistic, layout) % columns
    if xp is np:
        wrong_in_column = np.bincount(column_of_component, is_wrong, columns)
    else:
        wrong_in_column = xp.zeros(columns).at[column_of_component].add(is_wrong)
    return xp.where(wrong_in_column[None] > 0, levels.better_placement, placement)


def require_real(layout: Layout, name: str) -> Layout:
    """Return ``layout``, or raise a ``TypeError`` that names the statistic if an output is complex."""
    if any(layout.is_complex):
        raise TypeError(f"{name} needs real outputs; return the real and imaginary parts as two outputs")
    return layout
