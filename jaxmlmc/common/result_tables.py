"""Results as tables, in text and in HTML."""

import html
import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import PyTree

Table = list[list[str]]
"""Rows of cells. The first row is the header."""
Block = str | Table
"""A line of text, or a table."""

MAX_OUTPUT_ROWS = 12
"""The most rows that a table of outputs shows, so that a result fits on a screen."""
MAX_LEVEL_ROWS = 40
"""The most rows that a table of levels shows."""
MAX_SOBOL_ROWS = 30
"""The most rows that a table of Sobol' indices shows."""
MAX_RATES_SHOWN = 4
"""The most rates of extrapolation that are listed."""
NOTABLE_SHARE = 0.1
"""A part of the cost that the table of levels leaves out gets a line of its own if it is above this share."""


class NamedRates(Protocol):
    """A named tuple of convergence rates, each of which is a pytree."""

    def _asdict(self) -> Mapping[str, PyTree]: ...


class Printable(Protocol):
    """The fields of a ``Result`` that its tables show. That class lies in a higher layer, and describes them."""

    @property
    def value(self) -> PyTree: ...
    @property
    def stderr(self) -> PyTree: ...
    @property
    def bias(self) -> PyTree: ...
    @property
    def rmse(self) -> PyTree: ...
    @property
    def converged(self) -> bool: ...
    @property
    def message(self) -> str: ...
    @property
    def cost(self) -> float: ...
    @property
    def samples(self) -> tuple[float, ...]: ...
    @property
    def method(self) -> str: ...
    @property
    def levels(self) -> PyTree: ...
    @property
    def rates(self) -> NamedRates | None: ...
    @property
    def rate(self) -> PyTree: ...
    @property
    def details(self) -> Mapping[str, PyTree]: ...
    @property
    def _labels(self) -> tuple[str, ...] | None: ...


class _Output(NamedTuple):
    """One number of a result's value, with its label and its errors."""

    label: str
    value: complex
    rmse: float
    stderr: float
    bias: float


def as_text(blocks: list[Block]) -> str:
    """Return the blocks as lines of text, with the columns of each table aligned."""
    return "\n".join(block if isinstance(block, str) else _text_table(block) for block in blocks)


def _text_table(table: Table) -> str:
    """Return a table with its first column aligned to the left, and the others to the right."""
    label_width, *widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for label, *cells in table:
        padded = [label.ljust(label_width), *map(str.rjust, cells, widths)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def as_html(blocks: list[Block]) -> str:
    """Return the blocks as HTML for a notebook. Empty lines are left out."""
    parts = [f"<p>{_escape(block)}</p>" if isinstance(block, str) else _html_table(block) for block in blocks if block]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_table(table: Table) -> str:
    def html_row(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escape(cell)}</{tag}>" for cell in row) + "</tr>"

    header, *rows = table
    body = "".join(html_row(row, "td") for row in rows)
    return f"<table>{html_row(header, 'th')}{body}</table>"


def _escape(text: str) -> str:
    """Escape text for HTML. Each dollar sign gets its own element, so that no notebook takes it for mathematics."""
    return html.escape(text).replace("$", "<span>&#36;</span>")


def _rounded(value: complex, error: float) -> str:
    """Write a real or complex ``value`` down to the second significant digit of ``error``."""
    real_part = _rounded_real(value.real, error)
    if not np.iscomplexobj(value):
        return real_part
    sign = "-" if value.imag < 0 else "+"
    return f"{real_part}{sign}{_rounded_real(abs(value.imag), error)}j"


def _rounded_real(value: float, error: float) -> str:
    """Write ``value`` down to the second significant digit of ``error``, or to 8 digits if that has none."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.8g}"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 8:
        return f"{value:.{decimals}f}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{min(decimals + exponent, 16)}e}"


def _with_error(value: complex, error: float) -> str:
    return f"{_rounded(value, error)} ± {_rounded(error, error)}"


def _shortened(table: Table, max_rows: int) -> Table:
    """Return the table, with a note in place of its middle if two or more rows are beyond ``max_rows``."""
    header, *rows = table
    surplus = len(rows) - max_rows
    if surplus < 2:
        return table
    return [header, *rows[: max_rows - 3], _omission(surplus, len(header)), *rows[-3:]]


def _omission(count: int, columns: int) -> list[str]:
    """Return the row that stands for ``count`` rows that are left out."""
    return [f"({count} more)"] + [""] * (columns - 1)


def largest(tree: PyTree) -> np.ndarray:
    """Return each level's number of greatest magnitude, from a pytree whose leaves have the level as first axis.

    A real number keeps its sign. If any leaf is complex, the magnitudes are returned.
    """
    by_level = np.concatenate([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)], axis=1)
    if np.iscomplexobj(by_level):
        by_level = np.abs(by_level)
    position = np.nan_to_num(np.abs(by_level)).argmax(1)
    return by_level[np.arange(len(by_level)), position]


def rates_line(rates: NamedRates) -> list[Block]:
    """Return a line with the least of each rate over the outputs, or no line if no rate is known."""
    shown = []
    for name, rate in rates._asdict().items():
        known = [number for _, number in labelled(rate) if np.isfinite(number)]
        if known:
            shown.append(f"{name} {min(known) + 0:.2f}")  # Adding 0 turns -0.0 into 0.0.
    return ["rates: " + ", ".join(shown)] if shown else []


def result_blocks(result: Printable) -> list[Block]:
    """Return what printing a result shows: its value with the errors, how the run ended, and its levels."""
    if not _holds_numbers(result):
        return [f"Result(value={result.value!r}, stderr={result.stderr!r})"]
    outputs = _outputs(result)
    is_scalar = len(outputs) == 1 and not outputs[0].label
    if is_scalar:
        (only,) = outputs
        line = f"{_with_error(only.value, only.rmse)}  (stderr {only.stderr:.2g}, bias {only.bias:.2g})"
        return [line, *_footer(result)]
    return [_output_table(outputs), *_footer(result)]


def _holds_numbers(result: Printable) -> bool:
    """Return whether the leaves are concrete. Inside JAX's transformations they may be tracers or placeholders."""
    leaves = jax.tree.leaves(result)
    printable = np.ndarray | np.generic | jax.Array | int | float | complex | str
    return all(isinstance(leaf, printable) for leaf in leaves) and not is_traced(leaves) and result.value is not None


def _outputs(result: Printable) -> list[_Output]:
    columns = map(labelled, (result.value, result.rmse, result.stderr, result.bias))
    outputs = [
        _Output(label, value, rmse, stderr, bias)
        for (label, value), (_, rmse), (_, stderr), (_, bias) in zip(*columns, strict=True)
    ]
    points = result.details.get("points", ())
    if np.ndim(points) == 1 and len(points) == len(outputs):  # It is the distribution of a single output.
        return [output._replace(label=f"at {point:g}") for output, point in zip(outputs, points, strict=True)]
    return outputs


def _output_table(outputs: list[_Output]) -> Table:
    """Return a table with a row for each output, or for the most notable ones if there are too many."""

    def row(output: _Output) -> list[str]:
        errors = [f"{error:.2g}" for error in (output.rmse, output.stderr, output.bias)]
        return [output.label, _rounded(output.value, output.rmse), *errors]

    header = ["output", "value", "rmse", "stderr", "bias"]
    surplus = len(outputs) - MAX_OUTPUT_ROWS
    if surplus < 2:
        return [header, *map(row, outputs)]
    return [header, *map(row, _most_notable(outputs)), _omission(surplus, len(header))]


def _most_notable(outputs: list[_Output]) -> list[_Output]:
    """Return the outputs with the largest values and those with the largest errors, in their own order.

    The two rankings take turns until the table is full. A NaN ranks first, and a value of zero last.
    """
    values = np.nan_to_num(np.abs([output.value for output in outputs]), nan=np.inf)
    errors = np.nan_to_num(np.abs([output.rmse for output in outputs]), nan=np.inf)
    by_value = np.argsort(-values, kind="stable")
    by_error = np.argsort(-np.where(values > 0, errors, 0), kind="stable")
    in_turn = [position for pair in zip(by_value, by_error, strict=True) for position in pair]
    chosen = list(dict.fromkeys(in_turn))[:MAX_OUTPUT_ROWS]
    return [outputs[position] for position in sorted(chosen)]


def _footer(result: Printable) -> list[Block]:
    """Return what follows the value: how the run ended, its levels and its rates."""
    status = result.message if result.converged else f"NOT CONVERGED: {result.message}"
    blocks: list[Block] = [f"{result.method}, cost {np.max(result.cost):.4g}: {status}"]
    if result.levels is not None and np.ndim(result.levels.cost) == 1:
        blocks.append("")
        if sum(np.size(leaf) for leaf in jax.tree.leaves(result.value)) > 1:
            blocks.append("largest over the outputs:")
        blocks += [_level_table(result), *_costs_outside_the_table(result)]
        if result.rates is not None:
            blocks += rates_line(result.rates)
    if result.rate is not None:
        used = sorted({f"{rate:.4g}" for _, rate in labelled(result.rate) if np.isfinite(rate)})
        ellipsis = ", ..." if len(used) > MAX_RATES_SHOWN else ""
        blocks.append(f"extrapolated with rate {', '.join(used[:MAX_RATES_SHOWN])}{ellipsis}")
    return blocks


def _costs_outside_the_table(result: Printable) -> list[Block]:
    """Return a line for each large part of the cost that the levels do not account for."""
    uses = {"search_cost": "learning where to sample", "checks_cost": "checks and trials"}
    costs = {use: result.details.get(name, 0) for name, use in uses.items()}
    return [
        f"{cost / result.cost:.0%} of the cost went into {use}, which this table leaves out"
        for use, cost in costs.items()
        if cost > NOTABLE_SHARE * result.cost
    ]


def _level_table(result: Printable) -> Table:
    """Return a table with a row for each level. Of several outputs, each column shows the largest."""
    levels = result.levels
    labels = result._labels or [str(level) for level in range(len(result.samples))]
    moments = largest(levels.mean), largest(levels.variance), largest(levels.kurtosis)
    columns = zip(labels, result.samples, *moments, np.asarray(levels.cost), strict=True)
    rows = [
        [label, f"{samples:,}", f"{mean:.4g}", f"{variance:.3g}", f"{kurtosis:.3g}", f"{cost:.4g}"]
        for label, samples, mean, variance, kurtosis, cost in columns
    ]
    return _shortened([["level", "samples", "mean", "variance", "kurtosis", "cost"], *rows], MAX_LEVEL_ROWS)


def sobol_blocks(result: Printable) -> list[Block]:
    """Return what printing Sobol' indices shows: tables for the inputs, for any groups, and for the variance."""
    if not _holds_numbers(result) or not isinstance(result.value, dict):
        return result_blocks(result)
    blocks: list[Block] = [_sobol_table(result, "input", ["first", "total"]), ""]
    if "closed" in result.value:
        blocks += [_sobol_table(result, "group", ["closed", "interaction"]), ""]
    return [*blocks, _sobol_table(result, "output", ["variance"]), *_footer(result)]


def _sobol_table(result: Printable, title: str, parts: list[str]) -> Table:
    """Return a table with a column for each of ``parts``, which are keys of the result's value."""

    def column(part: str) -> list[str]:
        numbers = zip(labelled(result.value[part]), labelled(result.rmse[part]), strict=True)
        return [_with_error(value, rmse) if np.isfinite(value) else "undefined" for (_, value), (_, rmse) in numbers]

    labels = [label or "-" for label, _ in labelled(result.value[parts[0]])]
    rows = [list(row) for row in zip(labels, *map(column, parts), strict=True)]
    return _shortened([[title, *parts], *rows], MAX_SOBOL_ROWS)
