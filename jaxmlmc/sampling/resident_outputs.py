"""Outputs of consecutive samples that stay where they were made, and the moments of variables formed from them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.kernels import kernel_cache
from jaxmlmc.kernels.device_dispatch import Devices, to_host
from jaxmlmc.kernels.jaxpr_parsing import read
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.sampling import device_accumulation
from jaxmlmc.stats.moments import Moments, Products

Variables = Callable[[list[Array]], Sequence[Array]]
"""A function from flat outputs, with the samples along their last axis, to ``k`` variables ``(m, samples)``."""


class Stretch(NamedTuple):
    """The outputs of the consecutive samples ``start`` up to ``stop``, on the host or on a device.

    ``values`` has the shape ``(1, m, n)``. These samples come first along its last axis, and padding may follow them.
    """

    start: int
    stop: int
    values: Array


def moments(
    columns: list[list[Stretch]], samples: range, variables: Variables, products: Products, devices: Devices
) -> Moments:
    """Return the moments of ``variables(outputs)`` over ``samples``, computed where the outputs are.

    Each column gives one of the outputs. It is a list of stretches, in order, that cover those samples.
    """
    if isinstance(columns[0][0].values, np.ndarray):
        outputs = [_joined_on_host(stretches, samples) for stretches in columns]
        return moments_of_finite(np.asarray(variables(outputs), float), products)
    return _moments_on_device(columns, samples, variables, products, devices)


def moments_of_finite(values: np.ndarray, products: Products) -> Moments:
    """Return the moments of those samples of ``values``, of shape ``(k, m, n)``, that are wholly finite."""
    is_finite = np.isfinite(values).all((0, 1))
    return Moments.of(values if is_finite.all() else values[..., is_finite], products)


def _joined_on_host(stretches: list[Stretch], samples: range) -> Array:
    """Return the outputs of ``samples`` as one array ``(m, len(samples))``."""
    parts = []
    for stretch in stretches:
        start = max(samples.start, stretch.start) - stretch.start
        stop = min(samples.stop, stretch.stop) - stretch.start
        parts.append(stretch.values[0, :, start:stop])
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _moments_on_device(
    columns: list[list[Stretch]], samples: range, variables: Variables, products: Products, devices: Devices
) -> Moments:
    """Return the moments of ``variables`` of outputs that are on a device. Only each batch's moments are fetched."""
    drop = devices.runtime.on_nonfinite == "drop"
    batch_size = devices.profile.fitted(devices.profile.max_batch_size, len(samples))
    example = columns[0][0].values
    output_type = jax.ShapeDtypeStruct((example.shape[1], batch_size), example.dtype)
    traced = jax.make_jaxpr(lambda outputs: jnp.stack(variables(outputs)))([output_type] * len(columns))
    program = read(traced, np.array)
    template = KernelTemplate.of([program])
    cache_key = ("stretches", template, products, drop)
    kernel = functools.partial(_moments_of_batch, template, products, drop)

    def moments_from(first: int) -> Moments:
        """Return, on the host, the moments of the batch that starts at sample ``first``."""
        count = np.int32(min(batch_size, samples.stop - first))
        outputs = [_gather_batch(stretches, first, batch_size, devices.all[0]) for stretches in columns]
        on_device = kernel_cache.jitted(cache_key, kernel, template.operands(program), outputs, count)
        return jax.tree.map(lambda array: to_host(array).astype(float), on_device)

    return functools.reduce(Moments.merge, map(moments_from, samples[::batch_size]))


def _gather_batch(stretches: list[Stretch], first: int, batch_size: int, device: jax.Device) -> jax.Array:
    """Return the outputs of the samples from ``first`` on, of shape ``(m, batch_size)``, and 0 where there are none.

    Stretches and batches come in few sizes, so little is compiled for this.
    """
    batch = jax.device_put(np.zeros((), stretches[0].values.dtype), device)
    for stretch in stretches:
        if stretch.start < first + batch_size and stretch.stop > first:
            offset = np.int32(first - stretch.start)
            count = np.int32(stretch.stop - stretch.start)
            batch = _paste(batch, jax.device_put(stretch.values, device), offset, count, batch_size)
    return batch


@functools.partial(jax.jit, static_argnames="batch_size")
def _paste(batch: jax.Array, values: jax.Array, offset: jax.Array, count: jax.Array, batch_size: int) -> jax.Array:
    """Return ``batch`` with sample ``offset + i`` of ``values`` at each i for which that is among its ``count``."""
    positions = offset + lax.iota(np.int32, batch_size)
    is_covered = (positions >= 0) & (positions < count)
    return jnp.where(is_covered[None], jnp.take(values[0], positions, axis=1, mode="clip"), batch)


def _moments_of_batch(
    template: KernelTemplate, products: Products, drop: bool, operands: list[Array], outputs: list[Array], count: Array
) -> Moments:
    """Return the moments of the variables that ``template`` forms from the first ``count`` samples of ``outputs``."""
    (variables,) = template.evaluate((), operands, outputs)
    valid = lax.iota(np.int32, variables.shape[-1]) < count
    padded = jnp.where(valid[None, None], variables, variables[..., :1])  # The padding repeats a real sample.
    if drop:
        valid &= jnp.isfinite(padded).all((0, 1))
    return device_accumulation.moments(lambda _: (padded, valid), 1, products, drop=drop)
