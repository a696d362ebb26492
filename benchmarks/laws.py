"""Laws from SciPy on the device: how fast, and with `all`, how accurate for every law that `scipy.stats` has.

python -m benchmarks.laws [all]
"""

import sys
import time
import warnings

import jax
import numpy as np
from scipy import stats

import jaxmlmc as ml
from benchmarks.common import QUICK, best, row, seconds
from jaxmlmc.inputs import draw
from tests.problems.quantile_errors import TAILS, errors

USUAL = {
    "gamma": stats.gamma(2.5),
    "beta": stats.beta(2, 5),
    "Student's t": stats.t(4),
    "generalised extreme value": stats.genextreme(0.1),
    "Poisson": stats.poisson(20),
    "histogram": stats.rv_histogram(np.histogram(np.random.default_rng(0).normal(size=1000), 30), density=False),
}
SLOW = 0.02  # seconds for one quantile, beyond which a law's table would take minutes


def every_law():
    """With the parameters that SciPy tests them on."""
    from scipy.stats._distr_params import distcont, distdiscrete

    for name, parameters in dict(reversed([*distcont, *distdiscrete])).items():
        if isinstance(name, str):
            yield name, getattr(stats, name)(*parameters)


def is_usable(law):
    """Whether SciPy's own quantiles are quick, and agree with its own distribution function."""
    start, u = time.perf_counter(), np.array([0.1, 0.5, 0.9])
    x = law.ppf(u)
    if time.perf_counter() - start > 3 * SLOW:
        return False
    if hasattr(law.dist, "pmf"):
        return True
    tails = np.r_[law.cdf(law.ppf(TAILS)), law.sf(law.isf(TAILS))] / np.r_[TAILS, TAILS]
    return np.abs(law.cdf(x) - u).max() < 1e-8 and np.abs(tails - 1).max() < 5e-3


def study():
    warnings.simplefilter("ignore")
    found, unusable = {}, []
    for name, law in every_law():
        if not is_usable(law):
            unusable.append(name)
            continue
        with jax.enable_x64(True):
            found[name] = errors(law, 100)
        found[name] += errors(law, 100)
    goals = {"float64": 1e-6, "float64, tails": 1e-2, "float32": 1e-6, "float32, tails": 1e-2}
    print(f"{len(found)} laws. Without a usable ppf: {', '.join(sorted(unusable))}")
    for column, (title, goal) in enumerate(goals.items()):
        worst, missed = (
            max(found, key=lambda name: found[name][column]),
            [n for n, x in found.items() if not x[column] <= goal],
        )
        print(f"{title}: largest error {found[worst][column]:.1e} ({worst}); above {goal:g}: {missed or 'none'}")


def speed(name, law, size):
    building = seconds(lambda: ml.Model(lambda x, level: x, inputs=law))
    keys, u = jax.random.split(jax.random.key(0), size), np.random.default_rng(0).random(size)
    sample = jax.jit(jax.vmap(lambda key: draw(law, key)))
    compiling = seconds(lambda: sample(keys).block_until_ready())
    ours, theirs = best(lambda: sample(keys).block_until_ready(), lambda: law.ppf(u), repeats=3)
    note = f"{1e9 * ours / size:.0f} ns against {1e9 * theirs / size:.0f} ns; compiling {compiling:.1f} s"
    row(f"Sampling a {name} law, over SciPy's `ppf`", theirs / ours, at_least=1, note=note)
    return building


if __name__ == "__main__":
    if "all" in sys.argv:
        study()
    else:
        longest = max(speed(name, law, 1000 if QUICK else 200_000) for name, law in USUAL.items())
        row("Building the table of one of those laws: the longest", longest, at_most=0.2, unit="s")
