"""The calls of a record as a dict of columns, with one column for each scalar of the inputs and of the output."""

import collections
import math
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmlmc.record.byte_layouts import ByteLayout, layouts_in, level_from_text

Columns: TypeAlias = dict[str, np.ndarray]
"""A table, as arrays of one length by their names."""

OWN_COLUMNS = ("call", "level", "seconds")
"""The names that no input or output may take."""


class Naming(NamedTuple):
    """How the scalars of a pytree are named.

    Attributes:
        root: Stands in for the path where that does not begin with a name, as for a lone array or a list.
        prefix: Goes before a name that is taken.
        taken: The names of the table's other columns.
    """

    root: str
    prefix: str
    taken: Collection[str]

    def names(self, layout: ByteLayout) -> list[str]:
        """Return a different name for each scalar of ``layout``, in the order of their bytes."""
        names: dict[str, None] = {}
        for leaf in layout.leaves:
            stem = self.root + leaf.path if leaf.path[:1] in ("", "[") else leaf.path
            for index in np.ndindex(leaf.shape):
                name = stem + str(list(index)) if index else stem
                while name in self.taken or name in names:
                    name = self.prefix + name
                names[name] = None
        return list(names)


INPUT_NAMING = Naming("x", "inputs.", OWN_COLUMNS)


class RecordColumns:
    """Reads calls as columns, within one transaction.

    Attributes:
        layouts: The record's layouts by their numbers.
        input_names: The columns of the inputs, on all levels that the record has.
        output_naming: How the columns of the outputs are named.
    """

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.layouts = layouts_in(connection)
        used = [number for (number,) in connection.execute("SELECT DISTINCT input_layout FROM calls")]
        self.input_names = _all_names([self.layouts[number] for number in used], INPUT_NAMING)
        self.output_naming = Naming("output", "output.", {*OWN_COLUMNS, *self.input_names})

    def pending(self) -> Columns:
        """Return the calls that some run waits for."""
        return self._calls("call IN (SELECT call FROM requests)")

    def finished(self) -> Columns:
        """Return the finished calls, with their outputs and their seconds, which are NaN where they are not known."""
        condition = "output IS NOT NULL"
        outputs = self.unpacked(self._select("output_layout, output", condition), self.output_naming)
        seconds = np.array(self._select("seconds", condition), float).reshape(-1)
        return self._calls(condition) | outputs | {"seconds": seconds}

    def failed(self) -> Columns:
        """Return the failed calls, with the text of each one's error."""
        condition = "error IS NOT NULL"
        name = "error"
        while name in self.input_names:
            name = self.output_naming.prefix + name
        return self._calls(condition) | {name: np.array(self._select("error", condition), object).reshape(-1)}

    def output_layout(self) -> ByteLayout | None:
        """Return the layout of the first finished call's output, or ``None`` if no call has finished."""
        row = self._connection.execute("SELECT output_layout FROM calls WHERE output IS NOT NULL LIMIT 1").fetchone()
        return None if row is None else self.layouts[row[0]]

    def unpacked(self, rows: Sequence[tuple[int, bytes]], naming: Naming) -> Columns:
        """Return the columns of pytrees that are given by their layouts' numbers and their bytes."""
        positions = collections.defaultdict(list)
        for position, (number, _) in enumerate(rows):
            positions[number].append(position)
        parts = collections.defaultdict(list)
        for number, own in positions.items():
            layout = self.layouts[number]
            leaves = layout.unpack([rows[position][1] for position in own])
            where = np.array(own)
            for name, values in zip(naming.names(layout), scalar_columns(leaves), strict=True):
                parts[name].append((where, values))
        names = _all_names([self.layouts[number] for number in positions], naming)
        return {name: _joined(parts[name], len(rows)) for name in names}

    def _calls(self, condition: str) -> Columns:
        """Return the id, the level and the inputs of the calls that meet an SQL ``condition``."""
        rows = self._select("call, level, input_layout, inputs", condition)
        if not rows:
            return {"call": np.zeros(0, int), "level": np.zeros(0, int)} | dict.fromkeys(self.input_names, np.zeros(0))
        calls = np.array([call for call, _, _, _ in rows])
        levels = _level_column([level for _, level, _, _ in rows])
        inputs = self.unpacked([(layout, packed) for _, _, layout, packed in rows], INPUT_NAMING)
        return {"call": calls, "level": levels} | inputs

    def _select(self, fields: str, condition: str) -> list[tuple]:
        return self._connection.execute(f"SELECT {fields} FROM calls WHERE {condition} ORDER BY call").fetchall()


def scalar_columns(leaves: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield a column for each scalar of ``leaves``, which have the calls along their first axis."""
    for leaf in leaves:
        yield from leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).T


def as_leaves(columns: Mapping[str, np.ndarray], layout: ByteLayout, naming: Naming) -> list[np.ndarray]:
    """Return the leaves of ``layout`` from a column for each of its scalars. This undoes :func:`scalar_columns`."""
    count = len(next(iter(columns.values())))
    names = iter(naming.names(layout))
    leaves = []
    for leaf in layout.leaves:
        own = [columns[next(names)] for _ in range(math.prod(leaf.shape))]
        leaves.append(np.transpose(own).reshape(count, *leaf.shape))
    return leaves


def _all_names(layouts: Iterable[ByteLayout], naming: Naming) -> list[str]:
    """Return the names that any of ``layouts`` has, in the order of the largest, which as a rule has them all."""
    each = sorted(map(naming.names, layouts), key=len, reverse=True)
    return list(dict.fromkeys(name for names in each for name in names))


def _joined(parts: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    """Return a column of ``count`` rows from pairs of positions and values.

    A row that no part has is NaN. In a column of whole numbers it is ``None``, so that the others stay whole.
    """
    dtype = np.result_type(*(values for _, values in parts))
    if sum(len(values) for _, values in parts) == count:
        column = np.empty(count, dtype)
    elif dtype.kind in "fc":
        column = np.full(count, np.nan, dtype)
    else:
        column = np.full(count, None, object)
    for positions, values in parts:
        column[positions] = values
    return column


def _level_column(texts: Sequence[str]) -> np.ndarray:
    """Return levels as an array of integers, or of tuples."""
    levels = {text: level_from_text(text) for text in set(texts)}
    has_tuples = isinstance(levels[texts[0]], tuple)
    return np.fromiter((levels[text] for text in texts), object if has_tuples else int, len(texts))
