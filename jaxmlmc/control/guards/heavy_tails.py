"""Looks for a tail so heavy that the estimator has no variance, and so no error bar."""

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.guards.uneven_weights import TOO_UNEVEN
from jaxmlmc.control.run_summary import Findings
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.model import as_index, level_from_index
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Composite, Evaluate, Stream, plain_streams
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.proposal import Proposal
from jaxmlmc.stats.sample_variables import unbounded_variables
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tail_index import BINS, Tail, histogram, judge_tail
from jaxmlmc.stats.tallies import State, drawn

SUSPICIOUS_KURTOSIS = 25.0
"""The tail is examined only above this kurtosis, which a power law of index 2 nearly always shows. Needed by
``test_light_tails_are_not_examined``."""
FEW_EXTREMES = 50
"""A mean's tail is examined only while fewer samples than this carry its variance, as they always do if that is
infinite. Needed by ``test_light_tails_are_not_examined``."""
PAIRS = (2**9, 2**12, 2**15, 2**18, 2**20)
"""The sizes of the histogram, one after another, until it tells. The first can show an index near 1, and the last tells
a power law from a lognormal one. Needed by ``test_a_tail_without_a_variance_is_named``."""
GROUPS = 8
"""The most histograms that are kept. Further components share one, whose tail is the heaviest of theirs."""
_WORST_FIRST = ("infinite", "suspect", "open", "finite")


class HeavyTails(Guard):
    """Measures the tail index of what the first term averages, once a few samples are seen to carry its variance.

    One sample of its stream is the distance between two independent outcomes, which has the tail of one outcome and
    does not depend on an offset.
    """

    stream_kind = "tail"

    def __init__(self, design: Design, proposal: Proposal | None = None) -> None:
        self.design = design
        self._points = Points.under(proposal)

    def is_urgent(self, estimate: Estimate) -> bool:
        """Return whether a few samples carry the variance of the first term."""
        moment = self._needed_moment
        if self._points.proposal is not None and self._points.proposal.fault:  # The run is about to stop for that.
            return False
        if not moment or all(dtype.kind == "b" for dtype in self.design.model.layout.dtypes):
            return False
        threshold = SUSPICIOUS_KURTOSIS
        if moment == 2:  # If k of n samples carry the variance, the kurtosis is about n / k.
            threshold = max(threshold, estimate.count[0] * self.design.allocator.rules.points / FEW_EXTREMES)
        return bool((np.nan_to_num(estimate.levels.kurtosis[0]) > threshold).any())

    def request(self, estimate: Estimate, state: State, allowance: Allowance) -> Request | None:
        """Ask for the next size of the histogram, until that has told whether the variance is finite."""
        if not self.is_urgent(estimate):
            return None
        first_term = plain_streams(self.design.stream(estimate.terms[0]))[0]
        name = StreamName("tail", *as_index(first_term.level))
        have = drawn(state.checks, name)
        if have >= PAIRS[-1] or (have and self._is_settled(self._judge(state, name), have)):
            return None
        count = next(size for size in PAIRS if size > have)
        outcomes = self._outcomes(name)
        cost_of_pair = 2 * outcomes.cost * self.design.costs.of_sample(estimate, estimate.terms[0]) / first_term.cost
        cost = (count - have) * cost_of_pair
        is_free = not outcomes.is_black_box and 2 * count * outcomes.operations() <= allowance.free_operations
        if cost > (allowance.limit / 2 if is_free else allowance.left):
            return None
        return Request({name: count}, 0 if is_free else cost)

    def findings(self, estimate: Estimate, state: State) -> Findings:
        names = self._own_streams(state)
        if not names:
            note = "a few samples carry the variance, and there were too few in all to check that it is finite"
            return Findings(notes=[note] if self.is_urgent(estimate) else [])
        tail = self._judge(state, names[-1])
        return Findings(failed_checks=[self._describe(tail)] if tail.verdict in ("infinite", "suspect") else [])

    def fault(self, state: State) -> str | None:
        for name in self._own_streams(state):
            tail = self._judge(state, name)
            if tail.verdict == "infinite" or (tail.verdict == "suspect" and drawn(state.checks, name) == PAIRS[-1]):
                return self._describe(tail)
        return None

    def stream(self, name: StreamName) -> Composite:
        """Return the stream that counts the distances between pairs of outcomes, in a histogram for each group."""
        outcomes = self._outcomes(name)

        def compose(evaluate: Evaluate, indices: np.ndarray) -> Moments:
            pairs = evaluate(outcomes, np.arange(2 * indices[0], 2 * indices[-1] + 2)).reshape(-1, len(indices), 2)
            distances = np.nan_to_num(np.abs(pairs[..., 0] - pairs[..., 1]))
            groups = np.array_split(distances, min(len(distances), GROUPS))
            counts = np.concatenate([histogram(group.sum(0)) for group in groups])
            return Moments.of_events(len(indices), counts.astype(float))

        features = self.design.statistic.accumulator.feature_count
        numbers_per_sample = 2 * features * max(self.design.model.layout.size, self.design.layout.size)
        return Composite([outcomes], compose, numbers_per_sample=numbers_per_sample)

    @property
    def _needed_moment(self) -> int:
        """The moment of the outcomes that must be finite for the statistic to have an error bar."""
        return self.design.statistic.traits.finite_moment

    def _own_streams(self, state: State) -> list[StreamName]:
        return [name for name in state.checks if name.kind == self.stream_kind]

    def _outcomes(self, name: StreamName) -> Stream:
        """Return the stream of whatever may have too heavy a tail for the statistic."""
        model, statistic = self.design.model, self.design.statistic
        level = level_from_index(model.model, name.numbers)
        calls = (model.single(level),)

        def variables(outputs: list[Array]) -> list[Array]:
            return unbounded_variables(statistic, outputs[0], model.layout)

        return Stream(name, calls, model.cost(level), variables, points=self._points)

    def _judge(self, state: State, name: StreamName) -> Tail:
        """Return the worst verdict on any group of components."""
        histograms = state.checks[name].moments.gram[0, 1].reshape(-1, BINS)
        tails = [judge_tail(counts, self._needed_moment) for counts in histograms]
        return min(tails, key=lambda tail: (_WORST_FIRST.index(tail.verdict), tail.exponent))

    def _is_settled(self, tail: Tail, pairs: int) -> bool:
        """Return whether to look no further. To judge an index that is about high enough takes very many samples."""
        is_about_high_enough = pairs >= PAIRS[2] and tail.exponent > 0.9 * self._needed_moment
        return tail.verdict in ("finite", "infinite") or is_about_high_enough

    def _describe(self, tail: Tail) -> str:
        if self.design.model.likelihood is not None:
            return (
                f"the weighted samples have a heavy tail, with an index of about {tail.exponent:.1f}, so no error bar "
                "can be trusted. Either the proposal misses a part of the posterior, and a Markov chain may "
                "do better, or the quantity has no finite posterior variance"
            )
        if self._points.proposal is not None:
            return f"{TOO_UNEVEN}. The weighted outputs have a tail with an index of about {tail.exponent:.1f}"
        missing = "variance" if self._needed_moment == 2 else "fourth moment"
        return (
            f"the output has a heavy tail, with an index of about {tail.exponent:.1f}, so it seems to have no finite "
            f"{missing}, and no error bar of this estimate can be trusted. Ask for a quantile or a probability "
            "instead, or cap the output"
        )
