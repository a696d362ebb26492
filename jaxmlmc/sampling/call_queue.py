"""The one way to the calls of a run's black boxes: request them, complete all that are requested, read the outputs.

A call is made only if neither the memory nor the record has it. Whatever is requested before :meth:`CallQueue.complete`
goes out as one *wave*: to the executors, or into the record for the user.
"""

import collections
import shlex
import time
from collections.abc import Callable

import jax
import numpy as np

from jaxmlmc.common.types import Level, PyTree
from jaxmlmc.errors import Pending
from jaxmlmc.kernels.black_box_calls import Reply
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling import repeated_calls
from jaxmlmc.sampling.call_book import CallBatch, CallBook, Rows
from jaxmlmc.sampling.call_failures import Failures
from jaxmlmc.sampling.call_wave import Pace, Paces, Piece, Wave
from jaxmlmc.sampling.true_costs import is_unknown
from jaxmlmc.stats.finished_calls import CallKey, FinishedCalls


class CallQueue:
    """The calls of all black boxes of one run.

    Attributes:
        run_name: The name under which the run lists calls in a record. It is the same whenever the run is started.
        on_progress: Is called now and then while calls are being made.
        cost: What the calls that this run has made would be charged.
        paces: The times of those calls, for each black box and level.
        failures: What decides whether a failed call ends the run.
    """

    def __init__(self, runtime: Runtime) -> None:
        self.run_name = ""
        self.on_progress: Callable[[], None] = lambda: None
        self.cost = 0.0
        self.paces: Paces = collections.defaultdict(Pace)
        self._batch_size = runtime.batch_size
        self._drop = runtime.on_nonfinite == "drop"
        self.failures = Failures(drop=self._drop)
        self._books: dict[BoundModel, CallBook] = {}
        self._finished: FinishedCalls = {}
        self._requested: list[Piece] = []
        self._requested_keys: set[CallKey] = set()
        self._read: set[CallKey] = set()
        self._counted: set[CallKey] = set()
        self._unchecked_models: set[int] = set()
        self._has_earlier_record: set[CallBook] = set()
        self._wave: Wave | None = None
        self._seconds_waited = 0.0
        self._seconds_of_calls = 0.0

    def request(self, call: Call, inputs: PyTree, indices: Rows | np.ndarray | None) -> CallBatch:
        """Note that these calls are needed, and return them as a batch. Raise if one is known to have failed.

        ``inputs`` has the calls along its first axis, and ``indices`` are those of their samples, for messages.
        """
        book = self._book(call.model)
        simulator = book.simulator
        is_one_call = simulator.vectorised and simulator.executor is None and simulator.record is None
        batch = CallBatch(book, call.level, inputs, indices, is_one_call)
        first_rows = {key: row for row, key in reversed(list(enumerate(batch.keys)))}
        new_keys = first_rows.keys() - self._finished.keys() if self._finished else set(first_rows)
        new = sorted(first_rows[key] for key in new_keys if key not in self._requested_keys)
        self.failures.line_up(batch, range(batch.size) if is_one_call and new else new)
        book.look_up(batch, new)
        self._check_saved_calls(batch)

        # A run that drops failed samples judges each failure once. Any other stops whenever it meets one.
        for row in new if self._drop else range(len(batch.keys)):
            known = self._finished.get(batch.keys[row])
            if known is not None and known.error is not None:
                self.failures.judge(batch, row, known.error)
        missing = [row for row in new if batch.keys[row] not in self._finished]
        if missing:
            self._requested.append(Piece(batch, range(batch.size) if is_one_call else missing))
            self._requested_keys.update(batch.keys[row] for row in missing)
        return batch

    def is_finished(self, batch: CallBatch) -> bool:
        """Return whether all calls of a batch have had their replies."""
        return all(key in self._finished for key in batch.keys)

    def withdraw(self) -> None:
        """Forget the requests so far."""
        self._requested = []
        self._requested_keys = set()

    def complete(self) -> None:
        """Make all calls that have been requested. If the user is to make any, list those and raise ``Pending``."""
        pieces = self._requested
        self.withdraw()
        if any(piece.batch.book.simulator.fn is None for piece in pieces):
            raise Pending(" ".join(self._list_for_user(pieces)))
        if not pieces:
            return
        start = time.perf_counter()
        self._wave = Wave(pieces, self.paces, self._batch_size, self._note_reply, self.on_progress)
        try:
            self._wave.run()
        finally:
            self._wave = None
            self._seconds_waited += time.perf_counter() - start

    def outputs(self, batch: CallBatch) -> tuple[list[np.ndarray], float]:
        """Return the leaves of a completed batch's outputs, with the calls last, and the seconds to charge for them.

        Without a record, those are the calls' share of the time that the run has waited. With one they are the calls'
        own times, which are the same whenever the run is started.
        """
        leaves, seconds = batch.book.outputs(batch)
        self._read.update(batch.keys)
        return leaves, seconds if batch.book.store is not None else seconds * (self.wait_per_second or 1)

    @property
    def wait_per_second(self) -> float:
        """The time that the run has waited for each second of its calls, or 0 if it has made none."""
        return self._seconds_waited / self._seconds_of_calls if self._seconds_of_calls else 0.0

    def oldest_running(self) -> Piece | None:
        """Return the call that has waited longest for its reply. Any thread may ask."""
        wave = self._wave
        return None if wave is None else next(iter(wave.running.copy().values()), None)

    def close_reading(self, *, are_counted: bool) -> None:
        """Say whether the outputs that were read since the last time are now in a tally, and so may be forgotten."""
        if are_counted:
            self._counted |= self._read
        self._read = set()

    def forget(self, *, only_counted: bool) -> None:
        """Free the memory of the calls that have been counted, or of all."""
        keys = self._counted if only_counted else set(self._finished)
        for key in keys:
            self._finished.pop(key, None)
        self.failures.forget(keys)
        self._counted = set()

    def unrecorded(self) -> FinishedCalls:
        """Return the finished calls that would be lost with this process."""
        recorded = {model.number for model, book in self._books.items() if book.store is not None}
        return {key: call for key, call in self._finished.copy().items() if call.leaves and key[0] not in recorded}

    def restore(self, calls: FinishedCalls) -> None:
        """Take over the calls of a saved run. One from a file is repeated, unless its model has been run already."""
        self._finished.update(calls)
        has_run = {model.number for model, book in self._books.items() if book.structure is not None}
        self._unchecked_models = {key[0] for key, call in calls.items() if call.structure is None} - has_run

    def first_level(self, model: BoundModel) -> Level | None:
        """Return the level of the first call of a black box that this run has read, if it can make that again."""
        book = self._books.get(model)
        if book is None or book.first_call is None or book.simulator.fn is None:
            return None
        return book.first_call[0].level

    def repeats_itself(self, model: BoundModel) -> bool:
        """Return whether that call gives the same output again. The check of a record has shown that already."""
        book = self._books[model]
        return book in self._has_earlier_record or repeated_calls.repeats_itself(book)

    def close_lists(self) -> None:
        """Take any calls that the run has listed off their records' lists, now that it needs no more."""
        for book in self._books.values():
            if book.store is not None and book.simulator.fn is None:
                book.store.ask(self.run_name, [])

    def _book(self, model: BoundModel) -> CallBook:
        """Return the book of a black box. When it is first needed, its record is opened and checked."""
        if model not in self._books:
            simulator = model.simulator
            assert simulator is not None
            if simulator.fn is None and jax.process_count() > 1:
                raise ValueError(
                    "a black box without a function has no calls to share between processes; run it in one process"
                )
            for other in self._books.values():
                is_same_function = simulator.fn is not None and simulator.fn is other.simulator.fn
                if simulator.record is not None and simulator.record == other.simulator.record and not is_same_function:
                    raise ValueError(f"two models have the record {simulator.record}; give each a record of its own")
            book = CallBook(model, simulator, self._finished)
            if repeated_calls.check_record(book):
                self._has_earlier_record.add(book)
            self._books[model] = book
        return self._books[model]

    def _check_saved_calls(self, batch: CallBatch) -> None:
        """Repeat a batch's first call that came from a file, if nothing has shown yet that its model is this one."""
        number = batch.book.model.number
        if number not in self._unchecked_models:
            return
        for row, key in enumerate(batch.keys):
            saved = self._finished.get(key)
            if saved is not None and saved.structure is None and saved.leaves:
                leaves = [leaf[:1] if batch.is_one_call else leaf[None] for leaf in saved.leaves]
                repeated_calls.check_saved_call(batch, row, leaves)
                self._unchecked_models.remove(number)
                return

    def _note_reply(self, piece: Piece, reply: Reply) -> None:
        """Add up the cost and the time of a reply, and raise if it is a failure that ends the run."""
        batch, rows = piece
        model = batch.book.model
        self._seconds_of_calls += reply.seconds
        if not model.measured:
            self.cost += len(rows) * model.cost(batch.level)
        if reply.error is not None:
            self.failures.judge(batch, rows[0], reply.error)

    def _list_for_user(self, pieces: list[Piece]) -> list[str]:
        """List the calls that the user is to make in their records, and return what to say of each record."""
        messages = []
        for book in self._books.values():
            if book.store is not None and book.simulator.fn is None:
                batches = [(batch.level, batch.select(rows)) for batch, rows in pieces if batch.book is book]
                counts = book.store.ask(self.run_name, batches)
                if batches:
                    messages.append(_what_to_do(book, counts))
        return messages


def _what_to_do(book: CallBook, counts: dict[Level, int]) -> str:
    """Return the message that gives the number of calls on each level, and says how to ask for them and tell them."""
    record = str(book.simulator.record)
    total = sum(counts.values())
    by_level = ", ".join(f"{count} on level {level}" for level, count in counts.items())
    pair = book.model.needed_pair if book.simulator.from_columns is None else None
    columns = "the outputs" if pair is None else f"the outputs {pair.describe()}"
    if book.model.measured:
        columns += ', and "seconds"'
    advice = ""
    if len(counts) > 1 and is_unknown(book.model) and not book.model.measured:
        advice = (
            f" Each level is taken to cost {book.model.model.refinement:g} times the one below. If yours grow faster, "
            'add a column "seconds" or state cost=, or the run may ask for far more work than it needs.'
        )
    return (
        f"the run needs {total} more {'call' if total == 1 else 'calls'} of the simulator: {by_level}. Get the list "
        f"with `jaxmlmc ask {shlex.quote(record)} calls.csv` or ml.Record(path).pending(). Hand back a table with the "
        f'column "call" and {columns}, with `jaxmlmc tell {shlex.quote(record)} outputs.csv` or '
        f"ml.Record(path).tell(table). Then start the same run again.{advice}"
    )
