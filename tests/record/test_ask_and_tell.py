import numpy as np
import pandas as pd
import pytest

import jaxmlmc as ml
from jaxmlmc.record.store import CallStore, Status

LOADS = np.array([1 / 3, -2 / 7, 1e-9 / 3, 12345.678912345])
SEEDS = np.array([2**31 - 1, 1234567891, 5, 0], np.uint32)
INPUTS = {"load": LOADS, "field": np.c_[LOADS * 2, LOADS * 3], "seed": SEEDS}


def store_at(path, **options):
    return CallStore(path, ml.Model(lambda x, level: 0.0, inputs=ml.Normal(), **options))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.db"


@pytest.fixture
def store(path):
    store = store_at(path)
    store.ask("run", [(1, INPUTS)])
    return store


@pytest.fixture
def record(path, store):
    return ml.Record(path)


def test_a_round_in_parts_and_in_any_order(record, store):
    calls = pd.DataFrame(record.pending())
    assert list(calls) == ["call", "level", "field[0]", "field[1]", "load", "seed"]
    assert calls["seed"].dtype == np.int64 and calls["load"].tolist() == LOADS.tolist()
    record.tell(calls.assign(stress=calls["load"] ** 2, seconds=7.0).iloc[[3, 1]].set_index("call"))
    assert record.pending()["call"].tolist() == [1, 3]
    record.tell({"call": [3, 1], "stress": [None, LOADS[0] ** 2]})
    assert pd.DataFrame(record.pending()).empty and record.failed()["call"].tolist() == [3]
    found = store.look_up(1, INPUTS)
    assert found[1] == (Status.FINISHED, 2, {"stress": LOADS[1] ** 2}, None, 7.0, True)
    assert found[2].status is Status.FAILED and found[2].told
    record.tell({"call": 3, "stress": LOADS[2] ** 2})
    expected = calls.assign(stress=LOADS**2, seconds=[np.nan, 7, np.nan, 7])
    pd.testing.assert_frame_equal(pd.DataFrame(record.done()), expected, check_exact=True)
    assert not len(record.failed()["error"])


@pytest.mark.slow
@pytest.mark.parametrize("missing", [None, np.nan, np.inf, pd.NA, "", " NA "])
def test_a_missing_output_fails_its_call(record, missing):
    record.tell({"call": [1, 2], "u": [1.0, 2.0], "v": [3.0, missing]})
    assert record.done()["call"].tolist() == [1] and record.failed()["call"].tolist() == [2]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"call": [2, 99], "y": [2, 3]}, r"no call 99 \(row 1\)"),
        ({"call": [2, 1e30], "y": [2, 3]}, "no call 1000000"),
        ({"call": [2, 2.5], "y": [2, 3]}, "'2.5' in row 1"),
        ({"call": [2, 1], "y": [2, 1.000001]}, "call 1 already has another answer"),
        ({"call": [2, 1], "y": [2, np.nan]}, "call 1 already has another answer"),
        ({"call": [2, 2], "y": [2, 3]}, "call 2 has two answers"),
        ({"call": [2], "z": [2]}, "outputs are 'y', but the table's are 'z'"),
        ({"call": [2], "load": LOADS[1:2]}, "no column of outputs"),
        ({"y": [2]}, 'needs the column "call"'),
        ({"call": [2, 3], "y": [2]}, "'y' has 1 rows"),
        (pd.DataFrame({"call": [2, 3], "y": [2, "crashed"]}, index=["a", "b"]), "'crashed' in row b"),
        ({"call": pd.Series([2, 3]), "y": pd.Series([2, 3], index=[1, 0])}, "indices differ"),
        ({"call": [2], "y": [2], "level": [0]}, "call 2 has 'level' = 1"),
        ({"call": [2], "y": [2], "seconds": [-1]}, "cannot be -1"),
        ({"call": [2, 3], "y": [2, 3], "load": LOADS[[2, 1]]}, "call 2 has 'load'"),
        ({"call": [2, 4], "y": [2, 3], "load": [0, LOADS[3]]}, "call 2 has 'load'"),
        ({"call": [2], "y": [2], "seed": [1234567892]}, "call 2 has 'seed'"),
    ],
)
def test_a_table_with_a_fault_is_refused_whole(record, path, table, cause):
    record.tell({"call": [1], "y": [1]})
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"{cause}.*Nothing of this table was kept"):
        record.tell(table)
    assert path.read_bytes() == before


def test_an_empty_column_cannot_fail_a_whole_first_round(record):
    with pytest.raises(ValueError, match="'notes' is empty"):
        record.tell({"call": [1, 2], "y": [1, 2], "notes": ["", ""]})


@pytest.mark.parametrize("form", ["%.15g", "%g", "%.2f", "%.2e"])
def test_inputs_that_a_spreadsheet_rounded_are_accepted(record, form):
    table = {name: [float(form % x) for x in column] for name, column in record.pending().items()}
    record.tell(table | {"y": LOADS})
    assert record.done()["load"].tolist() == LOADS.tolist()


def test_a_log_with_a_second_attempt_can_be_told_again_and_again(record):
    for digits in (17, 15):
        record.tell({"call": [1, 1, 1], "y": [np.nan, float(f"{1 / 3:.{digits}g}"), np.nan]})
        assert record.done()["y"].tolist() == [1 / 3]


def test_an_array_is_told_as_one_column_or_as_its_scalars(record, store):
    record.tell(pd.DataFrame({"call": [1, 4], "u": [np.array([1, 2j]), None]}))
    record.tell({"call": [2], "u[1]": [4], "u[0]": [3]})
    record.tell({"call": [3], "u": np.array([[5, 6]])})
    np.testing.assert_equal(
        [call.output for call in store.look_up(1, INPUTS)[:3]], [{"u": u} for u in ([1, 2j], [3, 4], [5, 6])]
    )
    assert record.done()["u[1]"].tolist() == [2j, 4, 6]


def test_told_outputs_take_the_form_of_those_that_were_run(record, store):
    store.finish(0, INPUTS, (LOADS > 0, {"load": np.arange(4)}), 2.0)
    record.tell(record.done())
    record.tell({"call": [1], "output[0]": [True], "output[1].load": [3]})
    record.tell({"call": [2], "output[0]": [False], "output[1].load": [3.5]})
    first, second, _, _ = store.look_up(1, INPUTS)
    assert first.output == (True, {"load": 3}) and first.output[0].dtype == bool
    assert second.output == (False, {"load": 3.5})
    assert not store.look_up(0, INPUTS)[0].told


def test_names_that_clash_are_kept_apart(path):
    inputs = {"level": LOADS, "call": SEEDS, "a.b": LOADS, "a": {"b": -LOADS}, "load": LOADS}
    store_at(path, ndim=2).finish((1, 2), inputs, {"load": 2 * LOADS, "seconds": 3 * LOADS}, 1.0)
    record = ml.Record(path)
    done = record.done()
    inputs = ["a.b", "inputs.a.b", "inputs.call", "inputs.level", "load"]
    assert list(done) == ["call", "level", *inputs, "output.load", "output.seconds", "seconds"]
    assert done["level"].tolist() == [(1, 2)] * 4 and done["output.load"].tolist() == (2 * LOADS).tolist()
    record.tell(pd.DataFrame(done))


def test_inputs_that_grow_are_missing_on_coarse_levels(path):
    store_at(path).ask("run", [(0, (np.ones((1, 1)), np.array([[7]]))), (1, (np.ones((1, 2)), np.array([[8, 9]])))])
    record = ml.Record(path)
    pending = record.pending()
    assert list(pending)[2:] == ["x[0][0]", "x[0][1]", "x[1][0]", "x[1][1]"]
    np.testing.assert_equal(pending["x[0][1]"], [np.nan, 1])
    assert pending["x[1][1]"].tolist() == [None, 9]
    record.tell(pd.DataFrame(pending).assign(y=1.0))
    assert record.done()["y"].tolist() == [1, 1]


def test_a_call_that_is_no_longer_listed_can_be_told(record):
    record.clear_pending()
    assert not len(record.pending()["call"])
    record.tell({"call": [4], "y": [1.0]})
    assert record.done()["call"].tolist() == [4]


def test_a_record_is_not_made_by_looking_at_it(path):
    with pytest.raises(FileNotFoundError, match="there is no record"):
        ml.Record(path).pending()
    assert not path.exists()
    path.write_text("call,y\n")
    with pytest.raises(ValueError, match="not a jaxmlmc record"):
        ml.Record(path)
