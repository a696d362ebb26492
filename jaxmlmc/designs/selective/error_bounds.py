"""The bound on each level's error, which tells whether an outcome's side of a threshold is still in doubt.

A bound that is estimated from the pilot is geometric, ``2**((first + level * slope) / OCTAVE)``. The whole numbers
``first`` and ``slope`` are its *codes*. They stand in the names of the streams, since a resumed run needs the bound
before it sees a tally. Any other bound has no codes.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from jaxmlmc.model import Model, is_exact
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.moments import Moments

GivenBound: TypeAlias = Callable[[int], float] | Literal["model", "estimate"]
"""The argument ``error_bound`` of ``failure_probability``."""
Codes: TypeAlias = tuple[int, ...]

SAFETY = 3.0
"""An estimated bound is this many times the sum of the root-mean-square corrections still to come."""
SLOWEST_DECAY = 0.85
"""The largest factor by which the error is taken to fall from one level to the next."""
OCTAVE = 16
"""An estimated bound is rounded up to a power of ``2**(1 / OCTAVE)``, so that whole numbers in a name can hold it."""
UNKNOWN_BOUND = 900 * OCTAVE
"""The first code of a bound so wide that it decides nothing."""

BOUND, CHANGE, CONTRADICTED = range(3)
"""What the pilot records on each level: the bound, the size of the change from the level before, and whether that
change contradicts the bounds. The pilot's moments have the shape ``(levels, 3)``."""


@dataclasses.dataclass(frozen=True)
class ErrorBound:
    """The error bound of a run. Its methods count levels from ``origin``, the model's ``min_level``."""

    given: GivenBound
    model: Model
    origin: int

    @property
    def is_estimated(self) -> bool:
        return self.given == "estimate"

    @property
    def is_from_model(self) -> bool:
        """Whether the model returns each outcome's own bound beside its value."""
        return self.given == "model"

    def at(self, level: int, codes: Codes) -> float:
        """Return the bound that all outcomes share at ``level``. An estimated one is 0 until it has its codes."""
        if callable(self.given):
            return _checked(self.given, self.origin + level)
        if not codes:
            return 0.0
        first, slope = codes
        return 2.0 ** ((first + level * slope) / OCTAVE)

    def calibrate(self, pilot: Moments, highest_order: float) -> Codes:
        """Return the codes of an estimated bound. It falls as the pilot's corrections do, up to ``highest_order``."""
        if not self.is_estimated:
            return ()
        corrections = np.hypot(pilot.mean[1:, CHANGE], np.sqrt(pilot.variance[1:, CHANGE]))  # Root mean squares.
        observed_decay = 0.0
        if len(corrections) > 1:
            observed_decay = float(divide(corrections[1], corrections[0], 1.0 if corrections[1] > 0 else 0.0))
        decay = min(max(observed_decay, self.model.refinement**-highest_order), SLOWEST_DECAY)
        slope = min(_code_of(decay), -1)
        decay = 2 ** (slope / OCTAVE)
        first_correction = (corrections / decay ** np.arange(len(corrections))).max(initial=0)
        first_bound = SAFETY * first_correction / (1 - decay)
        return _code_of(first_bound) if first_bound else UNKNOWN_BOUND, slope

    def decay(self, top: int, codes: Codes, pilot: Moments) -> float:
        """Return the factor by which the bound falls per level at level ``top``, or 0 if that level is exact."""
        if is_exact(self.model) and self.origin + top == self.model.max_level:
            return 0.0
        if self.is_from_model:
            before, last = pilot.mean[-2:, BOUND]
            decay = max(float(divide(last, before, 1.0)), 1 / self.model.refinement**2)
        else:
            before = self.at(max(top - 1, 0), codes)
            last = self.at(top, codes)
            decay = float(divide(last, before, 1.0 if last > 0 else 0.0))
        return float(min(decay, SLOWEST_DECAY))


def doubled(codes: Codes) -> Codes:
    """Return the codes of a bound twice as wide."""
    first, slope = codes
    return first + OCTAVE, slope


def _code_of(factor: float) -> int:
    return math.ceil(OCTAVE * math.log2(factor))


def _checked(error_bound: Callable[[int], float], level: int) -> float:
    """Return the user's bound at one of the model's levels, and raise if it cannot be one."""
    given = np.asarray(error_bound(level))
    if given.shape or given.dtype.kind not in "fiu" or not 0 <= given < math.inf:
        raise ValueError(f"error_bound({level}) must be a finite number, not below 0; got {given}")
    return float(given)
