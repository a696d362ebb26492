"""The ``jaxmlmc`` command."""

from __future__ import annotations

import argparse
import functools
import gc
import importlib.util
import inspect
import json
import os
import re
import shutil
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

import jaxmlmc as ml
from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.kernels.misspelt_args import require_spelling
from jaxmlmc.model import as_model
from jaxmlmc.statistic import StatisticLike
from jaxmlmc.stats.named_statistics import STATISTICS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxmlmc.estimators.diagnose import Diagnosis

STATISTICS_WITH_NUMBERS: dict[str, Callable[..., StatisticLike]] = {
    "quantile": ml.Quantile,
    "cvar": ml.CVaR,
    "cvar-lower": functools.partial(ml.CVaR, tail="lower"),
    "cdf": ml.CDF,
    "density": ml.Density,
}
"""For each ``NAME`` in ``--statistic NAME:NUMBERS``, what makes the statistic from a number or a list of them."""
NOT_OFFERED = {"nested", "polynomial_ensemble", "reactions", "sde"}
"""The names in ``ml.models`` that are not offered: the builders, and the ensemble for ``mfmc`` and ``mlblue``."""
LEAST_LIST_WIDTH = 60
"""The least number of columns that ``jaxmlmc list`` fills, however narrow the terminal is."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 0 for success, 1 if a run did not converge or a check found a problem, and 2 for an error.
    """
    options = _parser().parse_args(argv)
    if options.command == "list":
        _list_models()
        return 0
    try:
        if options.command in ("ask", "tell"):
            return _ask_or_tell(options)
        _configure(options)
        return _run(options) if options.command == "run" else _check(options)
    except (ValueError, TypeError, OSError, ImportError, MemoryError, ml.SampleError) as error:
        if options.traceback:
            raise
        _print_error(error)
        return 2


def _print_error(error: Exception) -> None:
    """Print the error with its notes, but for those about ``error.result`` and a traceback, of which there is none."""
    notes = getattr(error, "__notes__", ())
    useful = [note for note in notes if ".result" not in note and "JAX_TRACEBACK_FILTERING" not in note]
    print(f"jaxmlmc: error: {error}", *useful, sep="\n", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the commands ``list``, ``run``, ``check``, ``ask`` and ``tell``."""
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("model", help="a name from `jaxmlmc list`, or FILE.py:NAME, or MODULE:NAME")
    shared.add_argument("--args", type=loads, metavar="JSON", help="the model's parameters, such as '{\"spot\": 90}'")
    shared.add_argument("--seed", type=int, default=0, help="the seed of the random numbers (default: 0)")
    shared.add_argument("--float64", action="store_true", help="compute in 64-bit floats")
    shared.add_argument("--json", action="store_true", help="print JSON in place of the table")
    shared.add_argument("--plot", type=Path, metavar="FILE", help="save a plot, as .png, .svg or .pdf")
    shared.add_argument("--no-cache", action="store_true", help="neither read nor write compiled code on disk")
    shared.add_argument("--traceback", action="store_true", help="show where an error came from")

    parser = argparse.ArgumentParser(
        prog="jaxmlmc",
        description="Multilevel Monte Carlo in JAX.",
        epilog="Try: jaxmlmc run european_call --rmse 0.05. The exit status is 0 for success, 1 if a run did not "
        "converge or a check found a problem, and 2 for an error.",
    )
    parser.add_argument("--version", action="version", version=ml.__version__)
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    commands.add_parser("list", help="name the built-in models", description="Name the built-in models.")

    run = commands.add_parser(
        "run",
        parents=[shared],
        help="estimate a statistic of a model",
        description="Estimate a statistic of a model. Give a target: --rmse, --rtol, --budget or --samples.",
    )
    run.add_argument(
        "--statistic",
        type=_statistic,
        default="mean",
        help="mean (the default), variance, covariance, ratio, quantile:P, cvar:P, cvar-lower:P, cdf:X or density:X, "
        "where P is a probability and X a value of the output, or several with commas between them",
    )
    run.add_argument("--rmse", type=float, help="the root-mean-square error to reach")
    run.add_argument("--rtol", type=float, help="that error, as a fraction of the estimate")
    run.add_argument("--budget", type=float, help="the most to spend, in the model's cost units")
    run.add_argument("--samples", type=float, nargs="+", metavar="N", help="fixed numbers of samples, one per level")

    check = commands.add_parser(
        "check",
        parents=[shared],
        help="show whether a model suits multilevel Monte Carlo",
        description="Sample a few levels of a model, and show whether it suits multilevel Monte Carlo.",
        epilog="In the table, mean, variance and kurtosis are those of a level's correction: its output less that of "
        "the level below. Fine mean and fine variance are those of the output itself. Check is the gap, in standard "
        "errors, between two estimates of the mean of the level below. The rates say how fast the mean (alpha) and "
        "the variance (beta) fall with the level, and how fast the cost grows (gamma).",
    )
    check.add_argument("--levels", type=int, default=5, help="how many levels to sample (default: 5)")
    check.add_argument("--samples", type=float, default=10_000, metavar="N", help="samples per level (default: 10000)")

    on_record = argparse.ArgumentParser(add_help=False)
    on_record.add_argument("record", type=Path, metavar="RECORD", help="the file named in blackbox(..., record=FILE)")
    on_record.add_argument("--traceback", action="store_true", help="show where an error came from")
    ask = commands.add_parser(
        "ask",
        parents=[on_record],
        help="write the simulator calls that a record waits for, as CSV",
        description="Write the simulator calls that a record waits for, one in each row of a CSV table. Run them, and "
        "hand their outputs back with `jaxmlmc tell`.",
    )
    ask.add_argument("csv", type=Path, nargs="?", metavar="CSV", help="the file to write (default: standard output)")
    tell = commands.add_parser(
        "tell",
        parents=[on_record],
        help="add the simulator outputs in a CSV file to a record",
        description="Add to a record the outputs of the simulator calls that `jaxmlmc ask` wrote.",
    )
    tell.add_argument("csv", type=Path, metavar="CSV", help='a table with the column "call" and the outputs')
    return parser


def loads(text: str) -> object:
    """Return ``json.loads`` of the value of ``--args``, or raise an error that says how to write it."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise argparse.ArgumentTypeError(f"""give JSON, such as '{{"spot": 90}}'; got {text!r} ({error})""") from None


def _statistic(text: str) -> StatisticLike:
    """Return the statistic that the value of ``--statistic`` names, such as ``variance`` or ``quantile:0.5,0.9``."""
    name, _, listed = text.partition(":")
    try:
        if name not in STATISTICS_WITH_NUMBERS:
            one_of("it", text, [*STATISTICS, *(f"{each}:..." for each in STATISTICS_WITH_NUMBERS)])
            return cast(StatisticLike, text)
        if not listed:
            raise ValueError(f"{name} needs its numbers, as in {name}:0.95")
        numbers = [float(number) for number in listed.split(",")]
        return STATISTICS_WITH_NUMBERS[name](numbers if len(numbers) > 1 else numbers[0])
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _built_in_names() -> list[str]:
    """Return the names of the built-in models that the command can run."""
    return [name for name in ml.models.__all__ if name not in NOT_OFFERED]


def _list_models() -> None:
    """Print the name of each built-in model, with what it is. Only a terminal gets wrapped lines."""
    names = _built_in_names()
    indent = max(map(len, names)) + 2
    width = max(shutil.get_terminal_size().columns, LEAST_LIST_WIDTH) if sys.stdout.isatty() else sys.maxsize
    for name in names:
        summary = _summary(inspect.getdoc(getattr(ml.models, name)) or "")
        print(textwrap.fill(name.ljust(indent) + summary, width, subsequent_indent=" " * indent))


def _summary(docstring: str) -> str:
    """Return what the first line of a model's docstring says that the model is, without reStructuredText markup."""
    first_line = docstring.partition("\n")[0].removeprefix("Return the model of ")
    return re.sub(r"(:\w+:)?`+", "", first_line)


def _configure(options: argparse.Namespace) -> None:
    """Set up this process for one short run: its precision, its compilation cache, and quick tracing."""
    # Tracing sets off garbage collections, each of which would walk through all that JAX has imported. Nor does it need
    # to record where each operation comes from.
    gc.freeze()
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if options.float64:
        jax.config.update("jax_enable_x64", True)
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _keep_compiled_code()


def _keep_compiled_code() -> None:
    """Make JAX keep all compiled code on disk: in the folder that its own variable names, or in the user's cache."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or user_cache / "jaxmlmc")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # A read-only home only makes the next run slower.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _run(options: argparse.Namespace) -> int:
    """Carry out ``jaxmlmc run``, and return its exit status."""
    figure = _new_figure(options.plot, panels=2)
    model = _find_model(options.model)
    require_spelling(model, options.args)
    estimator = ml.mlmc if model.ndim is None else ml.mimc
    with _without_convergence_warnings():
        result = estimator(
            model,
            _key(options.seed),
            rmse=options.rmse,
            rtol=options.rtol,
            budget=options.budget,
            samples=options.samples,
            statistic=options.statistic,
            args=options.args,
        )
    _print_report(result, options.json)
    if figure is not None:
        left, right = figure.axes
        if np.ndim(result.details.get("points", 0)) == 1:
            ml.plot.distribution(result, left)
        else:
            ml.plot.decay(result, left)
        ml.plot.samples(result, right)
        figure.savefig(options.plot)
    if not result.converged:
        print(f"jaxmlmc: not converged: {result.message}", file=sys.stderr)
        return 1
    return 0


def _check(options: argparse.Namespace) -> int:
    """Carry out ``jaxmlmc check``, and return its exit status."""
    figure = _new_figure(options.plot, panels=1)
    model = _find_model(options.model)
    require_spelling(model, options.args)
    key = _key(options.seed)
    with _without_convergence_warnings():
        diagnosis = ml.diagnose(model, key, levels=options.levels, samples=options.samples, args=options.args)
    _print_report(diagnosis, options.json)
    if figure is not None:
        ml.plot.decay(diagnosis, figure.axes[0])
        figure.savefig(options.plot)
    return 1 if diagnosis.warnings else 0


def _ask_or_tell(options: argparse.Namespace) -> int:
    """Carry out ``jaxmlmc ask`` or ``jaxmlmc tell``, and return its exit status."""
    from jaxmlmc.record import commands

    command = commands.ask if options.command == "ask" else commands.tell
    command(options.record, options.csv)
    return 0


def _key(seed: int) -> np.ndarray:
    """Return the two words of a JAX key for ``seed``. ``jax.random.key`` would compile a kernel to make them."""
    high, low = divmod(seed % 2**64, 2**32)
    return np.array([high, low], np.uint32)


def _without_convergence_warnings() -> warnings.catch_warnings:
    """Return a context that silences ``ConvergenceWarning``, since the printed report holds the same words."""
    return warnings.catch_warnings(action="ignore", category=ml.ConvergenceWarning)


def _print_report(report: ml.Result | Diagnosis, as_json: bool) -> None:
    print(json.dumps(report.to_dict()) if as_json else report)


def _find_model(name: str) -> ml.Model:
    """Return the model that the command line names: a built-in one, ``FILE.py:NAME`` or ``MODULE:NAME``.

    ``NAME`` is a model, a function of ``(key, level)``, or a function of nothing that returns one.
    """
    source, _, attribute = name.rpartition(":")
    if not source:
        if name not in _built_in_names():
            raise ValueError(f"no model named {name!r}; give one from `jaxmlmc list`, or FILE.py:NAME")
        return getattr(ml.models, name)()
    scope = _import_source(source)
    if attribute not in scope:
        raise ValueError(f"{source} defines no {attribute!r}")
    found = scope[attribute]
    if callable(found) and _needs_no_arguments(found):
        found = found()
    return as_model(found)


def _needs_no_arguments(function: Callable[..., object]) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return all(parameter.default is not parameter.empty for parameter in parameters)


def _import_source(source: str) -> dict[str, Any]:
    """Import a file, with its own folder on the path, or a module, with the current one. Return what it defines."""
    if not source.endswith(".py"):
        sys.path.insert(0, str(Path.cwd()))
        return vars(importlib.import_module(source))
    path = Path(source)
    sys.path.insert(0, str(path.resolve().parent))
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(path.stem, module)
    spec.loader.exec_module(module)
    return vars(module)


def _new_figure(path: Path | None, panels: int) -> Figure | None:
    """Return an empty figure that can be saved to ``path``, or ``None`` if no plot is wanted.

    It is made first, so that a plot that cannot be saved fails before any sampling.
    """
    if path is None:
        return None
    from jaxmlmc.plot.plot_axes import PANEL_HEIGHT, PANEL_WIDTH, import_pyplot

    os.environ.setdefault("MPLBACKEND", "Agg")
    figure, _ = import_pyplot().subplots(1, panels, figsize=(PANEL_WIDTH * panels, PANEL_HEIGHT), layout="constrained")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"--plot: there is no folder {path.parent}")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot: {path} must end in .png, .svg, .pdf or another image format")
    return figure
