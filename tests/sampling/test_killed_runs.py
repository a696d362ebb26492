"""Real signals, sent to a run of a black box in a process of its own."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxmlmc as ml
from tests.sampling.killed_runs import WORKERS, run

pytestmark = pytest.mark.slow


def logged(folder):
    log = folder / "log"
    return log.read_text().splitlines() if log.exists() else []


def signalled(folder, number, is_due, **options):
    """Start a run, send it a signal once `is_due()`, and return its exit status."""
    command = [sys.executable, "-m", "tests.sampling.killed_runs", str(folder), json.dumps(options)]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 90
            while not is_due():
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.002)
            process.send_signal(number)
            return process.wait(60)
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("number", "options"),
    [
        (signal.SIGINT, {"checkpoint": True}),
        (signal.SIGTERM, {"workers": 0}),
        (signal.SIGKILL, {}),
        (signal.SIGKILL, {"workers": 0, "checkpoint": True}),
    ],
)
def test_a_run_with_a_record_repeats_only_the_running_calls(tmp_path, tmp_path_factory, number, options):
    other = tmp_path_factory.mktemp("unbroken")
    unbroken = run(other, record=True, **options)
    needed = logged(other)
    is_due = lambda: len(logged(tmp_path)) > 0.6 * len(needed)  # noqa: E731
    assert signalled(tmp_path, number, is_due, record=True, seconds=0.01, **options) == -number
    assert len(logged(tmp_path)) < len(needed)
    result = run(tmp_path, record=True, **options)
    assert (result.value, result.stderr, result.cost) == (unbroken.value, unbroken.stderr, unbroken.cost)
    assert set(logged(tmp_path)) == set(needed)
    running = options.get("workers", WORKERS) or 1
    assert len(logged(tmp_path)) <= len(needed) + running + 1  # One more call shows that the simulator is the same.


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_saves_the_finished_calls_with_the_checkpoint(tmp_path, tmp_path_factory, number):
    other = tmp_path_factory.mktemp("unbroken")
    unbroken = run(other)
    needed = logged(other)
    is_due = lambda: len(logged(tmp_path)) > 0.6 * len(needed)  # noqa: E731
    assert signalled(tmp_path, number, is_due, checkpoint=True, seconds=0.02) == -number
    before = logged(tmp_path)
    assert ml.load(tmp_path / "run")._state.uncounted_calls
    result = run(tmp_path, checkpoint=True)
    assert (result.value, result.cost) == (unbroken.value, unbroken.cost)
    repeated = set(before) & set(logged(tmp_path)[len(before) :])
    assert len(repeated) <= WORKERS + 2 * len(result.samples)  # Each level's first sample shows the model the same.


def test_sigterm_saves_the_calls_beside_one_that_hangs(tmp_path):
    sizes = []

    def has_come_to_rest():
        sizes.append(len(logged(tmp_path)))
        return len(sizes) > 200 and sizes[-1] == sizes[-200] > 0

    assert signalled(tmp_path, signal.SIGTERM, has_come_to_rest, checkpoint=True, hang=1) == -signal.SIGTERM
    before = logged(tmp_path)
    assert {line[0] for line in before} >= set("012") and not ml.load(tmp_path / "run")._state.tallies
    assert run(tmp_path, checkpoint=True).converged
    assert len(set(before) & set(logged(tmp_path)[len(before) :])) <= 2  # Those look for a change, and for noise.
