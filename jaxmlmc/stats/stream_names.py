"""The names of streams. A name fixes a stream's random numbers, and is the key of its tally in a saved run."""

from typing import Literal, Self, cast

StreamKind = Literal[
    "level",  # The correction on a level, or the outcomes that selective refinement may follow up to that level.
    "base",  # The output itself on a level at which a sum starts, where that is not level 0.
    "reuse",  # The outcomes that several levels share under sample reuse.
    "models",  # A group of an ensemble's models, on common outcomes.
    "pilot",  # Samples that size a run, and are no part of its estimate.
    "draw",  # The draws of a randomly stopped sum that reach an index.
    "spare",  # Samples of the coarsest term, which use up what the draws leave of a budget.
    "ahead",  # A few outcomes that are solved far past the finest level, to test the bias estimate.
    "order",  # A level's first outcomes, followed over three levels to measure the order.
    "anchor",  # The outputs that place a statistic's knots.
    "search",  # The calls and the random numbers that learn a proposal for importance sampling.
    "tail",  # Pairs of outcomes, whose distances show the tail index.
    "coarse half",  # The coarse output of a user's pair, beside the level whose law it should have.
    "differences",  # Finite differences that check a pathwise gradient.
    "chance",  # The number that decides whether a level with a count below 1 runs.
    "stopping",  # The numbers from which the stopping indices are drawn.
]
"""What a stream is for. These words go into seeds and into saved files, so a word may be added but never changed."""

AHEAD: StreamKind = "ahead"
ORDER: StreamKind = "order"
_IN_WORDS: dict[StreamKind, str] = {
    "reuse": "level {}",
    "models": "models {}",
    "pilot": "the pilot",
    "draw": "the term ({})",
    "spare": "the estimate",
    "anchor": "the pilot",
    "search": "the search",
}


class StreamName(tuple[str | int, ...]):
    """A kind and some whole numbers, which are usually a level. As a tuple, it is the form that files hold.

    Example:
        >>> name = StreamName("level", 3)
        >>> name.kind, name.numbers, str(name)
        ('level', (3,), 'level 3')
        >>> [StreamName(*name).in_words for name in [("level", 1, 2), ("base", 3, 1), ("ahead", 5, 8)]]
        ['level (1, 2)', 'level 3', 'a check']
    """

    __slots__ = ()

    def __new__(cls, kind: StreamKind, *numbers: int) -> Self:
        return super().__new__(cls, (kind, *numbers))

    def __getnewargs__(self) -> tuple[str | int, ...]:
        return tuple(self)

    def __str__(self) -> str:
        return " ".join(map(str, self))

    @property
    def kind(self) -> StreamKind:
        return cast(StreamKind, self[0])

    @property
    def numbers(self) -> tuple[int, ...]:
        return cast(tuple[int, ...], self[1:])

    @property
    def in_words(self) -> str:
        """What a message calls the stream's samples. Users know levels and models, and none of the other kinds."""
        if self.kind in ("level", "base"):
            level = self.numbers if self.kind == "level" else self.numbers[: len(self.numbers) // 2]
            return f"level {level[0] if len(level) == 1 else level}"
        return _IN_WORDS.get(self.kind, "a check").format(", ".join(map(str, self.numbers)))

    @property
    def is_optional(self) -> bool:
        """Whether the stream only helps to estimate the bias, so that a run has an estimate without it."""
        return self[0] in (AHEAD, ORDER)
