"""The price and the risk of a call on a share that can jump, from one set of paths. Writes option_risk.png."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as ml

RATE, JUMPS, MEAN, SPREAD = 0.05, 2.0, -0.1, 0.15
DRIFT = RATE - JUMPS * np.expm1(MEAN + SPREAD**2 / 2)  # with the jumps, the share grows at RATE

call = ml.models.sde(
    drift=lambda t, x: DRIFT * x,
    diffusion=lambda t, x: 0.2 * x,
    x0=100.0,
    payoff=lambda x: np.exp(-RATE) * jnp.maximum(x - 100, 0),
    scheme="milstein",
    jump_rate=JUMPS,
    jump=lambda key, t, x: x * jnp.exp(MEAN + SPREAD * ml.random.normal(key)),
)
result = ml.mlmc(
    call,
    jax.random.key(0),
    statistic={"price": "mean", "shortfall": ml.CVaR(0.95), "law": ml.CDF(np.r_[-10, -0.01, 0:111:5])},
    rmse={"price": 0.2, "shortfall": 1.0, "law": 0.01},
)
price, shortfall = result.value["price"], result.value["shortfall"]
print(f"price {price:.2f}; in the worst 5% of outcomes the seller pays {shortfall:.1f} on average")

ax = ml.plot.distribution(result)
ax.axvline(price, color="C1", label="price")
ax.axvline(shortfall, color="C3", label="95% expected shortfall")
ax.set(xlabel="discounted payoff")
ax.legend(loc="lower center")
ax.figure.savefig("option_risk.png", dpi=110)
