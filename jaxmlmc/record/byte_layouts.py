"""Turns the inputs or the output of a call into bytes and back, exactly and without pickle."""

import dataclasses
import functools
import json
import math
import sqlite3
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.pytrees import decode, encode
from jaxmlmc.common.types import Level, PyTree, Shape, TreeDef


class Leaf(NamedTuple):
    """One array of a pytree: its path, such as ``soil.depth``, its little-endian NumPy type, and its shape."""

    path: str
    dtype: str
    shape: Shape

    @property
    def nbytes(self) -> int:
        """The number of bytes that it takes."""
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class ByteLayout:
    """How a pytree lies in a string of bytes: its leaves one after another, each in C order.

    Attributes:
        description: The layout as JSON, which is how the file holds it.
    """

    description: str

    @classmethod
    def of(cls, structure: TreeDef, leaves: Sequence[np.ndarray]) -> "ByteLayout":
        """Return the layout of one call, from ``leaves`` that have the calls along their first axis."""
        return _layout(structure, tuple((leaf.dtype.str, leaf.shape[1:]) for leaf in leaves))

    @functools.cached_property
    def leaves(self) -> list[Leaf]:
        """The leaves, in the order of their bytes."""
        listed = json.loads(self.description)["leaves"]
        return [Leaf(leaf["path"], leaf["dtype"], tuple(leaf["shape"])) for leaf in listed]

    @functools.cached_property
    def positions(self) -> PyTree:
        """The pytree with each leaf's position in its place. A container of the user's own class is a dict here."""
        described = json.loads(self.description)
        return jax.tree.map(int, decode(described["tree"], [np.asarray(key) for key in described["keys"]]))

    def unpack(self, packed: Sequence[bytes]) -> list[np.ndarray]:
        """Return the leaves of many calls, with the calls along their first axis."""
        sizes = [leaf.nbytes for leaf in self.leaves]
        rows = np.frombuffer(b"".join(packed), np.uint8).reshape(len(packed), sum(sizes))
        pieces = np.split(rows, np.cumsum(sizes)[:-1], axis=1) if sizes else []
        return [
            piece.copy().view(leaf.dtype).reshape(len(packed), *leaf.shape)
            for leaf, piece in zip(self.leaves, pieces, strict=True)
        ]

    def with_types_of(self, leaves: Sequence[np.ndarray]) -> "ByteLayout":
        """Return the same layout with the types of these ``leaves``."""
        described = json.loads(self.description)
        for leaf, values in zip(described["leaves"], leaves, strict=True):
            leaf["dtype"] = _little_endian(values).dtype.str
        return ByteLayout(json.dumps(described))

    def number_in(self, connection: sqlite3.Connection) -> int:
        """Return the layout's number in a record that is being written, and add it if it is new."""
        connection.execute("INSERT OR IGNORE INTO layouts (description) VALUES (?)", [self.description])
        found = connection.execute("SELECT layout FROM layouts WHERE description = ?", [self.description])
        return int(found.fetchone()[0])


class Packed(NamedTuple):
    """A batch of pytrees of one ``structure`` and ``layout``, as a string of bytes for each call."""

    structure: TreeDef
    layout: ByteLayout
    rows: list[bytes]


def pack(batch: PyTree) -> Packed:
    """Return the bytes of each call in ``batch``, whose leaves have the calls along their first axis."""
    given, structure = jax.tree.flatten(batch)
    leaves = [_little_endian(leaf) for leaf in given]
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].ndim == 0:
        raise ValueError(f"a batch needs arrays with one row per call, got the shapes {[x.shape for x in leaves]}")
    count = len(leaves[0])
    pieces = [leaf.reshape(count, math.prod(leaf.shape[1:])).view(np.uint8) for leaf in leaves]
    rows = np.concatenate(pieces, axis=1)
    return Packed(structure, ByteLayout.of(structure, leaves), [row.tobytes() for row in rows])


def layouts_in(connection: sqlite3.Connection) -> dict[int, ByteLayout]:
    """Return a record's layouts by their numbers."""
    return {number: ByteLayout(text) for number, text in connection.execute("SELECT layout, description FROM layouts")}


def level_text(level: Level) -> str:
    """Return a level as the file holds it: ``2`` or ``[1, 2]``."""
    return json.dumps(np.asarray(level).tolist())


def level_from_text(text: str) -> Level:
    """Return the level that :func:`level_text` gave this text for."""
    level = json.loads(text)
    return tuple(level) if isinstance(level, list) else int(level)


def path_text(path: Sequence[object]) -> str:
    """Return a path in a pytree as a column is named by it, such as ``soil.layers[2]``. The root's is empty."""
    text = ""
    for key in path:
        name = jax.tree_util.keystr((key,), simple=True)
        if isinstance(key, jax.tree_util.SequenceKey | jax.tree_util.FlattenedIndexKey):
            text += f"[{name}]"
        else:
            text += f".{name}" if text else name
    return text


@functools.lru_cache(maxsize=256)
def _layout(structure: TreeDef, types: tuple[tuple[str, Shape], ...]) -> ByteLayout:
    positions = structure.unflatten(range(len(types)))
    paths = [path_text(path) for path, _ in jax.tree.leaves_with_path(positions)]
    leaves = [Leaf(path, dtype, shape)._asdict() for path, (dtype, shape) in zip(paths, types, strict=True)]
    keys: list[np.ndarray] = []  # The keys of dicts that are floats or NumPy numbers.
    tree = encode(positions, keys)
    return ByteLayout(json.dumps({"leaves": leaves, "tree": tree, "keys": [key.tolist() for key in keys]}))


def _little_endian(leaf: PyTree) -> np.ndarray:
    """Return a leaf as an array in C order, of a type that NumPy alone can read on any machine."""
    array = np.asarray(leaf)
    if array.dtype.kind not in "biufc":
        if not jax.dtypes.issubdtype(array.dtype, np.floating):
            raise TypeError(f"a record holds only numbers, got {leaf!r}")
        array = array.astype(float)  # It is one of JAX's short types, such as bfloat16.
    return np.asarray(array, array.dtype.newbyteorder("<"), order="C")
