"""The telescoping sum: one independent stream for each term, and what their moments say about the error."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.types import Level, PyTree, Samples
from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.guards.missed_events import MissedEvents
from jaxmlmc.control.guards.thin_terms import ThinTerms
from jaxmlmc.control.run_summary import Summary
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope import correction_decay, finer_levels, order_streams
from jaxmlmc.designs.telescope.coupling_checks import CoarseHalf
from jaxmlmc.designs.telescope.first_samples import Opening
from jaxmlmc.designs.telescope.fixed_plans import FixedPlans
from jaxmlmc.designs.telescope.index_family import IndexFamily, bias_of_fields
from jaxmlmc.designs.telescope.index_set import IndexSet, cautious_variances
from jaxmlmc.designs.telescope.level_chain import OneLevel
from jaxmlmc.designs.telescope.point_sets import RANDOM, PointSet
from jaxmlmc.designs.telescope.sum_refinement import SumRefinement
from jaxmlmc.designs.telescope.sum_summary import SumReporter
from jaxmlmc.designs.telescope.term_costs import TermCosts
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.designs.telescope.term_streams import TermStreams
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import WeightedMean
from jaxmlmc.stats.sobol_indices import pick_and_freeze
from jaxmlmc.stats.stream_names import AHEAD, ORDER, StreamName
from jaxmlmc.stats.tallies import Tallies


class TelescopingSum(Design[SumEstimate]):
    """The design ``E f = sum of E D_a``, for any statistic, any family of sets of indices ``a``, and any point set.

    :meth:`combine` and :meth:`summarise` also work on traced moments, which is how ``ml.estimate`` repeats a run.

    Attributes:
        family: The index sets that the sum may be over.
        point_set: Random or scrambled points. It supplies the allocator.
        streams: Builds the stream of each term.
        tabulator: Turns the streams' moments into the statistics of the terms.
        opening: Chooses the pilots, and the level at which the sum starts.
        plans: Writes the counts down as a plan, and samples a plan for ``ml.estimate``.
        chooses_start: Whether the sum may leave out coarse levels that do not pay.
        measures_order: Whether the bias draws on outcomes of dear levels that were followed over three levels.
    """

    costs: TermCosts
    chooses_start = True
    measures_order = True

    def __init__(self, method: str, family: IndexFamily, statistic: Estimand, point_set: PointSet = RANDOM) -> None:
        grid = family.grid
        super().__init__(grid.bound)
        self.method = method
        self.statistic = statistic
        self.family = family
        self.point_set = point_set

        points = Points(point_set.replicates, pick_and_freeze(statistic).mixtures, point_set.proposal)
        self.allocator = point_set.allocator()
        self.costs = self._term_costs(points)
        self.streams = TermStreams(self.costs, statistic, point_set, points)
        self.tabulator = Tabulator(self.model, statistic, point_set)
        self.opening = Opening(self, family, self.tabulator, self.costs, chooses_start=self.chooses_start)
        self.refinement = SumRefinement(self, family, self.opening)
        self.plans = FixedPlans(family, self.streams, point_set)
        self.model.prepare(grid.level(grid.zero), random=points.is_random)

    def _term_costs(self, points: Points) -> TermCosts:
        """Return the part that prices the samples. A subclass chooses it here, since other parts are built on it."""
        return TermCosts(self.family, points)

    @property
    def settings(self) -> dict[str, PyTree]:
        settings = super().settings
        if isinstance(self.family, OneLevel):
            settings["level"] = self.family.grid.level(self.family.grid.zero)
        if self.point_set.replicates:
            settings["replicates"] = self.point_set.replicates
        return settings | dict(pick_and_freeze(self.statistic).settings)

    def stream(self, name: StreamName) -> Stream | Composite:
        if name.kind == AHEAD:
            return self.streams.ahead(name)
        if name.kind == ORDER:
            return order_streams.stream(self.streams, name)
        return self.streams.difference(name)

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        if target.samples is None:
            return self.opening.pilots(target, tallies)
        return self._fixed_counts(target.samples, target, is_new_run=not tallies)

    def _fixed_counts(self, samples: Samples, target: Target, *, is_new_run: bool) -> Counts:
        """Return the user's counts by stream. A new run raises if they make no plan, or are beyond its budget."""
        given = self.family.given(samples, self.statistic.traits.min_samples)
        index_set = self.family.smallest.on(given)
        counts = [given[index] for index in index_set.indices]
        if is_new_run:
            self.plans.plan(index_set, counts)
            cost = sum(count * self.costs.of_term(index) for index, count in given.items())
            target.afford(0 if self.model.measured else cost, "these samples")
        return dict(zip(index_set.names, counts, strict=True))

    def assess(self, tallies: Tallies, target: Target) -> SumEstimate:
        """Sum the terms from the best start, and estimate the bias from all that the run has sampled."""
        is_adaptive = target.samples is None
        index_set = self.opening.start(target, tallies).within(tallies)
        estimate = self._sum_over(index_set, tallies, guarded=is_adaptive)
        if is_adaptive and not index_set.grid.is_exact:
            if sound_terms := correction_decay.sound_terms(estimate, self.point_set.rules.points):
                estimate = self._sum_over(sound_terms, tallies, guarded=True)
            uses_pairs = self.measures_order and self.costs.learned(tallies).is_dear
            estimate = correction_decay.with_all_evidence(
                self.family, self.tabulator, estimate, tallies, uses_pairs=uses_pairs
            )
            estimate = correction_decay.with_instability(estimate)
        return finer_levels.with_observed_bias(self.tabulator, estimate, tallies)

    def _sum_over(self, index_set: IndexSet, tallies: Tallies, *, guarded: bool) -> SumEstimate:
        of_terms = [tallies[name] for name in index_set.names]
        count = np.array([tally.drawn for tally in of_terms], float)
        seconds = np.array([tally.spent for tally in of_terms]) / count if self.model.measured else None
        return self.combine(index_set, [tally.moments for tally in of_terms], count, seconds, guarded=guarded)

    def combine(
        self,
        index_set: IndexSet,
        moments: Sequence[Moments],
        count: np.ndarray,
        cost: np.ndarray | None,
        *,
        guarded: bool,
    ) -> SumEstimate:
        """Return the sum over a set, with the bias that its own terms suggest.

        Args:
            index_set: The set.
            moments: The moments of each term's samples.
            count: The samples that were drawn of each term, including any that were dropped from its moments.
            cost: The cost of one sample of each term, or ``None`` for what it is charged.
            guarded: Whether the estimate is to size a run. Variances that few samples have given are then raised, and
                the statistic may ask for more samples.
        """
        table = self.tabulator.table(index_set, moments)
        xp = namespace(moments[0].gram)
        kept = xp.asarray([of_term.count for of_term in moments])
        variance = table.variance * (count / kept)[:, None]
        table = table._replace(variance=variance)
        kurtosis = xp.asarray(table.kurtosis) * self.statistic.traits.kurtosis_factor
        if guarded:
            cautious = functools.partial(cautious_variances, index_set, variance, kurtosis)
            variance = self.point_set.reliable_variance(variance, count, cautious)
        if cost is None:
            cost = np.array([self.costs.of_term(index, index_set.grid) for index in index_set.indices])
        coarsest = self.point_set.of_one_point(moments[0])
        return SumEstimate(
            terms=index_set.names,
            levels=table,
            value=xp.asarray(table.value),
            variance=variance,
            count=count,
            cost=cost,
            bias=bias_of_fields(self.family, index_set, self.layout, table, variance, count),
            kurtosis=kurtosis / self.point_set.rules.points,
            obstacle=self.statistic.checks.obstacle(coarsest) if guarded else None,
            needed_samples=self.statistic.checks.needed_samples(coarsest) if guarded else 0.0,
            index_set=index_set,
            moments=moments,
        )

    def summarise(self, estimate: SumEstimate, tallies: Tallies) -> Summary:
        summary = super().summarise(estimate, tallies)
        summary = SumReporter(self, self.family, self.point_set).completed(summary, estimate, tallies)
        return dataclasses.replace(summary, plan=self.plans.plan(estimate.index_set, estimate.count))

    def guards(self) -> list[Guard[SumEstimate]]:
        guards: list[Guard[SumEstimate]] = []
        model = self.model.model
        has_users_pairs = model.coupled is not None and model.ndim is None and not model._is_known_to_be_coupled
        if has_users_pairs and self.statistic.name != "mean":
            guards.append(CoarseHalf(self.tabulator, self.streams))
        if isinstance(self.statistic, WeightedMean):
            guards.append(ThinTerms(self))
        return [*guards, finer_levels.FinerLevels(self.streams.difference, self.costs.learned), MissedEvents(self)]

    def typical_level(self, target: Target) -> Level:
        grid = self.family.grid
        if target.samples is not None and np.asarray(target.samples).size == 1:
            steps = 0
        elif grid.ndim == 1:
            steps = 2
        else:
            steps = 1
        return grid.level(tuple(min(steps, limit) for limit in self.family.smallest.limit))
