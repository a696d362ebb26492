"""All that a run remembers. Every method decides its next step from this alone, so any run can be resumed."""

import dataclasses
from typing import Self

import numpy as np

from jaxmlmc.common.pytrees import fields_of
from jaxmlmc.common.types import PyTree
from jaxmlmc.stats import finished_calls
from jaxmlmc.stats.finished_calls import FinishedCalls
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.proposal import Proposal
from jaxmlmc.stats.stream_names import StreamName

_NAMES_IN_FILES = {
    "fingerprint_count": "witness_count",
    "fingerprint_mean": "witness_mean",
    "placement": "anchor",
    "discarded_cost": "earlier",
}
"""The fields that have another name in the file format, which is fixed."""


@dataclasses.dataclass(frozen=True)
class Tally:
    """What the first ``drawn`` samples of one stream gave.

    Attributes:
        moments: Their moments, without the samples that were dropped for not being finite.
        drawn: Their number, with the dropped ones.
        spent: Their cost.
        fingerprint_count: The number of first samples that a resumed run draws again, to recognise its model.
        fingerprint_mean: The mean of those samples.
    """

    moments: Moments
    drawn: int
    spent: float
    fingerprint_count: int
    fingerprint_mean: np.ndarray

    @classmethod
    def empty(cls) -> Self:
        """Return the tally of a stream that was tried, and that the model could not run."""
        return cls(Moments.of(np.zeros((1, 1, 0))), 0, 0.0, 0, np.zeros((1, 1)))

    @property
    def dropped(self) -> int:
        """The number of samples that were left out for not being finite."""
        return self.drawn - round(float(self.moments.count))

    def __setstate__(self, fields: dict[str, PyTree]) -> None:
        self.__dict__.update(_with_names_in_code(fields))  # An older pickle has the names of the file format.


Tallies = dict[StreamName, Tally]


@dataclasses.dataclass
class State:
    """The state of a run, which a result and a checkpoint hold.

    Attributes:
        settings: What identifies the run. A run resumes only a state with the same settings.
        tallies: Those of the design's streams.
        wanted: The sample counts that the present round is heading for.
        placement: Where the statistic's knots lie, if it has any.
        proposal: Where a run with importance sampling samples.
        discarded_cost: The cost of samples that no tally holds, such as those that placed the statistic.
        accelerated: Whether any sample was drawn on an accelerator, which rounds otherwise than a CPU.
        checks: The tallies of the guards' own streams, which no design sees.
        guards_cost: What the guards have used of their allowance.
        call_seconds: The time of a black box's quickest call at each level.
        uncounted_calls: The finished calls of a black box that no tally and no record holds yet.
        chunk_sizes: The size of the next chunk of each of a black box's streams, while the run is unfinished.
        has_repeated_call: Whether an unfinished run has paid for the call that tests a black box for noise.
    """

    settings: dict[str, PyTree]
    tallies: Tallies = dataclasses.field(default_factory=dict)
    wanted: dict[StreamName, int] = dataclasses.field(default_factory=dict)
    placement: np.ndarray | None = None
    proposal: Proposal | None = None
    discarded_cost: float = 0.0
    accelerated: bool = False
    checks: Tallies = dataclasses.field(default_factory=dict)
    guards_cost: float = 0.0
    call_seconds: dict[tuple[int, ...], float] = dataclasses.field(default_factory=dict)
    uncounted_calls: FinishedCalls = dataclasses.field(default_factory=dict)
    chunk_sizes: dict[StreamName, int] = dataclasses.field(default_factory=dict)
    has_repeated_call: bool = False

    def __post_init__(self) -> None:
        """Give streams their typed names, which a file holds as plain tuples."""
        for part in ("tallies", "checks", "wanted", "chunk_sizes"):
            setattr(self, part, {StreamName(*name): value for name, value in getattr(self, part).items()})

    def __setstate__(self, fields: dict[str, PyTree]) -> None:
        fields.pop("finished", None)  # An older pickle has uncounted calls in a form that only its own process knew.
        self.__dict__.update(vars(State(**_with_names_in_code(fields))))

    def copy(self) -> "State":
        """Return a state that does not change when this one does."""
        fields: dict[str, PyTree] = {name: dict(x) if isinstance(x, dict) else x for name, x in fields_of(self).items()}
        return State(**fields)

    @property
    def other_cost(self) -> float:
        """The cost of all samples that the design's tallies do not hold."""
        return self.discarded_cost + spent(self.checks)

    @property
    def cost(self) -> float:
        """The cost of all samples so far."""
        return spent(self.tallies) + self.other_cost

    def to_saved(self) -> dict[str, PyTree]:
        """Return the fields that a file holds."""
        fields = fields_of(self)
        fields["uncounted_calls"] = finished_calls.to_saved(self.uncounted_calls)
        for name in ("uncounted_calls", "chunk_sizes", "has_repeated_call"):
            if not fields[name]:  # Only an unfinished run of a black box has these.
                del fields[name]
        if (proposal := fields.pop("proposal")) is not None:
            fields["proposal"] = proposal.to_saved()
        for part in ("tallies", "checks"):
            fields[part] = {name: _saved_tally(tally) for name, tally in fields[part].items()}
        return _with_names_in_files(fields)

    @classmethod
    def from_saved(cls, saved: dict[str, PyTree]) -> Self:
        """Invert :meth:`to_saved`. Fields that an older file lacks take their defaults."""
        fields = _with_names_in_code(saved)
        for part in ("tallies", "checks"):
            fields[part] = {name: _restored_tally(tally) for name, tally in fields.get(part, {}).items()}
        fields["uncounted_calls"] = finished_calls.from_saved(fields.get("uncounted_calls", []))
        if "proposal" in fields:
            fields["proposal"] = Proposal.from_saved(fields["proposal"])
        return cls(**fields)


def spent(tallies: Tallies) -> float:
    """Return the cost of all samples in these tallies."""
    return float(sum(tally.spent for tally in tallies.values()))


def drawn(tallies: Tallies, name: StreamName) -> int:
    """Return the number of samples that a stream has, which is 0 if it has no tally yet."""
    return tallies[name].drawn if name in tallies else 0


def _saved_tally(tally: Tally) -> dict[str, PyTree]:
    return _with_names_in_files(fields_of(tally) | {"moments": fields_of(tally.moments)})


def _restored_tally(saved: dict[str, PyTree]) -> Tally:
    fields = _with_names_in_code(saved)
    fields["moments"] = Moments(**saved["moments"])
    return Tally(**fields)


def _with_names_in_files(fields: dict[str, PyTree]) -> dict[str, PyTree]:
    return {_NAMES_IN_FILES.get(name, name): value for name, value in fields.items()}


def _with_names_in_code(fields: dict[str, PyTree]) -> dict[str, PyTree]:
    in_code = {saved: name for name, saved in _NAMES_IN_FILES.items()}
    return {in_code.get(name, name): value for name, value in fields.items()}
