import collections
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import jaxmlmc as ml
from jaxmlmc import storage
from jaxmlmc.common.file_format import VERSION
from jaxmlmc.sampling.sampler import Sampler
from tests.toys import LINEAR, shared

DATA = Path(__file__).parent / "released" / "data"
Pair = collections.namedtuple("Pair", "left right")
trees = st.recursive(
    hnp.arrays(
        st.sampled_from([np.float32, np.float64, np.complex128, np.int64]), hnp.array_shapes(min_dims=0, max_side=3)
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.builds(Pair, inner, inner)
        | st.tuples(inner)
        | st.dictionaries(st.text(max_size=4), inner, max_size=3)
        | st.dictionaries(st.integers(), inner, max_size=3)
    ),
    max_leaves=6,
)


def result_of(tree):
    return ml.Result(*[tree] * 4, converged=True, message="<&$é", cost=2.0**70, samples=(2**40, 3), method="mlmc")


@pytest.mark.slow
@given(trees)
def test_any_output_comes_back_whole(tree):
    loaded = storage.from_bytes(result_of(tree)._to_bytes(), "it")
    assert loaded.to_dict() == result_of(tree).to_dict()
    for (path, before), (same, after) in zip(*map(jax.tree.leaves_with_path, (tree, loaded.value)), strict=True):
        assert path == same and before.dtype == after.dtype and before.tobytes() == after.tobytes()


@pytest.mark.slow
@given(st.data())
def test_damage_is_refused_or_harmless(data):
    whole = bytearray((DATA / "format-1.mlmc").read_bytes())
    expected, position = storage.from_bytes(bytes(whole), "it").to_dict(), data.draw(st.integers(0, len(whole) - 1))
    with pytest.raises(ValueError, match="it is damaged"):
        storage.from_bytes(bytes(whole[:position]), "it")
    whole[position] ^= 1 << data.draw(st.integers(0, 7))
    try:
        assert storage.from_bytes(bytes(whole), "it").to_dict() == expected
    except ValueError as error:
        assert "it is damaged" in str(error)


def test_a_file_of_format_1_opens_and_resumes(key):
    old = ml.load(DATA / "format-1.mlmc")
    assert old.to_dict() == json.loads((DATA / "format-1.json").read_text())
    resumed, fresh = (ml.mlmc(LINEAR, key, samples=[300, 200, 100], resume=start) for start in (old, None))
    assert resumed.value == pytest.approx(fresh.value, rel=1e-6) and resumed.cost == fresh.cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda key, **more: ml.mlmc(LINEAR, key, rmse=0.1, **more),
        lambda key, **more: ml.sobol(ml.models.ishigami(), key, rmse=0.1, groups=[(0, 2)], **more),
        lambda key, **more: ml.mlqmc(ml.models.ishigami(), key, rmse=0.1, **more),
    ],
)
def test_a_saved_result_is_the_same_and_needs_no_more_samples(key, tmp_path, run):
    result = run(key)
    result.save(tmp_path / "run")
    loaded = ml.load(tmp_path / "run")
    assert type(loaded) is type(result) and repr(loaded) == repr(result) and loaded.plan == result.plan
    assert run(key, resume=loaded).to_dict() == result.to_dict()
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded.interval(), result.interval()))


OTHER = shared(lambda key, h, args: ml.random.uniform(key) + h)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": OTHER}, "another model"),
        ({"key": jax.random.PRNGKey(1)}, "another key"),
        ({"args": (1.0, 0.5)}, "another args"),
        ({"statistic": "variance"}, "another statistic"),
    ],
)
def test_another_runs_file_is_refused_and_left_alone(key, tmp_path, change, named):
    path = tmp_path / "run"
    call = {"model": LINEAR, "key": key, "args": (1.0, 0.0), "samples": [50], "runtime": ml.Runtime(checkpoint=path)}
    ml.mlmc(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"checkpoint .*run is from a run with {named}"):
        ml.mlmc(**call | change)
    assert path.read_bytes() == before


def test_foreign_and_newer_files_are_refused_and_left_alone(key, tmp_path):
    (tmp_path / "notes").write_text("my thesis")
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jaxmlmc", "version": VERSION + 1}))
    for name, cause in {"notes": "not a jaxmlmc file", "newer": "newer version"}.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            ml.mlmc(LINEAR, key, samples=[50], runtime=ml.Runtime(checkpoint=tmp_path / name))
        assert (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize("name", ["missing/run", "."])
def test_a_path_that_cannot_be_written_fails_before_sampling(key, tmp_path, monkeypatch, name):
    monkeypatch.delattr(Sampler, "extend")
    with pytest.raises(OSError, match="as the checkpoint"):
        ml.mlmc(LINEAR, key, rmse=0.1, runtime=ml.Runtime(checkpoint=tmp_path / name))


@pytest.mark.slow
def test_an_interrupt_at_any_point_saves_and_the_run_goes_on_unchanged(key, tmp_path, monkeypatch):
    expected, extend, partial = ml.mlmc(LINEAR, key, rmse=0.02), Sampler.extend, []

    def interrupted(*given):
        for _ in extend(*given):
            raise KeyboardInterrupt
        yield from ()

    monkeypatch.setattr(Sampler, "extend", interrupted)
    while True:
        try:
            result = ml.mlmc(LINEAR, key, rmse=0.02, runtime=ml.Runtime(checkpoint=tmp_path / "run"))
            break
        except KeyboardInterrupt as error:
            partial.append(error.result)
            assert not error.result.converged and ml.load(tmp_path / "run").cost == error.result.cost
    assert len(partial) > 10 and np.isfinite(partial[-1].value)
    assert result.samples == expected.samples and result.value == pytest.approx(expected.value, rel=1e-6)
