"""Sobol' indices as a statistic of a pick-and-freeze design."""

from typing import Any

import jax
import numpy as np

from jaxmlmc.layout import Layout
from jaxmlmc.stats.arrays import Array, divide, namespace
from jaxmlmc.stats.statistics import Quadratic, require_real


class Indices(Quadratic):
    """With ``D = f(A with u from B) - f(A)``, the closed index of ``u`` is ``Cov(f(B), D) / V`` and its total index is
    ``Var(D) / 2V``. Both are covariances, so an offset in the output changes nothing, and both are exactly 0 for an
    input that the model ignores.

    The flat output holds ``f(A)``, ``f(B)`` and then each column ``D``.

    Args:
        parts: For ``"first"`` and any ``"closed"`` and ``"interaction"``, a pytree of arrays of column numbers. -1
            stands for an index that is not computed.
        columns: The number of columns.
    """

    name = "sobol"
    components = (((1.0, 1, 2),), ((0.5, 2, 2),), ((0.5, 0, 0), (0.5, 1, 1)))

    def __init__(self, parts: dict[str, Any], columns: int) -> None:
        self.parts, self.columns = parts, columns

    def series(self, output: Array, layout: Layout) -> list[Array]:
        size, xp = require_real(layout, "sobol").size, namespace(output)
        return [*(xp.tile(output[i * size : (i + 1) * size], (self.columns, 1)) for i in (0, 1)), output[2 * size :]]

    def combine(self, total: Array) -> tuple[Array, Array]:
        """Closed index, total index, variance, and a row of NaN."""
        xp, (closed, whole, variance) = namespace(total), total
        scale, zero = divide(1.0, variance), xp.zeros_like(variance)
        values = [divide(closed, variance, np.nan), divide(whole, variance, np.nan), variance, zero + np.nan]
        gradient = [
            [scale, zero, -closed * scale * scale],
            [zero, scale, -whole * scale * scale],
            [zero, zero, zero + 1],
            [zero] * 3,
        ]
        return xp.stack(values), xp.asarray(gradient)

    def select(self, layout: Layout) -> Any:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self._positions(layout))])

    def layout(self, layout: Layout) -> Layout:
        leaves, structure = jax.tree.flatten(self._positions(require_real(layout, "sobol")))
        return Layout.real(structure, [np.shape(leaf) for leaf in leaves])

    def _positions(self, layout: Layout) -> dict[str, Any]:
        """The result, with the position of each number among the values of :meth:`combine` in its place."""

        def place(row: int, tree: Any) -> Any:
            def leaf(column: Any) -> Any:
                start = np.where(column < 0, 3 * self.columns, row * self.columns + column) * layout.size
                return layout.unravel(start[..., None] + np.arange(layout.size))

            return jax.tree.map(leaf, tree)

        positions = {name: place(0, tree) for name, tree in self.parts.items()}
        return positions | {"total": place(1, self.parts["first"]), "variance": place(2, np.array(0))}
