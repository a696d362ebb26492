"""What a design hands over at the end of a run: the result's arrays, and what there is to say about them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.plan import Plan
from jaxmlmc.result import Levels, Rates, Result
from jaxmlmc.stats.estimand import Bounds


class Stop(NamedTuple):
    """The end of a run: whether it has met its target, and the reason in words."""

    converged: bool
    message: str


class Findings(NamedTuple):
    """What a check has to say.

    Attributes:
        notes: Remarks that are added to the result's message.
        warnings: Remarks that are also issued as warnings.
        failed_checks: Warnings that also deny that the run converged.
    """

    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    failed_checks: Sequence[str] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary:
    """The fields of a :class:`Result`, with each array still flat, and the fields of :class:`Findings`.

    Attributes:
        degrees: The degrees of freedom of each standard error, for confidence intervals.
        labels: The name of each term in tables, unless the terms are levels 0, 1, 2 and so on.
        bounds: The values that the result can take, to which confidence intervals are cut.
        result_type: The class of the result.
    """

    value: Array
    stderr: Array
    bias: Array
    samples: Array | Sequence[float]
    levels: Levels | None = None
    degrees: Array | float = np.inf
    rates: Rates | None = None
    rate: Array | None = None
    plan: Plan | None = None
    details: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    labels: tuple[str, ...] | None = None
    bounds: Bounds | None = None
    result_type: type[Result] = Result
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    failed_checks: Sequence[str] = ()

    def scaled(self, factor: Array) -> Self:
        """Return the summary of a result whose components are ``factor`` times as large."""
        levels = self.levels
        if levels is not None:
            by_term = factor[None]
            levels = levels._replace(mean=levels.mean * by_term, variance=levels.variance * by_term * by_term)
        return dataclasses.replace(
            self, value=self.value * factor, stderr=self.stderr * factor, bias=self.bias * factor, levels=levels
        )

    def with_findings(self, findings: Findings) -> Self:
        """Return a copy that also says what a check has found."""
        return dataclasses.replace(
            self,
            notes=[*self.notes, *findings.notes],
            warnings=[*self.warnings, *findings.warnings],
            failed_checks=[*self.failed_checks, *findings.failed_checks],
        )

    def with_details(self, **details: PyTree) -> Self:
        """Return a copy with these further details."""
        return dataclasses.replace(self, details=self.details | details)
