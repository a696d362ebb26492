"""Ticks for a logarithmic axis of any range. This module imports matplotlib, so import it only when drawing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from matplotlib.axis import Axis
from matplotlib.ticker import Locator, LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter

WIDE_DECADES = 2.0
"""An axis that spans at least this many powers of ten is labelled at powers of ten only."""
NARROW_DECADES = 0.8
"""An axis that spans fewer powers of ten than this is labelled at evenly spaced numbers."""
CHARACTERS_PER_TICK_SPACE = 4
"""The characters that fit in the room which matplotlib allows for one tick of an x axis."""
MOST_INTERVALS = 5
"""The most intervals between evenly spaced ticks."""


class RoundLogLocator(Locator):
    """Puts ticks at powers of ten, at 1, 2 and 5 times those, or at even steps, as the range and the room allow."""

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        decades = _decades(self.axis)
        room = self.axis.get_tick_space()
        if decades >= WIDE_DECADES:
            return list(LogLocator(numticks=min(max(room, 2), 9)).tick_values(low, high))
        multiples = ((1, 2, 5), (1, 3), (1,)) if decades >= NARROW_DECADES else ()
        in_each_decade = [LogLocator(subs=subs, numticks=9) for subs in multiples]
        evenly_spaced = [MaxNLocator(count, steps=[1, 2, 5, 10]) for count in range(MOST_INTERVALS, 0, -1)]
        for locator in (*in_each_decade, *evenly_spaced):
            ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
            if len(ticks) > 1 and self._fit(self.axis, ticks, room / decades):
                return ticks
        return ticks[:1]

    def _fit(self, axis: Axis, ticks: list[float], room_per_decade: float) -> bool:
        """Return whether the labels of the two closest ticks stay apart."""
        room = room_per_decade * math.log10(min(b / a for a, b in itertools.pairwise(ticks)))
        if axis is axis.axes.yaxis:
            return room >= 1
        return room * CHARACTERS_PER_TICK_SPACE >= max(len(_plain_number(tick)) for tick in ticks) + 1

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        """Return limits that differ and are positive, even if the data are one point or none."""
        locator = LogLocator()
        locator.set_axis(self.axis)
        return locator.nonsingular(v0, v1)


class ShortLogFormatter(LogFormatterSciNotation):
    """Writes powers of ten on a wide axis, and short plain numbers on any other."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert isinstance(self.axis, Axis)
        return super().__call__(x, pos) if _decades(self.axis) >= WIDE_DECADES else _plain_number(x)


def use_round_ticks(axis: Axis) -> None:
    """Give a logarithmic axis a few labelled ticks that do not overlap, whatever its limits come to be."""
    axis.set_major_locator(RoundLogLocator())
    axis.set_major_formatter(ShortLogFormatter())
    axis.set_minor_formatter(NullFormatter())


def _decades(axis: Axis) -> float:
    """Return the number of powers of ten that the axis spans."""
    low, high = sorted(axis.get_view_interval())
    return math.log10(high / low) if low > 0 else math.inf


def _plain_number(number: float) -> str:
    """Return a number such as ``0.02`` or ``5,000``, or such as ``2e-5`` if it is very small or very large."""
    if 1e-3 <= number < 1e6:
        return f"{number:,.10g}"
    digits, exponent = f"{number:.9e}".split("e")
    return f"{float(digits):.10g}e{int(exponent)}"
