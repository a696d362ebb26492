"""Describes the public interface as plain data. `data/interface.json` is that of the releases."""

import dataclasses
import importlib
import inspect
import re

PACKAGES = ["jaxmlmc", "jaxmlmc.random", "jaxmlmc.models", "jaxmlmc.surrogates", "jaxmlmc.plot"]
PARTS = {
    "jaxmlmc.result": ["Levels", "Rates", "SobolResult"],
    "jaxmlmc.estimators.diagnose": ["Diagnosis", "DiagnosedLevels"],
    "jaxmlmc.models.paths": ["Step"],
    "jaxmlmc.cli": ["main"],
}


def parameters(function):
    """Name, kind and default of each."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default))]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def describe(thing):
    if inspect.ismodule(thing):
        return {"module": thing.__name__}
    found = {"module": thing.__module__}
    if not inspect.isclass(thing):
        return found | {"parameters": parameters(thing)}
    members = {name: getattr(thing, name) for name in vars(thing) if not name.startswith("_")}
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    found |= {
        "members": sorted({*members, *(name for name in fields if not name.startswith("_"))}),
        "methods": {name: parameters(member) for name, member in members.items() if inspect.isroutine(member)},
        "bases": [base.__name__ for base in thing.__mro__[1:] if base.__module__ == "builtins"],
    }
    return found if issubclass(thing, Exception) else found | {"parameters": parameters(thing)}


def names():
    listed = {package: importlib.import_module(package).__all__ for package in PACKAGES} | PARTS
    return {
        f"{module}:{name}": describe(getattr(importlib.import_module(module), name))
        for module, members in listed.items()
        for name in members
    }


def flags():
    """For each command, the number of values, the type and the default of each flag."""
    from jaxmlmc.cli import _parser

    (commands,) = (action.choices for action in _parser()._actions if action.choices)
    return {
        command: {
            (action.option_strings or [action.dest])[-1]: [
                action.nargs,
                getattr(action.type, "__name__", None),
                action.default,
            ]
            for action in parser._actions
        }
        for command, parser in (commands | {"": _parser()}).items()
    }


def json_keys(tree, stem=""):
    """The path to every key in a JSON tree."""
    if isinstance(tree, dict):
        return {path for name, node in tree.items() for path in {f"{stem}/{name}", *json_keys(node, f"{stem}/{name}")}}
    return set().union(*(json_keys(node, stem) for node in tree)) if isinstance(tree, list) else set()


def unsaved():
    """What the methods give that keep no samples."""
    import jax
    import numpy as np

    import jaxmlmc as ml
    from tests.released.runs import KEY, SMOOTH

    x, z = np.split(np.random.default_rng(0).normal(size=(440, 2)), [40])
    return {
        "diagnose": lambda: ml.diagnose(SMOOTH, KEY, levels=3, samples=100),
        "estimate": lambda: ml.estimate(SMOOTH, KEY, ml.Plan((9, 4))),
        "two_level": lambda: ml.two_level(x.sum(1), x[:, 0], z[:, 0]),
        "lasso_mc": lambda: ml.lasso_mc(x, x.sum(1), z, jax.random.key(0)),
        "adaptive_mfmc": lambda: ml.adaptive_mfmc(x, x.sum(1), z, jax.random.key(0)),
    }
