"""The cost of a 95% CVaR and quantile of a geometric Brownian motion, against one level with the same realised error.

The single level is given every advantage: its exact bias and variance, and so its best level and count, for nothing.
"""

import jax
import numpy as np

import jaxmlmc as ml
from benchmarks.common import QUICK, row
from tests.problems.cases_statistics import PRICE, price, tail_mean

P = 0.95
RTOL, KEYS = (3e-3, 3) if QUICK else (3e-4, 100)


def milstein_law(steps):
    """Prices and their probabilities. The logarithm of a price is a sum of independent terms, so it takes one FFT."""
    (z, weights), size, width = np.polynomial.hermite_e.hermegauss(200), 2**15, 4.0
    term = np.log(1 + 0.05 / steps + 0.2 * z / steps**0.5 + 0.02 * (z**2 - 1) / steps)
    transform = (np.exp(-2j * np.pi / width * np.outer(np.arange(40), term)) @ weights / weights.sum()) ** steps
    return 100 * np.exp((np.arange(size) / size - 0.5) * width), np.fft.fftshift(np.fft.irfft(transform, size))


def on_one_level(steps):
    """For the CVaR and for the quantile: its value, and the variance that one sample gives it."""
    x, mass = milstein_law(steps)
    tail = slice(len(x) // 2, 3 * len(x) // 4)
    quantile = np.interp(P, (np.cumsum(mass) - mass / 2)[tail], x[tail])
    excess, density = np.maximum(x - quantile, 0) / (1 - P), np.interp(quantile, x, mass / np.gradient(x))
    return (quantile + mass @ excess, mass @ excess**2 - (mass @ excess) ** 2), (quantile, P * (1 - P) / density**2)


def main():
    levels = np.array([on_one_level(2**level) for level in range(12)]).transpose(1, 2, 0)
    lines = [("CVaR", ml.CVaR(P), tail_mean(PRICE, P), 10), ("quantile", ml.Quantile(P), PRICE.ppf(P), 5)]
    for (name, statistic, truth, goal), (values, variances) in zip(lines, levels, strict=True):
        assert abs(values[-1] / truth - 1) < 3e-5
        runs = [ml.mlmc(price(), jax.random.key(seed), rtol=RTOL, statistic=statistic) for seed in range(KEYS)]
        squared, cost = np.mean([((run.value - truth) ** 2, run.cost) for run in runs], axis=0)
        single = 2.0 ** np.arange(12) * variances / np.maximum(squared - (values - truth) ** 2, 1e-300)
        note = f"{cost:.3g} steps against {single.min():.3g} on level {single.argmin()}; "
        note += f"relative RMSE {squared**0.5 / truth:.1e} over {KEYS} keys"
        row(f"95% {name}: saving in cost over the best single level", single.min() / cost, at_least=goal, note=note)


if __name__ == "__main__":
    with np.errstate(over="ignore"):
        main()
