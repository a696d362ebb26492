"""Decides what a failed call of a black box means for the run, and says how to go on."""

import collections

from jaxmlmc.common.types import Level
from jaxmlmc.sampling.call_book import CallBatch, CallBook, Rows, ToldFailure, describe_failure
from jaxmlmc.stats.finished_calls import CallKey

FIRST_BLOCK = 16
"""The calls in the first block of a level. If half of all calls fail, it ends one run in 4,000."""
LATER_BLOCK = 48
"""The calls in each later block. A run has many, and at that rate one in a billion ends it."""
NEARLY_ALL = 0.9
"""The share of a block's calls whose failure ends a run that drops failed samples."""


class Failures:
    """Raises for a failed call, or if such samples are dropped, once nearly all calls of a block have failed.

    A *block* is a stretch of one level's calls in the order in which they were needed. The order of their replies
    would mislead, since a call that fails is often quicker than one that does not.

    Attributes:
        judges_later_blocks: Whether any block can end the run, and not only the first of each level.
    """

    def __init__(self, *, drop: bool) -> None:
        self.judges_later_blocks = True
        self._drop = drop
        self._needed = collections.Counter[tuple[CallBook, Level]]()
        self._position: dict[CallKey, int] = {}
        self._failed = collections.Counter[tuple[CallBook, Level, int]]()

    def line_up(self, batch: CallBatch, rows: Rows) -> None:
        """Give the next positions on their level to calls that are needed for the first time."""
        first = self._needed[batch.book, batch.level]
        self._needed[batch.book, batch.level] += len(rows)
        if self._drop and not batch.is_one_call:
            self._position.update({batch.keys[row]: position for position, row in enumerate(rows, first)})

    def forget(self, keys: set[CallKey]) -> None:
        """Drop the positions of calls that have been counted."""
        for key in keys & self._position.keys():
            del self._position[key]

    def judge(self, batch: CallBatch, row: int, cause: Exception) -> None:
        """Raise a :class:`SimulatorError` if the run cannot go on without this call."""
        if not self._drop:
            raise batch.error(row, describe_failure(cause), _way_on(batch.book, cause, may_drop=True)) from cause
        # The rows of a batch that went out as one call have no positions of their own.
        first_of_batch = self._needed[batch.book, batch.level] - batch.size
        position = self._position.get(batch.keys[row], first_of_batch + row)
        size = FIRST_BLOCK if position < FIRST_BLOCK else LATER_BLOCK
        block = (batch.book, batch.level, (position - FIRST_BLOCK) // LATER_BLOCK)
        self._failed[block] += 1
        if self._failed[block] >= NEARLY_ALL * size and (position < FIRST_BLOCK or self.judges_later_blocks):
            problem = f"nearly all calls fail, {self._failed[block]} of {size} in a row: {describe_failure(cause)}"
            raise batch.error(row, problem, _way_on(batch.book, cause, may_drop=False)) from cause


def _way_on(book: CallBook, cause: Exception, *, may_drop: bool) -> str:
    """Return what the user can do about a failed call, and where the finished ones are."""
    if isinstance(cause, ToldFailure):
        advice = "ml.Record(path).failed() lists such calls. Tell their outputs, and start the run again."
    elif book.store is not None:
        advice = (
            "It was tried twice. The finished calls are in the record: mend the simulator, and start the run again."
        )
    else:
        advice = (
            "It was tried twice. The finished calls are kept: mend the simulator, and start the run again with "
            "resume=error.result or the same checkpoint."
        )
    if may_drop:
        advice += ' To leave such samples out, at the price of a bias, pass runtime=ml.Runtime(on_nonfinite="drop").'
    return advice
