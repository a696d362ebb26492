"""Multilevel quasi-Monte Carlo."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmlmc.errors import whole
from jaxmlmc.estimators.adaptive import Adaptive
from jaxmlmc.estimators.control import Controller
from jaxmlmc.estimators.target import Target
from jaxmlmc.estimators.telescope import Assessment, Telescope
from jaxmlmc.kernels.bound import BoundModel
from jaxmlmc.model import as_model, on_inputs, single_index
from jaxmlmc.plan import Plan
from jaxmlmc.result import Rates, Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.points import Points
from jaxmlmc.sampling.run import Run, Stop
from jaxmlmc.stats.arrays import Array, divide
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.statistics import STATISTICS, Quadratic, Statistic, Table, Terms

MAX_POINTS = 2**32


def mlqmc(
    model: Any,
    key: Any,
    *,
    rmse: Any = None,
    rtol: Any = None,
    budget: float | None = None,
    samples: Any = None,
    replicates: int = 16,
    args: Any = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Multilevel quasi-Monte Carlo: the mean of a model with ``inputs``, on scrambled Sobol' points.

    Each level averages over ``replicates`` independent scramblings, whose spread gives the error bar. The level that
    gains most per cost is doubled until the target is met.

    Args:
        model: A :class:`Model` with ``inputs``, the most important first.
        key: A JAX key.
        samples: Fixed numbers of points in each replicate, best powers of two. ``result.samples`` counts the same.
        replicates: The number of scramblings.

    The other arguments are those of :func:`mlmc`.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> model = ml.Model(lambda x, level: x.prod(), inputs=ml.Uniform(0, 2, shape=3), max_level=0)
        >>> print(f"{ml.mlqmc(model, jax.random.key(0), rmse=1e-4).value:.3f}")
        1.000

    Reference:
        Giles and Waterhouse, *Multilevel quasi-Monte Carlo path simulation*.
    """
    model, target = on_inputs(single_index(as_model(model), "mlqmc"), "mlqmc"), Target(rmse, rtol, budget, samples)
    with Run(key, args, runtime) as run:
        scheme = Scrambled(run.bind(model), STATISTICS["mean"], whole("replicates", replicates, 2))
        return run.solve(Doubling(run, scheme, target), resume)


class Scrambled(Telescope):
    """A sample is one point of the sequence in all its scramblings. Each scrambling has its own entries."""

    method = "mlqmc"

    def __init__(self, evaluator: BoundModel, statistic: Statistic, replicates: int) -> None:
        super().__init__(evaluator, statistic)
        self.replicates = replicates
        self.points = Points(replicates)

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"replicates": self.replicates}

    def variables(self, outputs: Sequence[Array]) -> Sequence[Array]:
        return [x.reshape(len(x) * self.replicates, -1) for x in super().variables(outputs)]

    def terms(self, moments: Moments, row: int) -> Terms:
        def apart(x: Array) -> Array:
            return x.reshape(*x.shape[:-1], -1, self.replicates)

        estimate, _, kurtosis = map(apart, super().terms(moments, row))
        corners, tracked = len(self.corners(self.level(row))), 0
        if isinstance(self.statistic, Quadratic):
            # The points of a replicate are not independent. Bessel's correction comes from the replicates' means.
            means, (a, b), tracked = apart(moments.mean), np.transpose(moments.products), corners - 1
            means = means - means.mean(-1, keepdims=True)
            between = (self.statistic.matrix(corners)[:, :, None, None] * (means[a] * means[b])[None]).sum(1)
            estimate = estimate * (1 - 1 / moments.count) + between * (self.replicates / (self.replicates - 1))
        size = apart(moments.variance[tracked])
        kurtosis = (kurtosis * divide(size, size.mean(-1, keepdims=True)) ** 2).mean(-1)  # of all points together
        spread = estimate - estimate[..., :1]
        spread = spread - spread.mean(-1, keepdims=True)
        covariance = (spread[:, None] * spread[None]).mean(-1) / (self.replicates - 1)
        return Terms(estimate.mean(-1), covariance * moments.count, kurtosis)

    def coarsest(self, moments: Sequence[Moments]) -> Moments:
        return jax.tree.map(lambda x: x[..., :: self.replicates], moments[0])

    def guard(self, table: Table, count: np.ndarray) -> np.ndarray:
        """Raised by half the standard error of a variance. Levels differ too much to borrow, unless one saw nothing."""
        cautious = table.variance * (1 + (2 * (self.replicates - 1)) ** -0.5)
        return np.where(cautious > 0, cautious, super().guard(table, count * self.replicates))

    def doubts(self, assessment: Assessment, moments: Sequence[Moments], rates: Rates) -> list[str]:
        """The spread of replicates depends on the counts, so it says little of the coupling."""
        return []

    def freedom(self, assessment: Assessment) -> Array:
        return self.replicates - 1

    def plan(self, samples: tuple[int, ...]) -> Plan | None:
        if max(samples) > MAX_POINTS:
            raise ValueError(f"samples must be at most 2**32, the length of the Sobol' sequence; got {max(samples)}")
        return Plan(samples, statistic=self.statistic.name, replicates=self.replicates)


class _DoublingController(Controller):
    """Keeps counts at powers of two, where the points are best balanced."""

    scheme: Scrambled
    pilot = 2
    power = 0.6
    slack = 0.045
    _GAIN = 3.0  # what a doubling is hoped to divide a variance by; the next round checks it

    def decide(self) -> np.ndarray | Stop:
        step = super().decide()
        if not isinstance(step, Stop) and step.max() > MAX_POINTS:
            return Stop(False, "the target needs more than 2**32 points in a replicate; raise replicates")
        return step

    def counts(self, variance: np.ndarray, least: np.ndarray, budget: float | None = None) -> np.ndarray:
        """Double the level that gains most per cost for the worst entry, again and again."""
        counts = np.where(least > self.now.count, 2 ** np.ceil(np.log2(least)), least)
        part = variance / self.now.count[:, None] * (self.now.count / counts)[:, None] ** 2
        while budget is not None or part.sum(0).max() > 1:
            fits = counts * self.cost <= (np.inf if budget is None else budget - counts @ self.cost)
            if not fits.any():
                return counts if (counts > least).any() else self.topped_up(counts, budget)
            level = np.where(fits, part[:, part.sum(0).argmax()] / (counts * self.cost), -1).argmax()
            counts[level], part[level] = 2 * counts[level], part[level] / self._GAIN
        return counts

    def topped_up(self, counts: np.ndarray, budget: Any) -> np.ndarray:
        """What no doubling can use goes to the first level, as the largest balanced block that fits."""
        spare = (budget - counts @ self.cost) // self.cost[0]
        return counts + (np.arange(len(counts)) == 0) * (2 ** math.floor(math.log2(spare)) if spare >= 1 else 0)

    def trusted(self, tolerance: np.ndarray) -> np.ndarray:
        return np.ceil(super().trusted(tolerance) / self.scheme.replicates)

    def projected(self, tolerance: np.ndarray) -> float:
        return float(self.now.count[0] * self.cost[0] * divide(self.now.stderr, tolerance).max())


class Doubling(Adaptive):
    controller = _DoublingController

    def first_counts(self) -> np.ndarray:
        counts = super().first_counts()
        return counts if self.target.samples is not None else 2 ** np.floor(np.log2(np.maximum(counts / 4, 2)))
