"""Runs a stream in stages: a kernel for the points, one for each call of the model, and NumPy for the rest.

No kernel then depends on the method or the statistic, and a level is compiled once for all differences that it is in.
"""

import math
import time
from collections.abc import Sequence

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import PyTree
from jaxmlmc.inputs import decoded, drawn_structure
from jaxmlmc.kernels.black_box_calls import Finished
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.eager_kernel import EagerKernel
from jaxmlmc.kernels.kernel import Batch, Kernel, Numbered
from jaxmlmc.model import as_index, inputs_at
from jaxmlmc.random.sample_keys import Words
from jaxmlmc.sampling.sample_points import leading
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments

_NUMBERS = 2**18  # inputs or features that are held at a time, so that each stage finds the last one's in cache


class Staged:
    """A stream with its kernels, one for each call. Make it on the calling thread; its methods may run on any."""

    def __init__(
        self,
        stream: Stream,
        seed: Words,
        kernels: Sequence[Kernel | EagerKernel],
        devices: Devices,
        finished: Finished,
    ) -> None:
        self.stream, self._seed, self._kernels, self._finished = stream, seed, kernels, finished
        self.lanes = widest = max(kernel.lanes for kernel in kernels)
        self._drop = devices.runtime.on_nonfinite == "drop"
        sources = [None if stream.takes_key(call) else stream.drawn_for(call) for call in stream.calls]
        self._drawn = [source and source.model.standards(source.level) for source in sources]
        self._points = {each: stream.points.on_host(each, devices, widest) for each in set(self._drawn) if each}
        self._own = [
            source and call.model.standards(call.level) for call, source in zip(stream.calls, sources, strict=True)
        ]
        inputs = max([sum(map(math.prod, each.shapes)) for each in self._points], default=1)
        lanes = min(*(kernel.capacity for kernel in kernels), 2 ** int(math.log2(max(_NUMBERS / max(inputs, 1), 1))))
        self.chunk = widest * max(lanes // widest, 1) // math.gcd(widest, stream.points.copies)
        """Samples that fill whole batches."""

    def inputs(self, indices: np.ndarray) -> PyTree:
        """What the first call is given, with the samples along the first axis. Its kernel must be for the inputs."""
        return _as_inputs(self.stream.calls[0], self._kernels[0](self._batches(indices)[0])[0])

    def values(self, indices: np.ndarray) -> tuple[np.ndarray, float]:
        """The variables of these samples, of shape ``(k, m, n)``, and the seconds that they took."""
        outputs, seconds = self._outputs(indices)
        with np.errstate(all="ignore"):
            return np.array(self.stream.variables(outputs), float), seconds

    def moments(self, start: int, stop: int, like: Moments | None) -> tuple[Moments, float]:
        """Of a range of samples. They are not finite if a sample is not, unless such samples are dropped."""
        total, seconds = None, 0.0
        for first in range(start, stop, self.chunk):
            count = min(self.chunk, stop - first)
            outputs, taken = self._outputs(range(first, first + count))
            seconds, done = seconds + taken, 0
            while done < count:
                # Until the size of the variables is known, as for a covariance matrix, they are taken to be large.
                step = max(4 * _NUMBERS // like.gram[0].size, 64) if like else 64
                part = [x.reshape(len(x), -1, count)[..., done : done + step].reshape(len(x), -1) for x in outputs]
                like = self._moments(part, like)
                total, done = like if total is None else total.merge(like), done + step
        assert total is not None
        return total, seconds

    def _moments(self, outputs: list[np.ndarray], like: Moments | None) -> Moments:
        with np.errstate(all="ignore"):
            values = self.stream.variables(outputs)
            if self._drop and not (finite := np.isfinite(values).all((0, 1))).all():
                values = [x[:, finite] for x in values]
            return Moments.of(values, self.stream.products, like)

    def _batches(self, indices: np.ndarray | range) -> list[Batch]:
        numbered = Numbered(self._seed, indices)
        drawn = {standards: draw(numbered) for standards, draw in self._points.items()}
        return [
            leading(drawn[finest], own, call.level) if finest and own else numbered
            for call, finest, own in zip(self.stream.calls, self._drawn, self._own, strict=True)
        ]

    def _outputs(self, indices: np.ndarray | range) -> tuple[list[np.ndarray], float]:
        outputs, seconds = list[np.ndarray](), 0.0
        for call, kernel, batch in zip(self.stream.calls, self._kernels, self._batches(indices), strict=True):
            leaves, taken = kernel(batch)
            if call.model.simulator is not None:
                leaves, taken = self._simulate(call, _as_inputs(call, leaves))
            outputs += map(self.stream.points.by_replicate, call.outputs(leaves))
            seconds += taken
        return outputs, seconds

    def _simulate(self, call: Call, inputs: PyTree) -> tuple[list[np.ndarray], float]:
        model, start = call.model, time.perf_counter()
        assert model.simulator is not None
        finished_before = len(self._finished)
        output = model.simulator.run(inputs, call.level, model.args.on_host().trailing, self._finished, model.readings)
        seconds = time.perf_counter() - start
        if calls := len(self._finished) - finished_before:
            each = seconds / calls if model.simulator.executor is None else seconds
            level = as_index(call.level)
            model.call_seconds[level] = max(min(each, model.call_seconds.get(level, each)), 1e-9)
        if model.first_call is None:
            first = jax.tree.map(lambda x: x[:1].copy(), inputs), jax.tree.map(lambda y: y[..., :1].copy(), output)
            model.first_call = call.level, *first
        model.check(Layout.of(jax.tree.map(lambda x: x[..., 0], output)), call.level)
        return [_wide(leaf) for leaf in jax.tree.leaves(output)], seconds


def _as_inputs(call: Call, leaves: list[np.ndarray]) -> PyTree:
    structure = drawn_structure(laws := inputs_at(call.model.model, call.level))
    drawn = structure.unflatten([np.array(_wide(np.moveaxis(leaf, -1, 0)), order="C") for leaf in leaves])
    return drawn if call.model.simulator is None else decoded(laws, drawn)


def _wide(array: np.ndarray) -> np.ndarray:
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array
