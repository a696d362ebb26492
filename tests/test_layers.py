"""Every import counts here, those inside functions and those for type checking too."""

import ast
import graphlib
from pathlib import Path

import jaxmlmc

ROOT = Path(jaxmlmc.__file__).parent
LAYERS = [
    {"common"},
    {"errors", "random"},
    {"inputs"},
    {"stats"},
    {"model", "plan", "runtime", "result", "statistic", "storage"},
    {"record"},
    {"kernels"},
    {"sampling", "surrogates"},
    {"wrappers", "models", "plot", "search"},
    {"control"},
    {"designs", "data"},
    {"estimators"},
    {"__init__", "cli", "__main__"},
]
APART = [{"stats", "random"}, {"sampling", "surrogates"}, {"models", "sampling"}, {"models", "stats"}]
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in ROOT.rglob("*.py")
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{node.module}.{a.name}" if isinstance(node, ast.ImportFrom) else a.name for a in node.names)


def modules(tree):
    """Those of the package that it imports."""
    return {name if name in TREES else name.rpartition(".")[0] for name in imports(tree)} & TREES.keys()


def test_imports_run_down_the_layers():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    part = {name: [*name.split("."), "__init__"][1] for name in TREES}
    edges = {(part[source], part[name]) for source, tree in TREES.items() for name in modules(tree)}
    assert edges and not {(a, b) for a, b in edges if height[a] < height[b] or {a, b} in APART}


def test_there_is_no_import_cycle():
    order = graphlib.TopologicalSorter({name: modules(tree) for name, tree in TREES.items()}).static_order()
    assert set(order) == set(TREES)


def test_estimators_has_one_file_for_each_method():
    files = {name for name in TREES if name.startswith("jaxmlmc.estimators.")}
    homes = [getattr(getattr(jaxmlmc, name), "__module__", "") for name in jaxmlmc.__all__]
    assert sorted(home for home in homes if home in files) == sorted(files)


def test_only_public_jax():
    assert not [name for tree in TREES.values() for name in imports(tree) if "._src" in name]


def test_tests_do_not_import_benchmarks():
    """What both need is in `tests/problems`, and the benchmarks import it from there."""
    files = list(Path(__file__).parent.rglob("*.py"))
    found = [(path.name, name) for path in files for name in imports(ast.parse(path.read_bytes()))]
    assert found and not [(file, name) for file, name in found if name.partition(".")[0] == "benchmarks"]
