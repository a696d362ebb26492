"""Writes measured figures into the manual."""

from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def cells(line):
    return [cell.strip() for cell in line.strip().strip("|").split(" | ")]


def update(name, header, rows, keys):
    """In the page's table with that header, replaces the rows whose first `keys` cells match, and adds the others."""
    lines = (DOCS / name).read_text(encoding="utf-8").splitlines()
    start = lines.index(header) + 2
    stop = next((i for i in range(start, len(lines)) if not lines[i].startswith("|")), len(lines))
    table = {tuple(row[:keys]): row for row in (*map(cells, lines[start:stop]), *rows)}
    lines[start:stop] = [f"| {' | '.join(row)} |" for row in table.values()]
    (DOCS / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return list(table.values())
