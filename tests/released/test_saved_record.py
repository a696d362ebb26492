"""A record that a release wrote opens whole, still belongs to its model, and takes more answers."""

import shutil
from pathlib import Path

import numpy as np
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.record.store import CallStore, Status

LAWS = {
    "load": ml.Truncated(ml.Normal(1, 0.1), low=0),
    "field": ml.Uniform(shape=2),
    "joined": ml.Correlated([ml.LogNormal(), stats.gamma(2)], [[1, 0.5], [0.5, 1]]),
    "mesh": ml.Choice(range(20)),
    "seed": ml.Seed(),
}
MODEL = ml.Model(lambda x, level, args: 0.0, inputs=LAWS)
ARGS = {"solver": "direct", "tolerance": 1e-6, "grid": np.arange(20.0)}


def inputs(number):
    """The inputs of one call, as a batch."""
    whole = np.array([number])
    return {
        "load": whole / 3,
        "field": np.array([[0.1, 0.7]]) / number,
        "joined": [whole / 7, whole / 9],
        "mesh": whole.astype(np.int64),
        "seed": (2**31 - whole).astype(np.uint32),
    }


def test_a_record_of_format_1_opens_whole(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data" / "record-1.sqlite", tmp_path)
    store = CallStore(path, MODEL, ARGS)
    run, failed, told, pending = (store.look_up(level, inputs(n))[0] for level, n in [(0, 1), (0, 2), (1, 3), (1, 4)])
    np.testing.assert_equal(run, (Status.FINISHED, 1, {"u": [0.1, 2j], "steps": (12, True)}, None, 1.5, False))
    assert failed == (Status.FAILED, 2, None, "RuntimeError('no mesh')", 0.5, False)
    np.testing.assert_equal(told, (Status.FINISHED, 3, {"u": [0.3, 4], "steps": (24, False)}, None, None, True))
    assert pending == (Status.PENDING, 4, None, None, None, False)

    record = ml.Record(path)
    listed = {"call": 4, "level": 1, "field[0]": 0.1 / 4, "field[1]": 0.7 / 4, "joined[0]": 4 / 7, "joined[1]": 4 / 9}
    listed |= {"load": 4 / 3, "mesh": 4, "seed": 2**31 - 4}
    assert {name: column.item() for name, column in record.pending().items()} == listed
    assert record.failed()["call"].tolist() == [2]
    record.tell({"call": [4], "steps[0]": [48], "steps[1]": [True], "u[0]": [0.5], "u[1]": [6]})
    assert record.done()["u[1]"].tolist() == [2j, 4, 6]
