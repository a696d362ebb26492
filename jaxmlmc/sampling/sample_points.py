"""Where the standard numbers of a sample come from: random keys or scrambled Sobol' points, mixed or not."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.inputs import Standards
from jaxmlmc.kernels import kernel_cache
from jaxmlmc.kernels.bound_model import key_type
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.jaxpr_parsing import read
from jaxmlmc.kernels.kernel import Kernel, Numbered
from jaxmlmc.kernels.kernel_choice import KernelChoice, width
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.kernels.sample_footprint import measure
from jaxmlmc.kernels.traced_program import Program
from jaxmlmc.random import sobol_points
from jaxmlmc.random.sample_keys import Outcomes
from jaxmlmc.random.threefry import stored
from jaxmlmc.stats.array_namespace import namespace

_ROW, _STEP, _STEPS = 512, 8, 64  # Sobol' numbers in a row, rows in a step of the loop, and steps in a dispatch


@dataclasses.dataclass(frozen=True)
class Points:
    """One sample is ``copies`` draws of the inputs. Arrays list them by mixture, then replicate, then sample.

    Attributes:
        replicates: Makes a sample one point of the Sobol' sequence, in this many scramblings.
        mixtures: For pick-and-freeze. A sample has two draws, A and B, and each mixture says which factors it takes
            from B. A factor is a number of the inputs, or a whole law where the inputs grow with the level.
    """

    replicates: int | None = None
    mixtures: tuple[tuple[bool, ...], ...] = ()

    @property
    def copies(self) -> int:
        return (self.replicates or 1) * (len(self.mixtures) or 1)

    @property
    def is_random(self) -> bool:
        """Whether a sample is just a key."""
        return self.replicates is None and not self.mixtures

    def on_device(self, standards: Standards, outcomes: Outcomes) -> list[jax.Array]:
        """Under a trace."""
        drawn = self._drawn(standards)
        if (replicates := self.replicates) is None:
            return self._mixed(jax.vmap(drawn.draw, out_axes=-1)(outcomes.keys()), standards)
        order, normal = _dimensions(drawn)
        words = stored(lambda: jnp.stack(sobol_points.scramblings(outcomes.seed, order, replicates)))[..., None]
        points = sobol_points.scrambled(sobol_points.points(outcomes.low, order)[:, None], *words)
        numbers = stored(lambda: _standard(points, normal[:, None, None], set(drawn.normal)))
        return self._mixed(_by_law(numbers.reshape(len(order), -1), drawn), standards)

    def on_host(self, standards: Standards, devices: Devices, samples: int) -> Callable[[Numbered], list[np.ndarray]]:
        """The same as a function on the host, but with replicates last; see :meth:`by_replicate`.

        Its kernel holds nothing of the model, and so serves any model.
        """
        drawn = self._drawn(standards)
        if self.replicates is not None:
            generate = _SobolKernel(drawn, self.replicates, devices)
            return lambda batch: self._mixed(_by_law(generate(batch), drawn), standards)
        program = kernel_cache.keep((drawn, kernel_cache.settings()), lambda: _random_program(drawn))
        lanes = devices.suits.fitted(width(measure(program.body), devices), samples)
        kernel = Kernel(KernelChoice(program, KernelTemplate.of([program]), lanes), devices)
        return lambda batch: self._mixed(kernel(batch)[0], standards)

    def by_replicate(self, outputs: np.ndarray) -> np.ndarray:
        """Outputs for the points :meth:`on_host`, in the usual order."""
        if self.replicates is None:
            return outputs
        by_sample = outputs.reshape(len(outputs) * (len(self.mixtures) or 1), -1, self.replicates)
        return by_sample.swapaxes(1, 2).reshape(len(outputs), -1)

    def _drawn(self, standards: Standards) -> Standards:
        draws = 2 if self.mixtures else 1
        return standards._replace(normal=standards.normal * draws, shapes=standards.shapes * draws)

    def _mixed(self, drawn: list[Array], standards: Standards) -> list[Array]:
        if not self.mixtures:
            return drawn
        from_b, factor, mixed = np.transpose(self.mixtures), 0, []
        for a, b, shape in zip(drawn, drawn[len(drawn) // 2 :], standards.shapes, strict=False):
            factors = (1,) * len(shape) if standards.nested else shape
            mask = from_b[factor : (factor := factor + math.prod(factors))].reshape(*factors, len(self.mixtures), 1)
            mixed.append(namespace(a).where(mask, b[..., None, :], a[..., None, :]).reshape(*shape, -1))
        return mixed


def leading(drawn: list[Array], standards: Standards, level: object) -> list[Array]:
    """The part of a finer level's numbers that a coarser one takes."""
    for x, shape in zip(drawn, standards.shapes, strict=True):
        if len(shape) != x.ndim - 1 or any(n > m for n, m in zip(shape, x.shape, strict=False)):
            raise ValueError(f"inputs must not shrink: level {level} has {shape}, a finer one {x.shape[:-1]}")
    return [x[tuple(map(slice, shape))] for x, shape in zip(drawn, standards.shapes, strict=True)]


def _random_program(standards: Standards) -> Program:
    return read(jax.make_jaxpr(standards.draw)(key_type()), np.array)


def _by_law(numbers: Array, standards: Standards) -> list[Array]:
    ends = np.cumsum([math.prod(shape) for shape in standards.shapes])
    return [numbers[end - math.prod(s) : end].reshape(*s, -1) for end, s in zip(ends, standards.shapes, strict=True)]


@functools.lru_cache(maxsize=64)
def _dimensions(standards: Standards) -> tuple[np.ndarray, np.ndarray]:
    """For each number, its dimension of the Sobol' sequence and whether it is normal. Laws that grow with the level
    take turns at the first dimensions, which are the best."""
    sizes = [math.prod(shape) for shape in standards.shapes]
    position = np.concatenate([np.arange(size) for size in sizes])
    return np.argsort(np.argsort(position * standards.nested, kind="stable")), np.repeat(standards.normal, sizes)


def _standard(points: jax.Array, is_normal: Array, kinds: set[bool]) -> jax.Array:
    if len(kinds) > 1:
        return jnp.where(is_normal, sobol_points.to_normal(points), sobol_points.to_uniform(points))
    return sobol_points.to_normal(points) if True in kinds else sobol_points.to_uniform(points)


class _SobolKernel:
    """Works through rows of a few points in one dimension, so that one kernel serves any number of dimensions.

    A row holds the unscrambled points, the two words of each scrambling, and whether the numbers are to be normal.
    """

    def __init__(self, standards: Standards, replicates: int, devices: Devices) -> None:
        self.order, self.normal = _dimensions(standards)
        self.replicates = replicates
        self.points = max(_ROW // replicates, 1)
        self.shape = (_STEPS if devices.suits.is_host else 1) * _STEP, self.points + 2 * replicates + 1
        self.scramblings = functools.cache(
            lambda seed: np.c_[*sobol_points.scramblings(seed, self.order, replicates), self.normal]
        )
        self.compiled = devices.compile(
            ("sobol", replicates, frozenset(standards.normal), self.shape),
            functools.partial(self._run, set(standards.normal)),
            lambda: (np.int32(0), jax.ShapeDtypeStruct(self.shape, np.uint32)),
            _ROW,
        )

    def _run(self, kinds: set[bool], steps: Array, tasks: Array) -> list[Array]:
        def step(i: Array, numbers: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(tasks, i * np.int32(_STEP), _STEP, allow_negative_indices=False)
            offset, factor = jnp.split(rows[:, None, self.points : -1], 2, axis=-1)
            points = sobol_points.scrambled(rows[:, : self.points, None], offset, factor)
            new = _standard(points, rows[:, -1:, None] > 0, kinds)
            return lax.dynamic_update_slice_in_dim(numbers, new, i * np.int32(_STEP), 0, allow_negative_indices=False)

        return [lax.fori_loop(np.int32(0), steps, step, jnp.zeros((len(tasks), self.points, self.replicates)))]

    def __call__(self, batch: Numbered) -> np.ndarray:
        """For consecutive samples, of shape ``(numbers, samples * replicates)``."""
        first = int(batch.indices[0])
        count = len(batch.indices)
        most = self.shape[0]
        blocks = -(-count // self.points)
        total = len(self.order) * blocks
        tasks = np.zeros((-(-total // most) * most, self.shape[1]), np.uint32)
        rows = tasks[:total].reshape(len(self.order), blocks, -1)
        points = sobol_points.points(range(first, first + blocks * self.points), self.order)
        rows[..., : self.points] = points.reshape(len(self.order), blocks, -1)
        rows[..., self.points :] = self.scramblings(batch.seed)[:, None]
        steps = {at: np.int32(-(-min(most, total - at) // _STEP)) for at in range(0, total, most)}
        parts = [self.compiled(lambda _, at=at: (steps[at], tasks[at : at + most]))[0][0] for at in steps]  # type: ignore[misc]
        numbers = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return numbers[:total].reshape(len(self.order), -1)[:, : count * self.replicates]
