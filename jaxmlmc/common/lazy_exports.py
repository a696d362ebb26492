"""Imports a public name when it is first used, so that a short run does not wait for optax or SciPy."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def exports(package: str, modules: dict[str, str]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return the functions ``__getattr__`` and ``__dir__`` for ``package``.

    ``modules`` maps each name to the module that holds it, relative to the package. If that module is a package
    itself, the name stands for the package.
    """

    def import_name(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{modules[name]}")
        is_package = hasattr(module, "__path__")
        value = module if is_package else getattr(module, name)
        setattr(sys.modules[package], name, value)
        return value

    def public_names() -> list[str]:
        return sorted(sys.modules[package].__all__)

    return import_name, public_names
