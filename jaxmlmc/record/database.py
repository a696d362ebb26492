"""The SQLite file of a record: its tables, its version and its locks. ``docs/record-format.md`` describes it.

The file keeps SQLite's default rollback journal, since a write-ahead log needs shared memory and so does not work on a
network file system. Each transaction has a connection of its own, so nothing is held open between two of them.
"""

import contextlib
import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

APPLICATION_ID = int.from_bytes(b"MLMC", "big")
"""The number in the file's header that tells a record from other SQLite files."""
VERSION = 1
"""The version of the format, which is the file's ``user_version``."""
LOCK_WAIT_SECONDS = 600.0
"""How long a transaction waits for another process. No transaction of ours comes near it."""
_LOCK_ATTEMPT_SECONDS = 0.25
"""How long SQLite waits for a lock at a time. Python cannot act on Ctrl-C meanwhile."""
_CACHE_KIBIBYTES = 2**16
"""The most memory that a transaction keeps pages in. The index of two million calls fits."""
_VALUES_PER_QUERY = 900
"""The values that one query is given. SQLite before 3.32 takes at most 999."""

_TABLES = (
    "CREATE TABLE levels (level TEXT PRIMARY KEY, laws TEXT NOT NULL, args TEXT NOT NULL)",
    "CREATE TABLE layouts (layout INTEGER PRIMARY KEY, description TEXT NOT NULL UNIQUE)",
    """CREATE TABLE calls (
        call INTEGER PRIMARY KEY AUTOINCREMENT,
        digest BLOB NOT NULL UNIQUE,
        level TEXT NOT NULL REFERENCES levels,
        input_layout INTEGER NOT NULL REFERENCES layouts,
        inputs BLOB NOT NULL,
        output_layout INTEGER REFERENCES layouts,
        output BLOB,
        error TEXT,
        seconds REAL,
        told INTEGER NOT NULL DEFAULT 0
    )""",
    """CREATE TABLE requests (
        call INTEGER NOT NULL REFERENCES calls, run TEXT NOT NULL, PRIMARY KEY (call, run)
    ) WITHOUT ROWID""",
)


class Database:
    """A record's file, which any thread may read or write, one transaction at a time.

    A transaction raises ``ValueError`` if the file is no record, is damaged or is of a newer version, and ``OSError``
    if it cannot be opened, locked or written. It then changes nothing.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"a record is given by the path of its file, got {path!r}")
        self.name = os.fspath(path)
        # The path is resolved now, since a simulator may change the working directory.
        self.path = Path(path).expanduser().resolve()
        # Threads queue here, since SQLite would have them sleep and try again.
        self._turn = threading.Lock()

    def create(self) -> None:
        """Make an empty record, unless the file already holds something."""
        if self.path.is_file() and self.path.stat().st_size > 0:
            # The first transaction of a process that was killed is undone here, which may leave the file empty.
            with self._transaction("rw", "BEGIN") as connection:
                if not _is_blank(connection):
                    return
        with self._transaction("rwc", "BEGIN EXCLUSIVE") as connection:
            if _is_blank(connection):
                connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                connection.execute(f"PRAGMA user_version = {VERSION}")
                for table in _TABLES:
                    connection.execute(table)

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """Give a connection that sees one state of the record throughout."""
        with self._transaction("rw", "BEGIN") as connection:
            self._require_record(connection)
            yield connection

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Give a connection whose changes are all on the disk when the block ends, or are all undone if it raises."""
        with self._transaction("rw", "BEGIN EXCLUSIVE") as connection:
            self._require_record(connection)
            yield connection

    @contextlib.contextmanager
    def _transaction(self, mode: str, begin: str) -> Iterator[sqlite3.Connection]:
        address = f"{self.path.as_uri()}?mode={mode}"
        try:
            with self._turn:
                connection = sqlite3.connect(address, uri=True, isolation_level=None, timeout=_LOCK_ATTEMPT_SECONDS)
                with contextlib.closing(connection):  # Closing undoes a transaction that was not committed.
                    _lock(connection, begin)
                    yield connection
                    connection.commit()
        except sqlite3.DatabaseError as error:
            raise self._explained(error) from error

    def _require_record(self, connection: sqlite3.Connection) -> None:
        if _pragma(connection, "application_id") != APPLICATION_ID:
            raise ValueError(f"{self.name} is not a jaxmlmc record; give the record a path of its own")
        version = _pragma(connection, "user_version")
        if version > VERSION:
            raise ValueError(
                f"the record {self.name} is from a newer version of jaxmlmc: it has format {version}, and this version "
                f"reads up to {VERSION}; upgrade jaxmlmc"
            )

    def _explained(self, error: sqlite3.DatabaseError) -> Exception:
        """Return the error that tells a user what SQLite's ``error`` means for this file."""
        code = _primary_code(error)
        if code == sqlite3.SQLITE_NOTADB:
            return ValueError(f"{self.name} is not a jaxmlmc record; give the record a path of its own")
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            return ValueError(f"the record {self.name} is damaged ({error})")
        if code == sqlite3.SQLITE_BUSY:
            return TimeoutError(f"another process has kept the record {self.name} locked for {LOCK_WAIT_SECONDS:g} s")
        if self.path.is_dir():
            return IsADirectoryError(f"{self.name} is a folder, and a record is a file")
        if not self.path.parent.is_dir():
            return FileNotFoundError(f"the folder of the record {self.name} does not exist")
        if not self.path.exists() and os.access(self.path.parent, os.W_OK):
            return FileNotFoundError(f"there is no record {self.name}; a run of a blackbox with record= makes it")
        return OSError(
            f"cannot use the record {self.name}: {error}. It needs a folder that can be written, with free space, on a "
            "file system that has locks"
        )


def select_among(connection: sqlite3.Connection, query: str, values: Sequence[object]) -> Iterator[Any]:
    """Yield the rows of a ``query`` that ends in ``IN``, for any number of ``values``."""
    for start in range(0, len(values), _VALUES_PER_QUERY):
        some = values[start : start + _VALUES_PER_QUERY]
        yield from connection.execute(f"{query} ({','.join('?' * len(some))})", some).fetchall()


def _lock(connection: sqlite3.Connection, begin: str) -> None:
    """Begin a transaction and take its lock, so that no later statement in it has to wait."""
    deadline = time.monotonic() + LOCK_WAIT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute(f"PRAGMA cache_size = -{_CACHE_KIBIBYTES}")
            connection.execute(begin)
            _pragma(connection, "schema_version")  # A reader gets its lock only when it first reads.
            return
        except sqlite3.OperationalError as error:
            if _primary_code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            connection.rollback()


def _primary_code(error: sqlite3.DatabaseError) -> int:
    """Return SQLite's result code without its extension, or 0 for an error that Python's own module raised."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _is_blank(connection: sqlite3.Connection) -> bool:
    return _pragma(connection, "schema_version") == 0 and _pragma(connection, "application_id") == 0


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return int(connection.execute(f"PRAGMA {name}").fetchone()[0])
