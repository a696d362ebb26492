"""The posterior mean of the gallery's permeability field, against blackjax's NUTS and tempered SMC.

blackjax is told the answer's level: it runs on the finest one that `posterior` used, and its bias there is not counted.
Its runs are short, and their time is scaled up to the tolerance, since the squared error falls as one over the draws.
NUTS's warm-up is counted once. All times include compilation, which is not scaled, though the run at the tighter
tolerance finds some of its kernels ready.
"""

import functools
import runpy
import time
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling

import jaxmlmc as ml
from benchmarks.common import QUICK, row

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "permeability.py"))
TOLERANCE, WARM_UP, DRAWS, PARTICLES = (0.03, 100, 200, 32) if QUICK else (0.01, 100, 200, 64)
SHAPE = (EXAMPLE["WAVES"],) * 2


def timed(function, *given):
    began = time.perf_counter()
    return jax.block_until_ready(function(*given)), time.perf_counter() - began


def compiled_and_run(function, *given):
    """The value, the seconds of compiling, and the seconds of running."""
    code, compiling = timed(lambda: jax.jit(function).lower(*given).compile())
    value, running = timed(code, *given)
    return value, compiling, running


def rms(field):
    return float(np.sqrt(np.mean(np.square(field))))


def log_prior(z):
    return -0.5 * (z**2).sum()


def fields(points):
    return np.array([EXAMPLE["log_permeability"](z.reshape(SHAPE), EXAMPLE["CELLS"]) for z in np.asarray(points)])


def with_posterior(seed, rmse):
    return ml.posterior(EXAMPLE["model"], jax.random.key(seed), rmse=rmse, norm="rms", args=EXAMPLE["data"])


def with_nuts(log_likelihood):
    """The mean field, its standard error, the seconds that do not grow with the draws, and those that do."""

    def log_density(z):
        return log_prior(z) + log_likelihood(z)

    def warm_up(key):
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
        return adaptation.run(key, jnp.zeros(np.prod(SHAPE)), num_steps=WARM_UP)[0]

    def sample(key, state, parameters):
        def step(state, key):
            state, _ = blackjax.nuts(log_density, **parameters).step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, DRAWS))[1]

    (state, parameters), *warming = compiled_and_run(warm_up, jax.random.key(0))
    points, compiling, running = compiled_and_run(sample, jax.random.key(1), state, parameters)
    draws = fields(points)
    stderr = draws.std(0) / np.sqrt(blackjax.diagnostics.effective_sample_size(draws[None]))
    return draws.mean(0), rms(stderr), sum(warming) + compiling, running


def with_smc(log_likelihood):
    """The mean field, the seconds of compiling, and those of running. The step suits the narrowest direction."""
    size = int(np.prod(SHAPE))
    parameters = {"step_size": 0.04, "inverse_mass_matrix": jnp.ones(size), "num_integration_steps": 25}
    smc = blackjax.adaptive_tempered_smc(
        log_prior,
        log_likelihood,
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        extend_params(parameters),
        resampling.systematic,
        target_ess=0.5,
        num_mcmc_steps=1,
    )

    def stage(carry):
        key, state = carry
        key, own = jax.random.split(key)
        return key, smc.step(own, state)[0]

    def run(key):
        key, own = jax.random.split(key)
        start = smc.init(jax.random.normal(own, (PARTICLES, size)))
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, (key, start))[1]

    state, compiling, running = compiled_and_run(run, jax.random.key(2))
    return np.average(fields(state.particles), 0, state.weights), compiling, running


def main():
    tolerances = [TOLERANCE] if QUICK else [TOLERANCE, TOLERANCE / 3]
    ours = [timed(functools.partial(with_posterior, seed, rmse)) for seed, rmse in enumerate(tolerances)]
    (first, _), (reference, _) = ours[0], ours[-1]
    level = 0 if QUICK else first.details["min_level"] + len(first.samples) - 1

    def log_likelihood(z):
        return EXAMPLE["field_and_fit"](z.reshape(SHAPE), level, EXAMPLE["data"])[1]

    of_nuts, stderr, nuts_once, nuts_running = with_nuts(log_likelihood)
    of_smc, smc_once, smc_running = with_smc(log_likelihood)
    for tolerance, (_, taken) in zip(tolerances, ours, strict=True):
        nuts = nuts_once + nuts_running * (stderr / tolerance) ** 2
        smc = smc_once + smc_running * (rms(of_smc - reference.value) / tolerance) ** 2
        note = f"{taken:.0f} s against {nuts:.0f} s by NUTS and {smc:.0f} s by tempered SMC on level {level}, scaled up"
        row(f"posterior over blackjax, at an RMSE of {tolerance:.2g}", min(nuts, smc) / taken, at_least=5, note=note)
    gap = rms(of_nuts - reference.value) / np.hypot(stderr, rms(reference.rmse))
    row("posterior's distance from NUTS, over their errors", gap, at_most=2, note="root mean square over the field")


if __name__ == "__main__":
    main()
