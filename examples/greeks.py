"""Delta and vega of a European call, each to its own tolerance."""

import jax

import jaxmlmc as ml

greeks = ml.mlmc(
    ml.grad(ml.models.european_call()),
    jax.random.key(0),
    args={"spot": 100.0, "sigma": 0.2},
    rmse={"spot": 1e-3, "sigma": 0.1},
)
print(greeks)
print("Black and Scholes give 0.636831 and 37.524035")
