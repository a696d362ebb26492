import dataclasses
import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc.kernels import kernel, kernel_cache, platform_profiles
from jaxmlmc.random.sample_keys import Outcomes, split_index, stream_seed
from jaxmlmc.sampling import progress_display
from tests.toys import LINEAR, compilations, flat, shared, within

normal = ml.random.normal


def direct(indices):
    """Level 0 of LINEAR for key 0, without the sampler."""
    keys = Outcomes(stream_seed(split_index(0), ("level", 0)), *split_index(indices)).keys()
    return np.asarray(jax.vmap(lambda key: LINEAR.fn(key, 0))(keys), float)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [1, 4, None])
def test_exactly_the_samples_asked_for(key, batch_size):
    result, values = ml.mlmc(LINEAR, key, samples=[7], runtime=ml.Runtime(batch_size=batch_size)), direct(np.arange(7))
    assert result.samples == (7,) and result.value == pytest.approx(values.mean(), rel=1e-6)
    assert result.stderr == pytest.approx(values.std(ddof=1) / np.sqrt(7), rel=1e-5)


@pytest.mark.slow
def test_no_drift_in_tens_of_millions_of_float32_samples(key):
    plain, shifted = (ml.mlmc(LINEAR, key, samples=[3e7], args=(1.0, offset)) for offset in (0.0, 1e3))
    assert within(plain, 2) and abs(shifted.value - 1e3 - plain.value) < plain.stderr / 10
    assert shifted._state.tallies["level", 0].moments.count == 3e7
    assert shifted.stderr == pytest.approx(plain.stderr, rel=1e-5)


@pytest.mark.slow
def test_counts_above_32_bits(key):
    start, few = 2**32 - 5, ml.mlmc(LINEAR, key, samples=[10])
    tally = few._state.tallies["level", 0]
    moments = dataclasses.replace(tally.moments, gram=tally.moments.gram * start / 10)
    few._state.tallies["level", 0] = dataclasses.replace(tally, drawn=start, moments=moments)
    result = ml.mlmc(LINEAR, key, samples=[start + 10], resume=few)
    assert result.samples == (2**32 + 5,)
    assert (result.value - few.value) * (start + 10) == pytest.approx(
        (direct(start + np.arange(10)) - few.value).sum(), abs=1e-4
    )


@pytest.mark.parametrize("impl", ["legacy", "rbg", "philox2x32"])
def test_other_keys(impl):
    try:
        roots = [jax.random.PRNGKey(n) if impl == "legacy" else jax.random.key(n, impl=impl) for n in (0, 1)]
    except ValueError:
        pytest.skip(f"this JAX has no {impl}")
    a, b = (ml.mlmc(LINEAR, root, samples=[1e6]) for root in roots)
    assert within(a, 2) and within(b, 2) and a.value != b.value


@pytest.mark.slow
def test_nothing_is_compiled_again(key):
    def model():
        return ml.Model(lambda key, level, a: a["scale"] * normal(key) * (1 + 8.0**-level), max_level=2, exact_top=True)

    with compilations() as first:
        ml.mlmc(model(), key, rmse=0.1, args={"scale": 1.0})
    other, scale = jax.random.key(1), jnp.float32(3)
    with compilations() as later:
        ml.mlmc(model(), other, rmse=0.01, args={"scale": scale})
        ml.mlmc(model(), key, samples=[3, 100_001, 7], args={"scale": np.float64(2)})
    assert first and not later


@pytest.mark.slow
def test_the_cache_is_bounded(key, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_kept", type(kernel_cache._kept)())
    monkeypatch.setattr(kernel_cache, "KEPT", 5)
    for n in range(1, 4):
        assert ml.mc(lambda key, level, n=n: jnp.ones(n).sum(), key, level=0, samples=2).value == n
    assert len(kernel_cache._kept) == 5


def batch_size_used(model, key, level, monkeypatch, **runtime):
    def stop(self, choice, device):
        raise StopAsyncIteration(choice.batch_size)

    with monkeypatch.context() as patch, pytest.raises(StopAsyncIteration) as caught:
        patch.setattr(kernel.Kernel, "__init__", stop)
        ml.mc(model, key, level=level, samples=5, runtime=ml.Runtime(**runtime))
    return caught.value.args[0]


def test_batches_shrink_as_levels_get_dearer(key, monkeypatch):
    def field(key, level):
        return normal(key, 4**level).sum()

    def iterated(key, level):
        return jax.lax.while_loop(lambda x: x > 2.0**-level, lambda x: x / 2, 1 + normal(key))

    assert [batch_size_used(field, key, level, monkeypatch) for level in (0, 8, 13)] == [2048, 8, 1]
    assert batch_size_used(field, key, 5, monkeypatch, memory=2**17) <= 4
    assert batch_size_used(ml.Model(iterated, cost=lambda level: 8**level), key, 6, monkeypatch) <= 8


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"statistic": "covariance"}, {"replicates": 4}, {"groups": [(0, 1)]}])
def test_a_fused_kernel_gives_what_the_stages_give(key, monkeypatch, options):
    model = ml.Model(lambda x, level: jnp.array([x.prod(), x[0] + 2.0**-level * x[1]]), inputs=ml.Normal(1, 1, 2))
    method = ml.mlqmc if "replicates" in options else ml.sobol if "groups" in options else ml.mlmc
    staged = method(model, key, samples=[5001, 4097], **options)
    monkeypatch.setattr(platform_profiles, "CPU", platform_profiles.CPU._replace(many_numbers=0))
    with compilations() as compiled:
        fused = method(model, key, samples=[5001, 4097], **options)
    assert len(compiled) == 2
    np.testing.assert_allclose(flat([fused.value, fused.stderr]), flat([staged.value, staged.stderr]), atol=2e-6)


HOLED = shared(lambda key, h: jnp.where((h == 0.5) & (normal(key) > 2), jnp.nan, normal(key) * (1 + h)))


@pytest.mark.slow
def test_a_nan_is_reported_with_its_key(key):
    with pytest.raises(ml.SampleError, match=r"sample \d+ of level 1.*wrap_key_data") as caught:
        ml.mlmc(HOLED, key, samples=[10, 1000])
    error = caught.value
    assert jnp.isnan(HOLED.fn(error.key, error.level)) and error.result.samples == (10,)
    assert np.isfinite(ml.mlmc(HOLED, key, samples=[10, error.index]).value)


def test_dropping_counts_and_warns(key):
    with pytest.warns(ml.ConvergenceWarning, match="dropped.*bias"):
        result = ml.mlmc(HOLED, key, samples=[10, 100_000], runtime=ml.Runtime(on_nonfinite="drop", batch_size=4))
    assert abs(result.details["dropped"] - 2275) < 4 * np.sqrt(2275)
    assert abs(result.levels.mean[1] - 0.5 * 0.055248) < 4 * 0.5 / np.sqrt(1e5)  # the mean of a normal below 2


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    "message",
    [
        "RESOURCE_EXHAUSTED: Out of memory while trying to allocate",
        "INTERNAL: Failed to create cuFFT batched plan with scratch allocator",
        "INTERNAL: Failed to initialize BLAS support",
    ],
)
def test_out_of_memory_halves_the_batch(key, monkeypatch, message):
    expected, run, batch_sizes, limit = ml.mlmc(LINEAR, key, samples=[50]), kernel.Kernel.__call__, set(), 3

    def tight(self, batch):
        batch_sizes.add(self.batch_size)
        if self.batch_size > limit:
            raise jax.errors.JaxRuntimeError(message)
        return run(self, batch)

    monkeypatch.setattr(kernel.Kernel, "__call__", tight)
    result = ml.mlmc(LINEAR, key, samples=[50], runtime=ml.Runtime(batch_size=6))
    assert result.value == pytest.approx(expected.value, rel=1e-6) and sorted(batch_sizes) == [3, 6]
    limit = 6
    batch_sizes.clear()
    ml.mlmc(LINEAR, key, samples=[50], runtime=ml.Runtime(batch_size=6))
    assert batch_sizes == {6}  # the halving ended with its run
    limit = 0
    with pytest.raises(MemoryError, match="one sample at level 0"):
        ml.mlmc(LINEAR, key, samples=[50], runtime=ml.Runtime(batch_size=6))


@pytest.mark.slow
@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_in_a_terminal_only(key, monkeypatch, terminal):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(progress_display, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    ml.mlmc(LINEAR, key, rmse=0.05)
    assert ("mlmc" in screen.getvalue()) if terminal else not screen.getvalue()
