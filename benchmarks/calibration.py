"""Is the error bar true? Runs each estimator on many keys, against answers known another way.

    python -m benchmarks.calibration [--keys 200] [--write] [WORD ...]

Each line gives the realised RMSE over the tolerance, the coverage of the 95% interval, the mean cost over the least
cost with the true moments, and the number of runs that raised a warning. Those runs count in every column. With
several outputs, the worst is shown. WORDs select lines. A figure beyond its bound is starred, and
`--write` puts the lines and their picture into the manual.
"""

import argparse
import importlib
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import jaxmlmc as ml
from benchmarks import pages
from tests.problems.measures import optimum, study

PROBLEMS = Path(__file__).parent.parent / "tests" / "problems"
LOOSE = 4  # times the optimum that a run may cost at the loose tolerance
HEADER = "| Estimator | Model | Tolerance | RMSE / tolerance | Coverage | Cost / optimum | Warnings |"


def pilots(case):
    """What a run costs at ten times the loose tolerance, where its pilots and checks are all that it draws."""
    return study(case, 10 * case.tolerances[0], 5)[2]


def cases():
    for path in sorted(PROBLEMS.glob("cases_*.py"), reverse=True):
        yield from importlib.import_module(f"tests.problems.{path.stem}").cases()


def lines(number, keys):
    """Of one case. A cost that is mostly that of the pilots has a dagger, and is judged after taking those off."""
    case, found = list(cases())[number], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.ConvergenceWarning)
        for tolerance, most in zip(case.tolerances, (LOOSE, case.most), strict=True):
            (error, coverage, cost, alarms), least = study(case, tolerance, keys), optimum(case, tolerance)
            first = pilots(case) if cost > most * least and (most == LOOSE or case.start) else 0
            marks = [error > 1.1, coverage < 0.92, cost - first > most * least]
            ratio = f"{cost / least:.3g}" + "†" * (first > 0 and not marks[2]) if np.isfinite(least) else "-"
            cells = [f"{error:.2f}", f"{coverage:.1%}", ratio]
            cells = [f"**{cell}**" if missed else cell for cell, missed in zip(cells, marks, strict=True)]
            found.append(f"| {case.name} | `{case.model.__name__}` | {tolerance:g} | {' | '.join(cells)} | {alarms} |")
    return "\n".join(found)


def draw(rows):
    """Each line of the table as a point, with the band that chance leaves a true error bar in 19 times out of 20."""
    from matplotlib.figure import Figure

    error, coverage = (np.array([float(row[i].rstrip("%")) for row in rows]) for i in (3, 4))
    ax = Figure(figsize=(7, 4), layout="constrained").subplots()
    ax.axvspan(0, 1.1, color="C2", alpha=0.08, lw=0)
    ax.axhspan(92, 101, color="C2", alpha=0.08, lw=0)
    ax.axvline(1, color="0.5", lw=0.8), ax.axhline(95, color="0.5", lw=0.8)
    for half, name in enumerate(["loose tolerance", "tight tolerance"]):
        ax.scatter(error[half::2], coverage[half::2], s=16, alpha=0.7, marker="os"[half], label=name)
    for row, x, y in zip(rows, error, coverage, strict=True):
        if x > 1.15 or y < 92:
            ax.annotate(row[1].strip("`"), (x, y), (-5, -3), textcoords="offset points", ha="right", fontsize=8)
    ax.set(xlabel="realised RMSE / tolerance", ylabel="coverage of the 95% interval, %", xlim=0, ylim=(None, 100.5))
    ax.legend(loc="lower left")
    ax.figure.savefig(pages.DOCS / "figures/calibration.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keys", type=int, default=200)
    parser.add_argument("--write", action="store_true")
    parser.add_argument("words", nargs="*")
    options = parser.parse_args()
    print(HEADER, "|---" * 7 + "|", sep="\n")
    names = [f"{case.name} {case.model.__name__}" for case in cases()]
    chosen = [i for i, name in enumerate(names) if not options.words or any(word in name for word in options.words)]
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn")) as pool:
        for text in pool.map(lines, chosen, [options.keys] * len(chosen)):
            print(text, flush=True)
            if options.write:
                rows = [pages.cells(line.replace("**", "")) for line in text.splitlines()]
                draw(pages.update("calibration-table.md", HEADER, rows, keys=3))


if __name__ == "__main__":
    main()
