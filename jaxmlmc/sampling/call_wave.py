"""Makes a set of calls of black boxes, dearest first, and enters each reply as soon as it comes."""

import collections
import concurrent.futures
import contextlib
import functools
import math
import queue
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from jaxmlmc.common.types import Level
from jaxmlmc.kernels.black_box_calls import ATTEMPTS, Reply, ReplyFields
from jaxmlmc.model import as_index
from jaxmlmc.sampling.call_book import CallBatch, CallBook, Rows, describe_failure
from jaxmlmc.sampling.chunk_sizes import MAX_CHUNK_SECONDS, MAX_GROWTH

MAX_IN_FLIGHT = 2048
"""The most calls that executors hold at a time. It is above the number of workers of all but the largest clusters."""
VECTORISED_PIECES = 16
"""An executor gets a batch of a vectorised simulator in at least this many pieces."""
POLL_SECONDS = 0.25
"""The longest wait for a reply, after which the run shows its progress and saves its checkpoint if that is due."""
REPORT_SECONDS = 0.01
"""The least time between two such reports, which would otherwise cost a quick simulator more than its calls."""

_Future = concurrent.futures.Future[ReplyFields]


class Piece(NamedTuple):
    """Some rows of a batch. A simulator that is not vectorised gets one at a time."""

    batch: CallBatch
    rows: Rows


class Pace:
    """The times of one level's calls in this run.

    Attributes:
        longest: The seconds of the longest call so far, or 0.
        piece_size: The rows that a vectorised simulator should get next, or ``None`` before its first reply.
    """

    def __init__(self) -> None:
        self.longest = 0.0
        self.piece_size: int | None = None
        self._shortest = math.inf

    def note(self, rows: int, seconds: float, *, is_vectorised: bool) -> None:
        """Take in the time of a call. Pieces grow while they are quick, or take little longer than the shortest."""
        self.longest = max(self.longest, seconds)
        if not is_vectorised:
            return
        self._shortest = min(self._shortest, seconds)
        allowed_seconds = max(MAX_CHUNK_SECONDS, 4 * self._shortest)
        most = MAX_GROWTH * max(rows, (self.piece_size or 0) // MAX_GROWTH)
        self.piece_size = max(int(min(most, rows * allowed_seconds / max(seconds, 1e-9))), 1)


Paces = collections.defaultdict[tuple[CallBook, Level], Pace]


class Wave:
    """Calls that do not depend on each other, and so go out together.

    Args:
        pieces: The calls.
        paces: The times of earlier calls, to which this wave adds.
        batch_size: The user's size of a piece for a vectorised simulator.
        on_reply: Is told of each piece that has been entered, and may raise to end the wave.
        on_progress: Is called now and then, whether or not replies come.

    Attributes:
        running: The pieces that have been started and have had no reply, the earliest first.
    """

    def __init__(
        self,
        pieces: list[Piece],
        paces: Paces,
        batch_size: int | None,
        on_reply: Callable[[Piece, Reply], None],
        on_progress: Callable[[], None],
    ) -> None:
        self.running: dict[_Future | None, Piece] = {}
        self._waiting = collections.deque(sorted(pieces, key=_urgency))
        self._paces = paces
        self._batch_size = batch_size
        self._on_reply = on_reply
        self._on_progress = on_progress
        self._next_report = 0.0
        self._replies: queue.SimpleQueue[tuple[_Future, Reply | BaseException]]
        self._replies = queue.SimpleQueue()
        self._is_abandoned = threading.Event()

    def run(self) -> None:
        """Make the calls. After an error, those that are running are waited for, but not after an interrupt.

        A call that ends after an interrupt still reaches the record, since the executor's own thread enters it.
        """
        try:
            self._run_all()
        except Exception:
            self._cancel()
            while self.running:
                self._next_reply()
            raise
        finally:
            self._is_abandoned.set()
            self._cancel()

    def _run_all(self) -> None:
        while self._waiting or self.running:
            if self._waiting and len(self.running) < MAX_IN_FLIGHT and self._replies.empty():
                self._start(self._next_piece())
            elif (answered := self._next_reply()) is not None:
                piece, reply = answered
                if isinstance(reply, BaseException):
                    raise reply
                self._follow_up(piece, reply)

    def _next_piece(self) -> Piece:
        """Take the rows of the next call of a simulator from those that wait."""
        batch, rows = self._waiting.popleft()
        size = self._piece_size(batch)
        if len(rows) > size:
            self._waiting.appendleft(Piece(batch, rows[size:]))
        return Piece(batch, rows[:size])

    def _piece_size(self, batch: CallBatch) -> int:
        simulator = batch.book.simulator
        if not simulator.vectorised:
            return 1
        if batch.is_one_call:
            return batch.size
        size = self._batch_size or self._paces[batch.book, batch.level].piece_size
        if simulator.executor is None:
            return size or 1
        return min(size or MAX_GROWTH, math.ceil(batch.size / VECTORISED_PIECES))

    def _start(self, piece: Piece) -> None:
        """Submit a piece to its executor, or else make its call here."""
        batch, rows = piece
        simulator = batch.book.simulator
        attempts = ATTEMPTS if len(rows) == 1 else 1  # A larger piece is tried again in halves.
        arguments = (batch.argument(rows), batch.level, *batch.book.args)
        if simulator.executor is not None:
            future = simulator.submit(attempts, self._is_abandoned, *arguments)
            self.running[future] = piece
            future.add_done_callback(functools.partial(self._when_done, piece))
            return
        self.running[None] = piece
        try:
            reply = simulator.call_here(attempts, *arguments)
        finally:
            del self.running[None]
        _enter(piece, reply)
        self._follow_up(piece, reply)
        self._report_progress()

    def _report_progress(self) -> None:
        now = time.monotonic()
        if now >= self._next_report:
            self._next_report = now + REPORT_SECONDS
            self._on_progress()

    def _when_done(self, piece: Piece, future: _Future) -> None:
        """Enter a reply, on whichever thread the executor gives it, and pass it on to the run's own thread."""
        if future.cancelled() and future not in self.running:
            return
        try:
            reply = _reply_of(piece, future)
            _enter(piece, reply)
        except BaseException as error:  # The executor would swallow it, so the run's own thread raises it.
            self._replies.put((future, error))
        else:
            self._replies.put((future, reply))

    def _next_reply(self) -> tuple[Piece, Reply | BaseException] | None:
        """Wait a moment for a reply from an executor, and return it with its piece."""
        self._report_progress()
        with contextlib.suppress(queue.Empty):
            future, reply = self._replies.get(timeout=POLL_SECONDS)
            if future in self.running:
                return self.running.pop(future), reply
        return None

    def _follow_up(self, piece: Piece, reply: Reply) -> None:
        """Report a reply. A piece of several rows that failed is halved instead, until the rows at fault are found."""
        batch, rows = piece
        if reply.error is not None and len(rows) > 1:
            if batch.is_one_call:
                batch.take_apart()
            middle = len(rows) // 2
            self._waiting.extendleft([Piece(batch, rows[middle:]), Piece(batch, rows[:middle])])
            return
        if reply.error is None:
            self._paces[batch.book, batch.level].note(
                len(rows), reply.seconds, is_vectorised=batch.book.simulator.vectorised
            )
        self._on_reply(piece, reply)

    def _cancel(self) -> None:
        """Withdraw the calls that have not started, the latest first, so that none starts meanwhile."""
        for future in reversed(list(self.running)):
            piece = self.running.pop(future)
            if future is not None and not future.cancel():
                self.running[future] = piece


def _urgency(piece: Piece) -> tuple[bool, float, int, int]:
    """Return what orders the pieces: executors get theirs first, then the dearest, the best model, the finest level."""
    book, level = piece.batch.book, piece.batch.level
    return book.simulator.executor is None, -book.model.cost(level), book.model.number, -sum(as_index(level))


def _reply_of(piece: Piece, future: _Future) -> Reply:
    """Return a worker's reply. A call that the executor has lost has failed, unless the executor itself is broken."""
    try:
        return Reply(*future.result())
    except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as cause:
        advice = "The executor takes no more calls. Start the run again with a new one."
        raise piece.batch.error(piece.rows[0], describe_failure(cause), advice) from cause
    except Exception as cause:  # Only the user's executor has run here.
        return Reply(None, 0.0, cause)


def _enter(piece: Piece, reply: Reply) -> None:
    """Enter a reply in its book, unless it is a failure that may be that of any of several rows."""
    if reply.error is None or len(piece.rows) == 1:
        piece.batch.book.enter(piece.batch, piece.rows, reply)
