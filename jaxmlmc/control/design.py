"""A design is a method as the loop sees it: what a sample is, and how the samples so far combine into an estimate.

A design remembers nothing between rounds. Since it decides from the tallies alone, a resumed run goes on as an
unbroken one would.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Generic

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Level, PyTree
from jaxmlmc.control.allocator import Allocator
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.refinement import Refinement
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.control.running_estimate import Counts, OwnEstimate
from jaxmlmc.control.sample_costs import SampleCosts
from jaxmlmc.control.target import Target
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.result import Levels
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.cautious_variances import degrees_of_freedom, welch
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.named_statistics import STATISTICS
from jaxmlmc.stats.sobol_indices import pick_and_freeze
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies


class NoEstimateYet(Exception):
    """Raised by a design that is asked for its estimate while it only has samples that are no part of one."""


class Design(abc.ABC, Generic[OwnEstimate]):
    """A method. It must give :meth:`stream`, :meth:`pilots` and :meth:`assess`; all else has a default.

    Attributes:
        method: Its name in results and in saved runs.
        model: The model whose statistic is wanted.
        statistic: That statistic.
        allocator: Chooses the sample counts. By default the terms are independent.
        refinement: Offers finer levels. By default there are none.
        costs: Prices a sample. By default only the terms of the estimate are ever sampled.
    """

    method: str
    statistic: Estimand = STATISTICS["mean"]

    def __init__(self, model: BoundModel) -> None:
        self.model = model
        self.allocator: Allocator[OwnEstimate] = Allocator()
        self.refinement: Refinement[OwnEstimate] = Refinement()
        self.costs: SampleCosts[OwnEstimate] = SampleCosts(model)

    @abc.abstractmethod
    def stream(self, name: StreamName) -> Stream | Composite:
        """Return the stream that a name stands for."""

    @abc.abstractmethod
    def pilots(self, target: Target, tallies: Tallies) -> Counts | Stop:
        """Return the counts to reach before anything is sized; or, if the target has ``samples``, all counts."""

    @abc.abstractmethod
    def assess(self, tallies: Tallies, target: Target) -> OwnEstimate:
        """Return the estimate so far. Every stream of the last round has two samples or more."""

    def summarise(self, estimate: OwnEstimate, tallies: Tallies) -> Summary:
        """Return the arrays and the remarks that the result is built from."""
        levels = estimate.levels
        count = estimate.count[:, None]
        return Summary(
            value=estimate.value,
            stderr=estimate.stderr,
            bias=namespace(estimate.value).hypot(estimate.bias.size, levels.interpolation_error),
            samples=estimate.count,
            levels=Levels(levels.mean, levels.variance, levels.kurtosis, estimate.cost),
            degrees=welch(abs(estimate.variance) / count, degrees_of_freedom(estimate.kurtosis, count)),
            bounds=self.statistic.bounds(self.model.layout),
        )

    def guards(self) -> Sequence[Guard[OwnEstimate]]:
        """Return the design's own guards, the most important first."""
        return ()

    def typical_level(self, target: Target) -> Level:
        """Return a level whose outputs are cheap, and distributed roughly as those of the target."""
        return self.model.model.min_level

    @property
    def settings(self) -> dict[str, PyTree]:
        """The strings and numbers that decide the meaning of the tallies, and that a saved run must share."""
        return {"method": self.method, "statistic": self.statistic.name}

    @functools.cached_property
    def layout(self) -> Layout:
        """The layout of the result."""
        return self.statistic.layout(self.model.layout)


def allowed_error(design: Design, target: Target, value: np.ndarray) -> np.ndarray:
    """Return the RMSE that the target allows each component of the design's result, if that is ``value``."""
    return target.tolerance(design.layout, value, pick_and_freeze(design.statistic).tolerance)
