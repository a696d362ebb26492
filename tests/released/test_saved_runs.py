"""Files that a release wrote open whole and resume, and the same key still draws the same samples."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxmlmc as ml
from tests.released.interface import json_keys
from tests.released.runs import ADAPTIVE, FIXED
from tests.toys import flat

DATA = Path(__file__).parent / "data"
FIELDS = json.loads((DATA / "runs.json").read_text())


def holds(now, then):
    """Whether `now` has all that `then` has."""
    if isinstance(then, dict):
        return all(name in now and holds(now[name], node) for name, node in then.items())
    return now == then


def agree(a, b):
    """To the rounding of float32, which is a small share of a standard error here."""
    return (np.abs(flat(a.value) - flat(b.value)) <= 1e-3 * flat(b.stderr) + 1e-6 * np.abs(flat(b.value)).max()).all()


@pytest.mark.parametrize("name", FIXED | ADAPTIVE)
def test_it_opens_whole(name):
    assert holds(ml.load(DATA / f"{name}.mlmc").to_dict(), FIELDS[name])


@pytest.mark.parametrize("name", FIXED)
def test_the_same_key_draws_the_same_samples_and_the_run_resumes(name):
    (call, saved, later), old = FIXED[name], ml.load(DATA / f"{name}.mlmc")
    again, resumed, unbroken = call(**saved), call(**later, resume=old), call(**later)
    assert agree(again, old) and again.cost == old.cost and json_keys(FIELDS[name]) <= json_keys(again.to_dict())
    assert agree(resumed, unbroken) and resumed.cost == unbroken.cost


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_run_to_a_tolerance_resumes_with_all_its_samples(name):
    (call, _, later), old = ADAPTIVE[name], ml.load(DATA / f"{name}.mlmc")
    resumed = call(**later, resume=old)
    assert resumed.converged and resumed.cost > old.cost
    assert all(resumed._state.tallies[stream].drawn >= tally.drawn for stream, tally in old._state.tallies.items())
    assert (np.abs(flat(resumed.value) - flat(old.value)) <= 4 * flat(old.stderr) + flat(old.bias)).all()
    assert {key for key in json_keys(FIELDS[name]) if "(" not in key} <= json_keys(resumed.to_dict())
