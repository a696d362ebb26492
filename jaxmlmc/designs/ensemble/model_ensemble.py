"""An ensemble of models as a design: a pilot of all of them, and then groups of them on common outcomes."""

import dataclasses
import math
from typing import Literal, NamedTuple

import numpy as np

from jaxmlmc.common.types import Level, PyTree
from jaxmlmc.control import constant_outputs
from jaxmlmc.control.design import Design
from jaxmlmc.control.pilot_samples import RARE_PILOT, rare_pilot
from jaxmlmc.control.run_summary import Summary
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.target import Target
from jaxmlmc.designs.ensemble.ensemble_allocator import SAFE_SHARE, ChooseCounts, GroupAllocator, GroupCosts
from jaxmlmc.designs.ensemble.ensemble_estimate import ChooseWeights, Combiner, EnsembleEstimate
from jaxmlmc.designs.ensemble.ensemble_members import Members, by_name, group_name, read_covariance, read_samples
from jaxmlmc.designs.statistic_choice import resolve
from jaxmlmc.result import Levels
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.statistic import StatisticLike
from jaxmlmc.stats import model_groups
from jaxmlmc.stats.model_groups import GroupCounts
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies

FIRST_PILOT, FIRST_PILOT_PER_MODEL = 32, 8
"""The least size of the first pilot, in all and for each model. It gives a correlation to about a fifth of what that
leaves unexplained."""
SPARE_PILOT_SAMPLES = 3
"""The pilot's samples beyond one for each model, without which the fitted weights have no finite variance."""


class EnsembleMethod(NamedTuple):
    """What sets one ensemble method apart: see ``stats/control_variate_chain.py`` and ``best_linear_estimator.py``."""

    method: Literal["mfmc", "mlblue"]
    weights: ChooseWeights
    plan: ChooseCounts


class ModelEnsemble(Design[EnsembleEstimate]):
    """Estimates the statistic of the first model from a weighted sum of the means of all models in all groups.

    Attributes:
        members: The models.
        known_covariance: The user's covariance, of shape ``(components, models, models)``, if there is one.
        fixed_counts: The user's counts, if there are any.
        pilot: The group of all models that are run.
        combiner: Makes the estimate.
    """

    allocator: GroupAllocator

    def __init__(
        self, estimator: EnsembleMethod, members: Members, target: Target, covariance: PyTree, statistic: StatisticLike
    ) -> None:
        super().__init__(members.all[0].model)
        self.method = estimator.method
        self.members = members
        self.known_covariance = None if covariance is None else read_covariance(covariance, len(members))
        self.statistic = resolve(statistic, self.model, of_means=True)
        if covariance is not None and statistic != "mean":
            raise ValueError("covariance is that of the outputs, so it serves the mean only; leave it out")
        self.fixed_counts: GroupCounts | None = None
        self.pilot = tuple(range(len(members)))
        if target.samples is not None:
            self.fixed_counts = read_samples(target.samples, len(members), takes_groups=self.method != "mfmc")
            self.pilot = tuple(sorted({model for group in self.fixed_counts for model in group}))

        self.combiner = Combiner(members, self.statistic, estimator.weights, self.pilot, self.known_covariance)
        self.allocator = GroupAllocator(estimator.plan, members.costs, self.pilot if covariance is None else None)
        self.costs = GroupCosts(members)
        if self.model.has_layout:
            self._check_covariance()

    @property
    def settings(self) -> dict[str, PyTree]:
        own = {
            "method": self.method,
            "costs": self.members.costs.tolist(),
            "covariance": self.known_covariance is not None,
        }
        return own if self.statistic.name == "mean" else own | super().settings

    def stream(self, name: StreamName) -> Stream:
        return self.members.stream(name, self.statistic)

    def typical_level(self, target: Target) -> Level:
        return self.members.all[0].level

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        """Ask for the user's counts, or in the first round for a pilot. A known covariance needs next to none."""
        fewest = len(self.pilot) + SPARE_PILOT_SAMPLES
        if self.fixed_counts is not None:
            target.afford(model_groups.price(self.fixed_counts, self.members.costs), "these samples")
            if self.known_covariance is None and self.fixed_counts.get(self.pilot, 0) < fewest:
                raise ValueError(
                    f"samples must run the models {self.pilot} together {fewest} times, or give covariance"
                )
            return by_name(self.fixed_counts)
        if tallies:
            return {}

        sample_cost = self.members.costs.sum()
        budget = (target.budget or math.inf) * SAFE_SHARE
        covariance = self.known_covariance
        if covariance is None:
            target.afford(fewest * sample_cost, f"the pilot, {fewest} runs of every model")
            free = min(rare_pilot(self.stream(group_name(self.pilot))), budget / 16 / sample_cost)
            wanted = max(FIRST_PILOT, FIRST_PILOT_PER_MODEL * len(self.pilot), free)
            affordable = min(wanted, budget / 2 / sample_cost) // 1
            return by_name({self.pilot: max(affordable, fewest)})
        target.afford(2 * sample_cost, "2 runs of every model")
        if target.has_tolerance:
            return by_name({self.pilot: 2})
        return by_name(self.allocator.best_counts(covariance, covariance[:, 0, 0], {}, budget))

    def assess(self, tallies: Tallies, target: Target) -> EnsembleEstimate:
        self._check_covariance()  # The layout of a black box is known only once it has run.
        return self.combiner.estimate(tallies)

    def summarise(self, estimate: EnsembleEstimate, tallies: Tallies) -> Summary:
        """Return a summary with one line for each model, and the groups in its details."""
        summary = super().summarise(estimate, tallies)
        models = range(len(self.members))
        drawn = {name.numbers: tally.drawn for name, tally in sorted(tallies.items())}
        moments = [self.combiner.moments_of_model(estimate.moments, model) for model in models]
        alone = [self.combiner.statistics_of_model(of_model) for of_model in moments]
        levels = Levels(
            mean=np.concatenate([model.mean for model in alone]),
            variance=np.concatenate([model.variance for model in alone]),
            kurtosis=np.concatenate([model.kurtosis for model in alone]),
            cost=self.members.costs,
        )
        # This is the variance that plain Monte Carlo on the first model would have at the same cost.
        plain_variance = estimate.covariance[:, 0, 0] * self.members.costs[0] / (estimate.count @ estimate.cost)
        details = {
            "groups": drawn,
            "weights": {group: self.layout.unravel(estimate.weights[group].T, "mean") for group in drawn},
            "covariance": self.layout.unravel(estimate.covariance.transpose(1, 2, 0), "sum"),
            "plain_stderr": self.layout.unravel(np.sqrt(plain_variance), "norm"),
        }
        return dataclasses.replace(
            summary,
            samples=model_groups.evaluations(drawn, len(models)),
            levels=levels,
            degrees=summary.degrees if self.known_covariance is None else np.inf,
            details=details | self.statistic.checks.details(moments[0]),
            labels=tuple(f"model {model}" for model in models),
            notes=self._notes_on_agreement(estimate),
            warnings=estimate.warnings,
            failed_checks=self.statistic.checks.too_few_samples(moments[0]),
        )

    def _notes_on_agreement(self, estimate: EnsembleEstimate) -> list[str]:
        """Note a model that agreed with the first throughout a pilot too short to meet a rare difference."""
        if self.known_covariance is not None or estimate.count[0] >= RARE_PILOT:
            return []
        moments = estimate.moments[self.pilot]
        for member, model in enumerate(self.pilot[1:], 1):
            variance_of_difference = moments.variance[0] + moments.variance[member] - 2 * moments.covariance[0, member]
            if (variance_of_difference <= 1e-12 * moments.variance[0]).all():
                return [constant_outputs.missed(f"models 0 and {model} agreed", estimate.count[0])]
        return []

    def _check_covariance(self) -> None:
        """Raise unless a covariance that the user gave has one matrix for each output component."""
        if self.known_covariance is not None and len(self.known_covariance) != self.layout.size:
            raise ValueError(
                f"covariance must have one matrix for each of the {self.layout.size} real outputs, on its first two "
                f"axes; got {len(self.known_covariance)}"
            )
