"""What `importance=True` saves where there are levels. The figures are costs, and means over a few keys."""

import jax
import numpy as np

import jaxmlmc as ml
from benchmarks.common import QUICK, row
from tests.problems.cases_rare import far_call_price

KEYS = [jax.random.key(seed) for seed in range(1 if QUICK else 3)]
STRIKE = 242.0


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


def far_call():
    """A run without importance sampling would take hours. Its cost is at least that of exact samples that cost 1."""
    price = far_call_price(STRIKE)
    results = [
        ml.mlmc(ml.models.european_call(), key, args={"strike": STRIKE}, rtol=0.02, importance=True) for key in KEYS
    ]
    z = np.linspace(4, 12, 200_001)
    payoff = np.exp(-0.05) * np.maximum(100 * np.exp(0.03 + 0.2 * z) - STRIKE, 0)
    second_moment = np.trapezoid(payoff**2 * np.exp(-(z**2) / 2), z) / np.sqrt(2 * np.pi)
    plain = second_moment / (0.02 * price) ** 2
    error = max(abs(result.value / price - 1) for result in results)
    note = f"against exact samples of cost 1, which no run without it can beat; largest error {error:.1%}"
    saving = plain / np.mean([result.cost for result in results])
    row("A call that pays once in 1e5, to 2%: cost without importance over that with", saving, at_least=1000, note=note)


def main():
    far_call()
    darcy()


if __name__ == "__main__":
    main()
