"""Runs a stream in stages: a kernel for the points, one for each call of the model, and NumPy for the rest.

No kernel then depends on the method or the statistic, and a level is compiled once for all differences that it is in.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.inputs import decoded, drawn_structure
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.eager_kernel import EagerKernel
from jaxmlmc.kernels.kernel import Batch, Kernel, SampleIndices
from jaxmlmc.kernels.likelihood_outputs import LOG_OF_ZERO
from jaxmlmc.model import inputs_at
from jaxmlmc.random.sample_keys import Words
from jaxmlmc.sampling.call_book import CallBatch
from jaxmlmc.sampling.call_queue import CallQueue
from jaxmlmc.sampling.sample_points import leading_part
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments

NUMBERS_IN_CACHE = 2**18
"""About how many inputs or features are held at a time, so that each stage finds those of the last one in cache."""
MIN_SLICE = 64
"""The fewest samples whose variables are formed at a time."""


class StagedEngine:
    """A stream with its kernels, one for each call. Make it on the calling thread; its methods may run on any.

    Attributes:
        batch_size: The largest batch size among the kernels.
    """

    def __init__(
        self,
        stream: Stream,
        seed: Words,
        kernels: Sequence[Kernel | EagerKernel],
        devices: Devices,
        calls: CallQueue,
    ) -> None:
        self.batch_size = max(kernel.batch_size for kernel in kernels)
        self._stream = stream
        self._seed = seed
        self._kernels = kernels
        self._calls = calls
        self._drop = devices.runtime.on_nonfinite == "drop"
        self._call_inputs = [stream.inputs_of(call) for call in stream.calls]
        drawn = {inputs.drawn for inputs in self._call_inputs if inputs is not None}
        self._generators = {
            standards: stream.points.on_host(standards, devices, self.batch_size) for standards in drawn
        }
        self._chunk_size = self._choose_chunk_size()

    def _choose_chunk_size(self) -> int:
        """Return how many samples pass through the stages together: whole batches, whose inputs fit in cache."""
        inputs_per_draw = max((sum(map(math.prod, standards.shapes)) for standards in self._generators), default=1)
        draws_in_cache = max(NUMBERS_IN_CACHE / max(inputs_per_draw, 1), 1)
        draws = min(*(kernel.capacity for kernel in self._kernels), 2 ** int(math.log2(draws_in_cache)))
        batches = max(draws // self.batch_size, 1)
        return self.batch_size * batches // math.gcd(self.batch_size, self._stream.points.copies)

    def inputs(self, indices: np.ndarray) -> PyTree:
        """Return the inputs of the first call, with the samples along the first axis. Its role must be ``"inputs"``."""
        leaves, _ = self._kernels[0](self._kernel_inputs(indices)[0][0])
        return _inputs_from_leaves(self._stream.calls[0], leaves)

    def values(self, indices: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the variables of these samples, of shape ``(k, m, n)``, and the seconds that they took."""
        outputs, seconds = self._outputs(indices)
        with np.errstate(all="ignore"):
            return np.array(self._stream.variables(outputs), float), seconds

    def moments(self, start: int, stop: int, like: Moments | None) -> tuple[Moments, float]:
        """Return the moments of samples ``start`` up to ``stop``, and the seconds that they took.

        They are not finite if a sample is not, unless such samples are dropped. ``like`` holds earlier moments of the
        stream, if there are any, whose shift and unit are used again.
        """
        total: Moments | None = None
        total_seconds = 0.0
        for first in range(start, stop, self._chunk_size):
            count = min(self._chunk_size, stop - first)
            outputs, seconds = self._outputs(range(first, first + count))
            total_seconds += seconds
            done = 0
            while done < count:
                chosen = slice(done, done + _slice_size(like))
                like = self._moments_of([_select_samples(output, count, chosen) for output in outputs], like)
                total = like if total is None else total.merge(like)
                done = chosen.stop
        assert total is not None
        return total, total_seconds

    def _moments_of(self, outputs: list[Array], like: Moments | None) -> Moments:
        """Return the moments of the variables that are formed from these flat outputs."""
        with np.errstate(all="ignore"):
            variables = self._stream.variables(outputs)
            if self._drop:
                is_finite = np.isfinite(variables).all((0, 1))
                if not is_finite.all():
                    variables = [variable[:, is_finite] for variable in variables]
            return Moments.of(variables, self._stream.products, like)

    def _kernel_inputs(self, indices: np.ndarray | range) -> tuple[list[Batch], np.ndarray | None]:
        """Return what each call's kernel is run on, and the logarithms of the samples' weights if they have any.

        A kernel is run on its standard numbers, or on the indices if it takes keys.
        """
        numbered = SampleIndices(self._seed, indices)
        drawn = {standards: generate(numbered) for standards, generate in self._generators.items()}
        log_weight = None if self._stream.points.proposal is None else next(iter(drawn.values())).pop()
        batches: list[Batch] = [
            numbered if inputs is None else leading_part(drawn[inputs.drawn], inputs.taken, call.level)
            for call, inputs in zip(self._stream.calls, self._call_inputs, strict=True)
        ]
        return batches, log_weight

    def _outputs(self, indices: np.ndarray | range) -> tuple[list[Array], float]:
        """Return the flat outputs of all calls, each ``(components, copies * n)``, and the seconds that they took."""
        batches, log_weight = self._kernel_inputs(indices)
        requested = self._request(batches, indices)
        if not all(map(self._calls.is_finished, requested.values())):
            self._calls.complete()
        outputs: list[Array] = []
        total_seconds = 0.0
        for position, call in enumerate(self._stream.calls):
            if position in requested:
                leaves, seconds = self._calls.outputs(requested[position])
                leaves = list(map(_floats_as_float64, leaves))
            else:
                leaves, seconds = self._kernels[position](batches[position])
            outputs += map(self._stream.points.in_usual_order, call.outputs(list(leaves)))
            total_seconds += seconds
        if log_weight is not None:
            outputs = [np.vstack([output, np.maximum(log_weight, LOG_OF_ZERO)]) for output in outputs]
        return outputs, total_seconds

    def request(self, indices: np.ndarray) -> bool:
        """Request the calls of black boxes that these samples need, and return whether all have finished already."""
        batches, _ = self._kernel_inputs(indices)
        requested = self._request(batches, indices)
        return all(map(self._calls.is_finished, requested.values()))

    def _request(self, batches: list[Batch], indices: np.ndarray | range) -> dict[int, CallBatch]:
        """Request the calls of black boxes, whose kernels give their inputs. Return them by position in the stream."""
        requested = {}
        for position, call in enumerate(self._stream.calls):
            if call.model.simulator is not None:
                leaves, _ = self._kernels[position](batches[position])
                samples = indices if self._stream.points.copies == 1 else None
                requested[position] = self._calls.request(call, _inputs_from_leaves(call, leaves), samples)
        return requested


def _slice_size(like: Moments | None) -> int:
    """Return how many samples to turn into variables at a time, so that their features stay in cache.

    Until earlier moments show the size of the variables, they are taken to be as large as a covariance matrix may be.
    """
    if like is None:
        return MIN_SLICE
    features_per_sample = like.gram[0].size
    return max(4 * NUMBERS_IN_CACHE // features_per_sample, MIN_SLICE)


def _select_samples(output: Array, count: int, chosen: slice) -> Array:
    """Return all copies of the ``chosen`` samples, from a flat output of shape ``(components, copies * count)``."""
    by_copy = output.reshape(len(output), -1, count)
    return by_copy[..., chosen].reshape(len(output), -1)


def _inputs_from_leaves(call: Call, leaves: list[np.ndarray]) -> PyTree:
    """Return a kernel's leaves, which have the samples last, as the pytree of a model's inputs, with them first."""
    laws = inputs_at(call.model.model, call.level)
    samples_first = [np.array(_floats_as_float64(np.moveaxis(leaf, -1, 0)), order="C") for leaf in leaves]
    inputs = drawn_structure(laws).unflatten(samples_first)
    return inputs if call.model.simulator is None else decoded(laws, inputs)


def _floats_as_float64(array: np.ndarray) -> np.ndarray:
    """Return an array of real floats in float64, and any other array as it is."""
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array
