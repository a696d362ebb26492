"""The program that test_long_runs.py starts: `python -m tests.sampling.long_runs JOB OPTIONS_AS_JSON`."""

import json
import os
import signal
import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp

import jaxmlmc as ml
from jaxmlmc.kernels import device_dispatch
from tests.toys import LINEAR, compilations

INPUTS = ml.Normal(shape=2)


def fn(x, level, a=1.0):
    return a * x[0] ** 2 + x[1] * (1 + 4.0 ** -sum(jax.tree.leaves(level)))


def methods(**options):
    """Each method's value and standard error with fixed samples."""
    key, common = jax.random.key(3), {"runtime": ml.Runtime(**options)}
    model, two = ml.Model(fn, inputs=INPUTS), ml.Model(fn, inputs=INPUTS, max_level=1, exact_top=True)
    ensemble = {"costs": [1, 0.1], "inputs": INPUTS, "samples": [20, 5001]}
    pair = [lambda x: fn(x, 1), lambda x: fn(x, 0)]
    plan = ml.Plan((5001,), level=0)
    results = {
        "seven": ml.mc(model, key, level=0, samples=7, **common),
        "mlmc": ml.mlmc(model, key, samples=[5001, 7], **common),
        "variance": ml.mlmc(model, key, samples=[501], statistic="variance", **common),
        "reuse": ml.mlmc(model, key, samples=[5001, 77], reuse_from=0, **common),
        "mlqmc": ml.mlqmc(model, key, samples=[32], **common),
        "sobol": ml.sobol(model, key, samples=[501], **common).first,
        "mimc": ml.mimc(ml.Model(fn, inputs=INPUTS, ndim=2), key, samples={(0, 0): 501, (0, 1): 7}, **common),
        "unbiased": ml.unbiased(two, key, samples=501, **common),
        "failure": ml.failure_probability(
            two, key, threshold=1, samples=[501, 501], error_bound=lambda level: 4 * 4.0**-level, **common
        ),
        "mfmc": ml.mfmc(pair, key, **ensemble, **common),
        "mlblue": ml.mlblue(pair, key, **ensemble, **common),
        "blackbox": ml.mlmc(ml.blackbox(fn, inputs=INPUTS), key, samples=[51, 7], **common),
    }
    found = {name: [result.to_dict()[part] for part in ("value", "stderr")] for name, result in results.items()}
    slope = jax.value_and_grad(lambda a: ml.estimate(model, key, plan, a, **common).value)
    return found | {"estimate": list(map(float, slope(1.0)))}


def conventions():
    """Where work runs under JAX's ways of choosing a device, and the value that it gives."""
    key, plan, found, every = jax.random.key(0), ml.Plan((100,)), {}, jax.devices()
    call, used = device_dispatch.Executable.__call__, set()

    def spy(self, operands, fetch):
        used.add(self.device.id)
        return call(self, operands, fetch)

    def run(name, **options):
        weights, runtime = jnp.ones(3), ml.Runtime(**options)
        model = ml.Model(lambda x, level, a: fn(x, level, a) * (weights + 1).mean(), inputs=INPUTS)
        used.clear()
        adaptive = ml.mlmc(model, key, samples=plan.samples, args=jnp.ones(()), runtime=runtime).value
        value = lambda a: ml.estimate(model, key, plan, a, runtime=runtime).value  # noqa: E731
        pure = value(1.0) if name == "named" else jax.jit(value)(1.0)
        found[name] = [adaptive, float(pure)], sorted(used), sorted(d.id for d in pure.devices())

    with mock.patch.object(device_dispatch.Executable, "__call__", spy):
        run("named", devices=[every[2]])
        with jax.default_device(every[1]):
            run("default")
        for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
            with jax.set_mesh(jax.make_mesh((2,), ("x",), (kind,), devices=every[1:])):
                run(kind.name)
        with compilations() as compiled:
            run_on = lambda n, **options: ml.mc(LINEAR, key, level=0, samples=n, runtime=ml.Runtime(**options)).value  # noqa: E731
            run_on(10**4)
        with mock.patch.object(device_dispatch.Executable, "has_paid", True):
            while len(used) < len(every):  # until the other devices' code is ready
                spread = run_on(3 * 10**6)
    return found, len(compiled), bool(spread == run_on(3 * 10**6, devices=1))


def measured():
    """The decisions of a run whose costs come from the clock."""
    result = ml.mlmc(
        ml.Model(fn, inputs=INPUTS, cost="measured", max_level=1, exact_top=True), jax.random.key(0), rmse=3e-3
    )
    return result.samples, result.value, result.cost


def checkpointed(path=None, kill_at=None):
    """A run of many pieces that saves after each. It is killed at a given call of `fsync`, in the middle of a save."""
    fsync, calls = os.fsync, []

    def counted(descriptor):
        calls.append(descriptor)
        if len(calls) == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)
        fsync(descriptor)
        print("saved", flush=True)

    runtime = ml.Runtime(checkpoint=path, checkpoint_interval=1e-6, batch_size=16)
    with mock.patch("os.fsync", counted):
        result = ml.mlmc(LINEAR, jax.random.key(0), rmse=1e-3, runtime=runtime)
    return result.samples, result.value


def main(job, cpus=1, cluster=None, **options):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would inherit "ignore"
    jax.config.update("jax_num_cpu_devices", cpus)
    if cluster is not None:
        port, rank = cluster
        jax.distributed.initialize(
            f"127.0.0.1:{port}",
            num_processes=2,
            process_id=rank,
            coordinator_bind_address=f"127.0.0.1:{port}",
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=10,
            shutdown_timeout_seconds=5,
        )
    warnings.simplefilter("ignore", ml.ConvergenceWarning)
    print(json.dumps([globals()[name](**options) for name in job.split("+")]))


if __name__ == "__main__":
    main(sys.argv[1], **json.loads(sys.argv[2]))
