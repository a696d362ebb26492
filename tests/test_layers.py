import ast
from pathlib import Path

import jaxmlmc

LAYERS = [
    {"errors", "lazy", "trees", "types"},
    {"random"},
    {"inputs", "layout"},
    {"stats"},
    {"model", "state", "plan", "runtime", "display", "result", "storage"},
    {"kernels"},
    {"sampling", "surrogates"},
    {"wrappers", "models", "plot"},
    {"estimators"},
    {"__init__", "cli", "__main__"},
]
APART = [{"stats", "random"}, {"sampling", "surrogates"}, {"models", "sampling"}, {"models", "stats"}]


def imports():
    root = Path(jaxmlmc.__file__).parent
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                    yield path.relative_to(root).parts[0].removesuffix(".py"), [*name.split("."), "__init__"]


def test_imports_run_one_way():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    edges = {(source, name[1]) for source, name in imports() if name[0] == "jaxmlmc"}
    assert edges and not {(a, b) for a, b in edges if height[a] < height[b] or {a, b} in APART}


def test_only_public_jax():
    assert not [name for _, name in imports() if name[0] in ("jax", "jaxlib") and name[1] == "_src"]
