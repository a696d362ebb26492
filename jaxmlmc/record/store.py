"""The store of a simulator's calls, which is how a run reads and writes a record.

Calls come in *batches* of one level. The inputs of a batch are a draw of the model's ``inputs`` whose leaves have the
calls along their first axis, as a vectorised simulator gets them. :func:`batch_of_one` makes one from a single call.
"""

import collections
import enum
import hashlib
import json
import os
import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import Args, Law, Laws, Level, PyTree, TreeDef
from jaxmlmc.inputs import Seed, drawn_structure, is_law
from jaxmlmc.inputs.seeds import HOST_SEED_TYPE
from jaxmlmc.model import Model, inputs_at, inputs_grow
from jaxmlmc.record.byte_layouts import ByteLayout, Packed, layouts_in, level_from_text, level_text, pack
from jaxmlmc.record.database import Database, select_among
from jaxmlmc.record.descriptions import describe_args, describe_laws, first_difference


class Status(enum.Enum):
    """What a record knows of a call. A pending call has been listed at some time, and has had no answer."""

    UNKNOWN = enum.auto()
    PENDING = enum.auto()
    FAILED = enum.auto()
    FINISHED = enum.auto()


class RecordedCall(NamedTuple):
    """What a record holds about one call.

    Attributes:
        status: How far it has got.
        id: Its number in the record, which is the column ``"call"``. An unknown call has none.
        output: The output of a finished call, as a pytree of NumPy arrays and scalars.
        error: Why a failed call failed.
        seconds: How long it took, if that is known. A call that was told may have no time.
        told: Whether its answer came from :meth:`Record.tell`, and not from a run.
    """

    status: Status
    id: int | None = None
    output: PyTree = None
    error: str | None = None
    seconds: float | None = None
    told: bool = False


_UNKNOWN_CALL = RecordedCall(Status.UNKNOWN)


def batch_of_one(tree: PyTree) -> PyTree:
    """Return the inputs or the output of one call as a batch."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


class CallStore:
    """The calls of one model with one ``args``, in a file that is made if it is not there.

    Each method is one transaction, and may be called from any thread while other processes use the file. What it
    writes is on the disk when it returns. Nothing stays open, so there is nothing to close.

    Raises:
        ValueError: If the file is no record, is of a newer version, or holds calls of other laws or other ``args``.
            It is then left as it is.
    """

    def __init__(self, path: str | os.PathLike[str], model: Model, args: Args = None) -> None:
        self._database = Database(path)
        self._model = model
        self._args = describe_args(args)
        self._laws: dict[Level, dict[str, str]] = {}
        self._structures: dict[ByteLayout, TreeDef] = {}
        self._database.create()
        with self._database.reading() as connection:
            self._require_same_model(connection)

    def look_up(self, level: Level, inputs: PyTree) -> list[RecordedCall]:
        """Return what is known of each call in a batch, in its order."""
        digests = _digests(level, _packed_inputs(inputs))
        query = "SELECT digest, call, output_layout, output, error, seconds, told FROM calls WHERE digest IN"
        with self._database.reading() as connection:
            layouts = layouts_in(connection)
            rows = list(select_among(connection, query, digests))
        found = {}
        finished = collections.defaultdict(list)
        for digest, call, layout, output, error, seconds, told in rows:
            if output is None:
                status = Status.PENDING if error is None else Status.FAILED
                found[digest] = RecordedCall(status, call, None, error, seconds, bool(told))
            else:
                finished[layout].append((digest, call, output, seconds, told))
        for layout, calls in finished.items():
            outputs = self._outputs(layouts[layout], [output for _, _, output, _, _ in calls])
            for (digest, call, _, seconds, told), output in zip(calls, outputs, strict=True):
                found[digest] = RecordedCall(Status.FINISHED, call, output, None, seconds, bool(told))
        return [found.get(digest, _UNKNOWN_CALL) for digest in digests]

    def finish(self, level: Level, inputs: PyTree, outputs: PyTree, seconds: float) -> None:
        """Commit a batch of finished calls, each of which took ``seconds``.

        The leaves of ``outputs`` have the calls along their first axis. A call that another process has finished
        meanwhile keeps its first output.
        """
        packed = pack(outputs)
        self._structures[packed.layout] = packed.structure
        with self._database.writing() as connection:
            digests = self._add(connection, level, inputs)
            layout = packed.layout.number_in(connection)
            connection.executemany(
                "UPDATE calls SET output_layout = ?, output = ?, error = NULL, seconds = ?, told = 0 "
                "WHERE digest = ? AND output IS NULL",
                [(layout, row, float(seconds), digest) for row, digest in zip(packed.rows, digests, strict=True)],
            )
            _unlist(connection, digests)

    def fail(self, level: Level, inputs: PyTree, error: str, seconds: float) -> None:
        """Commit a batch of calls that failed with this ``error``. They may finish later. A finished call stays so."""
        # A message may quote a program's output, with bytes that are not text.
        error = error.encode(errors="backslashreplace").decode()
        with self._database.writing() as connection:
            digests = self._add(connection, level, inputs)
            connection.executemany(
                "UPDATE calls SET error = ?, seconds = ?, told = 0 WHERE digest = ? AND output IS NULL",
                [(error, float(seconds), digest) for digest in digests],
            )

    def ask(self, run: str, batches: Iterable[tuple[Level, PyTree]]) -> dict[Level, int]:
        """List the calls of these batches as the ones that ``run`` waits for, and return their number on each level.

        The list replaces the one that this run had, so a run that needs nothing more gives no batches. The lists of
        other runs stay. A call keeps its id for good, and can still be told once no run lists it. A finished call is
        left out, and a failed one is listed again.

        Args:
            run: A name that is the same each time that the run is started again, even with another tolerance.
            batches: Pairs of a level and inputs. A level or a call may come more than once.
        """
        with self._database.writing() as connection:
            connection.execute("DELETE FROM requests WHERE run = ?", [run])
            for level, inputs in batches:
                connection.executemany(
                    "INSERT OR IGNORE INTO requests SELECT call, ? FROM calls WHERE digest = ? AND output IS NULL",
                    [(run, digest) for digest in self._add(connection, level, inputs)],
                )
            query = "SELECT level, count(*) FROM requests JOIN calls USING (call) WHERE run = ? GROUP BY level"
            counts = connection.execute(query, [run]).fetchall()
        return dict(sorted((level_from_text(level), count) for level, count in counts))

    def cheapest(self) -> tuple[Level, PyTree, RecordedCall] | None:
        """Return the level, the inputs as a batch of one, and the entry of the finished call that took least time.

        Only the model's own levels count. A call that was run comes before any that was told, whose output may have
        been rounded on its way. The result is ``None`` if there is no such call.
        """
        with self._database.reading() as connection:
            recorded = [text for (text,) in connection.execute("SELECT level FROM levels")]
            levels = [text for text in recorded if self._has_level(level_from_text(text))]
            row = connection.execute(
                "SELECT level, input_layout, inputs FROM calls "
                f"WHERE output IS NOT NULL AND level IN ({','.join('?' * len(levels))}) "
                "ORDER BY told, seconds IS NULL, seconds, length(level), level, call LIMIT 1",
                levels,
            ).fetchone()
            layouts = layouts_in(connection)
        if row is None:
            return None
        text, layout, packed = row
        level = level_from_text(text)
        inputs = _as_drawn(inputs_at(self._model, level), layouts[layout].unpack([packed]))
        (call,) = self.look_up(level, inputs)
        return None if call.status is Status.UNKNOWN else (level, inputs, call)

    def use_classes_of(self, outputs: PyTree) -> None:
        """Give recorded outputs back in the containers of this batch of ``outputs``, where they are laid out alike.

        A file runs no code, so without this or :meth:`finish` a container of the user's own class comes back as a
        dict, and a named tuple as another class of the same name.
        """
        packed = pack(outputs)
        self._structures[packed.layout] = packed.structure

    def _outputs(self, layout: ByteLayout, packed: Sequence[bytes]) -> list[PyTree]:
        """Return the output of each call from its bytes."""
        leaves = layout.unpack(packed)
        structure = self._structures.get(layout)
        if structure is None:
            order, structure = jax.tree.flatten(layout.positions)
            leaves = [leaves[position] for position in order]
        return [structure.unflatten(one_call) for one_call in zip(*leaves, strict=True)]

    def _add(self, connection: sqlite3.Connection, level: Level, inputs: PyTree) -> list[bytes]:
        """Give a row and an id to each call of a batch that has none, and return the digests of all its calls."""
        text = level_text(level)
        described = [text, json.dumps(self._laws_at(level)), json.dumps(self._args)]
        known = connection.execute("SELECT 1 FROM levels WHERE level = ? AND laws = ? AND args = ?", described)
        if known.fetchone() is None:
            self._require_same_model(connection)  # Another process may have been the first to write.
            connection.execute("INSERT OR IGNORE INTO levels VALUES (?, ?, ?)", described)
        packed = _packed_inputs(inputs)
        digests = _digests(level, packed)
        layout = packed.layout.number_in(connection)
        # An insertion that is ignored would use up an id, so the calls that are there are left out.
        new = dict(zip(digests, packed.rows, strict=True))
        for (digest,) in select_among(connection, "SELECT digest FROM calls WHERE digest IN", list(new)):
            del new[digest]
        connection.executemany(
            "INSERT INTO calls (digest, level, input_layout, inputs) VALUES (?, ?, ?, ?)",
            [(digest, text, layout, row) for digest, row in new.items()],
        )
        return digests

    def _require_same_model(self, connection: sqlite3.Connection) -> None:
        """Raise ``ValueError`` if the record has calls of other laws, other ``args`` or another kind of level."""
        for text, laws, args in connection.execute("SELECT level, laws, args FROM levels").fetchall():
            level = level_from_text(text)
            difference = first_difference(json.loads(args), self._args)
            if np.shape(level) != np.shape(self._model.min_level):
                difference = f"a level has the form {level} there, and {self._model.min_level} here"
            elif difference is None and (self._has_level(level) or not inputs_grow(self._model)):
                difference = first_difference(json.loads(laws), self._laws_at(level))
            if difference is not None:
                raise ValueError(
                    f"the record {self._database.name} holds calls of other inputs or args: at level {level}, "
                    f"{difference}. It has been left as it is; give this model a record of its own, with another path"
                )

    def _laws_at(self, level: Level) -> dict[str, str]:
        if level not in self._laws:
            self._laws[level] = describe_laws(inputs_at(self._model, level))
        return self._laws[level]

    def _has_level(self, level: Level) -> bool:
        finest = level if self._model.max_level is None else self._model.max_level
        return bool(np.all(np.less_equal(self._model.min_level, level) & np.less_equal(level, finest)))


def _packed_inputs(inputs: PyTree) -> Packed:
    """Return the bytes of a batch of inputs. Integers get 64 bits, as a seed that is a Python int does."""

    def widened(leaf: PyTree) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(np.int64) if array.dtype.kind in "iu" and array.itemsize < 8 else array

    return pack(jax.tree.map(widened, inputs))


def _as_drawn(laws: Laws, leaves: Sequence[np.ndarray]) -> PyTree:
    """Return recorded inputs in the structure of a draw, with their seeds in the type that marks them as seeds."""

    def restored(law: Law, drawn: PyTree) -> PyTree:
        return drawn.astype(HOST_SEED_TYPE) if isinstance(law, Seed) else drawn

    return jax.tree.map(restored, laws, drawn_structure(laws).unflatten(leaves), is_leaf=is_law)


def _digests(level: Level, inputs: Packed) -> list[bytes]:
    """Return the hash that each call is found by, which covers its level and the types and bytes of its inputs."""
    types = ",".join(leaf.dtype for leaf in inputs.layout.leaves)
    prefix = f"{level_text(level)};{types};".encode()
    return [hashlib.blake2b(prefix + row, digest_size=16).digest() for row in inputs.rows]


def _unlist(connection: sqlite3.Connection, digests: Sequence[bytes]) -> None:
    """Take these calls off the lists of all runs."""
    if connection.execute("SELECT 1 FROM requests LIMIT 1").fetchone() is not None:
        query = "DELETE FROM requests WHERE call = (SELECT call FROM calls WHERE digest = ?)"
        connection.executemany(query, [(digest,) for digest in digests])
