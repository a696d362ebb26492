"""A record as its user sees it: tables of calls to make, and of calls that were made."""

import contextlib
import os
from collections.abc import Iterator

import numpy as np

from jaxmlmc.common.types import TableLike
from jaxmlmc.record import telling
from jaxmlmc.record.call_columns import RecordColumns
from jaxmlmc.record.database import Database
from jaxmlmc.record.told_tables import from_python


class Record:
    """The file in which a :func:`blackbox` with ``record=path`` keeps the calls of its simulator.

    Its tables are dicts of columns, fit for ``pandas.DataFrame``. They have ``"call"``, which is an id, ``"level"``,
    and a column for each scalar input, which is named by its path in ``inputs``, such as ``"load"`` or ``"field[3]"``.
    Each method reads the file anew, and other processes may be using it.

    Args:
        path: The file. A run makes it, so it need not exist until a method is called.

    Raises:
        ValueError: If the file is not a record, or is from a newer version.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._database = Database(path)
        if self._database.path.is_file() and self._database.path.stat().st_size > 0:
            with self._database.reading():
                pass

    def __repr__(self) -> str:
        return f"Record({self._database.name!r})"

    def pending(self) -> dict[str, np.ndarray]:
        """Return the calls that runs are waiting for. An input that a call's level does not have is missing there."""
        with self._database.reading() as connection:
            return RecordColumns(connection).pending()

    def tell(self, table: TableLike) -> None:
        """Keep the outputs of some or all of the pending calls.

        A call whose output is empty, NaN or infinite has failed, and may be told again. Telling the same answer twice
        does no harm.

        Args:
            table: A data frame or a dict of columns, with its rows in any order. It has ``"call"`` and the outputs,
                and may have ``"seconds"``, the time of each call. The columns of :meth:`pending` may be left in. The
                model's output is a dict of the other columns.

        Raises:
            ValueError: If an id is unknown, a finished call gets another answer, an input was changed by more than
                rounding, or the outputs are not those of the earlier calls. Nothing of the table is then kept.
        """
        with all_or_nothing():
            told = from_python(table)
        with self._database.writing() as connection, all_or_nothing():
            telling.tell(connection, told)

    def done(self) -> dict[str, np.ndarray]:
        """Return the finished calls, with a column for each scalar of the output, and ``"seconds"`` or NaN."""
        with self._database.reading() as connection:
            return RecordColumns(connection).finished()

    def failed(self) -> dict[str, np.ndarray]:
        """Return the calls that failed and have not finished since, with the reason in the column ``"error"``."""
        with self._database.reading() as connection:
            return RecordColumns(connection).failed()

    def clear_pending(self) -> None:
        """Empty the list of pending calls, as after giving up a run.

        A run that is started again lists its calls again, with the same ids. They can be told in either case.
        """
        with self._database.writing() as connection:
            connection.execute("DELETE FROM requests")


@contextlib.contextmanager
def all_or_nothing() -> Iterator[None]:
    """Add to the message of a table's refusal that none of its rows was kept."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error}. Nothing of this table was kept") from None
