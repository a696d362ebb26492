"""Where the standard numbers of a sample come from: random keys, scrambled Sobol' points, or a proposal.

The *standard numbers* are the standard normal or uniform numbers that a model's inputs are made from.
"""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxmlmc.common.types import Array, Level
from jaxmlmc.inputs import Standards
from jaxmlmc.kernels import kernel_cache
from jaxmlmc.kernels.bound_model import key_type
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.jaxpr_parsing import read
from jaxmlmc.kernels.kernel import Kernel, SampleIndices
from jaxmlmc.kernels.kernel_choice import KernelChoice, choose_batch_size
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.kernels.sample_footprint import measure
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.random.sample_keys import Outcomes
from jaxmlmc.sampling.sobol_numbers import SobolKernel, traced_sobol_numbers
from jaxmlmc.sampling.standard_space import GivenPoints, as_standard_numbers, numbers_to_draw, proposed
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.proposal import Proposal

SameArray = TypeVar("SameArray", np.ndarray, jax.Array)
"""A NumPy or a JAX array, in a function that returns the kind that it is given."""


@dataclasses.dataclass(frozen=True)
class Points:
    """The way in which an outcome becomes inputs. By default it is one random draw.

    One sample is ``copies`` draws of the inputs. Along the last axis of an array, the *usual order* of the draws is by
    mixture, then by replicate, then by sample.

    Attributes:
        replicates: If given, a sample is one point of the Sobol' sequence, in this many scramblings.
        mixtures: The mixtures of pick-and-freeze. A sample has two draws, A and B, and each mixture says which factors
            it takes from B. A factor is a number of the inputs, or a whole law where the inputs grow with the level.
        proposal: If given, a sample is a weighted draw from it. Each flat output then has one more component at its
            end, which is the logarithm of the weight.
        given: If given, the samples are these points of a search.
    """

    replicates: int | None = None
    mixtures: tuple[tuple[bool, ...], ...] = ()
    proposal: Proposal | None = None
    given: GivenPoints | None = None

    @classmethod
    def under(cls, proposal: Proposal | None) -> "Points":
        """Return the points of a run with this proposal. They are ordinary ones unless it has a mixture."""
        return cls(proposal=None if proposal is None or proposal.mixture is None else proposal)

    @property
    def copies(self) -> int:
        """The number of draws of the inputs in one sample, and so of evaluations of each call."""
        return (self.replicates or 1) * (len(self.mixtures) or 1)

    @property
    def is_random(self) -> bool:
        """Whether a sample is just a key."""
        return self.replicates is None and not self.mixtures and not self.needs_host

    @property
    def needs_host(self) -> bool:
        """Whether only :meth:`on_host` can make the numbers. It works in float64, which keeps far tails accurate."""
        return self.proposal is not None or self.given is not None

    def on_device(self, standards: Standards, outcomes: Outcomes) -> list[jax.Array]:
        """Return each law's standard numbers in traced code, of shape ``(*shape of the law, copies * samples)``."""
        unmixed = self._unmixed(standards)
        if self.replicates is None:
            drawn = jax.vmap(unmixed.draw, out_axes=-1)(outcomes.keys())
        else:
            drawn = _split_by_law(traced_sobol_numbers(unmixed, self.replicates, outcomes), unmixed)
        return self._mixed(drawn, standards)

    def on_host(
        self, standards: Standards, devices: Devices, samples: int
    ) -> Callable[[SampleIndices], list[np.ndarray]]:
        """Return a function on the host that gives the numbers of :meth:`on_device`, for about ``samples`` at a time.

        It lists the draws by mixture, then by sample, then by replicate; see :meth:`in_usual_order`. Its kernel holds
        nothing of the model, and so serves any model. Under a proposal, the logarithms of the weights follow the laws'
        numbers.
        """
        dtype = jax.dtypes.canonicalize_dtype(float)  # A worker thread does not see the caller's setting.
        if (given := self.given) is not None:
            return lambda batch: as_standard_numbers(
                [part[..., batch.indices] for part in given.by_law], standards, dtype
            )
        if (proposal := self.proposal) is not None:
            unmoved = _random_kernel(numbers_to_draw(proposal, standards), devices, samples)
            return lambda batch: proposed(proposal, unmoved(batch)[0], standards, dtype)
        unmixed = self._unmixed(standards)
        if self.replicates is not None:
            sobol_kernel = SobolKernel(unmixed, self.replicates, devices)
            return lambda batch: self._mixed(_split_by_law(sobol_kernel(batch), unmixed), standards)
        random_kernel = _random_kernel(unmixed, devices, samples)

        def generate(batch: SampleIndices) -> list[np.ndarray]:
            drawn, _ = random_kernel(batch)
            return self._mixed(drawn, standards)

        return generate

    def in_usual_order(self, outputs: Array) -> Array:
        """Return the outputs ``(components, copies * samples)`` for draws from :meth:`on_host` in the usual order."""
        if self.replicates is None:
            return outputs
        by_sample = outputs.reshape(len(outputs) * (len(self.mixtures) or 1), -1, self.replicates)
        return by_sample.swapaxes(1, 2).reshape(len(outputs), -1)

    def _unmixed(self, standards: Standards) -> Standards:
        """Return the standard numbers that must be drawn. With mixtures, they are those of A and then those of B."""
        draws = 2 if self.mixtures else 1
        return standards._replace(normal=standards.normal * draws, shapes=standards.shapes * draws)

    def _mixed(self, drawn: list[SameArray], standards: Standards) -> list[SameArray]:
        """Return each law's numbers in all mixtures, given those of A and then those of B for all laws."""
        if not self.mixtures:
            return drawn
        takes_b = np.transpose(self.mixtures)  # Its shape is (factors, mixtures).
        law_count = len(standards.shapes)
        mixed = []
        start = 0
        for a, b, shape in zip(drawn[:law_count], drawn[law_count:], standards.shapes, strict=True):
            factor_shape = (1,) * len(shape) if standards.nested else shape
            stop = start + math.prod(factor_shape)
            mask = takes_b[start:stop].reshape(*factor_shape, len(self.mixtures), 1)
            mixed.append(namespace(a).where(mask, b[..., None, :], a[..., None, :]).reshape(*shape, -1))
            start = stop
        return mixed


def leading_part(drawn: list[SameArray], standards: Standards, level: Level | str) -> list[SameArray]:
    """Return the leading part of each law's numbers for a finer level, in the shapes of a coarser one's ``standards``.

    The last axis, of the draws, stays whole. ``level`` names the coarser level in the error if its inputs do not fit.
    """
    parts = []
    for numbers, shape in zip(drawn, standards.shapes, strict=True):
        finer_shape = numbers.shape[:-1]
        if len(shape) != len(finer_shape) or any(map(operator.gt, shape, finer_shape)):
            raise ValueError(f"inputs must not shrink: level {level} has {shape}, a finer one {finer_shape}")
        parts.append(numbers[tuple(slice(length) for length in shape)])
    return parts


def _random_kernel(standards: Standards, devices: Devices, samples: int) -> Kernel:
    """Return a kernel that draws random standard numbers from keys, for about ``samples`` at a time."""

    def trace() -> Program:
        return read(jax.make_jaxpr(standards.draw)(key_type()), np.array)

    program = kernel_cache.keep((standards, kernel_cache.settings()), trace)
    batch_size = devices.profile.fitted(choose_batch_size(measure(program.body), devices), samples)
    return Kernel(KernelChoice(program, KernelTemplate.of([program]), batch_size), devices)


def _split_by_law(numbers: SameArray, standards: Standards) -> list[SameArray]:
    """Cut an array ``(numbers, draws)`` into one for each law, of shape ``(*shape of the law, draws)``."""
    by_law = []
    start = 0
    for shape in standards.shapes:
        stop = start + math.prod(shape)
        by_law.append(numbers[start:stop].reshape(*shape, -1))
        start = stop
    return by_law
