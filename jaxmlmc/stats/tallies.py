"""All that a run remembers. Every method decides its next step from this alone, so any run can be resumed."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxmlmc.common.trees import fields_of
from jaxmlmc.common.types import PyTree
from jaxmlmc.stats.moments import Moments

Name = tuple[Any, ...]
"""The name of a stream: a word and then ints, such as ``("level", 3)``."""
AHEAD = "ahead"
"""The word of the streams that look past the finest level. A run can do without them."""
ORDER = "order"
"""The word of the streams that follow a level's first outcomes over three levels, to measure the order."""


@dataclasses.dataclass(frozen=True)
class Tally:
    """What the first ``drawn`` samples of one stream gave.

    Attributes:
        moments: Their moments, without the dropped ones.
        drawn: Their number, with the dropped ones.
        spent: Their cost.
        witness_count: The size of the first few, which a resumed run draws again to recognise its model.
        witness_mean: The mean of those few.
    """

    moments: Moments
    drawn: int
    spent: float
    witness_count: int
    witness_mean: np.ndarray

    @classmethod
    def empty(cls) -> "Tally":
        """Return the tally of a stream that was tried, and that the model could not run."""
        return cls(Moments.of(np.zeros((1, 1, 0))), 0, 0.0, 0, np.zeros((1, 1)))

    @property
    def dropped(self) -> int:
        return self.drawn - round(float(self.moments.count))


Tallies = dict[Name, Tally]


@dataclasses.dataclass
class State:
    """The tallies of a run, the sample counts that its current round is heading for, and what identifies it."""

    settings: dict[str, PyTree]
    tallies: Tallies = dataclasses.field(default_factory=dict)
    wanted: dict[Name, int] = dataclasses.field(default_factory=dict)
    anchor: np.ndarray | None = None
    """That of the statistic."""
    earlier: float = 0.0
    """The cost of samples that no tally holds."""
    accelerated: bool = False
    """Whether any sample was drawn on an accelerator, which rounds otherwise than a CPU."""
    checks: Tallies = dataclasses.field(default_factory=dict)
    """The tallies of the guards' own streams, which no design sees."""
    guards_cost: float = 0.0
    """What the guards have used of their allowance."""
    call_seconds: dict[tuple[int, ...], float] = dataclasses.field(default_factory=dict)
    """The time of a black box's quickest call at each level."""
    finished: dict[Hashable, PyTree] = dataclasses.field(default_factory=dict)
    """Calls of a black box that were made for samples that are not counted yet. They are not saved."""

    def copy(self) -> "State":
        """Return a state that does not change when this one does."""
        fields: dict[str, PyTree] = {name: dict(x) if isinstance(x, dict) else x for name, x in fields_of(self).items()}
        return State(**fields)

    @property
    def other_cost(self) -> float:
        """The cost of all samples that the design's tallies do not hold."""
        return self.earlier + spent(self.checks)

    @property
    def cost(self) -> float:
        return spent(self.tallies) + self.other_cost

    def record(self) -> dict[str, PyTree]:
        """Return what a file holds of it."""
        fields = fields_of(self)
        del fields["finished"]
        for part in ("tallies", "checks"):
            fields[part] = {name: fields_of(t) | {"moments": fields_of(t.moments)} for name, t in fields[part].items()}
        return fields

    @classmethod
    def from_record(cls, fields: dict[str, PyTree]) -> "State":
        """Invert :meth:`record`. Fields that an older file lacks take their defaults."""
        tallies: dict[str, PyTree] = {
            part: {name: Tally(**t | {"moments": Moments(**t["moments"])}) for name, t in fields.get(part, {}).items()}
            for part in ("tallies", "checks")
        }
        return cls(**fields | tallies)


def spent(tallies: Tallies) -> float:
    return float(sum(tally.spent for tally in tallies.values()))


def label(name: Name) -> str:
    return " ".join(map(str, name))


def drawn(tallies: Tallies, name: Name) -> int:
    return tallies[name].drawn if name in tallies else 0
