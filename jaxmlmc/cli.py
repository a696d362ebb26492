"""The ``jaxmlmc`` command."""

import argparse
import functools
import gc
import importlib.util
import inspect
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmlmc as ml
from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.kernels.misspelt_args import require_spelling
from jaxmlmc.model import as_model
from jaxmlmc.statistic import Wanted
from jaxmlmc.stats.named_statistics import STATISTICS


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0 for success, 1 if a run did not converge or a check found a problem, and 2 for an error."""
    options = _parser().parse_args(argv)
    if options.command == "list":
        for name in _built_in():
            print(f"{name:22}{(inspect.getdoc(getattr(ml.models, name)) or '').splitlines()[0].replace('``', '')}")
        return 0
    _configure(options)
    try:
        return _execute(options)
    except (ValueError, TypeError, OSError, ImportError, MemoryError, ml.SampleError) as error:
        if options.traceback:
            raise
        notes = [note for note in getattr(error, "__notes__", ()) if ".result" not in note]
        notes = [note for note in notes if "JAX_TRACEBACK_FILTERING" not in note]  # there is no traceback to filter
        print(f"jaxmlmc: error: {error}", *notes, sep="\n", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("model", help="a name from `jaxmlmc list`, or FILE.py:NAME, or MODULE:NAME")
    shared.add_argument("--args", type=json.loads, metavar="JSON", help="the model's args, such as '{\"spot\": 90}'")
    shared.add_argument("--seed", type=int, default=0, help="as in jax.random.key (default: 0)")
    shared.add_argument("--float64", action="store_true", help="compute in 64-bit floats")
    shared.add_argument("--json", action="store_true", help="print JSON in place of the table")
    shared.add_argument("--plot", type=Path, metavar="FILE", help="save a plot of the levels")
    shared.add_argument("--no-cache", action="store_true", help="neither read nor write compiled code on disk")
    shared.add_argument("--traceback", action="store_true", help="show where an error came from")

    parser = argparse.ArgumentParser(prog="jaxmlmc", description="Multilevel Monte Carlo in JAX.")
    parser.add_argument("--version", action="version", version=ml.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="name the built-in models")
    run = commands.add_parser("run", parents=[shared], help="estimate a statistic of a model")
    run.add_argument(
        "--statistic",
        type=_statistic,
        default="mean",
        help="mean (the default), variance, covariance, ratio, quantile:P, cvar:P, cvar-lower:P, cdf:X or density:X, "
        "where P and X are numbers with commas between them",
    )
    run.add_argument("--rmse", type=float, help="the root-mean-square error to reach")
    run.add_argument("--rtol", type=float, help="the same, relative to the estimate")
    run.add_argument("--budget", type=float, help="the most to spend, in the model's cost units")
    run.add_argument("--samples", type=float, nargs="+", metavar="N", help="fixed counts for each level")
    check = commands.add_parser("check", parents=[shared], help="show whether a model is fit for the method")
    check.add_argument("--levels", type=int, default=5, help="how many levels to sample (default: 5)")
    check.add_argument("--samples", type=float, default=10_000, metavar="N", help="on each level (default: 10000)")
    return parser


def _statistic(text: str) -> Wanted:
    name, _, listed = text.partition(":")
    lower = functools.partial(ml.CVaR, tail="lower")
    kinds: dict[str, Any] = {
        "quantile": ml.Quantile,
        "cvar": ml.CVaR,
        "cvar-lower": lower,
        "cdf": ml.CDF,
        "density": ml.Density,
    }
    try:
        if name not in kinds:
            return one_of("it", text, [*STATISTICS, *(f"{kind}:..." for kind in kinds)])
        if not listed:
            raise ValueError(f"{name} needs its numbers, as in {name}:0.95")
        numbers = [float(number) for number in listed.split(",")]
        return kinds[name](numbers if len(numbers) > 1 else numbers[0])
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _built_in() -> list[str]:
    return [name for name in ml.models.__all__ if name not in {"nested", "polynomial_ensemble", "reactions", "sde"}]


def _configure(options: argparse.Namespace) -> None:
    gc.freeze()  # tracing sets off collections, each of which would walk through all that JAX has imported
    jax.config.update("jax_traceback_in_locations_limit", 0)  # nor does it need to record where each operation is from
    if options.float64:
        jax.config.update("jax_enable_x64", True)
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "jaxmlmc")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home only makes the next run slower
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _find_model(name: str) -> ml.Model:
    """A model, a function of ``(key, level)``, or a function of nothing that returns one."""
    source, _, attribute = name.rpartition(":")
    if not source:
        if name not in _built_in():
            raise ValueError(f"no model named {name!r}; give one from `jaxmlmc list`, or FILE.py:NAME")
        return getattr(ml.models, name)()
    sys.path.insert(0, str(Path(source).resolve().parent if source.endswith(".py") else Path.cwd()))
    scope = _run_file(Path(source)) if source.endswith(".py") else vars(importlib.import_module(source))
    if attribute not in scope:
        raise ValueError(f"{source} defines no {attribute!r}")
    found = scope[attribute]
    if callable(found) and all(p.default is not p.empty for p in inspect.signature(found).parameters.values()):
        found = found()
    return as_model(found)


def _run_file(path: Path) -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(path.stem, module)
    spec.loader.exec_module(module)
    return vars(module)


def _execute(options: argparse.Namespace) -> int:
    figure = _figure(options)
    model = _find_model(options.model)
    require_spelling(model, options.args)
    key = np.array(divmod(options.seed % 2**64, 2**32), np.uint32)  # jax.random.key would compile a kernel of its own
    result: Any
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.ConvergenceWarning)  # they are part of the output
        if options.command == "check":
            result = ml.diagnose(model, key, levels=options.levels, samples=options.samples, args=options.args)
        else:
            target = {name: getattr(options, name) for name in ("rmse", "rtol", "budget", "samples", "statistic")}
            result = (ml.mlmc if model.ndim is None else ml.mimc)(model, key, args=options.args, **target)
    print(json.dumps(result.to_dict()) if options.json else result)
    if figure is not None:
        is_curve = np.ndim(getattr(result, "details", {}).get("points", 0)) == 1
        (ml.plot.distribution if is_curve else ml.plot.decay)(result, figure.axes[0])
        if options.command == "run":
            ml.plot.samples(result, figure.axes[1])
        figure.savefig(options.plot)
    if options.command == "run" and not result.converged:
        print(f"jaxmlmc: not converged: {result.message}", file=sys.stderr)
    return int(bool(result.warnings) if options.command == "check" else not result.converged)


def _figure(options: argparse.Namespace) -> Any:
    """Made first, so that a plot that cannot be saved fails before any sampling."""
    if options.plot is None:
        return None
    from jaxmlmc.plot.plot_axes import pyplot

    os.environ.setdefault("MPLBACKEND", "Agg")
    panels = 2 if options.command == "run" else 1
    figure = pyplot().subplots(1, panels, figsize=(5.5 * panels, 3.8), layout="constrained")[0]
    if not options.plot.parent.is_dir():
        raise FileNotFoundError(f"--plot: there is no folder {options.plot.parent}")
    if options.plot.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot: {options.plot} must end in .png, .svg, .pdf or another image format")
    return figure
