import json
import os
import re
import subprocess
import sys

import jax
import pytest

import jaxmlmc as ml
from jaxmlmc import cli

SOURCE = """
import jaxmlmc as ml
from tests.toys import LINEAR

def single():
    return ml.Model(lambda key, level: ml.random.uniform(key), max_level=0)

def needs(key, level, args):
    return args["market"]["sigma"] * ml.random.uniform(key)

def may_take(key, level, args):
    return args.get("sigma", 1.0) * args.get("sigmas", 1.0) * ml.random.uniform(key)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, with `FILE` standing for a file of models."""
    (tmp_path / "my models.py").write_text(SOURCE)
    monkeypatch.setattr(cli, "_configure", lambda options: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    return lambda line: (
        cli.main([word.replace("FILE", "my models.py") for word in line.split()]),
        *capsys.readouterr(),
    )


def test_list(run):
    status, out, _ = run("list")
    assert status == 0 and "european_call" in out and "darcy" in out
    assert not re.search(r"`|:\w+:|\\|Return ", out)


def test_markup_in_a_docstring_is_not_listed(run, monkeypatch):
    monkeypatch.setattr(ml.models.darcy, "__doc__", "Return the model of :math:`u(1)`, for a ``rate``.")
    assert re.search(r"^darcy +u\(1\), for a rate\.$", run("list")[1], re.MULTILINE)


def test_the_list_fits_a_terminal(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "70")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert max(map(len, run("list")[1].splitlines())) <= 70


@pytest.mark.parametrize("command", ["list", "run", "check", "ask", "tell"])
def test_help_says_what_a_command_does(run, capsys, command):
    with pytest.raises(SystemExit):
        run(f"{command} --help")
    out = capsys.readouterr().out
    assert out.split("\n\n")[1].endswith(".") and not re.search(r"``|:\w+:`", out)


def test_args_that_are_not_json_get_an_example(run, capsys):
    with pytest.raises(SystemExit):
        run("run european_call --args spot=90")
    assert "give JSON, such as" in capsys.readouterr().err


def test_json_is_the_result_for_that_seed(run):
    status, out, err = run("run european_call --rmse 0.1 --seed 7 --json")
    expected = ml.mlmc(ml.models.european_call(), jax.random.key(7), rmse=0.1)
    assert (status, err) == (0, "") and json.loads(out) == expected.to_dict()


def test_a_file_a_check_and_their_plots(run, tmp_path):
    assert run("run FILE:LINEAR --rmse 0.1 --plot run.png")[0] == 0
    status, out, _ = run("check FILE:LINEAR --plot check.svg")
    assert status == 0 and "no problems found" in out
    assert (tmp_path / "run.png").read_bytes()[1:4] == b"PNG" and "<svg" in (tmp_path / "check.svg").read_text()


def test_not_converged_is_status_1(run):
    status, out, err = run("run FILE:LINEAR --rmse 1e-3 --budget 1e4")
    assert status == 1 and "NOT CONVERGED" in out and "budget" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run eurpean_call --rmse 1", "no model named"),
        ("run european_call", "give a target"),
        ("run european_call --rmse 0", "rmse must be positive"),
        ("run missing.py:f --rmse 1", "missing.py"),
        ("run FILE:absent --rmse 1", "defines no 'absent'"),
        ("run european_call --rmse 1 --plot nowhere/a.png", "no folder"),
    ],
)
def test_errors_are_one_line_and_status_2(run, line, cause):
    status, out, err = run(line)
    assert (status, out) == (2, "") and cause in err and "Traceback" not in err


@pytest.mark.parametrize(
    ("model", "args", "known"),
    [
        ("european_call", '{"sgima":0.3}', "sigma"),
        ("FILE:needs", '{"market":{"sgima":0.3}}', "'sigma'"),
        ("FILE:may_take", '{"sgima":0.3}', "'sigma'"),
    ],
)
def test_a_misspelt_key_is_named_in_one_line(run, model, args, known):
    status, out, err = run(f"run {model} --rmse 1 --args {args}")
    assert (status, out, err.count("\n")) == (2, "", 1) and "'sgima'" in err and known in err and "Tracer" not in err


@pytest.mark.slow
def test_a_key_that_is_read_is_no_misspelling_of_one_that_is_left_out(run):
    assert run('run FILE:may_take --samples 10 --args {"sigma":0.3}')[0] == 0


@pytest.mark.slow
def test_the_cache_is_filled_once_and_a_pipe_gets_no_progress(tmp_path):
    (tmp_path / "m.py").write_text(SOURCE.replace("from tests", "# "))
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    environment.pop("JAX_ENABLE_COMPILATION_CACHE", None)
    command, seen = [sys.executable, "-m", "jaxmlmc", "run", "m.py:single", "--rmse", "0.01"], []
    for _ in range(2):
        done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, check=True)
        seen.append((done.stdout, done.stderr, sorted(os.listdir(tmp_path / "jaxmlmc"))))
    assert seen[0] == seen[1] and seen[0][1] == "" and seen[0][2]
