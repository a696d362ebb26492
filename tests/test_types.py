"""What a user's type checker sees: it rejects wrong calls, and accepts the examples of the manual."""

import collections
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmlmc as ml
from tests.released.interface import PACKAGES
from tests.test_docs import PAGES, blocks

PACKAGE = Path(ml.__file__).parent
PAGES_WITH_CODE = [page for page in PAGES if blocks(page, "python")]
PUBLIC_NAMES = [f"{package}.{name}" for package in PACKAGES for name in importlib.import_module(package).__all__]

PRELUDE = """\
import jax
import numpy as np
import jaxmlmc as ml
def fn(key: jax.Array, level: int) -> jax.Array: return ml.random.normal(key)
def cost(level: int) -> float: return 2.0**level
def drift(t: float, x: jax.Array) -> jax.Array: return x
key = jax.random.key(0)
model = ml.Model(fn)
x = np.zeros((9, 2))
result = ml.mlmc(model, key, rmse=0.1)
"""
CALLS = [
    ("ml.mlmc(model, key, rmse=0.1, norm={})", '"max"', '"mx"'),
    ("ml.mlmc(model, key, samples={})", "[100, 1e1]", '"100"'),
    ("ml.mlmc(model, key, budget={})", "1e6", '"1e6"'),
    ("ml.mlmc(model, key, rmse=0.1, statistic={})", '"variance"', '"varience"'),
    ("ml.mlmc(model, key, rmse=0.1, extrapolate=True, rate={})", '"independent"', '"type3"'),
    ("ml.mlmc(model, key, rmse=0.1, resume={})", "result", '"run.mlmc"'),
    ("ml.mlmc(model, key, {}=0.1)", "rmse", "tolerance"),
    ("ml.mlmc(model, {}, rmse=0.1)", "key", "0"),
    ("ml.mlmc({}, key, rmse=0.1)", "fn", '"european_call"'),
    ("ml.mc(model, key, samples=100, level={})", "(1, 2)", '"2"'),
    ("ml.mlqmc(model, key, rmse=0.1, replicates={})", "8", '"8"'),
    ("ml.mimc(model, key, rmse=0.1, index_set={})", '"total_degree"', '"total-degree"'),
    ("ml.failure_probability(model, key, threshold=1, rmse=0.1, tail={})", '"upper"', '"up"'),
    ("ml.failure_probability(model, key, threshold=[1, 2], rmse=0.1, error_bound={})", '"estimate"', '"estimated"'),
    ("ml.failure_probability(model, key, threshold=1, rmse=0.1, error_bound={})", "cost", "0.5"),
    ("ml.posterior(model, key, rmse=0.1, statistic={})", "ml.Quantile(0.9)", '"median"'),
    ("ml.posterior(model, key, {}=100)", "budget", "samples"),
    ("ml.unbiased(model, key, rmse=0.1, scheme={})", '"coupled"', '"couple"'),
    ("ml.unbiased(model, key, rmse=0.1, stopping={})", "[0.5, 0.5]", '"diagnal"'),
    ("ml.unbiased(model, key, rmse=0.1, statistic={})", '"ratio"', '"variance"'),
    ("ml.mfmc([fn, model], key, rmse=0.1, costs={})", "[1, 0.1]", "1"),
    ("ml.lasso_mc(x, x, x, key, surrogate={})", '"network"', '"ridge"'),
    ("ml.lasso_mc(x, x, x, key, surrogate={})", "ml.surrogates.Lasso()", '["lasso"]'),
    ("ml.adaptive_mfmc(x, x, x, key, surrogate={})", '["lasso", "network"]', '["lasso", "ridge"]'),
    ("ml.adaptive_mfmc(x, x, x, key, search={})", '"plain"', '"grid"'),
    ("ml.two_level(x, x, x, statistic={})", '"variance"', '"covariance"'),
    ("ml.estimate(model, key, {})", "ml.Plan((100, 10))", "[100, 10]"),
    ("ml.Plan((100, 10), extrapolate=True, rate={})", '"independent"', '"indepedent"'),
    ("ml.Runtime(on_nonfinite={})", '"drop"', '"skip"'),
    ("ml.Model(fn, cost={})", '"measured"', '"mesured"'),
    ("ml.Model(fn, cost={})", "cost", "2.0"),
    ("ml.CVaR(0.9, tail={})", '"lower"', '"low"'),
    ("ml.blackbox(fn, inputs=ml.Normal(), {}=3)", "max_level", "maxlevel"),
    ("ml.models.sde(drift, drift, 1.0, abs, scheme={})", '"euler"', '"eular"'),
    ("ml.plot.decay({})", "ml.diagnose(model, key, levels=3, samples=100)", "model"),
    ("ml.plot.sobol({})", "ml.sobol(model, key, rmse=0.1)", "result"),
    ("result.{}", "stderr", "std_err"),
    ("ml.{}", "mlqmc", "mlqcm"),
    ("ml.plot.{}", "samples", "sample"),
    ("ml.models.{}", "european_call", "european_put"),
    ("ml.random.{}", "gaussian_field", "gaussian"),
]
"""A line with a gap, a right way to fill it, and a wrong way. The right one shows that only the gap is at fault."""


def module_of(page):
    return "page_" + page.stem.replace("-", "_")


def code_of(page):
    """Return the page's `python` blocks as one module, in which each line has the number that it has in the page."""
    text = page.read_text(encoding="utf-8")
    module = ""
    position = 0
    for block in blocks(page, "python"):
        start = text.index(f"```python\n{block}", position) + len("```python\n")
        module += "\n" * text.count("\n", position, start) + block
        position = start + len(block)
    return module


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """Run mypy once on all the modules. Return for each the line number and the text of all that it reports."""
    sources = {module_of(page): code_of(page) for page in PAGES_WITH_CODE}
    sources["right"] = PRELUDE + "\n".join(line.format(right) for line, right, _ in CALLS)
    sources["wrong"] = PRELUDE + "\n".join(line.format(wrong) for line, _, wrong in CALLS)
    sources["names"] = "\n".join(["import jaxmlmc", *(f"reveal_type({name})" for name in PUBLIC_NAMES)])
    folder = tmp_path_factory.mktemp("types")
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source, encoding="utf-8")

    options = [
        "--config-file=",
        f"--cache-dir={folder / 'cache'}",
        "--follow-imports=silent",  # The package's own code is for `make lint` to check.
        "--ignore-missing-imports",
        "--check-untyped-defs",
        "--allow-redefinition",  # A page gives `model` and `result` one value after another.
    ]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, *(f"{name}.py" for name in sources)],
        cwd=folder,
        env=os.environ | {"MYPYPATH": str(PACKAGE.parent)},
        capture_output=True,
        text=True,
    )
    assert f"(checked {len(sources)} source files)" in done.stdout, done.stdout + done.stderr
    found = collections.defaultdict(list)
    for name, line, text in re.findall(r"^(\w+)\.py:(\d+): (.*)", done.stdout, re.MULTILINE):
        found[name].append((int(line), text))
    return found


def errors(report, line=None):
    """Return the errors in one module's report, or those on one of its lines."""
    return [f"line {number}: {text}" for number, text in report if text.startswith("error") and line in (None, number)]


@pytest.mark.slow
def test_only_the_calls_are_at_fault(reports):
    assert not [text for number, text in reports["wrong"] if number <= PRELUDE.count("\n")]


@pytest.mark.slow
@pytest.mark.parametrize("case", range(len(CALLS)), ids=[line.format(wrong) for line, _, wrong in CALLS])
def test_a_wrong_call_is_rejected_and_the_right_one_is_not(case, reports):
    line = PRELUDE.count("\n") + 1 + case
    assert not errors(reports["right"], line)
    assert errors(reports["wrong"], line)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
def test_the_examples_of_a_page_are_accepted(page, reports):
    # mypy takes the values of a dict of mixed options for `object`, which no signature with real types can accept.
    found = [error for error in errors(reports[module_of(page)]) if '"**dict[str, object]"' not in error]
    assert not found, "\n".join(found)


@pytest.mark.slow
def test_every_public_name_has_a_type(reports):
    """Most of them are imported only when they are first used, which a checker cannot follow."""
    revealed = dict(zip(PUBLIC_NAMES, (text for _, text in reports["names"]), strict=True))
    assert not errors(reports["names"])
    assert not [name for name, text in revealed.items() if text.endswith('"Any"')]


def test_the_package_says_that_it_has_types():
    assert (PACKAGE / "py.typed").exists()
