"""The data of the estimators that sample nothing: runs ``(x, y)``, and many inputs ``z`` that were not run."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Literal, TypeAlias, get_args

import jax
import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import Key, TableLike
from jaxmlmc.data import row_alignment, suspect_columns, table_chunks, user_tables
from jaxmlmc.random.sample_keys import key_data, key_words, stream_seed
from jaxmlmc.stats.differing_laws import FALSE_ALARMS, ROWS, Reservoir, drifted
from jaxmlmc.stats.moments import Moments
from jaxmlmc.surrogates.base import Predictor, Surrogate
from jaxmlmc.surrogates.surrogate_choice import with_checked_predictions

MeanOrVariance: TypeAlias = Literal["mean", "variance"]
"""The statistics that can be estimated from existing runs."""

MAX_PREDICTIONS_AT_ONCE = 2**18
"""The number of predictions on ``z``, over all folds and outputs, that are held in memory at once."""
MIN_ROWS_PER_PREDICTION = 256
"""The rows of ``z`` that one call of the surrogates may get, however many folds and outputs there are."""
READ_AHEAD_PER_RUN = 10
"""The rows of ``z`` that are read before any fit, for each run. A longer ``z`` counts as endless when a training size
is chosen."""
MIN_TYPICAL_ROWS = 32
"""The fewest rows of ``z`` that a surrogate may take its units from."""
MAX_TYPICAL_SHIFT = 6
"""The standard errors by which the first rows of ``z`` may differ from ``x`` in a mean. More suggests sorting."""


class ExistingRuns:
    """Runs of an expensive code with their inputs ``x`` and outputs ``y``, and further inputs ``z`` of the same law.

    ``z`` may be too long for memory. Its start is read at once, and the rest in the one pass of :meth:`moments_on_z`.

    Args:
        min_runs: The fewest runs that the estimator can work with.
        holds_predictions: Whether ``x`` and ``z`` hold a given surrogate's predictions of ``y``, in place of inputs.

    Attributes:
        x: The inputs of the runs, ``(runs, inputs)``.
        y: Their outputs, ``(outputs, runs)``, in the order of ``output_columns.layout``.
        x_name: What messages call ``x``.
        z_name: What messages call ``z``.
        is_boolean: Whether all outputs were given as ``True`` or ``False``.
        z_length: The number of rows of ``z`` if it is short enough to bear on the choice of a training size, and
            otherwise infinity.
        notes: What the result's message should say about the tables.
        warnings: The warnings about the tables.
        drift_warnings: A warning if ``z`` does not seem to have the law of ``x``. :meth:`moments_on_z` sets it.
    """

    def __init__(
        self,
        x: TableLike,
        y: TableLike,
        z: TableLike,
        statistic: MeanOrVariance,
        *,
        min_runs: int,
        holds_predictions: bool = False,
    ) -> None:
        one_of("statistic", statistic, get_args(MeanOrVariance))
        self.statistic = statistic
        self.x_name = "surrogate_x" if holds_predictions else "x"
        self.z_name = "surrogate_z" if holds_predictions else "z"

        paired = row_alignment.pair_rows(self.x_name, x, y)
        outputs = user_tables.read("y", paired.y)
        inputs = user_tables.read(self.x_name, paired.x, like=outputs.columns if holds_predictions else None)
        user_tables.require_same_rows(inputs, outputs, min_runs)
        self.x = inputs.values
        self.y = outputs.values.T[outputs.columns.layout_order]
        self.input_columns = inputs.columns
        self.output_columns = outputs.columns
        self.is_boolean = user_tables.is_boolean(paired.y)
        self.notes = list(paired.notes)
        self.warnings = list(paired.warnings)
        self.drift_warnings: list[str] = []

        # Predictions without labels are in the order of y, so the labels of y are then the ones that z must match.
        z_columns = outputs.columns if holds_predictions and inputs.columns.labels is None else inputs.columns
        self._later_chunks = table_chunks.read_chunks(self.z_name, z, z_columns)
        rows_wanted = max(READ_AHEAD_PER_RUN * len(self.x), ROWS)
        self._first_chunks, self.z_length = _read_ahead(self._later_chunks, rows_wanted)
        if not holds_predictions:
            self._leave_out_row_numbers()

    def _start_of_z(self) -> np.ndarray:
        """Return the first ``ROWS`` rows of ``z``, or all if there are fewer."""
        enough_chunks = math.ceil(ROWS / table_chunks.MIN_CHUNK_ROWS)
        return np.concatenate([chunk[:ROWS] for chunk in self._first_chunks[:enough_chunks]])[:ROWS]

    def _leave_out_row_numbers(self) -> None:
        """Set columns of row numbers or ids to 0, so that surrogates ignore them and the others keep their places."""
        is_id = suspect_columns.are_row_numbers(self.x, self._start_of_z())
        if not is_id.any():
            return

        def without_ids(table: np.ndarray) -> np.ndarray:
            return np.where(is_id, 0.0, table)

        self.x = without_ids(self.x)
        self._first_chunks = [without_ids(chunk) for chunk in self._first_chunks]
        self._later_chunks = map(without_ids, self._later_chunks)
        names = ", ".join(self.input_columns.describe(column) for column in np.flatnonzero(is_id).tolist())
        self.notes.append(f"left out {names} of x, which holds row numbers or ids")

    def shuffle(self, key: Key) -> None:
        """Put the runs in random order, since users often sort them, and draw the key that :meth:`fit` needs."""
        words = key_data(key)
        if isinstance(words, jax.core.Tracer):
            raise TypeError("the estimators that work from data cannot run under jit, vmap or grad")
        rng = np.random.default_rng(stream_seed(key_words(np.asarray(words)), ("rows",)))
        order = rng.permutation(len(self.x))
        self.x = self.x[order]
        self.y = self.y[:, order]
        surrogate_words = jax.device_put(rng.integers(2**32, size=2, dtype=np.uint32))
        self._surrogate_key = jax.random.wrap_key_data(surrogate_words, impl="threefry2x32")

    def fit(self, surrogate: Surrogate, targets: np.ndarray, masks: np.ndarray) -> Predictor:
        """Fit each of the ``targets`` on the runs that its mask selects, and return the predictor of all the fits.

        Both arrays are ``(fits, runs)``. :meth:`shuffle` must have been called.
        """
        predict = surrogate.fit(self.x, targets, masks, self._typical_inputs, self._surrogate_key)
        return with_checked_predictions(predict, fits=len(targets))

    @functools.cached_property
    def _typical_inputs(self) -> np.ndarray:
        """Inputs for a surrogate to take its units from: the start of ``z``, or ``x`` if that is short or sorted."""
        start = self._start_of_z()
        spread = self.x.std(0) + 1e-12 * np.abs(self.x[0])
        stderr_of_shift = spread * math.sqrt(1 / len(self.x) + 1 / len(start))
        shift = np.abs(start.mean(0) - self.x.mean(0))
        is_constant = np.ptp(self.x, axis=0) == 0
        is_typical = (shift <= MAX_TYPICAL_SHIFT * stderr_of_shift) | is_constant
        return start if len(start) >= MIN_TYPICAL_ROWS and is_typical.all() else self.x

    def moments_on_z(self, predict: Predictor, folds: int) -> Moments:
        """Return the moments of the predictions on ``z``, with one variable for each fold and its square as a product.

        ``predict`` gives ``(folds * outputs, rows)``, ordered by fold and then by output. This uses ``z`` up, so it
        can be called only once. On the way it compares ``z`` with ``x``, and sets ``drift_warnings``.
        """
        outputs = len(self.y)
        squares = tuple((fold, fold) for fold in range(folds))
        rows_at_once = max(MAX_PREDICTIONS_AT_ONCE // (folds * outputs), MIN_ROWS_PER_PREDICTION)
        z_sample = Reservoir(self.input_columns.size)

        def moments_of_pieces() -> Iterator[Moments]:
            for chunk in itertools.chain(self._first_chunks, self._later_chunks):
                z_sample.add(chunk)
                for start in range(0, len(chunk), rows_at_once):
                    predictions = predict(chunk[start : start + rows_at_once])
                    yield Moments.of(predictions.reshape(folds, outputs, -1), squares)

        moments = functools.reduce(Moments.merge, moments_of_pieces())
        x_sample = Reservoir(self.input_columns.size)
        x_sample.add(self.x)
        difference = self._describe_difference(x_sample.rows, z_sample.rows)
        if difference is not None:
            self.drift_warnings = [
                f"{self.z_name} does not seem to be drawn like {self.x_name}: {difference}. The estimate and its error "
                "bar hold only if both come from one law, with the same units and order of columns"
            ]
        return moments

    def _describe_difference(self, x: np.ndarray, z: np.ndarray) -> str | None:
        """Return in words how two samples ``(rows, inputs)`` plainly differ in law, or ``None`` if they do not."""
        has_drifted, differ_together = drifted(x, z)
        differs = has_drifted | suspect_columns.are_out_of_range(x, z, FALSE_ALARMS / 10)
        if differs.any():
            column = int(differs.argmax())
            in_x, in_z = (f"{table[:, column].mean():.3g} ± {table[:, column].std():.3g}" for table in (x, z))
            others = f", and {differs.sum() - 1} more columns differ" if differs.sum() > 1 else ""
            name = self.input_columns.describe(column)
            return f"{name} is {in_x} in {self.x_name} but {in_z} in {self.z_name}{others}"
        if differ_together:
            return "their columns, taken together, differ in location or spread"
        return None


def _read_ahead(chunks: Iterator[np.ndarray], rows_wanted: int) -> tuple[list[np.ndarray], float]:
    """Take chunks from the iterator until they hold ``rows_wanted`` rows.

    Returns:
        The chunks; and their number of rows if the iterator ended first, or else infinity.
    """
    taken = []
    rows = 0
    for chunk in chunks:
        taken.append(chunk)
        rows += len(chunk)
        if rows >= rows_wanted:
            return taken, math.inf
    return taken, rows
