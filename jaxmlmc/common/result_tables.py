"""Results as tables, in text and in HTML."""

import html
import math
from typing import Any

import jax
import numpy as np

from jaxmlmc.common.output_layout import labelled
from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, PyTree

Block = str | list[list[str]]
"""A line of text, or a table whose first row is its header."""

_MOST_ROWS = 12  # so that a result fits on a screen


def as_text(blocks: list[Block]) -> str:
    return "\n".join(block if isinstance(block, str) else _aligned(block) for block in blocks)


def as_html(blocks: list[Block]) -> str:
    def cells(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escape(cell)}</{tag}>" for cell in row) + "</tr>"

    parts = [
        f"<p>{_escape(block)}</p>"
        if isinstance(block, str)
        else f"<table>{cells(block[0], 'th')}{''.join(cells(row, 'td') for row in block[1:])}</table>"
        for block in blocks
        if block
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _escape(text: str) -> str:
    """Each dollar sign stands in an element of its own, where a notebook does not take it for mathematics."""
    return html.escape(text).replace("$", "<span>&#36;</span>")


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def rounded(value: Array, error: Array) -> str:
    """``value`` down to the second significant digit of ``error``."""
    if np.iscomplexobj(value):
        return f"{rounded(value.real, error)}{'-' if value.imag < 0 else '+'}{rounded(abs(value.imag), error)}j"
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.8g}"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 8:
        return f"{value:.{decimals}f}"
    digits = decimals + math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{min(digits, 16)}e}"


def with_error(value: Array, error: Array) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def shortened(rows: list[list[str]], most: int = _MOST_ROWS) -> list[list[str]]:
    """A table, with the middle left out if it is long."""
    if len(rows) <= most + 2:
        return rows
    return [*rows[: most - 2], [f"({len(rows) - 1 - most} more)", *[""] * (len(rows[0]) - 1)], *rows[-3:]]


def largest(tree: PyTree) -> np.ndarray:
    """For each level, the entry of greatest size."""
    rows = np.concatenate([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)], axis=1)
    rows = np.abs(rows) if np.iscomplexobj(rows) else rows
    return np.take_along_axis(rows, np.nan_to_num(np.abs(rows)).argmax(1)[:, None], 1)[:, 0]


def rates_line(rates: Any) -> list[Block]:
    """The slowest rates among the outputs."""
    known = {name: [x for _, x in labelled(rate) if np.isfinite(x)] for name, rate in rates._asdict().items()}
    shown = [f"{name} {min(values) + 0:.2f}" for name, values in known.items() if values]
    return ["rates: " + ", ".join(shown)] if shown else []


def level_table(result: Any) -> list[list[str]]:
    levels = result.levels
    columns = zip(result.samples, *map(largest, levels[:3]), np.asarray(levels.cost), strict=True)
    labels = result._labels or map(str, range(len(result.samples)))
    rows = [
        [label, f"{n:,}", f"{mean:.4g}", f"{variance:.3g}", f"{kurtosis:.3g}", f"{cost:.4g}"]
        for label, (n, mean, variance, kurtosis, cost) in zip(labels, columns, strict=True)
    ]
    return shortened([["level", "samples", "mean", "variance", "kurtosis", "cost"], *rows], 40)


def _is_printable(result: Any) -> bool:
    leaves = jax.tree.leaves(result)
    numbers = all(isinstance(x, np.ndarray | np.generic | jax.Array | int | float | complex | str) for x in leaves)
    return numbers and not is_traced(leaves) and result.value is not None


def _footer(result: Any) -> list[Block]:
    status = result.message if result.converged else f"NOT CONVERGED: {result.message}"
    blocks: list[Block] = [f"{result.method}, cost {np.max(result.cost):.4g}: {status}"]
    if result.levels is not None and np.ndim(result.levels.cost) == 1:
        several = sum(np.size(leaf) for leaf in jax.tree.leaves(result.value)) > 1
        blocks += ["", *["largest over the outputs:"] * several, level_table(result)]
        blocks += rates_line(result.rates) if result.rates is not None else []
    if result.rate is not None:
        used = sorted({f"{x:.4g}" for _, x in labelled(result.rate) if np.isfinite(x)})
        blocks.append(f"extrapolated with rate {', '.join(used[:4])}{', ...' if len(used) > 4 else ''}")
    return blocks


def result_blocks(result: Any) -> list[Block]:
    if not _is_printable(result):
        return [f"Result(value={result.value!r}, stderr={result.stderr!r})"]
    entries = list(zip(*map(labelled, (result.value, result.rmse, result.stderr, result.bias)), strict=True))
    if len(entries) == 1 and not entries[0][0][0]:
        value, rmse, stderr, bias = (x for _, x in entries[0])
        return [f"{with_error(value, rmse)}  (stderr {stderr:.2g}, bias {bias:.2g})", *_footer(result)]
    rows = [
        [name, rounded(value, errors[0][1]), *(f"{x:.2g}" for _, x in errors)] for (name, value), *errors in entries
    ]
    if (more := len(rows) - _MOST_ROWS) > 1:
        rows = [*(rows[i] for i in _chief(entries)), [f"({more} more)", *[""] * 4]]
    return [[["output", "value", "rmse", "stderr", "bias"], *rows], *_footer(result)]


def _chief(entries: list[tuple]) -> list[int]:
    """The entries with the largest values and those with the largest errors, in their own order. Zeros come last."""
    value, error = (np.nan_to_num(np.abs([entry[column][1] for entry in entries]), nan=np.inf) for column in (0, 1))
    ranked = zip(*(np.argsort(-size, kind="stable") for size in (value, np.where(value > 0, error, 0))), strict=True)
    return sorted(list(dict.fromkeys(i for pair in ranked for i in pair))[:_MOST_ROWS])


def sobol_blocks(result: Any) -> list[Block]:
    if not _is_printable(result) or not isinstance(result.value, dict):
        return result_blocks(result)

    def table(title: str, *parts: str) -> Block:
        columns = [zip(labelled(result.value[part]), labelled(result.rmse[part]), strict=True) for part in parts]
        rows = [
            [row[0][0][0] or "-", *(with_error(v, e) if np.isfinite(v) else "undefined" for (_, v), (_, e) in row)]
            for row in zip(*columns, strict=True)
        ]
        return shortened([[title, *parts], *rows], 30)

    groups = [table("group", "closed", "interaction"), ""] if "closed" in result.value else []
    return [table("input", "first", "total"), "", *groups, table("output", "variance"), *_footer(result)]
