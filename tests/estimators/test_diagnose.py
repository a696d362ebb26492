import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmlmc as ml
from tests.toys import LINEAR


def _pair(key, level, faults):
    def at(level):
        z, h = ml.random.normal(key, index=faults["fresh"] * level), 2 ** -jnp.asarray(level, float)
        return z * (1 + h) + h + faults["drift"] * level

    return at(level), at(level - 1) + faults["shift"] * 2 ** -jnp.asarray(level, float)


FAULTY = ml.Model(None, coupled=_pair, traced_level=True)


@pytest.mark.parametrize(
    ("fault", "named"),
    [({}, None), ({"fresh": 1.0}, "not coupled"), ({"shift": 0.5}, "telescoping"), ({"drift": 0.5}, "not converge")],
)
def test_each_fault_is_named_and_no_other(key, fault, named):
    report = ml.diagnose(FAULTY, key, levels=6, samples=20_000, args={"fresh": 0.0, "shift": 0.0, "drift": 0.0} | fault)
    assert len(report.warnings) == (named is not None) and all(named in warning for warning in report.warnings)
    assert (named or "no problems") in str(report)


@pytest.mark.parametrize("name", ["barrier_call", "digital_call", "heston_call"])
def test_quiet_on_sound_models(key, name):
    assert ml.diagnose(getattr(ml.models, name)(), key, levels=5, samples=10_000).warnings == []


def test_the_table(key):
    report, h = ml.diagnose(LINEAR, key, levels=5, samples=40_000), 2.0 ** -np.arange(5)
    np.testing.assert_allclose(report.levels.variance[1:], h[1:] ** 2 / 4, rtol=4 * np.sqrt(2 / 40_000))
    np.testing.assert_allclose(report.levels.fine_mean, 1 + h, atol=4 * np.sqrt(1.25 / 40_000))
    np.testing.assert_allclose(report.rates, (1, 2, 1), atol=0.05)
    effort = np.sqrt(1.25) + np.sqrt(h[1:] * 1.5 / 4).sum()
    assert report.complexity == 2 and report.saving == pytest.approx(16 / effort**2, rel=0.05)
    assert report.to_dict()["warnings"] == [] and "<table>" in report._repr_html_()


def test_plots_draw_the_data_and_return_their_axes(key):
    runs = [ml.mlmc(LINEAR, key, rmse=rmse) for rmse in (0.1, 0.01)]
    np.testing.assert_allclose(ml.plot.decay(runs[1]).lines[1].get_ydata(), runs[1].levels.variance)
    assert tuple(ml.plot.samples(runs).lines[0].get_ydata()) == runs[0].samples
    ax = plt.subplots()[1]
    assert ml.plot.cost(runs, ax) is ax and sorted(ax.lines[0].get_ydata()) == [run.cost for run in runs]
    plt.close("all")


@pytest.mark.slow
def test_import_changes_no_setting_and_needs_no_matplotlib():
    script = """
import sys, jax
sys.modules["matplotlib"] = None
before = dict(jax.config.values)
import jaxmlmc as ml
assert "optax" not in sys.modules
[getattr(package, name) for package in (ml, ml.models, ml.random, ml.plot) for name in package.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
ml.plot.samples([])
"""
    assert (
        "pip install matplotlib"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()[-1]
    )


def test_the_saving_follows_the_costs_that_were_learned(key):
    def dear(key, level):
        z = ml.random.normal(key)
        return jax.lax.fori_loop(0, 400 * 8**level, lambda _, x: 0.5 * x + z, z) * (1 + 0.25**level)

    stated = ml.Model(dear, cost=lambda level: 8.0**level)
    learned, expected = (ml.diagnose(model, key, levels=3, samples=100).saving for model in (dear, stated))
    assert learned == pytest.approx(expected, rel=0.1)
