"""What a search for importance sampling hands to a run, and what a saved run keeps of it."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxmlmc.common.pytrees import fields_of
from jaxmlmc.common.types import PyTree, Shape
from jaxmlmc.stats.normal_mixture import NormalMixture, SpikedNormal


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Proposal:
    """The law that a run samples from in place of the standard normal one, and what the search for it has found.

    Attributes:
        mixture: The law, or ``None`` if the run is to sample as usual.
        shapes: For each level that was searched, the shapes of the standard numbers of each law of the inputs. They
            fix the order of the mixture's coordinates; see ``sampling/standard_space.py``.
        least_log_weight: A draw with a smaller weight could add nothing that matters, and may be far outside the range
            in which the model works. It gets the weight 0, and the model is called at the origin in its place.
        skipped_levels: The number of levels, from the model's ``min_level`` up, that the estimate leaves out.
        log_evidences: For a posterior, a rough logarithm of the evidence on each level from ``min_level`` up.
        typical_output: For a posterior, a flat quantity in its bulk.
        cost: The cost of the search.
        details: What the search adds to the result's details.
        notes: What it adds to the result's message.
        fault: Why no estimate can be trusted, if the search has failed.
    """

    mixture: NormalMixture | None = None
    shapes: Sequence[Sequence[Shape]] = ()
    least_log_weight: float = -float("inf")
    skipped_levels: int = 0
    log_evidences: Sequence[float] = ()
    typical_output: np.ndarray | None = None
    cost: float = 0.0
    details: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    fault: str | None = None

    def to_saved(self) -> dict[str, PyTree]:
        """Return the fields that a file holds."""
        fields = fields_of(self)
        if self.mixture is not None:
            fields["mixture"] = {"shares": self.mixture.shares, "laws": [law._asdict() for law in self.mixture.laws]}
        return fields

    @classmethod
    def from_saved(cls, saved: dict[str, PyTree]) -> Self:
        """Invert :meth:`to_saved`."""
        fields = dict(saved)
        if (mixture := saved["mixture"]) is not None:
            fields["mixture"] = NormalMixture(mixture["shares"], [SpikedNormal(**law) for law in mixture["laws"]])
        return cls(**fields)
