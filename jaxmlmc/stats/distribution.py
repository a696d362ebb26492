"""Quantiles, tail means and distribution functions. ``density.py`` builds on the same classes.

Each is a function of the means of a few features, which are placed by an *anchor*: for each column a centre, a width,
and whether the centre is an atom. A pilot gives the first anchor. A reading says what error the anchor causes, its
*misfit*, and proposes a better one, for which the run starts again while it is still small.
"""

import math

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.stats.array_namespace import divide, namespace, quadratic_form
from jaxmlmc.stats.estimand import Bounds, Noise, Reading, require_real
from jaxmlmc.stats.functions_of_means import OfMeans

_KNOTS = np.arange(-4.0, 5)  # in widths from the centre: enough for a fit to halve the noise of a correction
_CENTRE = 4
_CUBIC, _QUINTIC = (np.linalg.pinv(np.vander(_KNOTS, n, increasing=True)) for n in (4, 6))
_RESIDUAL = np.eye(len(_KNOTS)) - np.vander(_KNOTS, 4, increasing=True) @ _CUBIC
_ZOOM = 4  # the factor by which a new anchor is narrower or wider
_IN_TAIL = 30  # samples beyond a quantile, from which their share is about normal
_SIGNIFICANT = 3.5  # standard errors: nine residuals pass it together in one run of 200


class AtEach(OfMeans):
    """A statistic at some ``places``, levels or points. A column is a place and an entry of the output."""

    def __init__(self, places: Array) -> None:
        self.places = np.array(places, float)

    def columns(self, layout: Layout) -> int:
        return self.places.size * require_real(layout, self.name).size

    def _by_column(self, columns: int) -> np.ndarray:
        return np.repeat(self.places.ravel(), columns // self.places.size)

    def _tiled(self, output: Array) -> Array:
        return namespace(output).tile(output, (self.places.size, 1)) if self.places.size > 1 else output

    def select(self, layout: Layout) -> np.ndarray:
        by_place = np.arange(self.columns(layout)).reshape(self.places.size, -1)
        return np.concatenate([leaf.ravel() for leaf in np.split(by_place, np.cumsum(layout.sizes)[:-1], axis=1)])

    def layout(self, layout: Layout) -> Layout:
        return Layout.real(require_real(layout, self.name).structure, [self.places.shape + s for s in layout.shapes])


class AroundQuantile(AtEach):
    """Features at nine knots about the quantile. If the centre is an atom, the knot before it is just below."""

    depth, tracked = len(_KNOTS), (_CENTRE,)

    def __init__(self, places: Array, sign: int = 1) -> None:
        super().__init__(places if sign > 0 else 1 - np.array(places))
        self.sign, self.fewest = sign, math.ceil(_IN_TAIL / np.minimum(self.places, 1 - self.places).min())
        self.pilot = max(self.fewest, 2048)

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        """The knots span half of the tail on each side, or more if the pilot is too small to place them so well."""
        xp = namespace(outputs)
        n = outputs.shape[1]
        p = self.places.reshape(-1, 1)
        reach = np.maximum(np.minimum(np.minimum(p, 1 - p) / 2, 0.15), 4 * np.sqrt(p * (1 - p) / n))
        ranks = np.ceil(n * np.c_[p - reach, p, p, p, p + reach]) - 1 + [0, -1, 0, 1, 0]
        ordered = xp.sort(self.sign * outputs, axis=1)[:, np.clip(ranks, 0, n - 1).astype(int)]
        low, before, centre, after, high = ordered.transpose(2, 1, 0).reshape(5, -1)
        is_atom = ((before == centre) & np.repeat(ranks[:, 1] >= 0, len(outputs))) | (
            (after == centre) & np.repeat(ranks[:, 3] < n, len(outputs))
        )
        width = xp.maximum(high - centre, centre - low) / _KNOTS[-1]
        width = xp.where(width > 0, width, xp.tile(outputs.std(1), len(p)) / _KNOTS[-1])
        return xp.stack([centre, xp.maximum(width, least_width(centre)), is_atom * 1.0])

    def _knots(self) -> Array:
        xp, (centre, width, is_atom) = namespace(self.placement), self.placement
        return xp.where(
            (_KNOTS == -1)[:, None] & (is_atom > 0)[None], centre[None], centre[None] + _KNOTS[:, None] * width[None]
        )

    def _proposal(self, centre: Array, side: Array, is_on_atom: Array) -> Array:
        """A narrower anchor about ``centre``, or a wider one on the ``side`` where the quantile turned out to be."""
        xp, (old, width, is_atom) = namespace(centre), self.placement
        wider = xp.stack([old + side * width * _KNOTS[-1], width * _ZOOM, 0 * width])
        narrower = xp.stack(
            [xp.where(is_on_atom, old, centre), xp.maximum(width / _ZOOM, least_width(centre)), is_atom * is_on_atom]
        )
        return xp.where((side != 0)[None], wider, narrower)


def least_width(centre: Array) -> Array:
    """At which float32 outputs still tell the knots apart, unless JAX computes in float64."""
    return abs(centre) * 2 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps) + 1e-30


def _pick(table: Array, row: Array) -> Array:
    return namespace(table).take_along_axis(table, row[None], 0)[0]


def _one_hot(row: Array) -> Array:
    return 1.0 * (np.arange(len(_KNOTS))[:, None] == row[None])


class Quantiles(AroundQuantile):
    """The distribution function at the knots, without smoothing.

    Where a cubic fits it, the quantile is read off that, which averages the crossings of all knots. Elsewhere, as at an
    atom or a kink, it is interpolated between two knots.
    """

    may_be_unseen, finite_moment = False, 0

    def series(self, output: Array, layout: Layout) -> list[Array]:
        output, (_, width, is_atom) = self._tiled(output), self.placement
        steps = [step(output, knot.astype(output.dtype)[:, None], width[:, None]) for knot in self._knots()]
        is_strict = (is_atom > 0)[:, None] & (output == self.placement[0].astype(output.dtype)[:, None])
        steps[_CENTRE - 1] = steps[_CENTRE - 1] - is_strict.astype(output.dtype)
        return steps

    def read(self, total: Array, noise: Noise) -> Reading:
        xp = namespace(total)
        p = self._by_column(total.shape[1])
        knots = self._knots()
        centre, width, is_atom = self.placement
        covariance = xp.nan_to_num(noise.covariance)

        def deviation(weights: Array) -> Array:
            return standard_deviation(quadratic_form(weights, covariance))

        def between(level: Array) -> tuple[Array, Array, Array]:
            upper = xp.clip((rising < level[None]).sum(0), 1, len(_KNOTS) - 1)
            below, above = _pick(rising, upper - 1), _pick(rising, upper)
            share = xp.clip(divide(level - below, above - below, 1.0 * (level > below)), 0, 1)
            return _pick(knots, upper - 1) * (1 - share) + _pick(knots, upper) * share, upper, share

        rising = xp.stack([total[: j + 1].max(0) for j in range(len(total))])
        straight, upper, share = between(p)
        weights = _one_hot(upper - 1) * (1 - share)[None] + _one_hot(upper) * share[None]
        # The slope is the steeper of those across all that noise and the last level could change on each side, so that
        # the edge of an atom counts. Beyond the knots it goes on as it was between the quantile and the last of them.
        doubt = xp.maximum(3 * deviation(weights) + abs((weights * noise.last).sum(0)), 1e-9)
        runs = []
        for sign, inner, end in ((-1, xp.maximum(upper - 1, 1), 0), (1, xp.minimum(upper, len(_KNOTS) - 2), -1)):
            beyond = xp.clip(sign * (p - rising[end]) + doubt, 0, doubt)
            outer_mass = xp.maximum(abs(rising[end] - _pick(rising, inner)), doubt / _ZOOM**2)
            further = beyond * abs(knots[end] - _pick(knots, inner)) / outer_mass
            runs.append((abs(between(p + sign * doubt)[0] - straight) + further) / doubt)
        run = xp.maximum(*runs)
        cell, mass = (_pick(x, upper) - _pick(x, upper - 1) for x in (knots, rising))
        bends = [
            _one_hot(j - 1) - 2 * _one_hot(j) + _one_hot(j + 1)
            for j in (xp.maximum(upper - 1, 1), xp.minimum(upper, 7))
        ]
        bend = xp.maximum(*(abs((w * total).sum(0)) - 2 * deviation(w) for w in bends))
        crooked = xp.clip(divide(bend, mass), 0, 1)  # 1 where a jump lies between the two knots
        straight = xp.where(is_on_atom := cell == 0, centre, straight)

        cubic, place = _applied(_CUBIC, total), (straight - centre) / width
        for _ in range(3):  # Newton's method
            slope = cubic[1] + place * (2 * cubic[2] + 3 * place * cubic[3])
            place = xp.clip(place - divide((_powers(place, 4) * cubic).sum(0) - p, slope), _KNOTS[0], _KNOTS[-1])
        fitted, finer = (_applied(fit.T, _powers(place, len(fit))) for fit in (_CUBIC, _QUINTIC))
        residuals = [
            abs((w[:, None] * total).sum(0))
            <= _SIGNIFICANT * deviation(w[:, None] + 0 * total) + 1e-3 * deviation(fitted)
            for w in _RESIDUAL
        ]
        is_smooth = xp.stack(residuals).all(0) & (slope > 0) & (abs(place) < _KNOTS[-2]) & (is_atom == 0)
        per_mass = width / xp.where(is_smooth, slope, 1)
        unfitted = xp.maximum(abs(((fitted - finer) * total).sum(0)) - 2 * deviation(fitted - finer), 0) * per_mass

        doubt = xp.maximum(doubt, 3 * xp.sqrt(p * (1 - p) / noise.count) * (deviation(weights) == 0))
        side = 1.0 * (p > rising[-1] + 2 * doubt / 3) - 1.0 * (p < rising[0] - 2 * doubt / 3)
        value = xp.where(is_smooth, centre + place * width, straight)
        gradient = -xp.where(is_smooth[None], fitted * per_mass[None], weights * run[None])
        interpolation_error = xp.where(is_smooth, unfitted, cell * crooked * (1 + 3 * crooked) / 8)
        interpolation_error = xp.where(side != 0, width * _KNOTS[-1] * _ZOOM, interpolation_error)
        if xp is not np:  # the derivative is that of the linearisation, also where the value is clipped or on an atom
            linear = (jax.lax.stop_gradient(gradient) * total).sum(0)
            value = jax.lax.stop_gradient(value - linear) + linear
        return Reading(value[None], gradient[None], interpolation_error[None], self._proposal(value, side, is_on_atom))


class TailMeans(AroundQuantile):
    """The least over ``t`` of ``t + E max(output - t, 0) / (1 - p)``, which is the mean of the quantiles above ``p``.

    It is flat about its least value, so a parabola through three knots has an error of second order.
    """

    def series(self, output: Array, layout: Layout) -> list[Array]:
        xp, output = namespace(output), self.sign * self._tiled(output)
        return [xp.maximum(output - knot.astype(output.dtype)[:, None], 0) for knot in self._knots()]

    def _knots(self) -> Array:
        return self.placement[0][None] + _KNOTS[:, None] * self.placement[1][None]

    def read(self, total: Array, noise: Noise) -> Reading:
        xp = namespace(total)
        tail = 1 - self._by_column(total.shape[1])
        centre, width, is_atom = self.placement
        excess = _KNOTS[:, None] * width[None] + total / tail[None]
        least = excess.argmin(0)
        middle = xp.clip(least, 1, len(_KNOTS) - 2)
        is_on_atom = (least == _CENTRE) & (is_atom > 0)
        before, here, after = (_pick(excess, middle + shift) for shift in (-1, 0, 1))
        place = xp.where(least == middle, divide(before - after, 2 * (before - 2 * here + after)), least - middle)
        place = xp.where(is_on_atom, 0, place if xp is np else jax.lax.stop_gradient(place))[None]
        weights = _one_hot(middle - 1) * place * (place - 1) / 2 + _one_hot(middle + 1) * place * (place + 1) / 2
        weights = weights + _one_hot(middle) * (1 - place**2)
        # Past the last knot it may go on falling at the same rate, unless that fall is noise.
        outward = (_one_hot(middle) - _one_hot(least)) / tail[None]
        fall = (
            here
            - _pick(excess, least)
            - 2 * standard_deviation(quadratic_form(outward, xp.nan_to_num(noise.covariance)))
        )
        side = xp.where(fall > 0, least - middle, 0) * 1.0
        interpolation_error = xp.where(
            side != 0, fall * _KNOTS[-1] * _ZOOM, abs(before - 2 * here + after) / 8 * ~is_on_atom
        )
        better_placement = self._proposal(centre + (middle - _CENTRE + place[0]) * width, side, is_on_atom)
        value = centre + (weights * excess).sum(0)
        return Reading(
            self.sign * value[None],
            self.sign * (weights / tail[None])[None],
            interpolation_error[None],
            better_placement,
        )


class AtPoints(AtEach):
    """The anchor's width is a share of the output's spread."""

    share: float

    finite_moment = 0

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        xp, n = namespace(outputs), outputs.shape[1]
        low, high = xp.sort(outputs, axis=1)[:, [n // 4, n - 1 - n // 4]].T
        as_if_normal, deviation = (high - low) / 1.35, outputs.std(1)
        spread = xp.where(high > low, xp.minimum(as_if_normal, deviation), deviation)
        points = xp.asarray(self._by_column(self.columns(layout)))
        width = xp.tile(self.share * xp.where(spread > 0, spread, 1), self.places.size)
        return xp.stack([points, xp.maximum(width, least_width(points)), 0 * width])

    def description(self) -> dict[str, PyTree]:
        return {"points": self.places, "cumulative": self.is_probability}


class Probabilities(AtPoints):
    """Indicators, without smoothing. An anchor is needed only to differentiate them."""

    is_probability = is_discontinuous = True
    share = 0.1  # a derivative is then biased by a part in a thousand

    def series(self, output: Array, layout: Layout) -> list[Array]:
        points = self._by_column(self.columns(layout))[:, None]
        return [
            step(
                self._tiled(output),
                points.astype(output.dtype),
                None if self.placement is None else self.placement[1][:, None],
            )
        ]

    def combine(self, total: Array) -> tuple[Array, Array]:
        """Sorting makes the estimates rise, and cannot increase their error."""
        xp = namespace(total)
        rank = np.argsort(np.argsort(self.places.ravel(), kind="stable"))
        value = xp.sort(xp.clip(total.reshape(len(rank), -1), 0, 1), axis=0)[rank].reshape(1, -1)
        return value if xp is np else total + jax.lax.stop_gradient(value - total), xp.ones_like(total)[None]

    def bounds(self, layout: Layout) -> Bounds:
        return ((0.0, 1.0),) * len(layout.shapes)


def step(output: Array, knot: Array, width: Array) -> Array:
    """``output <= knot``. Under JAX it has the derivative of a ramp of that ``width`` on each side."""
    value = (output <= knot).astype(output.dtype)
    if (xp := namespace(output)) is np or width is None:
        return value
    offset = xp.clip((output - knot) / width, -1, 1)
    ramp = offset * abs(offset) / 2 - offset
    return value + (ramp - jax.lax.stop_gradient(ramp))


def standard_deviation(variance: Array) -> Array:
    xp = namespace(variance)
    return xp.sqrt(xp.maximum(variance if xp is np else jax.lax.stop_gradient(variance), 0))


def _powers(x: Array, count: int) -> Array:
    return namespace(x).stack([x**n for n in range(count)])


def _applied(matrix: np.ndarray, columns: Array) -> Array:
    """A matrix product at full precision on any device."""
    return (matrix[:, :, None] * columns[None]).sum(1)
