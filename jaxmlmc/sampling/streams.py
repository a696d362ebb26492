"""What a method hands to the sampler: numbered, endless sequences of independent samples."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxmlmc.common.types import Level
from jaxmlmc.inputs import Standards
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.model import corners
from jaxmlmc.sampling.resident_outputs import Stretch, Variables
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.stats.moments import Moments, Products
from jaxmlmc.stats.stream_names import StreamName

DRAWING_OPERATIONS = 100
"""The operations that drawing one input number costs. Any evaluation costs as many, for its key and for handing its
output on."""


class Included(NamedTuple):
    """A note that drawing a stream also draws a smaller one: the stream that its ``seed`` names.

    Attributes:
        blocks: The number of equal blocks of the larger stream's components. The first is the smaller stream's.
        cost: What the smaller stream is charged for each sample.
    """

    blocks: int
    cost: float


class CallInputs(NamedTuple):
    """The standard numbers that are ``drawn`` for a call of a model, and the leading part of them that is ``taken``."""

    drawn: Standards
    taken: Standards


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """A numbered, endless sequence of independent samples, each of which is a pure function of its outcome.

    Attributes:
        seed: The name that fixes the outcomes. Streams with the same seed see the same; all others are independent.
        calls: The calls of models that make a sample, all on the same outcome, the finest first.
        cost: The cost of one sample, in the model's nominal units.
        variables: The function from the flat outputs of the calls, each ``(components, points.copies * samples)``, to
            ``k`` variables of shape ``(m, samples)``. It must work on NumPy and on JAX arrays.
        products: The products of variables that the moments follow.
        points: How an outcome becomes inputs.
        includes: Another stream whose samples come with these, if there is one.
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
        """Return the stream whose one variable is the model's own output at ``level``."""
        return cls(seed, (model.single(level),), model.cost(level))

    @property
    def model(self) -> BoundModel:
        """The model of the finest call."""
        return self.calls[0].model

    @property
    def level(self) -> Level:
        """The level of the finest call."""
        return self.calls[0].level

    @property
    def is_black_box(self) -> bool:
        """Whether any call is of a simulator that JAX cannot trace."""
        return any(call.model.simulator for call in self.calls)

    @property
    def is_difference_on_one_key(self) -> bool:
        """Whether it calls a traced model's ``fn`` on a level and on the one below, and gives both the same key."""
        fine_and_coarse = tuple(map(self.model.single, corners(self.level)))
        takes_key = self._takes_key(self.calls[0]) and not self.is_black_box
        return takes_key and len(self.calls) == 2 and self.calls == fine_and_coarse

    def charge(self, samples: int, seconds: float) -> float:
        """Return the cost of so many samples: the ``seconds`` that they took if cost is measured, else the nominal."""
        return float(seconds) if self.model.measured else samples * self.cost

    def programs(self) -> list[Program]:
        """Return the traced program of each call. Those that are new are traced from the coarsest up."""
        coarsest_first = [call.model.program(call, self.points.is_random) for call in reversed(self.calls)]
        return coarsest_first[::-1]

    def inputs_of(self, call: Call) -> CallInputs | None:
        """Return the standard numbers of one of the calls, or ``None`` if its program takes a key.

        Unless the points are random, all calls share the numbers that are drawn for the finest.
        """
        if self._takes_key(call):
            return None
        source = call if self.points.is_random else self.calls[0]
        return CallInputs(drawn=source.model.standards(source.level), taken=call.model.standards(call.level))

    def _takes_key(self, call: Call) -> bool:
        return self.points.is_random and call.model.draws_for_itself

    def operations(self) -> float:
        """Return the work of one sample, as a count of operations: those of its calls, and of drawing their inputs."""
        return self._operations

    @functools.cached_property
    def _operations(self) -> float:
        input_count = 0
        if not self._takes_key(self.calls[0]):
            input_count = sum(map(math.prod, self.model.standards(self.level).shapes))
        footprints = [call.model.footprint(call, self.points.is_random) for call in self.calls]
        of_calls = sum(footprint.operations + DRAWING_OPERATIONS for footprint in footprints)
        return self.points.copies * (of_calls + DRAWING_OPERATIONS * input_count)


class Evaluate(Protocol):
    """What a composite stream may ask of the sampler while it puts its samples together."""

    def __call__(self, stream: Stream, indices: np.ndarray) -> np.ndarray:
        """Return those samples as a float64 array ``(k, m, len(indices))`` on the host. They run in dense batches."""

    def stretches(self, stream: Stream, start: int, stop: int) -> list[Stretch]:
        """Return samples ``start`` up to ``stop`` of a stream with one variable, left where they are made."""

    def moments(self, columns: list[list[Stretch]], variables: Variables, products: Products) -> Moments:
        """Return the moments of ``variables(outputs)`` over the samples that are being composed.

        Each column gives one of the outputs. It is a list of stretches, in order, that cover those samples.
        """


@dataclasses.dataclass(frozen=True)
class Composite:
    """A stream whose samples are put together from other streams, for methods that choose or keep single evaluations.

    Attributes:
        parts: The streams that it may evaluate.
        compose: ``compose(evaluate, indices)`` gives ``k`` variables, each of shape ``(m, len(indices))``, for
            consecutive ``indices``. Whatever it evaluates is charged to this stream. A NaN marks a dropped sample.
            It may give their moments instead, where it has a quicker way to those.
        products: The products of variables that the moments follow.
        numbers_per_sample: The numbers per sample that ``compose`` holds in memory, if not those of its variables.
        evaluates_all_parts: Whether each sample evaluates every part, so that their calls can go out together.
    """

    parts: Sequence[Stream]
    compose: Callable[[Evaluate, np.ndarray], Sequence[np.ndarray] | np.ndarray | Moments]
    products: Products = ()
    numbers_per_sample: int | None = None
    evaluates_all_parts: bool = False


def plain_streams(stream: Stream | Composite) -> Sequence[Stream]:
    """Return the parts of a composite stream, or any other stream alone."""
    return [stream] if isinstance(stream, Stream) else stream.parts
