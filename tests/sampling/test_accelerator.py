"""The accelerator's profile, run on a CPU device."""

import contextlib
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmlmc as ml
from jaxmlmc.kernels import device_dispatch, kernel, kernel_cache, platform_profiles
from jaxmlmc.sampling import fused_engine, resident_outputs, worker_threads
from tests.sampling.long_runs import INPUTS, fn
from tests.toys import LINEAR, flat

pytestmark = pytest.mark.filterwarnings("ignore::jaxmlmc.ConvergenceWarning")
KEY, MODEL = jax.random.key(3), ml.Model(fn, inputs=INPUTS, max_level=2, exact_top=True)
PAIR = {"models": [lambda x: fn(x, 1), lambda x: fn(x, 0)], "key": KEY, "costs": [1, 0.1], "inputs": INPUTS}
METHODS = {
    "mc": lambda n: ml.mc(MODEL, KEY, level=1, samples=n),
    "mlmc": lambda n: ml.mlmc(MODEL, KEY, samples=[n, n, 7]),
    "cvar": lambda n: ml.mlmc(MODEL, KEY, samples=[n], statistic=ml.CVaR(0.9)),
    "reuse": lambda n: ml.mlmc(MODEL, KEY, samples=[n, n - 70, n // 2], reuse_from=0),
    "type2": lambda n: ml.mlmc(LINEAR, KEY, samples=[n] * 4, reuse_from=1, extrapolate=True, rate="type2"),
    "mlqmc": lambda n: ml.mlqmc(MODEL, KEY, samples=[n - 64 >> 3]),
    "sobol": lambda n: ml.sobol(MODEL, KEY, samples=[n]),
    "mimc": lambda n: ml.mimc(ml.Model(fn, inputs=INPUTS, ndim=2), KEY, samples={(0, 0): n, (0, 1): n}),
    "unbiased": lambda n: ml.unbiased(MODEL, KEY, samples=20 * n, scheme="coupled"),
    "mfmc": lambda n: ml.mfmc(**PAIR, samples=[n, 2 * n]),
    "mlblue": lambda n: ml.mlblue(**PAIR, samples=[n, 2 * n]),
}
_kept = type(kernel_cache._kept)()


@contextlib.contextmanager
def accelerated(**changes):
    """Gives the bytes fetched from the device, and the samples that kernels were asked for and ran."""
    seen = SimpleNamespace(bytes=0, asked=[], ran=[])
    staged = kernel.Kernel.__call__
    fused = fused_engine.FusedEngine._dispatch

    def fetch(array):
        seen.bytes += array.nbytes
        return np.asarray(array)

    def note(batch_size, count):
        seen.asked.append(count)
        seen.ran.append(-(-count // batch_size) * batch_size)

    def run_staged(self, batch):
        note(self.batch_size, len(batch.indices) if isinstance(batch, kernel.SampleIndices) else batch[0].shape[-1])
        return staged(self, batch)

    def run_fused(self, indices, **options):
        note(self.batch_size, len(indices))
        return fused(self, indices, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(platform_profiles, "CPU", platform_profiles.ACCELERATOR._replace(**changes))
        patch.setattr(kernel_cache, "_kept", _kept)
        patch.setattr(device_dispatch, "to_host", fetch)
        patch.setattr(resident_outputs, "to_host", fetch)
        patch.setattr(kernel.Kernel, "__call__", run_staged)
        patch.setattr(fused_engine.FusedEngine, "_dispatch", run_fused)
        yield seen


def assert_same(found, expected):
    assert found.samples == expected.samples and found.cost == pytest.approx(expected.cost)
    np.testing.assert_allclose(*(flat([r.value, r.stderr]) for r in (found, expected)), rtol=1e-4, atol=2e-6)


def assert_little_padding(seen):
    assert 0 < sum(seen.ran) <= sum(max(2 * asked, 64) for asked in seen.asked)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_same_samples_with_little_padding_and_only_moments_fetched(name):
    with accelerated() as few:
        found = METHODS[name](4096 + 64)
    assert_same(found, METHODS[name](4096 + 64))
    with accelerated() as many:
        METHODS[name](4 * 4096 + 64)
    assert_little_padding(few), assert_little_padding(many)
    # An output of each further sample would add 48 kB.
    assert 0 < many.bytes < few.bytes + 4096


def test_selective_refinement_fetches_the_outputs_that_it_uses():
    def run():
        bound = lambda level: 4 * 4.0**-level  # noqa: E731
        return ml.failure_probability(MODEL, KEY, threshold=1, samples=[5000, 3000, 1000], error_bound=bound)

    with accelerated() as seen:
        found = run()
    assert_same(found, run())
    assert seen.bytes == 4 * sum(seen.ran)
    assert all(ran - asked < 64 for asked, ran in zip(seen.asked, seen.ran, strict=True))


def test_reuse_on_the_device_names_or_drops_a_nan():
    holed = ml.Model(lambda x, level: jnp.where(x[0] > 2, jnp.nan, fn(x, level)), inputs=INPUTS)
    options = {"samples": [600, 300], "reuse_from": 0, "runtime": ml.Runtime(on_nonfinite="drop")}
    with accelerated():
        with pytest.raises(ml.SampleError, match="NaN or infinite"):
            ml.mlmc(holed, KEY, samples=[600, 300], reuse_from=0)
        found = ml.mlmc(holed, KEY, **options)
    assert_same(found, ml.mlmc(holed, KEY, **options))


def counted(key, level):
    return lax.fori_loop(0, 5 * 3**level, lambda i, x: x + ml.random.normal(key, index=i) * 3.0**-level, 0.0)


def halved(key, level):
    steps = level + (9 * ml.random.uniform(key)).astype(int)
    return lax.fori_loop(0, steps, lambda i, x: x / 2 + i, 1.0)


def over_a_path(key, level):
    return lax.scan(lambda x, dw: (x * (1 + dw), None), 1.0, ml.random.brownian(key, level, steps=3))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "changes"),
    [(each, {}) for each in (counted, halved, over_a_path, ml.models.european_call())]
    + [(ml.models.european_call(), {"much_work": 0})],
)
def test_loops_in_blocks_take_the_same_steps(model, changes):
    with accelerated(**changes):
        found = ml.mlmc(model, KEY, samples=[20] * 3), ml.mc(model, KEY, level=6, samples=20)
    assert_same(found[0], ml.mlmc(model, KEY, samples=[20] * 3))
    assert_same(found[1], ml.mc(model, KEY, level=6, samples=20))


@pytest.mark.slow
def test_a_gradient_through_blocks():
    def slope():
        call, plan = ml.models.european_call(), ml.Plan((50, 20, 20, 20))
        return jax.jit(jax.value_and_grad(lambda spot: ml.estimate(call, KEY, plan, {"spot": spot}).value))(100.0)

    with accelerated():
        found = slope()
    np.testing.assert_allclose(found, slope(), rtol=1e-4)


@pytest.mark.slow
def test_code_is_chosen_for_the_platform_that_it_is_lowered_for():
    def text(function, platform):
        return jax.export.export(jax.jit(function), platforms=[platform])(KEY).mlir_module()

    def draw(key):
        return ml.random.normal(key, 8), ml.random.normal(key, 100)

    def price(key):
        return ml.estimate(ml.models.european_call(), key, ml.Plan((9, 9, 9, 9))).value

    assert not re.search("while|case", text(draw, "cuda")) and "while" in text(draw, "cpu")
    assert text(price, "cuda").count("stablehlo.while") != text(price, "cpu").count("stablehlo.while")
    assert "optimization_barrier" in text(price, "cpu") and "optimization_barrier" not in text(price, "cuda")


def test_tf32_is_named_and_a_checkpoint_moves(tmp_path):
    def model(precision=None, error=0.0):
        return lambda key, level: 100 + error + jnp.dot(ml.random.normal(key, 3), jnp.ones(3), precision=precision) / 99

    def run(model, **options):
        return ml.mc(model, KEY, level=0, samples=100, **options)

    with accelerated():
        rough, exact = run(model(error=0.05)), run(model("highest"))
    assert "TF32" in rough.message and "TF32" not in exact.message + run(model()).message
    rough.save(tmp_path / "gpu")
    assert ml.mc(model(), KEY, level=0, samples=200, resume=ml.load(tmp_path / "gpu")).samples == (200,)
    with accelerated():
        assert run(model(error=0.05), resume=run(model())).samples == (100,)
    for saved, other in [(exact, model("highest", 0.05)), (run(model()), model(error=0.05)), (rough, model(error=5.0))]:
        with pytest.raises(ValueError, match="another model"):
            run(other, resume=saved)


def test_a_faster_process_is_dealt_more():
    assert worker_threads.assign_jobs(4, np.ones(2)).tolist() == [0, 1, 0, 1]
    assert np.bincount(worker_threads.assign_jobs(30, np.array([1.0, 2.0, 1.0]))).tolist() == [12, 6, 12]
