"""Several statistics from the same samples, as one statistic whose result is a dict."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.stats.accumulators import Means
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.estimand import Bounds, Estimand, Noise, Reading, Traits, require_real, selected_positions
from jaxmlmc.stats.knots import Knots
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.statistic_checks import Checks


class Several(Estimand):
    """The columns of the parts stand side by side. Zeros pad their features, and their values, to one number.

    Args:
        parts: The statistics by name. Each must be a function of means.
    """

    def __init__(self, parts: Mapping[str, Estimand]) -> None:
        self.parts = dict(sorted(parts.items()))
        self.traits = Traits(finite_moment=max(part.traits.finite_moment for part in parts.values()))
        self.checks = _ChecksOfParts(self)
        if any(part.knots is not None for part in parts.values()):
            self.knots = _KnotsOfParts(self)
        self._output_layout: Layout | None = None

    def placed_parts(self, layout: Layout | None = None) -> Iterator[tuple[Estimand, slice]]:
        """Yield each part and its columns, after giving it its share of the placement.

        The output's ``layout`` is remembered, for the methods that are not given one.
        """
        layout = layout or self._output_layout
        assert layout is not None
        self._output_layout = layout
        placement = self._placement
        start = 0
        for part in self.parts.values():
            stop = start + part.columns(require_real(layout, "a dict of statistics"))
            if part.knots is not None:
                part.knots.placement = None if placement is None else placement[:, start:stop]
            yield part, slice(start, stop)
            start = stop

    @property
    def _placement(self) -> Array | None:
        return None if self.knots is None else self.knots.placement

    @property
    def accumulator(self) -> Means:
        accumulators = [part.accumulator for part in self.parts.values()]
        tracked = {feature for each in accumulators for feature, _ in each.products(1)}
        return Means(max(each.feature_count for each in accumulators), sorted(tracked))

    def features(self, output: Array, layout: Layout) -> list[Array]:
        xp = namespace(output)
        by_part = [part.features(output, layout) for part, _ in self.placed_parts(layout)]
        most = max(map(len, by_part))
        padded = [own + [xp.zeros_like(own[0])] * (most - len(own)) for own in by_part]
        return [xp.concatenate(side_by_side) for side_by_side in zip(*padded, strict=True)]

    def read(self, totals: Array, noise: Noise) -> Reading:
        xp = namespace(totals)
        placement = self._placement
        readings = []
        for part, columns in self.placed_parts():
            used = slice(part.accumulator.feature_count)
            own_noise = Noise(
                noise.covariance[used, used, columns], noise.finest_correction[used, columns], noise.samples
            )
            reading = part.read(totals[used, columns], own_noise)
            if reading.better_placement is None and placement is not None:
                reading = reading._replace(better_placement=placement[:, columns])
            readings.append(reading)
        value_count = max(len(reading.value) for reading in readings)
        padded = [_padded(reading, value_count, len(totals)) for reading in readings]
        return Reading(
            xp.concatenate([each.value for each in padded], -1),
            xp.concatenate([each.gradient for each in padded], -1),
            xp.concatenate([each.interpolation_error for each in padded], -1),
            None if placement is None else xp.concatenate([each.better_placement for each in padded], -1),
        )

    def layout(self, layout: Layout) -> Layout:
        layouts = {name: part.layout(layout) for name, part in self.parts.items()}
        template = {name: own.structure.unflatten([0] * len(own.shapes)) for name, own in layouts.items()}
        return Layout.real(jax.tree.structure(template), [shape for own in layouts.values() for shape in own.shapes])

    def bounds(self, layout: Layout) -> Bounds:
        bounds: Bounds = ()
        for part in self.parts.values():
            bounds += part.bounds(layout) or ((-np.inf, np.inf),) * len(part.layout(layout).shapes)
        return bounds

    def columns(self, layout: Layout) -> int:
        return sum(part.columns(layout) for part in self.parts.values())

    def select(self, layout: Layout) -> np.ndarray:
        all_columns = self.columns(layout)
        positions = []
        for part, columns in self.placed_parts(layout):
            value, column = np.divmod(selected_positions(part, layout), columns.stop - columns.start)
            positions.append(value * all_columns + columns.start + column)
        return np.concatenate(positions)

    def prepare(self) -> None:
        for part in self.parts.values():
            part.prepare()


def _padded(reading: Reading, value_count: int, total_count: int) -> Reading:
    """Return the reading with zeros added, so that each column has so many values and so many totals."""
    xp = namespace(reading.value)
    more_values = (0, value_count - len(reading.value))
    more_totals = (0, total_count - reading.gradient.shape[1])
    interpolation_error = reading.interpolation_error + xp.zeros_like(reading.value)
    return reading._replace(
        value=xp.pad(reading.value, (more_values, (0, 0))),
        gradient=xp.pad(reading.gradient, (more_values, more_totals, (0, 0))),
        interpolation_error=xp.pad(interpolation_error, (more_values, (0, 0))),
    )


class _KnotsOfParts(Knots):
    """The placements of all parts side by side, with zeros in the columns of a part that has no knots."""

    def __init__(self, several: Several) -> None:
        self.several = several
        self.pilot_size = max(part.knots.pilot_size for part in several.parts.values() if part.knots is not None)

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        xp = namespace(outputs)
        placements = []
        for part, _ in self.several.placed_parts(layout):
            if part.knots is None:
                placements.append(xp.zeros((3, part.columns(layout))))
            else:
                placements.append(part.knots.first_placement(outputs, layout))
        return xp.concatenate(placements, 1)


class _ChecksOfParts(Checks):
    """Gathers what the checks of the parts find. What they say of a value is given the name of its part."""

    def __init__(self, several: Several) -> None:
        super().__init__(max(part.checks.fewest_samples for part in several.parts.values()))
        self.several = several

    def needed_samples(self, coarsest: Moments) -> float:
        return max(checks.needed_samples(own) for checks, own in self._with_own_moments(coarsest))

    def too_few_samples(self, coarsest: Moments) -> list[str]:
        return [reason for checks, own in self._with_own_moments(coarsest) for reason in checks.too_few_samples(own)]

    def obstacle(self, coarsest: Moments) -> str | None:
        reasons = (checks.obstacle(own) for checks, own in self._with_own_moments(coarsest))
        return next(filter(None, reasons), None)

    def failed_checks(self, value: Array, layout: Layout) -> list[str]:
        return self._said_of_values(lambda checks, own: checks.failed_checks(own, layout), value, layout)

    def warnings(self, value: Array, layout: Layout) -> list[str]:
        return self._said_of_values(lambda checks, own: checks.warnings(own, layout), value, layout)

    def description(self) -> dict[str, PyTree]:
        return self._by_name(part.checks.description() for part in self.several.parts.values())

    def details(self, coarsest: Moments) -> dict[str, PyTree]:
        return self._by_name(checks.details(own) for checks, own in self._with_own_moments(coarsest))

    def _with_own_moments(self, moments: Moments) -> Iterator[tuple[Checks, Moments]]:
        """Yield the checks of each part, with the moments of that part's columns."""
        for part, columns in self.several.placed_parts():
            yield part.checks, jax.tree.map(operator.itemgetter((..., columns)), moments)

    def _said_of_values(self, say: Callable[[Checks, Array], list[str]], value: Array, layout: Layout) -> list[str]:
        """Return what ``say`` finds in each part's share of the flat ``value``."""
        parts = self.several.parts
        ends = np.cumsum([part.layout(layout).size for part in parts.values()])
        texts = []
        for (name, part), own_value in zip(parts.items(), np.split(value, ends[:-1]), strict=True):
            texts += [f"in {name!r}, {text}" for text in say(part.checks, own_value)]
        return texts

    def _by_name(self, details_of_parts: Iterable[dict[str, PyTree]]) -> dict[str, PyTree]:
        """Return each detail as a dict by the names of the parts that have it."""
        details: dict[str, PyTree] = {}
        for name, own_details in zip(self.several.parts, details_of_parts, strict=True):
            for key, detail in own_details.items():
                details.setdefault(key, {})[name] = detail
        return details
