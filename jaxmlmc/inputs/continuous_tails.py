"""The quantiles of a continuous law from SciPy, far out in its tails.

Many of SciPy's laws compute ``isf(q)`` as ``ppf(1 - q)``, which is useless below 1e-16, and others search for it in a
distribution function that has only an absolute accuracy. A density has neither fault, so the tails are found by
integrating it from the outside in. SciPy's own quantiles serve where that fails, as far as they pass a check.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.inputs.law_base import ScoreRange
from jaxmlmc.inputs.law_functions import HostFunction, LawFunctions
from jaxmlmc.inputs.table_lookup import FAR_SCORE, MAX_SCORE, TAIL_TOLERANCE

_TAIL_START = 5.0
"""The score at which a tail begins. Up to there, ``1 - q`` holds ``q`` to nine digits."""
_CELL_WIDTH = 1 / 64
"""The width of a cell of the quadrature in ``t``. Over one, a normal density falls by less than a factor of 5."""
_CELLS_PER_BLOCK = 64
"""The cells that are integrated at a time, before it is asked whether the rest of the tail is negligible."""
_MAX_BLOCKS = 256
"""So many blocks lead to 1e111 times the scale of a tail."""
_REMAINDER_IN_CELLS = 200
"""The mass beyond a cell is taken to be at most so many times its own, as it is for any tail index above 1/3."""
_VALUE_ROUNDING = 1e-12
"""The relative error that a quantile may have in any case. It lets a tail end at a bound other than 0."""


class _Tail(NamedTuple):
    """One tail of a law. Its scores count outwards, so that they are positive on both sides.

    Attributes:
        quantiles: Gives the quantiles ``(scores, coordinates)`` at a vector of scores beyond ``_TAIL_START``.
        reach: The score up to which they are right.
    """

    quantiles: Callable[[np.ndarray], np.ndarray]
    reach: float


class _TailAxis(NamedTuple):
    """A map from ``t >= 0`` onto a tail, in which the distance from its start grows, or that to its end falls, as e^t.

    Attributes:
        sign: 1 for the upper tail, and -1 for the lower one.
        start: The quantile at which the tail begins, of shape ``(coordinates,)`` like the next two.
        end: The bound of the support, which may be infinite.
        scale: The distance that a unit of ``t`` covers at the start.
    """

    sign: int
    start: np.ndarray
    end: np.ndarray
    scale: np.ndarray

    def points_and_speeds(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``x`` and ``|dx/dt|``, both ``(points, coordinates)``, at ``t`` of a shape that broadcasts to that."""
        length = abs(self.end - self.start)
        stretch = self.scale * np.expm1(t)
        share_left = 1 / (1 + stretch / np.maximum(length, 1e-300))
        from_start = self.start + self.sign * stretch * share_left
        from_end = self.end - self.sign * length * share_left
        return np.where(share_left > 0.5, from_start, from_end), self.scale * np.exp(t) * share_left**2


def with_continuous_tails(law: LawFunctions) -> LawFunctions:
    """Return ``law`` with quantile functions that hold out to ``FAR_SCORE``, or as far as its ``faithful`` says."""
    lower = _best_tail(law, -1)
    upper = _best_tail(law, 1)
    return law._replace(
        ppf=_joined(law, law.ppf, lower),
        isf=_joined(law, law.isf, upper),
        faithful=ScoreRange(-lower.reach, upper.reach),
    )


def _joined(law: LawFunctions, central: HostFunction, tail: _Tail) -> HostFunction:
    """Return the function of a column of tail probabilities that is ``central`` at first, and then follows ``tail``."""
    from scipy.special import ndtri

    def quantiles(column: np.ndarray) -> np.ndarray:
        probabilities = column.ravel()
        scores = -ndtri(probabilities)
        is_in_tail = (scores > _TAIL_START) & (probabilities > 0)
        found = np.empty((len(scores), int(np.prod(law.shape))))
        found[~is_in_tail] = law.table(central, probabilities[~is_in_tail])
        found[is_in_tail] = tail.quantiles(scores[is_in_tail])
        return found.reshape(len(scores), *law.shape)

    return quantiles


def _best_tail(law: LawFunctions, sign: int) -> _Tail:
    """Return the integrated tail on the side of ``sign``, unless SciPy's own quantiles reach further."""
    integrated = _integrated_tail(law, sign)
    if integrated is not None and integrated.reach >= FAR_SCORE:
        return integrated
    own = _own_tail(law, sign)
    return own if integrated is None or own.reach > integrated.reach else integrated


def _at_points(law: LawFunctions, function: HostFunction, x: np.ndarray) -> np.ndarray:
    """Return a function of ``law`` at the points ``x``, of shape ``(points, coordinates)``."""
    return np.reshape(function(x.reshape(len(x), *law.shape)), x.shape)


def _integrated_tail(law: LawFunctions, sign: int) -> _Tail | None:
    """Return the tail that the density gives, or ``None`` if its mass is not what the law's quantiles say."""
    from scipy.interpolate import PchipInterpolator
    from scipy.special import ndtr, ndtri

    inner, start = law.quantiles(sign * np.array([_TAIL_START - 1, _TAIL_START]))
    low, high = law.support()
    end = np.ravel(high if sign > 0 else low)
    axis = _TailAxis(sign, start, end, np.minimum(abs(start - inner), abs(end - start)))
    masses = _cell_masses(law, axis)
    beyond = masses[::-1].cumsum(0)[::-1]
    mass_ratio = beyond[0] / ndtr(-_TAIL_START)
    is_at_end = abs(end - start) <= _VALUE_ROUNDING * abs(start) + 1e-290
    if not (is_at_end | (abs(mass_ratio - 1) < TAIL_TOLERANCE / 2)).all():
        return None

    t = _CELL_WIDTH * np.arange(len(masses))
    points, _ = axis.points_and_speeds(t[:, None])
    curves = {}
    reach = float(FAR_SCORE)
    for i in np.flatnonzero(~is_at_end):
        scores, cells = np.unique(-ndtri(beyond[beyond[:, i] > 0, i] / mass_ratio[i]), return_index=True)
        if len(cells) < 2:
            return None
        curves[i] = PchipInterpolator(scores, t[cells])
        last = cells[-1]
        if abs(end[i] - points[last, i]) > _VALUE_ROUNDING * abs(points[last, i]) + 1e-290:
            least_probability = _REMAINDER_IN_CELLS * masses[last, i] / TAIL_TOLERANCE
            reach = min(reach, -ndtri(min(least_probability, ndtr(-_TAIL_START))))

    def quantiles(scores: np.ndarray) -> np.ndarray:
        positions = np.zeros((len(scores), len(start)))
        for i, curve in curves.items():
            positions[:, i] = curve(np.clip(scores, curve.x[0], curve.x[-1]))
        found, _ = axis.points_and_speeds(positions)
        return found

    return _Tail(quantiles, reach)


def _cell_masses(law: LawFunctions, axis: _TailAxis) -> np.ndarray:
    """Return the probability of each cell along ``axis``, as ``(cells, coordinates)``, until the rest is negligible."""
    from scipy.special import ndtr

    assert law.pdf is not None
    nodes, weights = np.polynomial.legendre.leggauss(3)
    negligible = ndtr(-FAR_SCORE) * TAIL_TOLERANCE / _REMAINDER_IN_CELLS
    blocks = []
    for block in range(_MAX_BLOCKS):
        cells = block * _CELLS_PER_BLOCK + np.arange(_CELLS_PER_BLOCK)
        t = _CELL_WIDTH * (cells[:, None] + (nodes + 1) / 2)
        points, speeds = axis.points_and_speeds(t.reshape(-1, 1))
        try:
            integrand = _at_points(law, law.pdf, points) * speeds
        except ArithmeticError:  # Some of SciPy's densities raise where they overflow.
            integrand = np.zeros_like(points)
        integrand = np.where(np.isfinite(integrand) & (integrand > 0), integrand, 0)
        blocks.append(np.einsum("k,nke->ne", weights * _CELL_WIDTH / 2, integrand.reshape(*t.shape, -1)))
        if (blocks[-1][-1] < negligible).all():
            break
    return np.concatenate(blocks)


def _own_tail(law: LawFunctions, sign: int) -> _Tail:
    """Return SciPy's own tail. It reaches as far as the distribution function confirms its quantiles."""
    reach = _TAIL_START
    while reach < FAR_SCORE and _is_confirmed(law, sign, reach + 0.5):
        reach += 0.5
    return _Tail(lambda scores: law.quantiles(sign * np.minimum(scores, max(reach, MAX_SCORE))), reach)


def _is_confirmed(law: LawFunctions, sign: int, score: float) -> bool:
    """Return whether the quantile at ``sign * score`` has the right probability beyond it, but for its rounding."""
    from scipy.special import ndtr

    try:
        x = law.quantiles(np.array([sign * score]))
        rounding = sign * (_VALUE_ROUNDING * abs(x) + 1e-290)
        most, least = _at_points(law, law.sf if sign > 0 else law.cdf, np.r_[x - rounding, x + rounding]) / ndtr(-score)
    except (ArithmeticError, RuntimeError, ValueError):  # SciPy's search for the quantile has failed.
        return False
    return bool(((most > 1 - TAIL_TOLERANCE) & (least < 1 + TAIL_TOLERANCE)).all())
