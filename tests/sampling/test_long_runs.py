import contextlib
import json
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxmlmc as ml
from tests.sampling import long_runs
from tests.toys import free_port

pytestmark = pytest.mark.filterwarnings("ignore::jaxmlmc.ConvergenceWarning")


@contextlib.contextmanager
def started(job, **options):
    command = [sys.executable, "-m", "tests.sampling.long_runs", job, json.dumps(options)]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def answer(process):
    out, _ = process.communicate(timeout=500)
    assert process.returncode == 0
    return json.loads(out.splitlines()[-1])


def saves(process, number):
    for _ in range(number):
        assert "saved\n" in process.stdout


@pytest.fixture(scope="module")
def alone():
    return long_runs.methods()


@pytest.fixture(scope="module")
def unbroken():
    return long_runs.checkpointed()


def assert_same(found, expected):
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=2e-5, atol=1e-6, err_msg=name)


def assert_ends_unbroken(path, unbroken):
    assert 0 < sum(ml.load(path).samples) < sum(unbroken[0])
    samples, value = long_runs.checkpointed(path)
    assert samples == unbroken[0] and value == pytest.approx(unbroken[1], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [3, 2])
def test_devices_and_batch_sizes_change_nothing(alone, devices):
    with started("methods", cpus=3, devices=devices, batch_size=4) as process:
        assert_same(answer(process)[0], alone)


def test_jax_chooses_the_device_and_more_devices_compile_no_more():
    with started("conventions", cpus=3) as process:
        ((found, compiled, is_same),) = answer(process)
    for name, where in {"named": [2], "default": [1], "Auto": [1, 2], "Explicit": [1, 2]}.items():
        values, used, placed = found[name]
        assert values == pytest.approx([found["named"][0][0]] * 2, rel=1e-5)
        assert used and set(used) <= set(where) and placed == where
    assert compiled == 1 and is_same


@pytest.mark.slow
def test_two_processes_agree_with_one_and_with_each_other(alone):
    port, job = free_port(), "methods+measured"
    with started(job, cluster=[port, 0]) as first, started(job, cluster=[port, 1]) as second:
        found = answer(first)
        assert found == answer(second)
    assert_same(found[0], alone)


@pytest.mark.slow
def test_sigkill_at_any_moment_loses_no_saved_work(tmp_path, unbroken):
    path, chance = str(tmp_path / "run"), random.Random(0)
    for during_a_save in (True, False, True, False):
        number = chance.randrange(2, 15)
        with started("checkpointed", path=path, kill_at=number if during_a_save else None) as process:
            if not during_a_save:
                saves(process, number)
                time.sleep(chance.uniform(0, 0.02))
                process.kill()
            assert process.wait(500) == -signal.SIGKILL
    assert_ends_unbroken(path, unbroken)


@pytest.mark.slow
def test_ctrl_c_saves(tmp_path, unbroken):
    with started("checkpointed", path=str(tmp_path / "run")) as process:
        saves(process, 5)
        process.send_signal(signal.SIGINT)
        assert process.wait(500) == -signal.SIGINT
    assert_ends_unbroken(tmp_path / "run", unbroken)


@pytest.mark.slow
def test_killing_one_process_ends_the_other_and_one_resumes(tmp_path, unbroken):
    port, path = free_port(), str(tmp_path / "run")
    with (
        started("checkpointed", cluster=[port, 0], path=path) as writer,
        started("checkpointed", cluster=[port, 1], path=path) as other,
    ):
        saves(writer, 10)
        other.kill()
        assert "saved" not in other.stdout.read() and writer.wait(120) != 0
    assert_ends_unbroken(tmp_path / "run", unbroken)
