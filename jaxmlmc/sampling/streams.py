"""What a method hands to the sampler: numbered, endless sequences of independent samples."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxmlmc.common.types import Level
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.sampling.resident_outputs import Stretch, Variables
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.stats.moments import Moments, Products
from jaxmlmc.stats.stream_names import StreamName

_DRAWING = 100  # operations that an input number costs, and any evaluation for its key and for handing its output on


class Included(NamedTuple):
    """The first of so many equal ``blocks`` of a stream's components are those of the stream that its seed names.

    Drawing the larger stream then draws that one too, which is charged its own ``cost`` for each sample.
    """

    blocks: int
    cost: float


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """Samples that are a pure function of their outcome.

    Attributes:
        seed: Streams with the same seed see the same outcomes; all others are independent.
        calls: Of models, all on the same outcome, the finest first.
        cost: Of one sample, in the model's nominal units.
        variables: From the flat outputs of the calls, each ``(entries, points.copies * samples)``, to ``k`` variables
            of shape ``(m, samples)``. It must work on NumPy and on JAX arrays.
        products: The products of variables that the moments follow.
        points: How an outcome becomes inputs.
        includes: Another stream whose samples come with these.
    """

    seed: StreamName
    calls: tuple[Call, ...]
    cost: float
    variables: Variables = list
    products: Products = ()
    points: Points = dataclasses.field(default_factory=Points)
    includes: Included | None = None

    @classmethod
    def of_output(cls, model: BoundModel, level: Level, seed: StreamName) -> "Stream":
        """The bare output at one level."""
        return cls(seed, (model.single(level),), model.cost(level))

    @property
    def model(self) -> BoundModel:
        return self.calls[0].model

    @property
    def level(self) -> Level:
        return self.calls[0].level

    @property
    def is_black_box(self) -> bool:
        return any(call.model.simulator for call in self.calls)

    def charge(self, samples: int, seconds: float) -> float:
        """The cost of so many samples, which took so long."""
        return float(seconds) if self.model.measured else samples * self.cost

    def programs(self) -> list[Program]:
        """Traced from the coarsest up."""
        return [call.model.program(call, self.points.is_random) for call in self.calls[::-1]][::-1]

    def takes_key(self, call: Call) -> bool:
        return self.points.is_random and call.model.draws_for_itself

    def drawn_for(self, call: Call) -> Call:
        """The call whose inputs this one takes the leading part of."""
        return call if self.points.is_random else self.calls[0]

    def operations(self) -> float:
        """The work of one sample."""
        random = self.points.is_random
        drawn = 0 if self.takes_key(self.calls[0]) else sum(map(math.prod, self.model.standards(self.level).shapes))
        calls = sum(call.model.footprint(call, random).operations + _DRAWING for call in self.calls)
        return self.points.copies * (calls + _DRAWING * drawn)


class Evaluate(Protocol):
    """What a composite stream may ask for."""

    def __call__(self, stream: Stream, indices: np.ndarray) -> np.ndarray:
        """Those samples as a float64 array ``(k, m, len(indices))`` on the host, run in dense batches."""

    def stretches(self, stream: Stream, start: int, stop: int) -> list[Stretch]:
        """Samples of a stream with one variable, left where they are made."""

    def moments(self, columns: list[list[Stretch]], variables: Variables, products: Products) -> Moments:
        """Of the samples that are being composed, given stretches that cover them."""


@dataclasses.dataclass(frozen=True)
class Composite:
    """Samples put together from other streams, for methods that choose or keep single evaluations.

    Attributes:
        parts: The streams that it may evaluate.
        compose: ``compose(evaluate, indices)`` gives ``k`` variables, each of shape ``(m, len(indices))``, for
            consecutive ``indices``. Whatever it evaluates is charged to this stream. A NaN marks a dropped sample.
            It may give their moments instead, where it has a quicker way to those.
        products: The products of variables that the moments follow.
        width: The numbers per sample that ``compose`` holds in memory, if not those of its variables.
    """

    parts: Sequence[Stream]
    compose: Callable[[Evaluate, np.ndarray], Sequence[np.ndarray] | np.ndarray | Moments]
    products: Products = ()
    width: int | None = None


def plain_streams(stream: Stream | Composite) -> Sequence[Stream]:
    return [stream] if isinstance(stream, Stream) else stream.parts
