"""Sample reuse and extrapolation: the variants of the telescoping sum by Barth (2019)."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.control.design import Design
from jaxmlmc.control.refinement import Goal, LevelSets, NewSamples
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope.first_samples import Opening
from jaxmlmc.designs.telescope.index_family import IndexFamily
from jaxmlmc.designs.telescope.index_grid import IndexGrid
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.level_chain import Chain
from jaxmlmc.designs.telescope.output_store import Store
from jaxmlmc.designs.telescope.shared_outcomes import (
    SHARED_SEED,
    NestedAllocator,
    ReuseCosts,
    ReusePlans,
    SharedOutcomes,
)
from jaxmlmc.designs.telescope.sum_refinement import SumRefinement
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.designs.telescope.term_costs import TermCosts
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import is_exact
from jaxmlmc.plan import Rate
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Composite, Evaluate, Stream
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.extrapolation import Extrapolation, SharedSamples, Weights, extrapolate, remaining_bias
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import STATISTICS
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

FAINT_CORRECTION = 8
"""A correction within so many standard errors of 0 gives a ratio that is too noisy to use."""


class SampleReuse(TelescopingSum):
    """A sum for the mean whose levels may share their outcomes, and which may be extrapolated to the limit.

    Args:
        model: The model.
        reuse_from: From this level up, sample ``i`` of every level is the same outcome. With ``None``, none are shared.
        rate: The rate to extrapolate with, the name of its estimator, or ``None`` for no extrapolation.
        memory: The bytes in which outputs are kept for the levels above.
    """

    measures_order = False  # It has rates of its own, and terms whose variances are not those of their streams.

    def __init__(self, model: BoundModel, reuse_from: int | None, rate: Rate | None, memory: int) -> None:
        if rate is not None and is_exact(model.model):
            raise ValueError("extrapolate estimates the limit, but this model's top level is its target")
        if reuse_from is not None:
            model.require_fn("sample reuse")
        self.shared = SharedOutcomes(IndexGrid(model), reuse_from, rate)
        self.chooses_start = reuse_from is None  # Which outcomes a level shares depends on where the sum starts.
        super().__init__("mlmc", Chain(model, _fewest_terms(self.shared)), STATISTICS["mean"])
        self.store = Store(memory, self.shared.coarsest)
        self.allocator = NestedAllocator(self.shared, self.costs, self.store)
        self.refinement = _ReuseRefinement(self, self.family, self.opening, self.shared.first)
        self.plans = ReusePlans(self.family, self.streams, self.shared)

    def _term_costs(self, points: Points) -> TermCosts:
        return ReuseCosts(self.family, points, self.shared)

    @property
    def settings(self) -> dict[str, PyTree]:
        settings = super().settings
        min_level = self.model.model.min_level
        if self.shared.reuse_from is not None:
            settings["reuse_from"] = self.shared.reuse_from
        if self.shared.rate == "type2":
            settings["rate"] = "type2"
        if not self.chooses_start and min_level:
            settings["min_level"] = min_level
        return settings

    def stream(self, name: StreamName) -> Stream | Composite:
        """Return a term's stream. That of a sharing term takes from the store whatever outputs it can."""
        shared = self.shared
        grid = self.family.grid
        term = grid.index(name)[0]
        if name.kind == AHEAD or term < shared.first:
            return super().stream(name)
        outputs = {
            level: Stream.of_output(self.model, grid.level((level,)), SHARED_SEED) for level in shared.solved_on(term)
        }
        own_correction = term - shared.first
        products = ((own_correction, own_correction),)

        def compose(evaluate: Evaluate, samples: np.ndarray) -> Moments:
            start = int(samples[0])
            stop = int(samples[-1]) + 1
            by_level = [
                self.store.get(level, start, stop, functools.partial(evaluate.stretches, stream))
                for level, stream in outputs.items()
            ]
            return evaluate.moments(by_level, shared.variables, products)

        return Composite(list(outputs.values()), compose, products)

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        """Return the usual pilots, but with reuse none that is larger than one before it."""
        counts = super().pilots(target, tallies)
        if self.shared.reuse_from is None or target.samples is not None:
            return counts
        return dict(zip(counts, np.minimum.accumulate(list(counts.values())), strict=True))

    def combine(
        self,
        index_set: IndexSet,
        moments: Sequence[Moments],
        count: np.ndarray,
        cost: np.ndarray | None,
        *,
        guarded: bool,
    ) -> SumEstimate:
        """Return the sum, extrapolated if there is a rate, with variances that allow for the shared outcomes."""
        samples = SharedSamples(moments, count, self.shared.first)
        of_own_corrections = [
            of_term.select([samples.position(term, term)], ((0, 0),)) for term, of_term in enumerate(moments)
        ]
        estimate = super().combine(index_set, of_own_corrections, count, cost, guarded=guarded)
        weights: dict[int, Weights] = {term: {term: 1.0} for term in range(len(moments))}
        if (rate := self.shared.rate) is not None:
            extrapolation = extrapolate(samples, rate, self.model.model.refinement)
            weights = extrapolation.terms
            estimate = self._extrapolated(estimate, extrapolation, guarded=guarded)
            estimate = dataclasses.replace(estimate, bias=remaining_bias(samples, extrapolation, estimate.bias, rate))
        return dataclasses.replace(estimate, variance=_nested_variances(estimate, samples, weights, guarded=guarded))

    def _extrapolated(self, estimate: SumEstimate, extrapolation: Extrapolation, *, guarded: bool) -> SumEstimate:
        """Return the estimate with its extrapolated value and its rate. Unless traced, it warns of an unusable rate."""
        xp = namespace(estimate.value)
        usable = extrapolation.usable
        rate = xp.log(xp.where(usable, extrapolation.ratio, 2)) / math.log(self.model.model.refinement)
        warnings: Sequence[str] = ()
        if xp is np:
            last_correction = estimate.levels.mean[-1]
            stderr = np.sqrt(estimate.variance[-1] / estimate.count[-1])
            # A run that has gone on until its last correction is near its noise has nothing left to extrapolate.
            is_faint = guarded & (abs(last_correction) < FAINT_CORRECTION * stderr)
            warnings = _unusable_rates(self.layout, ~(usable | is_faint), extrapolation.ratio, last_correction)
        return dataclasses.replace(
            estimate,
            value=estimate.value + extrapolation.correction,
            rate=xp.where(usable, rate, np.nan),
            warnings=warnings,
        )


class _ReuseRefinement(SumRefinement):
    """Adds one level at a time. Above the ``first`` sharing term, it can have no more outcomes than the one below."""

    def __init__(self, design: Design[SumEstimate], family: IndexFamily, opening: Opening, first: int) -> None:
        super().__init__(design, family, opening)
        self._first = first

    def level_sets(self, estimate: SumEstimate, goal: Goal) -> LevelSets | None:
        level_sets = super().level_sets(estimate, goal)
        if level_sets is None:
            return None

        def towards(number: int) -> list[NewSamples]:
            next_level = level_sets.towards(number)[0]
            if len(estimate.terms) > self._first:
                next_level = next_level._replace(most=estimate.count[-1])
            return [next_level]

        return level_sets._replace(towards=towards, unclear=())

    def companions(self, target: Target, counts: Counts, tallies: Tallies) -> Counts:
        """Return none, since the design does not measure the order."""
        return {}


def _fewest_terms(shared: SharedOutcomes) -> int:
    """Return the number of terms that a run starts with."""
    # Two corrections give a rate. If the rate is extrapolated with, a third shows how good it is.
    fewest = 4 if isinstance(shared.rate, str) else 3
    if shared.rate in ("type1", "type2"):  # These estimators need two corrections on the same outcomes.
        return max(fewest, shared.first + 2)
    return fewest


def _nested_variances(
    estimate: SumEstimate, samples: SharedSamples, weights: dict[int, Weights], *, guarded: bool
) -> np.ndarray:
    """Return each term's variance plus twice its covariances with the finer terms, of shape ``(terms, components)``.

    ``weights`` gives the estimate as a weighted sum of each term's variables. Whatever the estimate has added to the
    sample variances out of caution is kept.
    """
    xp = namespace(estimate.value)
    caution = estimate.variance - estimate.levels.variance
    by_term = [
        variance + weights[term][term] ** 2 * caution[term] for term, variance in samples.variances(weights).items()
    ]
    # The sum from a term up is the variance of the sum of those corrections, so it is not negative.
    from_term_up = xp.cumsum(xp.stack(by_term[::-1]), axis=0)[::-1]
    if guarded:
        from_term_up = xp.maximum(from_term_up, 0)
    nested = from_term_up - xp.concatenate([from_term_up[1:], 0 * from_term_up[:1]])
    shares_outcomes = np.arange(len(by_term))[:, None] >= samples.first
    return xp.where(shares_outcomes, nested, xp.stack(by_term))


def _unusable_rates(layout: Layout, is_unusable: Array, ratio: Array, last_correction: Array) -> list[str]:
    """Name the components that were not extrapolated, and say why the first of them was not."""
    if not is_unusable.any():
        return []
    first = is_unusable.argmax()
    if np.isnan(ratio[first]):
        cause = "there are too few levels to give one"
    elif last_correction[first] == 0:
        cause = "the last correction is zero"
    elif ratio[first] < 0:
        cause = "the corrections change sign"
    elif ratio[first] <= 1.01:
        cause = f"the ratio of the last two corrections is {ratio[first]:.3g}, not above 1"
    else:
        cause = f"the ratio of the last two corrections, {ratio[first]:.3g}, is lost in noise or divides by zero"
    names = layout.names(is_unusable)
    return [f"the rate of {names} is unusable ({cause}), so the value is the plain estimate, not extrapolated"]
