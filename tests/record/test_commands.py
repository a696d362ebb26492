import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmlmc as ml
from jaxmlmc import cli
from jaxmlmc.record import csv_files
from jaxmlmc.record.store import CallStore

MODEL = ml.Model(lambda x, level: 0.0, inputs=ml.Normal())
CLEAN = "call,level,load,stress\n1,0,0.25,1234.5\n2,0,0.5,-0.001\n3,0,0.75,2.125\n"


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CallStore("calls.db", MODEL).ask("run", [(0, {"load": np.array([0.25, 0.5, 0.75])})])
    return ml.Record("calls.db")


def tell(content):
    Path("told.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return cli.main(["tell", "calls.db", "told.csv"])


def test_ask_and_tell_through_pandas(record, capsys):
    assert cli.main(["ask", "calls.db"]) == 0
    assert capsys.readouterr() == ("call,level,load\n1,0,0.25\n2,0,0.5\n3,0,0.75\n", "pending calls: 3\n")
    assert cli.main(["ask", "calls.db", "asked.csv"]) == 0
    assert tell(pd.read_csv("asked.csv").assign(y=[1.0, None, 3.0])[:2].to_csv()) == 0
    assert capsys.readouterr().out == "outputs: y\ncalls: 1 finished, 1 failed, 0 told before, 1 still pending\n"
    assert cli.main(["ask", "calls.db", "calls.db"]) == 2
    assert record.done()["y"].tolist() == [1]


SAVED = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'call,stress\n1,"1234,5"\n2,"-0,001"\n3,"2,125"',
    "decimal commas in one column": "call;load;stress\n1;0.25;1234,5\n2;0.5;-1E-03\n3;0.75;2,125",
    "groups of digits": "call;stress\n1;1.234,5\n2;\u22120,001\n3;2,125",
    "spaced groups and Fortran": "call|stress\n1|1\u00a0234.5\n2|-1.0D-03\n3|+2.125",
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "title in a Windows encoding": f'Résultats, "first call\nsep=,\n\n{CLEAN}'.encode("cp1252"),
    "case and spaces": CLEAN.replace("call,level,load", "Call , LEVEL, Load"),
    "blank rows and columns": CLEAN.replace("\n", ",,\r,,,\r\r"),
    "savetxt": "# call stress\n1.0e+00  1234.5\n 2.0e+00 -0.001\n# the last one\n3.0e+00 2.125\n",
    "joined files": "call,stress\n3,2.125\n\ufeffcall,stress\n1,1234.5\n2,-0.001\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_what_a_clean_one_does(record, form):
    assert tell(SAVED[form]) == 0
    done = record.done()
    assert list(done) == ["call", "level", "load", "stress", "seconds"]
    assert done["stress"].tolist() == [1234.5, -0.001, 2.125]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("call;y\n1;1,234\n", "line 2 is '1,234', which may mean 1.234 or 1234"),
        ("call;y\n1;0,5\n2;1.234\n", "line 3 is '1.234', which may mean"),
        ('call,load,y\n1,0.25,"1,234"\n', "may mean"),
        ("call,y\n1,2\n2,0,5\n", "line 3 has 3 cells.*decimal comma"),
        ("call,y\n1,2\n2,5 kN\n", "'5 kN' in line 3"),
        ("call,y\n1,(0.5)\n", "in line 2, which is not a number"),
        ("call,y\n1,2\nTotal,2\n", "'Total' in line 3"),
        ('call,y\n1,"2\n2,3\n', "in line 2"),
        ('call,y\n1,"' + "2" * 200_000, "line 2 cannot be read"),
        ("call,y,y\n1,2,3\n", "two columns called 'y'"),
        ("call,,y\n1,2,3\n", "column 2 of the table has values and no name"),
        ("call,u,v\n1,2,3\ncall,v,u\n2,3,4\n", "line 3 is a second header"),
        ("1,2\n", "no header"),
        ("", "no header"),
        (b"PK\3\4", "save the table as CSV"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubtful_file_is_refused_with_its_cause(record, capsys, content, cause):
    assert tell(content) == 2
    assert re.search(cause, capsys.readouterr().err)
    assert len(record.pending()["call"]) == 3


def test_a_later_file_may_spell_the_outputs_in_another_case(record):
    assert tell("call,Stress\n1,2\n") == tell("CALL,STRESS\n2,TRUE\n3,#DIV/0!\n") == 0
    assert record.done()["Stress"].tolist() == [2, 1] and record.failed()["call"].tolist() == [3]


def test_a_file_past_the_limits_is_refused(record, capsys, monkeypatch):
    with open("large.csv", "wb") as file:
        file.truncate(csv_files.MAX_BYTES + 1)
    assert cli.main(["tell", "calls.db", "large.csv"]) == 2
    assert "larger than 256 MiB" in capsys.readouterr().err
    monkeypatch.setattr(csv_files, "MAX_CELLS", 10)
    assert tell(CLEAN) == 2
    assert "more than 10 cells" in capsys.readouterr().err


def test_names_stay_text(record):
    names = ["=1+1", "@a", "-b", "'c", "2024", 'x"; DROP TABLE calls; --', "E", "e", "λ, max", "two\nlines"]
    inputs = {name: np.array([position + 0.5]) for position, name in enumerate(names)}
    CallStore("names.db", ml.Model(MODEL.fn, inputs=ml.Normal(), ndim=2)).ask("run", [((1, 2), inputs)])
    assert cli.main(["ask", "names.db", "asked.csv"]) == 0
    asked = pd.read_csv("asked.csv")
    assert all(name[0].isalpha() or name[0] == "'" for name in asked)
    asked.assign(y=1).to_csv("told.csv", index=False)
    assert cli.main(["tell", "names.db", "told.csv"]) == 0
    assert list(ml.Record("names.db").done()) == ["call", "level", *sorted(names), "y", "seconds"]


@pytest.mark.slow
@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(numbers=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8))
def test_numbers_read_back_exactly(tmp_path_factory, numbers):
    text = io.StringIO()
    csv_files.write_csv({"call": np.arange(len(numbers)), "y": np.array(numbers)}, text)
    assert [float(row["y"]) for row in csv.DictReader(io.StringIO(text.getvalue()))] == numbers
    path = tmp_path_factory.mktemp("csv") / "told.csv"
    path.write_text(text.getvalue())
    assert csv_files.read_csv(path, []).numbers("y").tobytes() == np.array(numbers).tobytes()
