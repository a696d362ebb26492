"""Outputs of consecutive samples that stay where they were made, and the moments of variables formed from them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.kernels import cache
from jaxmlmc.kernels.devices import Devices, to_host
from jaxmlmc.kernels.form import Form
from jaxmlmc.kernels.program import read
from jaxmlmc.sampling import accumulate
from jaxmlmc.stats.moments import Moments, Products

Variables = Callable[[list[Array]], Sequence[Array]]


class Run(NamedTuple):
    """Samples ``start`` to ``stop`` lead ``values``, of shape ``(1, m, lanes)``, on the host or a device."""

    start: int
    stop: int
    values: Array


def moments(
    columns: list[list[Run]], start: int, stop: int, variables: Variables, products: Products, devices: Devices
) -> Moments:
    """Of ``variables`` of one output from each column, whose runs cover these samples."""
    drop = devices.runtime.on_nonfinite == "drop"
    if isinstance(columns[0][0].values, np.ndarray):
        values = np.asarray(variables([_joined(runs, start, stop) for runs in columns]), float)
        finite = np.isfinite(values).all((0, 1))
        return Moments.of(values if finite.all() else values[..., finite], products)
    lanes = devices.suits.fitted(devices.suits.lanes, stop - start)
    like = columns[0][0].values
    types = [jax.ShapeDtypeStruct((like.shape[1], lanes), like.dtype)] * len(columns)
    program = read(jax.make_jaxpr(lambda outputs: jnp.stack(variables(outputs)))(types), np.array)
    form = Form.of([program])

    def of_window(first: int) -> Moments:
        count = np.int32(min(lanes, stop - first))
        outputs = [_window(runs, first, lanes, devices.all[0]) for runs in columns]
        run = functools.partial(_moments, form, products, drop)
        found = cache.jitted(("runs", form, products, drop), run, form.operands(program), outputs, count)
        return jax.tree.map(lambda x: to_host(x).astype(float), found)

    return functools.reduce(Moments.merge, map(of_window, range(start, stop, lanes)))


def _joined(runs: list[Run], start: int, stop: int) -> np.ndarray:
    parts = [run.values[0, :, max(start - run.start, 0) : min(stop, run.stop) - run.start] for run in runs]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _window(runs: list[Run], first: int, lanes: int, device: jax.Device) -> jax.Array:
    """The outputs of ``lanes`` samples. Arrays have few widths, so little is compiled."""
    window = jax.device_put(np.zeros((), runs[0].values.dtype), device)
    for run in runs:
        if run.start < first + lanes and run.stop > first:
            span = np.int32(first - run.start), np.int32(run.stop - run.start)
            window = _pasted(window, jax.device_put(run.values, device), *span, lanes)
    return window


@functools.partial(jax.jit, static_argnames="lanes")
def _pasted(window: jax.Array, values: jax.Array, offset: Array, count: Array, lanes: int) -> jax.Array:
    at = offset + lax.iota(np.int32, lanes)
    return jnp.where(((at >= 0) & (at < count))[None], jnp.take(values[0], at, axis=1, mode="clip"), window)


def _moments(form: Form, products: Products, drop: bool, operands: list[Array], outputs: list, count: Array) -> Moments:
    (values,) = form.evaluate((), operands, outputs)
    valid = lax.iota(np.int32, values.shape[-1]) < count
    values = jnp.where(valid[None, None], values, values[..., :1])
    valid = valid & jnp.isfinite(values).all((0, 1)) if drop else valid
    return accumulate.moments(lambda _: (values, valid), 1, products, drop=drop)
