import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest

import jaxmlmc as ml
from tests.toys import flat, within

INPUTS = {"a": ml.Normal(1, 2), "b": ml.Uniform(shape=2)}


def simulator(x, level):
    return x["a"] + x["b"].sum(-1) * (1 + 4.0**-level)


def counted(fn, calls):
    def call(x, level):
        calls.append((level, float(x["a"])))
        return fn(x, level)

    return call


@pytest.mark.slow
def test_every_way_of_calling_gives_the_traced_models_value(key, precision):
    expected = ml.mlmc(ml.Model(simulator, inputs=INPUTS), key, samples=[301, 7])
    with ThreadPoolExecutor(3) as pool:
        for options in ({}, {"vectorised": True}, {"executor": pool}, {"vectorised": True, "executor": pool}):
            result = ml.mlmc(ml.blackbox(simulator, inputs=INPUTS, **options), key, samples=[301, 7])
            np.testing.assert_allclose([result.value, result.stderr], [expected.value, expected.stderr], rtol=1e-5)


@pytest.mark.slow
def test_it_is_never_called_for_padding(key):
    calls = []
    result = ml.mlmc(ml.blackbox(counted(simulator, calls), inputs=INPUTS), key, rmse=0.1)
    assert within(result, 2) and result.cost == sum(2**level for level, _ in calls)
    assert len(calls) == len(set(calls)) + 1  # one is repeated, to see that the simulator has no noise of its own
    assert result.cost == np.dot(result.samples, result.levels.cost) + result.details["checks_cost"] + 1


@pytest.mark.slow
@pytest.mark.parametrize("threads", [0, 3])
def test_an_exception_names_its_inputs_and_loses_nothing(key, threads):
    calls, broken = [], [True]

    def fragile(x, level):
        if broken and level == 1 and x["a"] > 4:
            raise RuntimeError("the mesh tangled")
        return counted(simulator, calls)(x, level)

    with ThreadPoolExecutor(3) as pool:
        model = ml.blackbox(fragile, inputs=INPUTS, executor=pool if threads else None)
        with pytest.raises(ml.SampleError, match=r"the mesh tangled.*level 1, inputs") as caught:
            ml.mlmc(model, key, samples=[50, 200])
        error = caught.value
        assert error.level == 1 and error.inputs["a"] > 4 and isinstance(error.__cause__, RuntimeError)
        broken.clear()
        result = ml.mlmc(model, key, samples=[50, 200], resume=error.result)
    assert result.value == pytest.approx(ml.mlmc(ml.blackbox(simulator, inputs=INPUTS), key, samples=[50, 200]).value)
    assert len(calls) == 50 + 2 * 200 + 3  # a sample of each level is repeated, to recognise the model


def test_other_methods_take_it(key):
    model = ml.blackbox(lambda x, level: simulator(x, 0), inputs=INPUTS, vectorised=True, max_level=0)
    assert within(ml.mlqmc(model, key, rmse=1e-2), 3)
    first = ml.sobol(model, key, rmse=0.01).first
    assert (np.abs(flat(first.value) - np.array([12, 1, 1]) / 14) < 4 * flat(first.stderr)).all()


@pytest.mark.slow
def test_an_external_program(key):
    def program(x, level):
        return float(subprocess.check_output([sys.executable, "-S", "-c", f"print(2 * {x})"]))

    doubled = ml.mc(ml.blackbox(program, inputs=ml.Uniform()), key, level=0, samples=4)
    assert (
        doubled.value == 2 * ml.mc(ml.blackbox(lambda x, level: x, inputs=ml.Uniform()), key, level=0, samples=4).value
    )


def test_bad_uses(key):
    model = ml.blackbox(simulator, inputs=INPUTS)
    with pytest.raises(TypeError, match="black box"):
        ml.grad(model)
    with pytest.raises(TypeError, match="black box"):
        ml.estimate(model, key, ml.Plan((4,)))
    with pytest.raises(ValueError, match="one row per sample"):
        ml.mlmc(ml.blackbox(lambda x, level: 1.0, inputs=INPUTS, vectorised=True), key, samples=[9])
    with pytest.raises(ml.SampleError, match=r"NaN.*inputs"):
        ml.mlmc(ml.blackbox(lambda x, level: np.nan, inputs=INPUTS), key, samples=[9])


@pytest.mark.slow
def test_a_dask_cluster_loses_a_worker_halfway(key, tmp_path):
    def simulate(x, level):
        with contextlib.suppress(FileExistsError):
            if level == 1:
                os.close(os.open(tmp_path / "killed", os.O_CREAT | os.O_EXCL))
                os.kill(os.getpid(), signal.SIGKILL)
        return x * x * (1 + 4.0**-level)

    def run(**options):
        return ml.mlmc(ml.blackbox(simulate, inputs=ml.Normal(), **options), key, samples=[40, 40])

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = run(executor=client.get_executor())
    assert (tmp_path / "killed").exists()
    assert found.samples == (40, 40) and found.value == pytest.approx(run().value, rel=1e-12)


@pytest.mark.slow
def test_chunks_grow_to_fill_a_large_pool(key):
    running, most = set(), [0]

    def simulate(x, level):
        running.add(float(x))
        time.sleep(0.2)
        most[0] = max(most[0], len(running))
        running.discard(float(x))
        return x

    with ThreadPoolExecutor(40) as pool:
        ml.mc(ml.blackbox(simulate, inputs=ml.Normal(), executor=pool), key, level=0, samples=150)
    assert most[0] > 30
