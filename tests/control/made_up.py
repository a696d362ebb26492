"""Runs the loop's decisions on hierarchies that are NumPy formulas. Nothing is traced or compiled."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

import jaxmlmc as ml
from jaxmlmc.common.output_layout import Layout
from jaxmlmc.control.final_checks import reviewed_result
from jaxmlmc.control.next_step import next_step
from jaxmlmc.control.run_summary import Findings, Stop
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope.level_chain import Chain
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.user_args import Arguments
from jaxmlmc.sampling.sampler import Drawn, Piece, add_to_tallies
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import STATISTICS
from jaxmlmc.stats.sobol_indices import SobolIndices
from jaxmlmc.stats.tallies import State, drawn

MOST_DRAWN = 4096
"""The most samples that are really drawn for one request. They give the shape of a longer run of samples."""


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    """Levels `output(z, level)` of four standard normals, whose limit has mean 1.

    A level costs `2**gamma` times as much as the one below.
    """

    output: Callable
    gamma: float

    def cost(self, level):
        return 2.0 ** (self.gamma * level)

    def pair_costs(self, top):
        """Return the cost of one sample of each term up to level `top`."""
        corrections = [self.cost(level) + self.cost(level - 1) for level in range(1, top + 1)]
        return np.array([self.cost(0), *corrections])

    def least_cost(self, tolerance):
        """Return the cost of the best levels and whole counts, of at least 2, for one who knows the moments."""
        mean, variance = self.moments
        totals = []
        for top in range(1, len(mean)):
            bias = abs(mean[: top + 1].sum() - 1)
            if bias < tolerance:
                of_terms = variance[: top + 1]
                cost = self.pair_costs(top)
                counts = np.sqrt(of_terms / cost) * np.sqrt(of_terms * cost).sum() / (tolerance**2 - bias**2)
                totals.append(np.maximum(np.ceil(counts), 2) @ cost)
        return min(totals)

    @functools.cached_property
    def moments(self):
        """The mean and the variance of each term, by Gauss-Hermite quadrature."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        z = np.stack(np.meshgrid(*[nodes] * 4)).reshape(4, -1)
        weight = np.prod(np.stack(np.meshgrid(*[weights / weights.sum()] * 4)).reshape(4, -1), 0)
        terms = np.diff([self.output(z, level) for level in range(24)], axis=0, prepend=0)
        mean = terms @ weight
        return mean, (terms - mean[:, None]) ** 2 @ weight


def proportional(alpha, gamma, spread=0.25):
    """Return levels whose error on one outcome is a random multiple of `2 ** -(alpha * level)`, as for a smooth PDE."""
    return Hierarchy(lambda z, level: 1 + 0.2 * z[0] - 0.2 * 2.0 ** (-alpha * level) * (1 + spread * z[1]), gamma)


def with_bias(bias, gamma):
    """Return levels whose error on one outcome is a random multiple of any `bias(level)`."""
    return Hierarchy(lambda z, level: 1 + 0.2 * z[0] + bias(level) * (1 + 0.25 * z[1]), gamma)


def path_like(bias, order_of_noise):
    """Return cheap levels with any `bias(level)`, whose noise is new on each and far larger, as for an SDE."""

    def output(z, level):
        return 1 + z[0] + bias(level) + 0.4 * 2.0 ** (-order_of_noise * level) * z[1 + level % 3]

    return Hierarchy(output, 1)


FIRST_INDICES = np.array([1, 0.49, 0, 0.04]) / 1.78
"""The first-order Sobol' indices of `with_interaction`."""


def with_interaction(alpha, gamma):
    """Return levels for Sobol' indices, whose limit is `z0 + 0.7 z1 + 0.5 z0 z2 + 0.2 z3 + 1`."""

    def output(z, level):
        limit = 1 + z[0] + 0.7 * z[1] + 0.5 * z[0] * z[2] + 0.2 * z[3]
        return limit + 2.0 ** (-alpha * level) * (0.25 * z[0] * z[2] + 0.2 * z[1] ** 2 - 0.3 * z[0])

    return Hierarchy(output, gamma)


class FinishedRun(NamedTuple):
    """A result, the number of calls on each level in each round, and the true cost of all those calls."""

    result: ml.Result
    calls: list[collections.Counter]
    work: float

    @classmethod
    def of(cls, hierarchy, result, calls):
        work = sum(count * hierarchy.cost(level) for of_round in calls for level, count in of_round.items())
        return cls(result, calls, work)

    @property
    def rounds(self):
        return len(self.calls)


def run(hierarchy, seed, *, order=None, sobol=False, cost="stated", dear_rounds=False, **goal):
    """Do what `mlmc` or `sobol` does on a black box. The keywords `goal` are those of a `Target`.

    Its `cost` is "stated", "timed" at one second for each unit, or "unknown", as when the user tells no seconds.
    """
    stated = hierarchy.cost if cost == "stated" else None
    executor = Executor() if dear_rounds else None  # It is given no calls.
    model = ml.blackbox(hierarchy.output, inputs=ml.Normal(shape=4), cost=stated, order=order, executor=executor)
    bound = BoundModel(model, Arguments.of(None))
    bound.require_layout(Layout.of(np.float64(0)), 0)
    if sobol:
        design = TelescopingSum("sobol", Chain(bound), SobolIndices(np.arange(4), [1] * 4, None))
    else:
        design = TelescopingSum("mlmc", Chain(bound), STATISTICS["mean"])
    guards = design.guards()
    target = Target(**goal)
    state = State({})
    calls = []
    step = next_step(design, guards, target, state)
    while not isinstance(step, Stop):
        state.guards_cost += step.guards_cost
        calls.append(_draw(hierarchy, design, seed, step.counts, state.tallies))
        if cost == "timed":
            bound.call_seconds.update({(level,): hierarchy.cost(level) for level in calls[-1]})
        step = next_step(design, guards, target, state)
    estimate = design.assess(state.tallies, target)
    return FinishedRun.of(hierarchy, reviewed_result(design, guards, target, state, estimate, step, Findings()), calls)


def _draw(hierarchy, design, seed, counts, tallies):
    """Raise the tallies to `counts`, and return the number of calls on each level.

    A stream that another includes goes last, since that one draws it too.
    """
    calls = collections.Counter()
    included = {stream.seed for stream in map(design.stream, counts) if stream.includes}
    for name in sorted(counts, key=lambda name: name in included):
        start = drawn(tallies, name)
        stop = int(counts[name])
        if start < stop:
            stream = design.stream(name)
            moments = _moments(hierarchy, stream, seed, start, stop)
            add_to_tallies(tallies, stream, Drawn(Piece(name, start, stop), moments, (stop - start) * stream.cost))
            calls.update({call.level: (stop - start) * stream.points.copies for call in stream.calls})
    return calls


def _moments(hierarchy, stream, seed, start, stop):
    """Return the moments of samples `start` to `stop`.

    Of a long run of a mean's samples, a few thousand give the shape, and their mean is moved in to the right distance
    from the exact one.
    """
    wanted = stop - start
    mixtures = stream.points.mixtures
    count = wanted if mixtures else min(wanted, MOST_DRAWN)
    rng = np.random.default_rng([seed, len(stream.seed.kind), *stream.seed.numbers, start])
    z = rng.normal(size=(4, count))
    if mixtures:
        takes_second_draw = np.transpose(mixtures)[..., None]
        z = np.where(takes_second_draw, rng.normal(size=(4, 1, count)), z[:, None]).reshape(4, -1)
    variables = np.array(stream.variables([hierarchy.output(z, call.level)[None] for call in stream.calls]))
    moments = Moments.of(variables, stream.products)
    if count == wanted:
        return moments
    means_of_terms, _ = hierarchy.moments
    is_correction = len(stream.calls) == 2
    exact = means_of_terms[stream.level] if is_correction else means_of_terms[: stream.level + 1].sum()
    shift = moments.shift + (exact - moments.mean) * (1 - np.sqrt(count / wanted))
    return Moments(moments.gram * (wanted / count), shift, moments.unit, moments.products)


def textbook(hierarchy, seed, tolerance):
    """Return the value and the cost of Giles' algorithm on a hierarchy."""
    rng = np.random.default_rng(seed)

    def terms(level, count):
        z = rng.normal(size=(4, count))
        return hierarchy.output(z, level) - (hierarchy.output(z, level - 1) if level else 0)

    return giles(terms, lambda level: hierarchy.pair_costs(level)[-1], tolerance)


def giles(terms, term_cost, tolerance):
    """Return the value and the cost of Giles' algorithm, with an even split of the tolerance and small pilots.

    `terms(level, count)` draws samples of a term, and `term_cost(level)` is the cost of one.
    """
    power_sums = np.zeros((3, 3))  # For each level, it has the samples' number, their sum, and their sum of squares.
    wanted = np.array([32.0, 8, 4])
    while True:
        for level in np.flatnonzero(wanted > power_sums[0]).tolist():
            samples = terms(level, int(wanted[level] - power_sums[0, level]))
            power_sums[:, level] += len(samples), samples.sum(), samples @ samples
        count, total, squares = power_sums
        mean = total / count
        variance = np.maximum(squares - count * mean**2, 0) / (count - 1)
        cost = np.array([term_cost(level) for level in range(len(wanted))])
        wanted = np.ceil(2 * np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / tolerance**2)
        if (wanted <= 1.01 * count).all():
            if _remaining_bias(mean) <= tolerance / np.sqrt(2):
                return mean.sum(), count @ cost
            power_sums = np.c_[power_sums, np.zeros(3)]
            wanted = np.r_[wanted, 2]


def _remaining_bias(mean):
    """Return the bias beyond terms with these means, from the last two and a fitted order of at least 1/2."""
    slope, _ = np.polyfit(np.arange(len(mean) - 1), np.log2(np.abs(mean[1:])), 1)
    ratio = 2 ** max(-slope, 0.5)
    return max(abs(mean[-1]), abs(mean[-2]) / ratio) / (ratio - 1)
