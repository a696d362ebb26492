"""What ``jaxmlmc ask`` and ``jaxmlmc tell`` do."""

import sys
from pathlib import Path

from jaxmlmc.record import telling
from jaxmlmc.record.csv_files import read_csv, write_csv
from jaxmlmc.record.database import Database
from jaxmlmc.record.user_record import Record, all_or_nothing


def ask(record: Path, csv: Path | None) -> None:
    """Write the pending calls to ``csv``, or to standard output, and say on standard error how many there are."""
    pending = Record(record).pending()
    if csv is None:
        write_csv(pending, sys.stdout)
    elif csv.exists() and csv.samefile(record.expanduser()):
        raise ValueError(f"{csv} is the record itself; give the CSV file another name")
    else:
        with csv.open("w", encoding="utf-8", newline="") as file:
            write_csv(pending, file)
    print(f"pending calls: {len(pending['call'])}", file=sys.stderr)


def tell(record: Path, csv: Path) -> None:
    """Keep the outputs in ``csv``, and print what they were and how many calls are still pending."""
    database = Database(record)
    with database.reading() as connection:
        names = telling.known_names(connection)
    with all_or_nothing():
        table = read_csv(csv, names)
    with database.writing() as connection, all_or_nothing():
        told = telling.tell(connection, table)
        (pending,) = connection.execute("SELECT count(DISTINCT call) FROM requests").fetchone()
    print(f"outputs: {', '.join(told.outputs) or 'none'}")
    print(
        f"calls: {told.finished} finished, {told.failed} failed, {told.repeated} told before, {pending} still pending"
    )
