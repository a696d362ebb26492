"""A program written against a release keeps working: names may be added, and none may go or change."""

import importlib
import json
from pathlib import Path

import pytest

from tests.released import interface

RELEASED = json.loads((Path(__file__).parent / "data" / "interface.json").read_text())


def assert_accepts_the_same_calls(then, now):
    by_name = {name: (kind, default) for name, kind, default in now}
    for position, (name, kind, default) in enumerate(then):
        assert by_name[name][0] == kind and default in (None, by_name[name][1]), name
        assert kind != "POSITIONAL_OR_KEYWORD" or now[position][0] == name
    added = by_name.keys() - {name for name, _, _ in then}
    assert all(by_name[name][1] is not None for name in added)


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_released_name_is_where_it_was_and_takes_what_it_took(path):
    (package, name), then = path.split(":"), RELEASED["names"][path]
    thing = getattr(importlib.import_module(package), name)
    home, now = importlib.import_module(then["module"]), interface.describe(thing)
    assert thing is home or getattr(home, name) is thing
    assert_accepts_the_same_calls(then.get("parameters", []), now.get("parameters", []))
    assert set(then.get("bases", [])) <= set(now.get("bases", []))
    assert set(then.get("members", [])) <= {*dir(thing), *now.get("members", [])}
    for method, parameters in then.get("methods", {}).items():
        assert_accepts_the_same_calls(parameters, interface.parameters(getattr(thing, method)))


def test_the_commands_keep_their_flags():
    now = interface.flags()
    for command, flags in RELEASED["flags"].items():
        assert flags.items() <= now[command].items()


@pytest.mark.parametrize("method", RELEASED["json"])
def test_json_keys_of_the_methods_that_keep_no_samples(method):
    assert set(RELEASED["json"][method]) <= interface.json_keys(interface.unsaved()[method]().to_dict())
