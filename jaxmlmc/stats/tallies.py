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
    finished: dict[Hashable, PyTree] = dataclasses.field(default_factory=dict)
    """Calls of a black box that were made for samples that are not counted yet. They are not saved."""

    def copy(self) -> "State":
        settings = dict(self.settings)
        tallies = dict(self.tallies)
        wanted = dict(self.wanted)
        return State(settings, tallies, wanted, self.anchor, self.earlier, self.accelerated, dict(self.finished))

    @property
    def cost(self) -> float:
        return spent(self.tallies) + self.earlier

    def record(self) -> dict[str, PyTree]:
        """What a file holds of it."""
        tallies = {name: fields_of(t) | {"moments": fields_of(t.moments)} for name, t in self.tallies.items()}
        return {
            "settings": self.settings,
            "tallies": tallies,
            "wanted": self.wanted,
            "anchor": self.anchor,
            "earlier": self.earlier,
            "accelerated": self.accelerated,
        }


def spent(tallies: Tallies) -> float:
    return float(sum(tally.spent for tally in tallies.values()))


def label(name: Name) -> str:
    return " ".join(map(str, name))


def drawn(tallies: Tallies, name: Name) -> int:
    return tallies[name].drawn if name in tallies else 0
