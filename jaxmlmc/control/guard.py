"""What a guard is: a check of something that the error bar takes for granted, with a price."""

import abc
from typing import NamedTuple

from jaxmlmc.control.run_summary import Findings
from jaxmlmc.control.running_estimate import Counts, Estimate
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.stream_names import StreamKind, StreamName
from jaxmlmc.stats.tallies import State


class Allowance(NamedTuple):
    """What the guards may spend between them. Costs are in the units of the estimate that they are given.

    Attributes:
        left: The cost that remains to them.
        usual: The part of it that one check takes, unless it needs more to be of any use.
        operations: Their share of the work that the run has done, by its traced programs.
        free_operations: Work that is too little to be felt, and so is not counted, whatever its cost in those units.
        limit: What a budget leaves, which not even free work may exceed.
    """

    left: float
    usual: float
    operations: float = 0.0
    free_operations: float = 0.0
    limit: float = 0.0


class Request(NamedTuple):
    """The samples that a guard would like, and what they take from the allowance."""

    counts: Counts
    cost: float


class Guard(abc.ABC):
    """A check that runs before a run says that it has converged. It keeps no state: all that it knows is in tallies."""

    stream_kind: StreamKind | None = None
    """The first word in the names of its own streams, if it has any. Their tallies are in ``State.checks``."""

    def is_urgent(self, estimate: Estimate) -> bool:
        """Return whether to ask it at once, because what it may find would make further samples useless."""
        return False

    @abc.abstractmethod
    def request(self, estimate: Estimate, state: State, allowance: Allowance) -> Request | None:
        """Return the samples that it would like next and can afford, or ``None`` if there are none."""

    def findings(self, estimate: Estimate, state: State) -> Findings:
        """Say what it has found, or what it could not afford to check."""
        return Findings()

    def fault(self, state: State) -> str | None:
        """Return what an urgent guard has found beyond doubt, which ends the run."""
        return None

    def stream(self, name: StreamName) -> Stream | Composite:
        """Return the stream of a name that starts with its ``word``."""
        raise KeyError(name)
