"""Where a sum starts, and what a run checks before it says that it has converged."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from tests.problems import cases_misleading as misleading
from tests.problems.cases_statistics import heavy_tail
from tests.toys import LINEAR, compilations, shared, within

SOURCE = 1 / 3 + 0.24 * np.sqrt(np.pi)


def unstable(x, level):
    """Mean 1. Below level 3 the error is amplified a thousandfold."""
    level = jnp.asarray(level, float)
    return x[0] + x[1] ** 2 * jnp.where(level < 3, 1e3 * (1 + level), 8.0**-level) + 1


STIFF = ml.Model(unstable, inputs=ml.Normal(shape=2))
LATE = shared(lambda x, h: x + (h < 0.1) * 0.5, inputs=ml.Normal(0, 0.2))


@pytest.mark.slow
@pytest.mark.parametrize("rate", [6, 20])
def test_unstable_levels_are_left_out(key, rate):
    model = misleading.relaxation(rate)
    result = ml.mlmc(model, key, rmse=2e-3)
    start = result.details["min_level"]
    assert within(result, misleading.second_moment(rate)) and 2**start > rate / 2 and result.plan.min_level == start
    assert f"started at level {start}" in result.message and f"\n{start} " in str(result)
    by_hand = ml.mlmc(dataclasses.replace(model, min_level=start), key, rmse=2e-3)
    assert result.cost - result.details["checks_cost"] < 1.5 * by_hand.cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda key: ml.mlmc(STIFF, key, rmse=0.01),
        lambda key: ml.mlmc(STIFF, key, budget=1e6),
        lambda key: ml.mlmc(STIFF, key, rmse=0.02, statistic="variance"),
        lambda key: ml.mlmc(STIFF, key, rmse=0.01, extrapolate=True, rate=3),
        lambda key: ml.mlqmc(STIFF, key, rmse=0.003),
        lambda key: ml.mimc(STIFF, key, rmse=0.01),
    ],
)
def test_the_plan_and_the_file_follow_the_start(key, run, tmp_path):
    result = run(key)
    assert result.details["min_level"] == 3 and within(result, 1)
    assert jax.jit(lambda: ml.estimate(STIFF, key, result.plan).value)() == pytest.approx(result.value, rel=1e-4)
    result.save(tmp_path / "run")
    assert ml.load(tmp_path / "run").plan == result.plan


@pytest.mark.slow
def test_a_resumed_run_keeps_its_start(key):
    loose = ml.mlmc(STIFF, key, rmse=0.02)
    tight = ml.mlmc(STIFF, key, rmse=0.005, resume=loose)
    assert tight.details["min_level"] == 3 and within(tight, 1) and tight.samples[0] > loose.samples[0]


def test_each_direction_has_its_own_start(key):
    model = ml.Model(lambda x, at: unstable(x, at[1]) + x[0] * 8.0 ** -(at[0] + 1), inputs=STIFF.inputs, ndim=2)
    result = ml.mimc(model, key, rmse=0.01)
    assert result.details["min_level"] == (0, 3) and tuple(result.details["indices"][0]) == (0, 3) and within(result, 1)
    assert jax.jit(lambda: ml.estimate(model, key, result.plan).value)() == pytest.approx(result.value, rel=1e-4)


@pytest.mark.slow
def test_min_level_by_hand(key):
    def fn(x, level):
        assert level >= 3
        return unstable(x, level)

    model = ml.Model(fn, inputs=STIFF.inputs, min_level=3, max_level=9)
    fixed = ml.mlmc(model, key, samples=[1000, 10])
    assert fixed.cost == 1000 * 8 + 10 * 24 and ml.estimate(
        STIFF, key, ml.Plan((1000, 10), min_level=3)
    ).value == pytest.approx(fixed.value)
    for result in (
        ml.mlmc(model, key, rmse=0.02, reuse_from=4),
        ml.unbiased(model, key, rmse=0.02),
        ml.unbiased(model, key, rmse=0.02, scheme="coupled"),
        ml.mfmc(dataclasses.replace(model, max_level=5), key, rmse=0.02),
    ):
        assert within(result, 1)
    assert within(ml.failure_probability(model, key, threshold=1, rmse=0.03, error_bound=lambda at: 30 * 8.0**-at), 0.5)
    with pytest.raises(ValueError, match="below the model's min_level"):
        ml.estimate(model, key, ml.Plan((10, 10)))
    with pytest.raises(ValueError, match="above max_level"):
        ml.Model(fn, min_level=3, max_level=2)


def test_fixed_samples_start_at_level_0_and_blame_the_instability(key):
    with pytest.warns(ml.ConvergenceWarning, match="too long to be stable"):
        assert ml.mlmc(misleading.stiff_20(), key, samples=[100] * 4).details["min_level"] == 0


def test_diagnose_names_the_level_to_start_at(key):
    report = ml.diagnose(misleading.stiff_20(), key, levels=9, samples=1000)
    assert report.min_level in (5, 6, 7) and "unstable" in report.warnings[0] and "coupled" not in str(report)
    fresh = ml.diagnose(lambda key, level: ml.random.normal(key, index=level), key, levels=5, samples=1000)
    assert fresh.min_level == 0 and "not coupled" in fresh.warnings[0]


def test_a_nan_on_coarse_levels_alone_names_min_level(key):
    with pytest.raises(ml.SampleError, match=r"min_level=2"):
        ml.mlmc(lambda key, level: jnp.log(ml.random.uniform(key) + level - 2.0), key, rmse=0.1)
    with pytest.raises(ml.SampleError) as caught:
        ml.mlmc(lambda key, level: jnp.log(ml.random.normal(key)), key, rmse=0.1)
    assert "min_level" not in str(caught.value)


@pytest.mark.parametrize(
    "run",
    [
        lambda key: ml.mlmc(misleading.seasonal(), key, rmse=5e-3),
        lambda key: ml.mlmc(LATE, key, budget=2e5),
        lambda key: ml.mlmc(LATE, key, rmse=5e-3, reuse_from=1),
        lambda key: ml.mlqmc(LATE, key, rmse=5e-3),
        lambda key: ml.mimc(ml.Model(lambda x, at: x + 0.5 * (at[1] > 3), inputs=LATE.inputs, ndim=2), key, rmse=5e-3),
        lambda key: ml.unbiased(LATE, key, rmse=2e-2),
        lambda key: ml.mlmc(ml.blackbox(lambda x, level: x + 0.5 * (level > 3), inputs=LATE.inputs), key, rmse=2e-2),
    ],
)
def test_what_the_first_grids_step_over_is_found(key, run):
    result = run(key)
    assert within(result, 0.5) and result.rmse < 0.03


@pytest.mark.slow
def test_corrections_that_are_all_rounding_do_not_hide_a_later_feature():
    assert all(within(ml.mlmc(misleading.seasonal(), jax.random.key(seed), rmse=0.02), 0.5) for seed in range(12))


@pytest.mark.slow
def test_corrections_that_end_abruptly_are_no_fault_of_rounding():
    """From level 2 on, the levels differ only in their last bit, while the first two still suggest a large bias."""

    def fn(z, level):
        return (1 + z[0] + (1 + z[1]) * max(2 - level, 0) / 4) * (1 + 1.2e-7 * (level % 2))

    model = ml.Model(fn, inputs=ml.Normal(shape=2))
    results = [ml.mlmc(model, jax.random.key(seed), rmse=0.03) for seed in range(16)]
    assert all(result.converged and within(result, 1) for result in results)


def test_corrections_that_rise_and_then_fall_into_their_noise_have_not_stalled():
    model = ml.models.barrier_call()
    assert all(within(ml.mlmc(model, jax.random.key(seed), rmse=0.3), 9.949270) for seed in range(12))


@pytest.mark.slow
def test_a_narrow_source_is_found(key):
    assert within(ml.mlmc(misleading.narrow_source(), key, rmse=5e-3), SOURCE)


def test_a_bound_that_the_fine_levels_break_is_reported(key):
    with pytest.warns(ml.ConvergenceWarning, match="much finer levels"):
        result = ml.failure_probability(
            LATE, key, threshold=0.25, rmse=5e-3, error_bound=lambda level: 0.01 * 0.5**level
        )
    assert not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_an_event_of_one_percent_is_met(seed):
    key, truth = jax.random.key(seed), np.e - 0.8
    assert within(ml.mlmc(misleading.rare_on_fine_levels(), key, rmse=0.02), truth)
    assert within(ml.mimc(misleading.rare_on_fine_indices(), key, rmse=0.05), truth)
    for estimator in (ml.mfmc, ml.mlblue):
        assert within(
            estimator(misleading.rare_in_the_dear_model(), key, rmse=0.02, costs=[1, 0.01], inputs=ml.Uniform()), truth
        )


@pytest.mark.slow
def test_dear_samples_say_what_they_could_miss(key):
    box = ml.blackbox(lambda x, level: x, inputs=ml.Uniform())
    result = ml.mlmc(box, key, rmse=0.05)
    chance = float(re.search(r"could miss an event that has a probability of ([\d.]*\d)", result.message)[1])
    assert (1 - chance) ** min(result.samples) == pytest.approx(0.05, abs=0.005)
    assert "could miss" in ml.mfmc([box, lambda x: x], key, rmse=0.05, costs=[1, 0.1]).message


@pytest.mark.first_is_quick
@pytest.mark.parametrize("failure", [IndexError, MemoryError, None])
def test_a_model_that_cannot_run_finer_still_gets_its_answer(key, failure):
    def fn(key, level):
        if level > 3 and failure:
            raise failure("no such mesh")
        return ml.random.normal(key) + 0.01 * 8.0**-level + (np.nan if level > 3 else 0)

    assert within(ml.mlmc(fn, key, rmse=0.01), 0)


@pytest.mark.slow
def test_the_look_ahead_respects_max_level_and_compiles_nothing_where_levels_share(key):
    asked = []
    ml.mlmc(
        ml.Model(lambda key, level: asked.append(level) or ml.random.normal(key) * 1.0, max_level=4), key, rmse=0.01
    )
    assert max(asked) == 4
    ml.mlmc(LINEAR, key, samples=[10, 10])
    with compilations() as compiled:
        assert ml.mlmc(LINEAR, key, rmse=0.02).details["checks_cost"] > 0
    assert not compiled


@pytest.mark.slow
@pytest.mark.parametrize("seed", [29, 43, 115])
def test_a_start_is_not_won_by_missing_a_rare_outcome(seed):
    """With these keys, a trial of 32 samples on a fine level has no output near the point."""
    point = stats.lognorm(1).ppf(0.9)
    result = ml.mlmc(
        heavy_tail(), jax.random.key(seed), rmse=0.12 * stats.lognorm(1).pdf(point), statistic=ml.Density(point)
    )
    assert within(result, stats.lognorm(1).pdf(point))
