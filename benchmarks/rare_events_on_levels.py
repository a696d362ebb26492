"""What `importance=True` saves where there are levels. The figures are costs, and means over a few keys."""

import jax
import numpy as np

import jaxmlmc as ml
from benchmarks.common import QUICK, row
from tests.problems.cases_rare import far_call_price

KEYS = [jax.random.key(seed) for seed in range(1 if QUICK else 3)]
STRIKE, SHIFT = 242.0, 4.6


def darcy():
    """Beside the same method on the finest level that the multilevel run needs, with that level as the target."""
    model, options = ml.models.darcy(), {"threshold": 3.0, "tail": "upper", "rtol": 0.1, "importance": True}
    ours = [ml.failure_probability(model, key, error_bound="estimate", **options) for key in KEYS]
    finest = int(np.median([result.details["min_level"] + len(result.samples) - 1 for result in ours]))
    alone = ml.failure_probability(
        model.replace(min_level=finest, max_level=finest, exact_top=True), KEYS[0], **options
    )
    value = np.mean([result.value for result in ours])
    note = f"{value:.2g} on levels up to {finest}, and {alone.value:.2g} on that alone"
    saving = alone.cost / np.mean([result.cost for result in ours])
    row("A rare Darcy flux to 10%: cost on the finest level alone over that on all", saving, at_least=5, note=note)


def least_plain_cost(model, finest, tolerance):
    """What `mlmc` needs without importance sampling, from its best start, if the variance gets all of the tolerance.

    Such a run would take hours. So the levels' second moments come from paths whose end is shifted into the money.
    """
    z = np.random.default_rng(0).normal(size=(40_000, 2**finest, 1)).astype(np.float32)
    z[:, 0] += SHIFT
    weight = np.exp(SHIFT**2 / 2 - SHIFT * z[:, 0, 0].astype(float))
    payoffs = [
        np.asarray(
            jax.vmap(lambda path, n=level: model.qmc.fn({"path": path}, n, {"strike": STRIKE}))(z[:, : 2**level])
        )
        for level in range(finest + 1)
    ]
    cost = np.array([model.cost(level) if model.cost else 2.0**level for level in range(finest + 1)])
    first = np.sqrt((weight * np.square(payoffs)).mean(1) * cost)
    corrections = np.sqrt((weight * np.diff(payoffs, axis=0) ** 2).mean(1) * (cost[1:] + cost[:-1]))
    return min((first[start] + corrections[start:].sum()) ** 2 for start in range(finest + 1)) / tolerance**2


def far_call():
    model, price = ml.models.european_call(), far_call_price(STRIKE)
    results = [ml.mlmc(model, key, args={"strike": STRIKE}, rtol=0.02, importance=True) for key in KEYS]
    finest = min(result.details["min_level"] + len(result.samples) - 1 for result in results)
    cost, plain = np.mean([result.cost for result in results]), least_plain_cost(model, finest, 0.02 * price)
    error = max(abs(result.value / price - 1) for result in results)
    note = f"{cost:.2g} against at least {plain:.2g}; the largest error is {error:.1%}"
    row(
        "A call that pays once in 1e5, to 2%: cost without importance over that with",
        plain / cost,
        at_least=1000,
        note=note,
    )


def main():
    far_call()
    darcy()


if __name__ == "__main__":
    main()
