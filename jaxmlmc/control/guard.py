"""What a guard is: a check of something that the error bar takes for granted, with a price.

To add one, subclass :class:`Guard` and list it in a design's ``guards()``, or for all designs in
``guards/__init__.py``. ``guards/missed_events.py`` asks for more samples of the design's terms, and
``guards/heavy_tails.py`` has a stream of its own. For such a stream:

1. Add a word to ``StreamKind`` in ``stats/stream_names.py``, and set ``stream_kind`` to it.
2. Override ``stream``. ``Stream.of_output(design.model, level, name)`` gives the model's own output on new outcomes.
3. In ``request``, ask for a count under that name until ``state.checks`` has it.
4. In ``findings``, read ``state.checks[name].moments``. The name is missing if the guard could not afford its samples.

A guard for all designs must not take the first term for plain outputs on level 0. The term follows the statistic, it
may start on a higher level, and under ``mlqmc`` its variance is that of scrambled points.
"""

from typing import Generic, NamedTuple

from jaxmlmc.control.run_summary import Findings
from jaxmlmc.control.running_estimate import Counts, OwnEstimate
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.stream_names import StreamKind, StreamName
from jaxmlmc.stats.tallies import State


class Allowance(NamedTuple):
    """What the guards may spend between them. Costs are in the units of the estimate that they are given.

    Attributes:
        left: The cost that remains to them.
        usual: The part of it that one check takes, unless it needs more to be of any use.
        operations: Their share of the work that the run has done, as counted in its traced programs.
        free_operations: Work that is too little to be felt, and so is not counted, whatever its cost in those units.
        limit: What a budget leaves, which not even free work may exceed.
    """

    left: float
    usual: float
    operations: float = 0.0
    free_operations: float = 0.0
    limit: float = 0.0


class Request(NamedTuple):
    """The samples that a guard would like, and what they take from the allowance.

    The counts are totals, and at least one must be above what its stream has. They name either the design's streams or
    the guard's own, never both.
    """

    counts: Counts
    cost: float


class Guard(Generic[OwnEstimate]):
    """A check that runs before a run says that it has converged. It keeps no state: all that it knows is in tallies.

    Once the tolerance is met, the loop calls :meth:`request` on each guard in turn and draws the first samples that
    are asked for. Where rounds are dear, all are also asked for the round that may be the last, which is then in
    ``State.wanted``. When no guard wants more, it puts what :meth:`findings` says into the result. Runs with fixed
    ``samples`` have no guards.

    Attributes:
        stream_kind: The kind of its own streams, if it has any. Their tallies are in ``State.checks``.
    """

    stream_kind: StreamKind | None = None

    def request(self, estimate: OwnEstimate, state: State, allowance: Allowance) -> Request | None:
        """Return the samples that the guard would like next and can afford, or ``None`` if there are none."""
        return None

    def findings(self, estimate: OwnEstimate, state: State) -> Findings:
        """Say what the guard has found, or what it could not afford to check."""
        return Findings()

    def stream(self, name: StreamName) -> Stream | Composite:
        """Return the stream of a name of the guard's own kind."""
        raise KeyError(name)

    def is_urgent(self, estimate: OwnEstimate) -> bool:
        """Return whether to ask the guard at once, because what it may find would make further samples useless."""
        return False

    def fault(self, state: State) -> str | None:
        """Return what an urgent guard has found beyond doubt, which ends the run."""
        return None
