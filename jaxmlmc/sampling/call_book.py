"""What a run knows of one black box's calls: those that it holds in memory, and those in the record."""

import copy
import dataclasses
import hashlib
import math
import threading
from collections.abc import Sequence

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Level, PyTree, TreeDef
from jaxmlmc.inputs import plain_if_seed
from jaxmlmc.kernels import told_columns
from jaxmlmc.kernels.black_box_calls import Reply, Simulator, SimulatorError
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.simulator_outputs import OutputReader, is_missing
from jaxmlmc.model import as_index
from jaxmlmc.record.byte_layouts import pack
from jaxmlmc.record.store import CallStore, RecordedCall, Status
from jaxmlmc.stats.finished_calls import CallKey, FinishedCall, FinishedCalls

Rows = Sequence[int]
"""The positions of some calls in their batch."""


class NoOutputError(SimulatorError):
    """No call of a batch gave numbers, and no earlier one has shown the shape of an output."""


class ToldFailure(Exception):
    """The reason why a call has no output, when it is the user who told that it failed."""


@dataclasses.dataclass(eq=False)
class CallBatch:
    """Calls of one black box at one level.

    Attributes:
        book: The book of that black box.
        level: The level.
        inputs: The inputs, with the calls along the first axis of each leaf.
        indices: The index of each call's sample in its stream, if a sample is one draw of the inputs.
        is_one_call: Whether a vectorised simulator gets the whole batch at once, which then has one key. That spares a
            quick simulator the cost of keeping its rows apart.
        keys: What each call is known by.
    """

    book: "CallBook"
    level: Level
    inputs: PyTree
    indices: Rows | np.ndarray | None = None
    is_one_call: bool = False
    keys: list[CallKey] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self._leaves = jax.tree.leaves(self.inputs)
        self._structure: TreeDef = jax.tree.structure(self.inputs)
        self.size = len(self._leaves[0])
        self.keys = self._keys()

    def _keys(self) -> list[CallKey]:
        if self.is_one_call:
            contents = [b"".join([b"batch", *(leaf.tobytes() for leaf in self._leaves)])]
        else:
            contents = pack(self.inputs).rows
        number = self.book.model.number
        return [(number, self.level, hashlib.blake2b(content, digest_size=16).digest()) for content in contents]

    def take_apart(self) -> None:
        """Treat each row as a call of its own from now on."""
        self.is_one_call = False
        self.keys = self._keys()

    def select(self, rows: Rows) -> PyTree:
        """Return the inputs of some calls, as a batch."""
        chosen = slice(rows.start, rows.stop) if isinstance(rows, range) else np.asarray(rows)
        return self._structure.unflatten([leaf[chosen] for leaf in self._leaves])

    def argument(self, rows: Rows) -> PyTree:
        """Return what the simulator is called with: a batch if it is vectorised, and else the inputs of one row."""
        if self.book.simulator.vectorised:
            return self.select(rows)
        return self._structure.unflatten([plain_if_seed(leaf[rows[0]]) for leaf in self._leaves])

    def error(self, row: int, problem: str, advice: str, kind: type[SimulatorError] = SimulatorError) -> SimulatorError:
        """Return the error that says "``problem`` at level ..., inputs ...", and then gives ``advice``."""
        inputs = copy.deepcopy(self.argument([row]))
        error = kind(f"{problem} at level {self.level}, inputs {inputs!r}. {advice}".strip())
        error.level = self.level
        error.inputs = inputs
        error.index = None if self.indices is None else int(self.indices[row])
        return error


class CallBook:
    """Looks up the calls of one black box, enters their replies, and puts their outputs together.

    Replies may be entered from any thread.

    Attributes:
        model: The black box.
        simulator: Its function and options.
        store: Its record, if it has one.
        structure: The structure of what its function has returned in this run, once it has.
        first_call: The first call that was read, as a batch of one, with the leaves of its output.
    """

    def __init__(self, model: BoundModel, simulator: Simulator, finished: FinishedCalls) -> None:
        self.model = model
        self.simulator = simulator
        self.args = model.args.on_host().trailing
        self.store = None if simulator.record is None else CallStore(simulator.record, model.given_model, *self.args)
        self.structure: TreeDef | None = None
        self.first_call: tuple[CallBatch, Sequence[np.ndarray]] | None = None
        self._finished = finished
        self._reader = OutputReader()
        self._reading = threading.Lock()

    def look_up(self, batch: CallBatch, rows: Rows) -> None:
        """Fetch those of these calls that the record has. One that failed is left to be made again, if it can be."""
        if self.store is None or not rows:
            return
        for row, call in zip(rows, self.store.look_up(batch.level, batch.select(rows)), strict=True):
            seconds = math.nan if call.seconds is None else call.seconds
            if call.status is Status.FINISHED:
                leaves, structure = jax.tree.flatten(self.output_of(call))
                self._finished[batch.keys[row]] = FinishedCall(leaves, structure, seconds)
            elif call.status is Status.FAILED and call.told and self.simulator.fn is None:
                failure = ToldFailure(f"call {call.id} was told as failed")
                self._finished[batch.keys[row]] = FinishedCall((), None, np.nan_to_num(seconds), failure)

    def output_of(self, call: RecordedCall) -> PyTree:
        """Return the output of a recorded call. Columns that were told are given the form that the run needs."""
        if not call.told or not isinstance(call.output, dict):
            return call.output
        if self.simulator.from_columns is not None:
            return jax.tree.map(np.asarray, self.simulator.from_columns(call.output))
        if self.model.needed_pair is not None:
            return self.model.needed_pair.of(call.output)
        returns_number = self.structure is not None and jax.tree_util.treedef_is_leaf(self.structure)
        return told_columns.sole_column(call.output) if returns_number or self.model.needs_number else call.output

    def enter(self, batch: CallBatch, rows: Rows, reply: Reply) -> None:
        """Keep the reply to some calls, and commit it to the record. A reply with an error must be to one call."""
        seconds = reply.seconds / len(rows)
        leaves = () if reply.error is not None else self.read(batch, rows, reply.output)
        if not leaves:
            self._commit_failure(batch, rows, repr(reply.error) if reply.error else "it returned no numbers", seconds)
            if batch.is_one_call:
                batch.take_apart()
            self._finished.update({batch.keys[row]: FinishedCall((), None, seconds, reply.error) for row in rows})
            return
        self._commit(batch, rows, leaves, seconds)
        if batch.is_one_call:
            self._finished[batch.keys[0]] = FinishedCall(leaves, self.structure, reply.seconds)
        elif len(rows) == 1:
            self._finished[batch.keys[rows[0]]] = FinishedCall([leaf[0] for leaf in leaves], self.structure, seconds)
        else:
            for row, *of_row in zip(rows, *leaves, strict=True):
                self._finished[batch.keys[row]] = FinishedCall(of_row, self.structure, seconds)

    def read(self, batch: CallBatch, rows: Rows, output: PyTree) -> list[np.ndarray]:
        """Return the leaves of what the simulator returned, with the calls first, or none if it is missing."""
        if is_missing(output):
            return []
        try:
            with self._reading:
                leaves, structure = jax.tree.flatten(self._reader(output))
        except (ValueError, TypeError, RuntimeError) as cause:  # NumPy or another array library cannot convert it.
            raise batch.error(rows[0], f"the simulator's output cannot be read ({cause})", "") from cause
        if not self.simulator.vectorised:
            leaves = [leaf[None] for leaf in leaves]
        for leaf in leaves:
            if leaf.shape[:1] != (len(rows),):
                raise ValueError(
                    f"a vectorised simulator must return one row per sample: {len(rows)} samples gave "
                    f"an output of shape {leaf.shape}"
                )
        if self.structure is None or structure != self.structure:
            self._note_structure(structure, leaves, batch.level)
        return leaves

    def _note_structure(self, structure: TreeDef, leaves: list[np.ndarray], level: Level) -> None:
        """Remember the structure of the function's first output. Raise if it is no output, or differs from that one."""
        layout = Layout.of(structure.unflatten([leaf[0] for leaf in leaves]))
        with self._reading:
            self.structure = self.structure or structure
        if structure != self.structure:
            raise ValueError(
                f"the output must have the same shape at every level and in every sample, but one is {self.structure} "
                f"and one at level {level} is {layout.describe()}"
            )
        if self.store is not None:
            self.store.use_classes_of(structure.unflatten(leaves))

    def _commit(self, batch: CallBatch, rows: Rows, leaves: Sequence[np.ndarray], seconds: float) -> None:
        """Write outputs to the record. One with a NaN goes in as a failure, so that a mended simulator replaces it."""
        if self.store is None:
            return
        assert self.structure is not None
        has_nan = np.any([np.isnan(leaf).reshape(len(rows), -1).any(1) for leaf in leaves], axis=0)
        if self.model.likelihood is not None:  # A quantity may be NaN where the likelihood is 0.
            has_nan &= leaves[-1].reshape(len(rows), -1)[:, -1] != -np.inf
        if not has_nan.all():
            outputs = self.structure.unflatten([leaf[~has_nan] for leaf in leaves])
            self.store.finish(batch.level, batch.select(np.asarray(rows)[~has_nan].tolist()), outputs, seconds)
        if has_nan.any():
            self._commit_failure(batch, np.asarray(rows)[has_nan].tolist(), "it returned NaN", seconds)

    def _commit_failure(self, batch: CallBatch, rows: Rows, error: str, seconds: float) -> None:
        if self.store is not None:
            self.store.fail(batch.level, batch.select(rows), error, seconds)

    def outputs(self, batch: CallBatch) -> tuple[list[np.ndarray], float]:
        """Return the leaves of a finished batch's outputs, with the calls last, and the seconds that they took.

        A call that gave no output has NaN. The model learns the layout of its output and the time of its level here,
        in the order of the samples, so that neither depends on which call returned first.
        """
        calls = [self._finished[key] for key in batch.keys]
        answered = [row for row, call in enumerate(calls) if call.leaves]
        seconds = np.array([call.seconds for call in calls])
        if self.model.measured and np.isnan(seconds).any():
            raise ValueError('cost="measured" needs the time of each call: tell a column "seconds", or state a cost')
        if not answered:
            return self._all_missing(batch, calls[0]), float(np.nansum(seconds))

        leaves = list(calls[0].leaves) if batch.is_one_call else _stacked([calls[row] for row in answered])
        first_output = [leaf[:1].copy() for leaf in leaves]
        structure = calls[answered[0]].structure or self.structure
        assert structure is not None
        self.model.require_layout(Layout.of(structure.unflatten([leaf[0] for leaf in first_output])), batch.level)
        if self.first_call is None:
            self.first_call = CallBatch(self, batch.level, batch.select(answered[:1])), first_output
        self._note_quickest(batch, seconds / batch.size if batch.is_one_call else seconds[answered])

        if len(answered) < len(calls):
            leaves = [_with_gaps(leaf, answered, len(calls)) for leaf in leaves]
        samples_last = [np.moveaxis(leaf, 0, -1) for leaf in leaves]
        if not self.simulator.vectorised:
            samples_last = list(map(np.ascontiguousarray, samples_last))
        return samples_last, float(np.nansum(seconds))

    def _note_quickest(self, batch: CallBatch, seconds: np.ndarray) -> None:
        """Keep the least of these times as that of a call at the batch's level, unless a quicker one is known."""
        least = np.fmin.reduce(seconds)
        if not np.isnan(least):
            quickest = self.model.call_seconds
            index = as_index(batch.level)
            quickest[index] = max(min(float(least), quickest.get(index, math.inf)), 1e-9)

    def _all_missing(self, batch: CallBatch, first: FinishedCall) -> list[np.ndarray]:
        """Return NaN for each call of a batch. Raise if the shape of an output is not known yet."""
        if not self.model.has_layout:
            problem = describe_failure(first.error) if first.error else "the simulator returned a missing value"
            advice = "No call has returned numbers yet."
            raise batch.error(0, problem, advice, NoOutputError) from first.error
        layout = self.model.whole_layout
        kinds = [complex if is_complex else float for is_complex in layout.is_complex]
        return [np.full((*shape, batch.size), np.nan, kind) for shape, kind in zip(layout.shapes, kinds, strict=True)]


def describe_failure(cause: BaseException) -> str:
    """Return why a call failed, as the start of a message."""
    return str(cause) if isinstance(cause, ToldFailure) else f"the simulator raised {cause!r}"


def _stacked(calls: list[FinishedCall]) -> list[np.ndarray]:
    """Return the leaves of these calls' outputs, with the calls along a new first axis."""
    try:
        structures = {call.structure for call in calls if call.structure is not None}
        if len(structures) > 1:
            raise ValueError(" and ".join(sorted(map(str, structures))))
        return [np.array(leaf) for leaf in zip(*(call.leaves for call in calls), strict=True)]
    except ValueError as error:
        raise ValueError(f"the simulator's output changes shape from one sample to the next: {error}") from None


def _with_gaps(leaf: np.ndarray, rows: list[int], size: int) -> np.ndarray:
    """Return an array of ``size`` rows that has ``leaf`` in these ``rows``, and NaN in the others."""
    filled = np.full((size, *leaf.shape[1:]), np.nan, np.result_type(leaf, float))
    filled[rows] = leaf
    return filled
