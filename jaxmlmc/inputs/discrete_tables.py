"""The quantile function of a discrete law, as a table of the normal scores at which its values end."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.inputs.law_base import FromNormal, Parameter, ScoreRange, exactly_in_jax_dtype, in_jax_dtype
from jaxmlmc.inputs.law_functions import HostFunction, LawFunctions
from jaxmlmc.inputs.table_lookup import FAR_SCORE, MAX_SCORE, flat_positions, last_row_where, look_up, made_monotone

MAX_VALUES = 2**18
"""In a law with fewer values than this, each gets a row of the table."""
_SCORES_OF_WIDE_LAW = 2**14
"""A wider law is tabulated at so many scores, so that a straight line serves between them."""
NEGLIGIBLE_MASS = 1e-11
"""A sum of masses that is this close to 1 counts as complete."""
_MAX_MISSING_MASS = 1e-5
"""A law whose masses must be summed is refused if its table would leave out more probability than this."""
_MAX_DRAWN_SCORE = 6.5
"""No generator gives a normal number this far out, so a value that begins there may be cut to its type.

Needed by ``test_a_far_tail_beyond_int32_leaves_a_law_whole``.
"""


class DiscreteTable(FromNormal):
    """A discrete law that is read from a table. Row ``i`` takes the scores from ``edges[i]`` to ``edges[i + 1]``.

    A law with too many values has rows for only some of them. A row then shares its scores equally among the whole
    numbers after the last row's value, up to its own. The table ends at ``MAX_SCORE``, or at ``FAR_SCORE`` if the law's
    functions have far tails.
    """

    def __init__(self, law: LawFunctions) -> None:
        self.shape = law.shape
        self._faithful = law.faithful
        self._reach = MAX_SCORE if law.faithful is None else FAR_SCORE
        values = _tabulated_values(law, self._reach)
        self._edges = _score_edges(law, values, self._reach)
        self._has_gaps = law.values is None and bool((np.diff(values) > 1).any())
        are_integers = law.values is None and (values % 1 == 0).all()
        self._values = np.clip(values, -(2.0**62), 2.0**62).astype(int) if are_integers else values

    def _parameters(self) -> list[Parameter]:
        """Return the values that end at a score between -5 and 5, and those scores."""
        ends = self._edges[1:]
        is_central = np.abs(ends) < 5
        return [self._values[is_central.any(1)], ends[is_central]]

    def faithful_range(self) -> ScoreRange:
        """Return the scores between which a table with far tails is right, and its values fit their present type."""
        assert self._faithful is not None
        is_cut = ~np.isclose(self._values_on_device(), self._values, rtol=1e-6, atol=0)
        low = self._edges[1:][is_cut & (self._values < 0)].max(initial=self._faithful.low)
        high = self._edges[:-1][is_cut & (self._values > 0)].min(initial=self._faithful.high)
        return ScoreRange(float(low), float(high))

    def _values_on_device(self) -> Array:
        """Return the values in the type of the draws. Those that no generator reaches may be cut to fit it."""
        can_be_drawn = ((self._edges[:-1] < _MAX_DRAWN_SCORE) & (self._edges[1:] > -_MAX_DRAWN_SCORE)).any(1)
        dtype = exactly_in_jax_dtype("a discrete law from SciPy", self._values[can_be_drawn]).dtype
        return in_jax_dtype(self._values.astype(float) if dtype.kind == "f" else self._values)

    def _from_normal(self, z: jax.Array) -> jax.Array:
        """Return the quantiles at the normal scores ``z``. Values that the table skips share their row evenly."""
        values = self._values_on_device()
        row, share_above = self._locate(z)
        if not self._has_gaps:
            return look_up(values, row)
        gap = look_up(values, row) - look_up(values, row - 1)
        steps_down = jnp.floor(share_above * gap.astype(z.dtype)).astype(gap.dtype)
        return look_up(values, row) - jnp.clip(steps_down, 0, jnp.maximum(gap - 1, 0))

    def _locate(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the row of the table that each ``z`` falls into, and the share of that row's scores above ``z``."""
        edges = in_jax_dtype(self._edges.ravel())
        size = len(self._values)
        z = jnp.clip(z, -self._reach, self._reach)

        def start_of(row: jax.Array) -> jax.Array:
            return look_up(edges, flat_positions(self.shape, row))

        first_row = jnp.zeros(z.shape, np.int32)
        row = last_row_where(lambda row: start_of(row) < z, first_row, (size - 1).bit_length(), size)
        share_above = (start_of(row + 1) - z) / (start_of(row + 1) - start_of(row))
        return row, jnp.nan_to_num(share_above)

    def from_normal_on_host(self, z: np.ndarray) -> np.ndarray:
        """Return the draws for the normal numbers ``z``, of shape ``(..., *shape)``, with values as SciPy has them."""
        coordinates = self._edges.shape[1]
        scores = np.clip(z, -self._reach, self._reach).reshape(-1, coordinates)
        edges = self._edges.astype(scores.dtype)
        rows_by_coordinate = [np.searchsorted(edges[:, i], scores[:, i]) - 1 for i in range(coordinates)]
        row = np.clip(np.transpose(rows_by_coordinate), 0, len(self._values) - 1)
        if not self._has_gaps:
            return self._values[row].reshape(z.shape)
        start = np.take_along_axis(edges, row, 0)
        end = np.take_along_axis(edges, row + 1, 0)
        share_above = np.divide(end - scores, end - start, out=np.zeros(row.shape), where=end > start)
        gap = self._values[row] - self._values[np.maximum(row - 1, 0)]
        steps_down = np.clip(np.floor(share_above * gap).astype(gap.dtype), 0, np.maximum(gap - 1, 0))
        return (self._values[row] - steps_down).reshape(z.shape)


def _score_edges(law: LawFunctions, values: np.ndarray, reach: int) -> np.ndarray:
    """Return the score at which the first value begins, and those at which each value ends.

    The result has the shape ``(len(values) + 1, coordinates)``. Each score is taken from the nearer tail.
    """
    from scipy.special import ndtri

    if law.is_summed and law.pmf is not None:
        masses = law.table(law.pmf, values)
        cdf = masses.cumsum(0)
        sf = np.r_[masses[:0:-1].cumsum(0)[::-1], 0 * masses[:1]]
        total = cdf[-1]
        sf += np.where(total < 1 - NEGLIGIBLE_MASS, 1 - total, 0)
    else:
        cdf = law.table(law.cdf, values)
        sf = law.table(law.sf, values)
    ends = np.where(cdf < 0.5, ndtri(np.maximum(cdf, 0)), -ndtri(np.maximum(sf, 0)))
    edges = np.r_[np.full_like(ends[:1], -np.inf), np.fmax.accumulate(ends)]
    return np.clip(edges, -2 * reach, 2 * reach)


def _tabulated_values(law: LawFunctions, reach: int) -> np.ndarray:
    """Return the values that get a row of the table, in rising order. All coordinates share them."""
    if law.values is not None:
        return law.values
    least = np.nanmin(law.quantiles(np.array([-reach, -5.0, 0])))
    if law.is_summed and law.pmf is not None:
        return _values_that_hold_the_mass(law, law.pmf, least)
    coarse = made_monotone(law.quantiles(np.arange(-reach, reach + 1.0)))
    if coarse.max() - coarse.min() < MAX_VALUES:
        return np.arange(coarse.min(), coarse.max() + 1)
    # Each value comes with the one before it, so that its own probability is exact.
    fine = made_monotone(law.quantiles(np.linspace(-reach, reach, _SCORES_OF_WIDE_LAW + 1)))
    return np.unique([fine, np.maximum(fine - 1, fine.min())])


def _values_that_hold_the_mass(law: LawFunctions, pmf: HostFunction, least: float) -> np.ndarray:
    """Return consecutive values from ``least`` on, doubling their number until their masses sum to 1."""
    for size in 2 ** np.arange(6, MAX_VALUES.bit_length() + 2):
        values = least + np.arange(size)
        missing = 1 - law.table(pmf, values).sum(0).min()
        if missing < NEGLIGIBLE_MASS:
            break
    if missing > _MAX_MISSING_MASS:
        raise ValueError(f"has a probability of {missing:.1g} beyond its first {size:,} values; truncate it")
    return values
