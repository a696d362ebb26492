"""What a design hands over at the end of a run: the result's arrays, and what there is to say about them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.plan import Plan
from jaxmlmc.result import Levels, Rates
from jaxmlmc.stats.estimand import Bounds


class Stop(NamedTuple):
    """The end of a run, and why."""

    converged: bool
    message: str


class Findings(NamedTuple):
    """What a check has to say.

    Attributes:
        notes: Added to the result's message.
        warnings: Issued as warnings.
        failed_checks: Warnings that also deny that the run converged.
    """

    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    failed_checks: Sequence[str] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary:
    """A :class:`Result` whose arrays are still flat, and what there is to say about it.

    Attributes:
        notes: Added to the message.
        warnings: Warnings.
        failed_checks: Warnings that also deny that the run converged.
    """

    value: Array
    stderr: Array
    bias: Array
    samples: Array
    levels: Levels | None = None
    degrees: Array = np.inf
    rates: Rates | None = None
    rate: Array = None
    plan: Plan | None = None
    details: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    labels: tuple[str, ...] | None = None
    bounds: Bounds | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    failed_checks: Sequence[str] = ()

    def scaled(self, factor: Array) -> "Summary":
        """For entries that are ``factor`` times as large."""
        levels, each = self.levels, factor[None]
        levels = levels and levels._replace(mean=levels.mean * each, variance=levels.variance * each * each)
        value, stderr, bias = (x * factor for x in (self.value, self.stderr, self.bias))
        return dataclasses.replace(self, value=value, stderr=stderr, bias=bias, levels=levels)

    def with_findings(self, found: Findings) -> "Summary":
        """Return a copy that also says what a check has found."""
        return dataclasses.replace(
            self,
            notes=[*self.notes, *found.notes],
            warnings=[*self.warnings, *found.warnings],
            failed_checks=[*self.failed_checks, *found.failed_checks],
        )
