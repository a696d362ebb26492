"""The telescoping sum of a posterior statistic, with the evidence that its normaliser gives."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmlmc.control.design import allowed_error
from jaxmlmc.control.guards.uneven_weights import FEWEST_CARRIERS, are_too_uneven
from jaxmlmc.control.run_summary import Findings, Summary
from jaxmlmc.control.target import Target
from jaxmlmc.designs.statistic_choice import resolve
from jaxmlmc.designs.telescope.level_chain import Chain
from jaxmlmc.designs.telescope.point_sets import WeightedPoints
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.likelihood_outputs import Likelihood
from jaxmlmc.statistic import StatisticLike
from jaxmlmc.stats.convergence_rates import CLEAR_STANDARD_ERRORS
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.proposal import Proposal
from jaxmlmc.stats.reweighted import Reweighted, effective_samples
from jaxmlmc.stats.tallies import Tallies

LARGEST_DRIFT = 3.0
"""The search makes each level's normaliser about 1. One that is off by more than this factor belongs to a posterior
that the search has not seen, and distorts the corrections from which the bias is judged."""
FAINT = 0.01
"""A component whose standard error is below this share of its tolerance, or of its array's largest, decides nothing.
Needed by ``test_a_near_certainty_is_no_sign_of_uneven_weights``."""


class _Evidence(NamedTuple):
    """The logarithm of the evidence in the limit, its root-mean-square error, and the finest level's normaliser."""

    log_value: float
    rmse: float
    normaliser: float


class PosteriorSum(TelescopingSum):
    """Sums the corrections to weighted features and to their normaliser, and reads the statistic off their ratios.

    Each level's likelihood is divided by the evidence that the search found for it. That leaves the ratio on the finest
    level as it is, and keeps the corrections small where the evidences differ by orders of magnitude.
    """

    def __init__(self, model: BoundModel, statistic: StatisticLike, proposal: Proposal, likelihood: Likelihood) -> None:
        model.expect_likelihood(likelihood)
        self._likelihood = likelihood
        reweighted = Reweighted(resolve(statistic, model, of_means=True), proposal.typical_output)
        self._has_failed = proposal.fault is not None
        super().__init__("posterior", Chain(model), reweighted, WeightedPoints(proposal))

    def assess(self, tallies: Tallies, target: Target) -> SumEstimate:
        """Ask for twice the samples while a few large weights carry the variance, as one may by chance."""
        estimate = self._with_faint_components(super().assess(tallies, target), target)
        if not are_too_uneven(estimate):
            return estimate
        return dataclasses.replace(estimate, needed_samples=max(estimate.needed_samples, 2 * estimate.count[0]))

    def _with_faint_components(self, estimate: SumEstimate, target: Target) -> SumEstimate:
        """Excuse the components that vary only on a few samples of next to no weight, as a near certainty does.

        They say nothing about the weights. A probability among them gets the error that one sighting would make.
        """
        layout = self.layout
        ranges = [high - low for low, high in self.statistic.bounds(self.model.layout) or [(0, 0)] * len(layout.sizes)]
        jump = np.repeat(np.nan_to_num(ranges, posinf=0), layout.sizes)
        one_sighting = jump / max(effective_samples(estimate.moments[0]), 1)
        tolerance = np.nan_to_num(allowed_error(self, target, estimate.value), posinf=0)
        stderr = np.nan_to_num(estimate.stderr)
        negligible = FAINT * np.maximum(tolerance, layout.by_leaf(stderr, np.maximum))
        has_few_carriers = FEWEST_CARRIERS * np.nan_to_num(estimate.kurtosis[0]) > estimate.count[0]
        is_faint = has_few_carriers & (stderr <= np.maximum(one_sighting, negligible) + estimate.levels.resolution)
        is_faint |= stderr == 0
        if not is_faint.any():
            return estimate
        variance = estimate.variance.copy()
        variance[0] = np.maximum(variance[0], is_faint * one_sighting**2 * estimate.count[0])
        levels = estimate.levels._replace(kurtosis=np.where(is_faint, 0, estimate.levels.kurtosis))
        kurtosis = np.where(is_faint, 0, estimate.kurtosis)
        return dataclasses.replace(estimate, variance=variance, kurtosis=kurtosis, levels=levels)

    def summarise(self, estimate: SumEstimate, tallies: Tallies) -> Summary:
        evidence = self._evidence(estimate, tallies)
        summary = super().summarise(estimate, tallies)
        summary = summary.with_details(log_evidence=evidence.log_value, log_evidence_rmse=evidence.rmse)
        if self._has_failed:  # The search's own reason says all.
            return dataclasses.replace(summary, failed_checks=[])
        if 1 / LARGEST_DRIFT < evidence.normaliser < LARGEST_DRIFT:
            return summary
        level = estimate.index_set.grid.level(estimate.index_set.indices[-1])
        failed_check = (
            f"the evidence on level {level} is {evidence.normaliser:.2g} times what the search found, so the proposal "
            "misses a part of the posterior there. If coarser levels lack that part, start above them, with "
            "model.replace(min_level=...)"
        )
        return summary.with_findings(Findings(failed_checks=[failed_check]))

    def _evidence(self, estimate: SumEstimate, tallies: Tallies) -> _Evidence:
        """Return the evidence, with the bias that its own corrections from level to level suggest."""
        normaliser = float(sum(moments.mean[-1, 0] for moments in estimate.moments))
        if not normaliser > 0:
            return _Evidence(np.nan, np.nan, normaliser)
        variance = sum(moments.variance[-1, 0] / moments.count for moments in estimate.moments) / normaliser**2

        # These terms end on the same level as the sum, and may begin below it.
        index_set = (estimate.evidence or estimate).index_set
        of_terms = [tallies[name].moments for name in index_set.names]
        corrections = np.array([moments.mean[-1, 0] for moments in of_terms])
        normalisers = np.maximum(normaliser - (corrections.sum() - corrections.cumsum()), normaliser / 100)
        offsets = [self._likelihood.offset(index_set.grid.level(index)) for index in index_set.indices]
        log_evidences = np.log(normalisers) + offsets
        steps = np.diff(log_evidences, prepend=0.0)[:, None]
        variances = (np.array([moments.variance[-1, 0] for moments in of_terms]) / normalisers**2)[:, None]
        counts = np.array([moments.count for moments in of_terms])
        table = LevelStatistics(log_evidences[-1:], steps, variances, kurtosis=0 * steps, resolution=np.zeros(1))
        bias = float(self.family.bias(index_set.with_measured_ratio(None), table, variances, counts).size[0])

        stderr = np.sqrt(variances[:, 0] / counts)
        rest = _rest_of_series(steps[1:, 0], stderr[1:]) if bias else 0.0
        log_value = log_evidences[-1] + np.clip(rest, -bias, bias)
        return _Evidence(float(log_value), float(np.sqrt(variance + bias**2)), normaliser)


def _rest_of_series(steps: np.ndarray, stderr: np.ndarray) -> float:
    """Return the sum of all further steps, if the last two are clear of their noise and fall geometrically; else 0."""
    if len(steps) < 2 or (np.abs(steps) <= CLEAR_STANDARD_ERRORS * stderr)[-2:].any() or steps[-2] / steps[-1] <= 1:
        return 0.0
    return float(steps[-1] / (steps[-2] / steps[-1] - 1))
