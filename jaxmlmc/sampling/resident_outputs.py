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


class Stretch(NamedTuple):
    """Samples ``start`` to ``stop`` lead ``values``, of shape ``(1, m, lanes)``, on the host or a device."""

    start: int
    stop: int
    values: Array


def moments(
    columns: list[list[Stretch]], start: int, stop: int, variables: Variables, products: Products, devices: Devices
) -> Moments:
    """Of ``variables`` of one output from each column, whose stretches cover these samples."""
    drop = devices.runtime.on_nonfinite == "drop"
    if isinstance(columns[0][0].values, np.ndarray):
        values = np.asarray(variables([_joined(stretches, start, stop) for stretches in columns]), float)
        finite = np.isfinite(values).all((0, 1))
        return Moments.of(values if finite.all() else values[..., finite], products)
    lanes = devices.suits.fitted(devices.suits.lanes, stop - start)
    like = columns[0][0].values
    types = [jax.ShapeDtypeStruct((like.shape[1], lanes), like.dtype)] * len(columns)
    program = read(jax.make_jaxpr(lambda outputs: jnp.stack(variables(outputs)))(types), np.array)
    form = KernelTemplate.of([program])

    def of_window(first: int) -> Moments:
        count = np.int32(min(lanes, stop - first))
        outputs = [_window(stretches, first, lanes, devices.all[0]) for stretches in columns]
        run = functools.partial(_moments, form, products, drop)
        found = kernel_cache.jitted(("stretches", form, products, drop), run, form.operands(program), outputs, count)
        return jax.tree.map(lambda x: to_host(x).astype(float), found)

    return functools.reduce(Moments.merge, map(of_window, range(start, stop, lanes)))


def _joined(stretches: list[Stretch], start: int, stop: int) -> np.ndarray:
    parts = [
        stretch.values[0, :, max(start - stretch.start, 0) : min(stop, stretch.stop) - stretch.start]
        for stretch in stretches
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _window(stretches: list[Stretch], first: int, lanes: int, device: jax.Device) -> jax.Array:
    """The outputs of ``lanes`` samples. Arrays have few widths, so little is compiled."""
    window = jax.device_put(np.zeros((), stretches[0].values.dtype), device)
    for stretch in stretches:
        if stretch.start < first + lanes and stretch.stop > first:
            span = np.int32(first - stretch.start), np.int32(stretch.stop - stretch.start)
            window = _pasted(window, jax.device_put(stretch.values, device), *span, lanes)
    return window


@functools.partial(jax.jit, static_argnames="lanes")
def _pasted(window: jax.Array, values: jax.Array, offset: Array, count: Array, lanes: int) -> jax.Array:
    at = offset + lax.iota(np.int32, lanes)
    return jnp.where(((at >= 0) & (at < count))[None], jnp.take(values[0], at, axis=1, mode="clip"), window)


def _moments(
    form: KernelTemplate, products: Products, drop: bool, operands: list[Array], outputs: list, count: Array
) -> Moments:
    (values,) = form.evaluate((), operands, outputs)
    valid = lax.iota(np.int32, values.shape[-1]) < count
    values = jnp.where(valid[None, None], values, values[..., :1])
    valid = valid & jnp.isfinite(values).all((0, 1)) if drop else valid
    return device_accumulation.moments(lambda _: (values, valid), 1, products, drop=drop)
