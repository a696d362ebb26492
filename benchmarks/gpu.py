"""What a GPU is asked to do: compiles every method's kernels for an H100, and counts launches and waits.

    python -m benchmarks.gpu

It needs JAX's CUDA build, but no device. The methods run on the CPU with an accelerator's profile, and each kernel that
they make goes through XLA's GPU pipeline, fusion and code generation included. That gives counts, and no times.
"""

import os
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import topologies

import jaxmlmc as ml
from jaxmlmc.kernels import device_dispatch, kernel_cache, platform_profiles

H100 = """platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 minor: 8 }
gpu_device_info { cuda_compute_capability { major: 9 } clock_rate_ghz: 1.98 core_count: 132 fpus_per_core: 128
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  l2_cache_size: 52428800 device_memory_size: 85000000000 memory_bandwidth: 3350000000000 }"""
KEY = jax.random.key(0)


class Counts(NamedTuple):
    """A wait is a loop's test or a branch's choice, which the host must fetch from the device."""

    launches: float
    waits: float


def for_gpu(function, operands):
    """XLA's optimised program, as text."""
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
    where = jax.NamedSharding(jax.sharding.Mesh([device], "gpu"), jax.P())
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype), operands)
    lowered = jax.jit(lambda *x: function(*x), in_shardings=where, out_shardings=where).lower(*types)
    return lowered.compile({"xla_gpu_enable_triton_gemm": False}).as_text()  # choosing its tiles takes a device


def loops(program):
    """For each loop: its trips if XLA knows them, and the counts for one trip, with any inner loop of unknown length
    left out."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", program, re.M | re.S))
    found = []

    def count(name):
        launches = len(re.findall(r" (?:fusion|custom-call|copy)\(", bodies[name]))
        total = np.array([launches, bodies[name].count(" conditional(")], float)
        for line in re.findall(r"^.* (?:while|call)\(.*$", bodies[name], re.M):
            if called := re.search(r"to_apply=%?([\w.\-]+)", line):
                total += count(called[1])
                continue
            known, trip = (
                re.search(r'"known_trip_count":\{"n":"(\d+)"', line),
                count(re.search(r"body=%?([\w.\-]+)", line)[1]),
            )
            if known:
                total += int(known[1]) * trip
            else:
                trip += count(re.search(r"condition=%?([\w.\-]+)", line)[1]) + np.array([0, 1])
            found.append((known and int(known[1]), Counts(*trip)))
        return total

    count(re.search(r"^ENTRY %?([\w.\-]+)", program, re.M)[1])
    return found


def kernels(run):
    """The programs of all kernels that `run` makes."""
    made, lower = [], device_dispatch.lower

    def spy(function, operands, device):
        made.append((function, operands))
        return lower(function, operands, device)

    kernel_cache._kept.clear()
    with (
        mock.patch.object(platform_profiles, "CPU", platform_profiles.ACCELERATOR),
        mock.patch.object(device_dispatch, "lower", spy),
    ):
        run()
        with ThreadPoolExecutor() as pool:
            return list(pool.map(lambda kernel: for_gpu(*kernel), made))


def by_hand(key, level):
    def step(i, x):
        return x * (1 + 0.05 * 2.0**-level + 0.2 * 2 ** (-level / 2) * ml.random.normal(key, index=i))

    return lax.fori_loop(0, 2**level, step, 1.0)


def with_jax_random(key, level):
    def step(i, x):
        return x * (1 + 0.2 * 2 ** (-level / 2) * jax.random.normal(jax.random.fold_in(key, i)))

    return lax.fori_loop(0, 2**level, step, 1.0)


def over_a_path(key, level):
    return lax.scan(lambda x, dw: (x * (1 + 0.2 * dw), None), 1.0, ml.random.brownian(key, level))[0]


def time_loops():
    """A name, a program, and the steps in a trip of its time loop, which is the innermost of unknown length if any."""
    call, block, unroll = (
        ml.models.european_call(),
        platform_profiles.ACCELERATOR.block,
        platform_profiles.ACCELERATOR.unroll,
    )

    def last(model, levels=8):
        return kernels(lambda: ml.mlmc(model, KEY, samples=[2] * levels))[-1]

    yield "`european_call`, one kernel for all levels", last(call), 2 * block
    with mock.patch.object(platform_profiles, "ACCELERATOR", platform_profiles.ACCELERATOR._replace(much_work=0)):
        yield "`european_call`, a level with much work", last(call), 2 * unroll
    yield "`heston_call`", last(ml.models.heston_call()), 2 * block
    yield "A `fori_loop` written by hand", last(by_hand), block
    yield "The same with `jax.random`", last(with_jax_random), block
    yield "A `scan` over `brownian` written by hand", last(over_a_path), unroll
    plan = ml.Plan((10**5, 10**4, 10**3, 10**3, 10**3))
    yield (
        "`estimate` of `european_call`",
        for_gpu(lambda k: ml.estimate(call, k, plan).value, [np.uint32([0, 0])]),
        2 * block,
    )
    yield "`darcy` on 32², for one iteration", kernels(lambda: ml.mc(ml.models.darcy(), KEY, level=2, samples=2))[-1], 4


def methods():
    def fn(x, level, scale=1.0):
        return scale * jnp.exp(x).mean() * (1 + 4.0 ** -sum(jax.tree.leaves(level)))

    laws, call, n = ml.Normal(shape=2), ml.models.european_call(), [5000, 5000]
    model, pair = ml.Model(fn, inputs=laws, max_level=1, exact_top=True), [lambda x: fn(x, 1), lambda x: fn(x, 0)]
    return {
        "`mc`": lambda: ml.mc(call, KEY, level=2, samples=5000),
        "`mlmc`": lambda: ml.mlmc(call, KEY, samples=n),
        "`mlmc`, a quantile": lambda: ml.mlmc(model, KEY, samples=n, statistic=ml.Quantile(0.9)),
        "`mlmc`, a gradient": lambda: ml.mlmc(ml.grad(model), KEY, samples=n, args=1.0),
        "`mlmc`, sample reuse": lambda: ml.mlmc(model, KEY, samples=n, reuse_from=0),
        "`mlqmc`": lambda: ml.mlqmc(ml.models.asian_call(), KEY, samples=[256, 256]),
        "`sobol`": lambda: ml.sobol(model, KEY, samples=n),
        "`mimc`": lambda: ml.mimc(ml.Model(fn, inputs=laws, ndim=2), KEY, samples={(0, 0): 5000, (0, 1): 5000}),
        "`unbiased`": lambda: ml.unbiased(model, KEY, samples=20_000),
        "`failure_probability`": lambda: ml.failure_probability(
            model, KEY, threshold=2, samples=n, error_bound="estimate"
        ),
        "`mfmc`": lambda: ml.mfmc(pair, KEY, costs=[1, 0.1], inputs=laws, samples=[5000, 10_000]),
        "`mlblue`": lambda: ml.mlblue(pair, KEY, costs=[1, 0.1], inputs=laws, samples=[5000, 10_000]),
    }


def main():
    warnings.simplefilter("ignore", ml.ConvergenceWarning)
    print("| Time loop | Launches per step | Steps per wait |\n|---|---|---|")
    for name, program, steps in time_loops():
        found = loops(program)
        assert any(trips for trips, _ in found), "no loop has a known length"
        _, counts = next((loop for loop in found if loop[0] is None), max(found, key=lambda loop: loop[0] or 0))
        waits = f"{steps / counts.waits:.3g}" if counts.waits else "no wait"
        print(f"| {name} | {counts.launches / steps:.2g} | {waits} |", flush=True)
    print("\n| Method | Kernels compiled | Calls to the host within them |\n|---|---|---|")
    for name, run in methods().items():
        programs = kernels(run)
        print(
            f"| {name} | {len(programs)} | {sum(text.count('_python_gpu_callback') for text in programs)} |", flush=True
        )


if __name__ == "__main__":
    main()
