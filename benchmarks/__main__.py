"""Runs the benchmarks one after another, and prints one table: `python -m benchmarks [--quick] [--write] [NAME ...]`.

`--write` puts the figures into the manual.
"""

import compileall
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

from benchmarks import pages
from benchmarks.common import QUICK, ROW, apart

SPEED = ["first_call", "hand_written", "step", "qmcpy_peer", "salib_peer", "startup", "scaling", "gradient", "darcy"]
SPEED += [
    "lasso",
    "laws",
    "risk",
    "training",
    "builders",
    "gradient_check",
    "plain_jax",
    "dear_levels",
    "finite_elements",
]
SPEED += ["record", "idle_workers", "few_rounds", "rare_events", "rare_events_on_levels", "posterior"]


def device():
    import jax

    return f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"


def processor():
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())


def shown(figure, unit):
    return f"{figure:{'.3g' if figure < 999 else '.0f'}} {unit}".replace(" x", "x").replace(" %", "%").strip()


def line(name, figure, at_least, at_most, unit, note):
    missed = (at_least is not None and figure < at_least) or (at_most is not None and figure > at_most)
    missed &= not QUICK  # its sizes are too small for the figures to mean anything
    goal = f"≥ {at_least:g}" if at_least is not None else f"≤ {at_most:g}" if at_most is not None else ""
    return f"| {name} | {shown(figure, unit)}{' (missed)' * missed} | {goal} | {note} |"


def main():
    compileall.compile_dir(Path(__file__).parent.parent / "jaxmlmc", quiet=1)
    rows, failed = [], []
    for name in [word for word in sys.argv[1:] if not word.startswith("--")] or SPEED:
        print(f"running {name}", file=sys.stderr)
        command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * QUICK]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        rows += [json.loads(text.removeprefix(ROW)) for text in done.stdout.splitlines() if text.startswith(ROW)]
        failed += [name] * bool(done.returncode)
        if "--write" in sys.argv and not QUICK:
            written = [[name, shown(figure, unit), note] for name, figure, _, _, unit, note in rows]
            pages.update("performance-table.md", "| Measure | Figure | Behind it |", written, keys=1)
    versions = f"Python {platform.python_version()}, JAX {importlib.metadata.version('jax')}"
    print(f"Device: {apart(device).value}. Host: {processor()}, {os.cpu_count()} cores. {versions}.\n")
    print("| Measure | Figure | Goal | Behind it |\n|---|---|---|---|", *(line(*row) for row in rows), sep="\n")
    return f"failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
