"""The value at risk and expected shortfall of a sold option, revalued by simulation. Writes nested_risk.png."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as ml

SPOT, STRIKE, SIGMA, PREMIUM = 100.0, 100.0, 0.2, 7.9656
HORIZON, EXPIRY = 0.25, 1.0


def moved(key, price, years):
    return price * jnp.exp(SIGMA * np.sqrt(years) * ml.random.normal(key) - SIGMA**2 * years / 2)


loss = ml.models.nested(
    outer=lambda key: moved(key, SPOT, HORIZON),  # the share's price at the horizon
    inner=lambda key, price: jnp.maximum(STRIKE - moved(key, price, EXPIRY - HORIZON), 0),  # what the put then pays
    payoff=lambda price, value: value - PREMIUM,
    samples=8,
)
result = ml.mlmc(
    loss,
    jax.random.key(0),
    statistic={"var": ml.Quantile(0.99), "es": ml.CVaR(0.99), "law": ml.CDF(np.linspace(-6, 20, 14))},
    rmse={"var": 0.1, "es": 0.1, "law": 0.01},
)
print(f"99% value at risk {result.value['var']:.1f}, expected shortfall {result.value['es']:.1f}")

ax = ml.plot.distribution(result)
ax.axvline(result.value["var"], color="C1", label="99% value at risk")
ax.axvline(result.value["es"], color="C3", label="99% expected shortfall")
ax.set(xlabel="loss after three months")
ax.legend(loc="lower center")
ax.figure.savefig("nested_risk.png", dpi=110)
