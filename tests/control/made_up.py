"""Runs the loop's decisions on hierarchies that are NumPy formulas. Nothing is traced or compiled."""

import dataclasses
from collections.abc import Callable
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
from jaxmlmc.stats.tallies import State, drawn

MOST_DRAWN = 4096


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    """`output(z, level)` of four standard normals, whose limit has mean 1. A level costs `2**gamma` times the last."""

    output: Callable
    gamma: float

    def cost(self, level):
        return 2.0 ** (self.gamma * level)

    def pair_costs(self, top):
        return np.array([self.cost(n) + (n > 0) * self.cost(n - 1) for n in range(top + 1)])

    def least_cost(self, tolerance):
        """The cheapest levels and whole counts, of at least 2, for one who knows the moments."""
        mean, variance = self.moments
        found = []
        for top in range(1, len(mean)):
            if (bias := abs(mean[: top + 1].sum() - 1)) < tolerance:
                v, c = variance[: top + 1], self.pair_costs(top)
                found.append(
                    np.maximum(np.ceil(np.sqrt(v / c) * np.sqrt(v * c).sum() / (tolerance**2 - bias**2)), 2) @ c
                )
        return min(found)

    @property
    def moments(self):
        """The mean and the variance of each term, by Gauss-Hermite quadrature."""
        if "_moments" not in self.__dict__:
            nodes, weights = np.polynomial.hermite_e.hermegauss(9)
            z = np.stack(np.meshgrid(*[nodes] * 4)).reshape(4, -1)
            weight = np.prod(np.stack(np.meshgrid(*[weights / weights.sum()] * 4)).reshape(4, -1), 0)
            terms = np.diff([self.output(z, n) for n in range(24)], axis=0, prepend=0)
            mean = terms @ weight
            self.__dict__["_moments"] = mean, (terms - mean[:, None]) ** 2 @ weight
        return self.__dict__["_moments"]


def proportional(alpha, gamma, spread=0.25):
    """The error on one outcome is a random multiple of `2 ** -(alpha * level)`, as for a smooth PDE."""
    return Hierarchy(lambda z, n: 1 + 0.2 * z[0] - 0.2 * 2.0 ** (-alpha * n) * (1 + spread * z[1]), gamma)


def with_bias(bias, gamma):
    """The same with any `bias(level)`."""
    return Hierarchy(lambda z, n: 1 + 0.2 * z[0] + bias(n) * (1 + 0.25 * z[1]), gamma)


class Outcome(NamedTuple):
    result: ml.Result
    rounds: int


def run(hierarchy, seed, *, order=None, **target):
    """What `mlmc` does on a black box with a stated cost."""
    model = ml.blackbox(hierarchy.output, inputs=ml.Normal(shape=4), cost=hierarchy.cost, order=order)
    bound = BoundModel(model, Arguments.of(None))
    bound.require_layout(Layout.of(np.float64(0)), 0)
    design, target, state = TelescopingSum("mlmc", Chain(bound), STATISTICS["mean"]), Target(**target), State({})
    guards, rounds = design.guards(), 0
    while not isinstance(step := next_step(design, guards, target, state), Stop):
        rounds, state.guards_cost = rounds + 1, state.guards_cost + step.guards_cost
        for name in sorted(step.counts, key=lambda name: design.stream(name).includes is None):
            if (start := drawn(state.tallies, name)) < (stop := int(step.counts[name])):
                stream = design.stream(name)
                moments = _moments(hierarchy, stream, seed, start, stop)
                add_to_tallies(
                    state.tallies, stream, Drawn(Piece(name, start, stop), moments, (stop - start) * stream.cost)
                )
    estimate = design.assess(state.tallies, target)
    return Outcome(reviewed_result(design, guards, target, state, estimate, step, Findings()), rounds)


def _moments(hierarchy, stream, seed, start, stop):
    """Of a long run of samples, a few thousand give the shape, and their mean is moved in to the right distance."""
    count = min(stop - start, MOST_DRAWN)
    z = np.random.default_rng([seed, len(stream.seed[0]), *stream.seed[1:], start]).normal(size=(4, count))
    variables = np.array(stream.variables([hierarchy.output(z, call.level)[None] for call in stream.calls]))
    moments = Moments.of(variables, stream.products)
    if count == stop - start:
        return moments
    level = stream.calls[0].level
    exact = hierarchy.moments[0][level if len(stream.calls) == 2 else slice(level + 1)].sum()
    shift = moments.shift + (exact - moments.mean) * (1 - np.sqrt(count / (stop - start)))
    return Moments(moments.gram * ((stop - start) / count), shift, moments.unit, moments.products)


def textbook(hierarchy, seed, tolerance):
    """The value and the cost of Giles' algorithm on a hierarchy."""
    rng = np.random.default_rng(seed)

    def terms(level, count):
        z = rng.normal(size=(4, count))
        return hierarchy.output(z, level) - (hierarchy.output(z, level - 1) if level else 0)

    return giles(terms, lambda level: hierarchy.pair_costs(level)[-1], tolerance)


def giles(terms, term_cost, tolerance):
    """Giles' algorithm, with an even split of the tolerance and small pilots. `terms(level, count)` draws samples."""
    sums, wanted = np.zeros((3, 3)), np.array([32.0, 8, 4])
    while True:
        for level in np.flatnonzero(wanted > sums[0]).tolist():
            term = terms(level, int(wanted[level] - sums[0, level]))
            sums[:, level] += len(term), term.sum(), term @ term
        count, mean, cost = sums[0], sums[1] / sums[0], np.array(list(map(term_cost, range(len(wanted)))))
        variance = np.maximum(sums[2] - count * mean**2, 0) / (count - 1)
        wanted = np.ceil(2 * np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / tolerance**2)
        if (wanted <= 1.01 * count).all():
            ratio = 2 ** max(-np.polyfit(np.arange(len(mean) - 1), np.log2(np.abs(mean[1:])), 1)[0], 0.5)
            if max(abs(mean[-1]), abs(mean[-2]) / ratio) / (ratio - 1) <= tolerance / np.sqrt(2):
                return mean.sum(), count @ cost
            sums, wanted = np.c_[sums, np.zeros(3)], np.r_[wanted, 2]
