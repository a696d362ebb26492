"""What the estimators that work from data share: the runs, one pass over the other inputs, and the result."""

import functools
import itertools
import math
from collections.abc import Iterable

import jax
import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import Key, PyTree, TableLike
from jaxmlmc.control.constant_outputs import describe
from jaxmlmc.control.result_builder import announced, build_result
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.data import row_alignment, suspect_columns, user_tables
from jaxmlmc.random.sample_keys import key_data, key_words, stream_seed
from jaxmlmc.result import Levels, Result
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.differing_laws import FALSE_ALARMS, ROWS, Reservoir, drifted
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.surrogate_correction import TwoLevel
from jaxmlmc.surrogates.base import Predictor, Surrogate
from jaxmlmc.surrogates.surrogate_choice import checked

_PREDICTIONS = 2**18  # held at once
_AHEAD = 10  # rows of z that are read before any fit, for each run


class Labelled:
    """Runs ``y`` of shape ``(outputs, runs)``, with their inputs ``x``, and the unlabelled inputs ``z``."""

    def __init__(
        self,
        x: TableLike,
        y: TableLike,
        z: TableLike,
        statistic: str,
        *,
        least: int,
        names: tuple[str, str] = ("x", "z"),
    ) -> None:
        self.statistic = one_of("statistic", statistic, ("mean", "variance"))
        self._names = names
        x, y, self.notes, self.warnings = row_alignment.paired(names[0], x, y)
        outputs, self.outputs = user_tables.read("y", y)
        self.x, self.inputs = user_tables.read(names[0], x, None if names[0] == "x" else self.outputs)
        user_tables.require_same_rows((names[0], self.x), ("y", outputs), least)
        self.y = outputs.T[self.outputs.order]
        self._boolean = user_tables.is_boolean(y)
        like = self.outputs if names[0] != "x" and self.inputs.labels is None else self.inputs
        self._chunks = user_tables.chunks(names[1], z, like)
        self._ahead, enough = list[np.ndarray](), max(_AHEAD * len(self.x), ROWS)
        while (rows := sum(map(len, self._ahead))) < enough and (chunk := next(self._chunks, None)) is not None:
            self._ahead.append(chunk)
        self.unlabelled = rows if rows < enough else math.inf
        """The length of ``z``, if it is short enough to bear on the choice of a training size."""
        self._differences = list[str]()
        if names[0] == "x":
            self._leave_out_row_numbers()

    def _leave_out_row_numbers(self) -> None:
        """Make such columns constant, so that a surrogate ignores them and the other columns keep their places."""
        is_id = suspect_columns.are_row_numbers(
            self.x, np.concatenate([chunk[:ROWS] for chunk in self._ahead[:4]])[:ROWS]
        )
        if not is_id.any():
            return

        def blanked(table: np.ndarray) -> np.ndarray:
            return np.where(is_id, 0.0, table)

        self.x, self._ahead, self._chunks = blanked(self.x), list(map(blanked, self._ahead)), map(blanked, self._chunks)
        names = ", ".join(map(self.inputs.label, np.flatnonzero(is_id).tolist()))
        self.notes.append(f"left out {names} of x, which holds row numbers or ids")

    def shuffle(self, key: Key) -> None:
        """Put the runs in random order, since users often sort them. Draws the surrogates' key too."""
        words = key_data(key)
        if isinstance(words, jax.core.Tracer):
            raise TypeError("the estimators that work from data cannot run under jit, vmap or grad")
        rng = np.random.default_rng(stream_seed(key_words(np.asarray(words)), ("rows",)))
        order = rng.permutation(len(self.x))
        self.x, self.y = self.x[order], self.y[:, order]
        words = jax.device_put(rng.integers(2**32, size=2, dtype=np.uint32))
        self._key = jax.random.wrap_key_data(words, impl="threefry2x32")

    def fit(self, surrogate: Surrogate, y: np.ndarray, masks: np.ndarray) -> Predictor:
        return checked(surrogate.fit(self.x, y, masks, self._typical, self._key), len(y))

    @functools.cached_property
    def _typical(self) -> np.ndarray:
        """Inputs for a surrogate to take its units from: the first of ``z``, unless those are few or sorted."""
        first = np.concatenate([chunk[:ROWS] for chunk in self._ahead[:4]])[:ROWS]
        noise = (self.x.std(0) + 1e-12 * np.abs(self.x[0])) * math.sqrt(1 / len(self.x) + 1 / len(first))
        is_typical = (np.abs(first.mean(0) - self.x.mean(0)) <= 6 * noise) | (np.ptp(self.x, axis=0) == 0)
        return first if len(first) >= 32 and is_typical.all() else self.x

    def sweep(self, predict: Predictor, folds: int) -> Moments:
        """The moments on ``z`` of predictions that are ordered by fold and then by output. It uses ``z`` up."""
        seen, known = Reservoir(self.inputs.size), Reservoir(self.inputs.size)
        products = tuple((s, s) for s in range(folds))
        rows = max(_PREDICTIONS // (folds * len(self.y)), 256)

        def moments(chunk: np.ndarray) -> Iterable[Moments]:
            seen.add(chunk)
            for start in range(0, len(chunk), rows):
                yield Moments.of(predict(chunk[start : start + rows]).reshape(folds, len(self.y), -1), products)

        parts = map(moments, itertools.chain(self._ahead, self._chunks))
        total = functools.reduce(Moments.merge, itertools.chain.from_iterable(parts))
        known.add(self.x)
        self._differences = self._drift(known.rows, seen.rows)
        return total

    def _drift(self, x: np.ndarray, z: np.ndarray) -> list[str]:
        (columns, overall), (first, second) = drifted(x, z), self._names
        if (columns := columns | suspect_columns.are_out_of_range(x, z, FALSE_ALARMS / 10)).any():
            at = int(columns.argmax())
            here, there = (f"{table[:, at].mean():.3g} ± {table[:, at].std():.3g}" for table in (x, z))
            others = f", and {columns.sum() - 1} more columns differ" if columns.sum() > 1 else ""
            sign = f"{self.inputs.label(at)} is {here} in {first} but {there} in {second}{others}"
        elif overall:
            sign = "their columns, taken together, differ in location or spread"
        else:
            return []
        return [
            f"{second} does not seem to be drawn like {first}: {sign}. The estimate and its error bar hold only if "
            "both come from one law, with the same units and order of columns"
        ]

    def report(self, method: str, estimate: TwoLevel, summary: str, details: dict[str, PyTree]) -> Result:
        layout = self.outputs.layout
        table = estimate.table
        runs = self.y.shape[1]
        constant = np.ptp(self.y, axis=1) == 0
        unseen = constant & (estimate.stderr == 0) & ((self.y[:, 0] == 0) | self._boolean)
        stderr = np.where(unseen, 1 / runs, estimate.stderr)
        ratio = divide(estimate.stderr**2, estimate.plain, 1.0)
        low, high = (f"{x:.2g}" for x in (ratio.min(), ratio.max()))
        message = f"{summary}; {low}{'' if low == high else f' to {high}'} times the variance of plain Monte Carlo"
        if (table.variance[0] / estimate.count[0] > estimate.stderr**2 / 2).any():
            message += f", most of which a longer {self._names[1]} would remove"
        is_plain = not estimate.weight.any()  # the estimate then owes nothing to z
        warnings = self.warnings + self._differences * is_plain
        seen = [describe(layout, unseen, runs, "runs")] if unseen.any() else []
        if self.statistic == "variance" and (table.value < 0).any():
            warnings.append(
                f"the estimated variance of {layout.names(table.value < 0)} is negative; it needs more runs"
            )
        probability = ((0.0, 1.0),) * len(layout.shapes) if self._boolean else None
        shared = {"weight": layout.unravel(estimate.weight), "plain_stderr": layout.unravel(np.sqrt(estimate.plain))}
        found = Summary(
            value=table.value,
            stderr=stderr,
            bias=0 * stderr,
            samples=estimate.count.min(1),
            levels=Levels(*table[1:4], np.array([0.0, 1.0])),
            degrees=estimate.degrees,
            details=shared | details,
            labels=("surrogate", "correction"),
            bounds=((0.0, np.inf),) * len(layout.shapes) if self.statistic == "variance" else probability,
            notes=[*self.notes, *seen],
            failed_checks=[] if is_plain else self._differences,
            warnings=warnings,
        )
        return announced(build_result(method, layout, found, Stop(not unseen.all(), message), float(runs)))
