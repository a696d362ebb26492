"""How the calls of a black box are made: with a record, by the user, on an executor, and when they fail."""

import collections
import dataclasses
import multiprocessing
import signal
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.sampling import call_wave, chunk_sizes, slow_calls
from tests.sampling import raising_simulator
from tests.toys import flat, within

INPUTS = ml.Normal(shape=2)
KEY = jax.random.key(0)
DROP = ml.Runtime(on_nonfinite="drop")


def formula(x, level):
    """Its limit is normal, with mean 1 and deviation 0.2."""
    return 1 + 0.2 * x[..., 0] - 0.2 * 4.0 ** -np.sum(level) * (1 + 0.25 * x[..., 1])


class Logged:
    """A simulator that lists its calls, row by row, and raises where `fails(x, level)`."""

    def __init__(self, fn=formula, fails=lambda x, level: False):
        self.fn, self.fails, self.calls = fn, fails, []

    def __call__(self, x, level, *args):
        self.calls += [(level, row.tobytes()) for row in np.atleast_2d(x)]
        if any(self.fails(row, level) for row in np.atleast_2d(x)):
            raise RuntimeError("the mesh tangled")
        return self.fn(x, level, *args)

    @property
    def repeats(self):
        return len(self.calls) - len(set(self.calls))


def box(fn, **options):
    return ml.blackbox(fn, **{"inputs": INPUTS, "cost": lambda level: 4.0 ** np.sum(level)} | options)


def answer(path, outputs=lambda x, level: {"y": formula(x, level)}, share=1.0):
    """Tell the outputs of a share of the pending calls, and return their ids."""
    pending = ml.Record(path).pending()
    count = int(np.ceil(share * len(pending["call"])))
    inputs = np.transpose([pending["x[0]"], pending["x[1]"]])
    rows = [outputs(x, level) for x, level in zip(inputs[:count], pending["level"], strict=False)]
    ml.Record(path).tell({"call": pending["call"][:count]} | {name: [row[name] for row in rows] for name in rows[0]})
    return list(pending["call"][:count])


def by_hand(method, path, **answers):
    """Ask and tell until `method()` returns. Return its result, the exceptions on the way, and the ids told."""
    waits, told = [], []
    while len(waits) < 60:
        try:
            return method(), waits, told
        except ml.Pending as pending:
            waits.append(pending)
            told += answer(path, **answers)
    raise AssertionError("the run keeps asking")


def bound(level):
    return 0.5 * 4.0**-level


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.db"


@pytest.fixture(scope="module")
def pool():
    with ThreadPoolExecutor(4) as executor:
        yield executor


METHODS = {
    "mlmc": lambda model: ml.mlmc(model, KEY, rmse=0.02),
    "mc": lambda model: ml.mc(model, KEY, level=1, samples=20),
    "mlqmc": lambda model: ml.mlqmc(model, KEY, samples=[4, 2], replicates=4),
    "mimc": lambda model: ml.mimc(model.replace(ndim=2), KEY, samples={(0, 0): 9, (0, 1): 3, (1, 0): 3, (1, 1): 2}),
    "sobol": lambda model: ml.sobol(model, KEY, samples=[16, 4]).first,
    "failure": lambda model: ml.failure_probability(model, KEY, threshold=0.9, samples=[70, 20, 9], error_bound=bound),
    "unbiased": lambda model: ml.unbiased(model.replace(max_level=2, exact_top=True), KEY, samples=40),
    "reuse": lambda model: ml.mlmc(model, KEY, samples=[70, 20, 9], reuse_from=0),
    "mfmc": lambda model: ml.mfmc(model.replace(max_level=1), KEY, samples=[9, 30]),
    "mlblue": lambda model: ml.mlblue(model.replace(max_level=1), KEY, budget=300),
    "quantile": lambda model: ml.mlmc(model, KEY, samples=[60, 9], statistic=ml.Quantile(0.5)),
    "statistic": lambda model: ml.mc(model, KEY, level=0, samples=9, statistic=ml.Statistic(lambda y: y, lambda m: m)),
    "diagnose": lambda model: ml.diagnose(model, KEY, levels=3, samples=8).levels,
}


def numbers(result):
    return flat(result.value if hasattr(result, "value") else result.mean)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmlmc.ConvergenceWarning")
@pytest.mark.parametrize("name", METHODS)
def test_every_method_is_served_by_the_user_an_executor_and_the_record(path, tmp_path, pool, name):
    method, simulator = METHODS[name], Logged()
    told, waits, ids = by_hand(lambda: method(box(None, record=path)), path)
    assert len(ids) == len(set(ids)) and not len(ml.Record(path).pending()["call"])
    if name not in ("mlmc", "mlblue", "unbiased"):
        assert len(waits) <= {"failure": 4, "quantile": 2, "statistic": 2}.get(name, 1)

    model = box(simulator, record=tmp_path / "own.db", executor=pool, vectorised=True)
    first = method(model)
    made = len(simulator.calls)
    assert simulator.repeats <= 1
    np.testing.assert_array_equal(numbers(method(model)), numbers(first))
    assert len(simulator.calls) == made + 1
    if name not in ("mlmc", "mlblue"):  # Those pay for a repeated call, or take fewer rounds where these are dear.
        np.testing.assert_allclose(numbers(told), numbers(first), rtol=1e-6)
        np.testing.assert_allclose(numbers(method(box(formula))), numbers(first), rtol=1e-6)


@pytest.mark.slow
def test_a_record_serves_another_statistic_and_changes_no_bit(path, precision):
    simulator = Logged()
    model = box(simulator, record=path)
    assert ml.mlmc(model, KEY, samples=[40, 9]).value == ml.mlmc(box(formula), KEY, samples=[40, 9]).value
    variance = ml.mlmc(model, KEY, samples=[45, 5], statistic="variance")
    assert variance.value == ml.mlmc(box(formula), KEY, samples=[45, 5], statistic="variance").value
    assert len(simulator.calls) == 45 + 2 * 9 + 1 and len(ml.Record(path).done()["call"]) == 45 + 2 * 9


@pytest.mark.slow
def test_inputs_that_grow_are_the_same_to_the_last_bit_in_any_request(path):
    simulator = Logged(lambda x, level: x.sum(-1))
    model = ml.blackbox(simulator, inputs=lambda level: ml.LogNormal(0.1, 0.3, shape=2**level), record=path)
    ml.mc(model, KEY, level=2, samples=5)
    ml.mlmc(model, KEY, samples=[20, 10, 5])
    ml.mlmc(model, KEY, samples=[20, 10, 5, 3], runtime=ml.Runtime(batch_size=3, rewrite=False))
    assert simulator.repeats == 2 and len(set(simulator.calls)) <= 5 + 20 + 2 * (10 + 5 + 3)


@pytest.mark.slow
def test_costs_come_from_the_times_in_the_record(path, monkeypatch):
    clock = [0.0]

    def simulate(x, level):
        clock[0] += 0.01 * 8**level
        return formula(x, level)

    for cost in (None, "measured"):
        with monkeypatch.context() as patched:
            patched.setattr(time, "perf_counter", lambda: clock[0])
            first = ml.mlmc(box(simulate, record=path, cost=cost), KEY, rmse=0.02)
            unrecorded = ml.mlmc(box(simulate, cost=cost), KEY, rmse=0.02)
        again = ml.mlmc(box(simulate, record=path, cost=cost), KEY, rmse=0.02)
        assert (again.value, again.samples, again.cost) == (first.value, first.samples, first.cost)
        assert again.rates.gamma == pytest.approx(unrecorded.rates.gamma) and again.rates.gamma > 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Forces:
    lift: float
    drag: float


def test_outputs_of_the_users_own_class_come_back_from_a_record_and_a_checkpoint(path, tmp_path):
    simulator = Logged(lambda x, level: Forces(x[0], 3 + x[1]))
    expected = ml.mc(box(simulator), KEY, level=0, samples=30).value
    ml.mc(box(simulator, record=path), KEY, level=0, samples=9)
    assert ml.mc(box(simulator, record=path), KEY, level=0, samples=30).value == expected

    simulator.calls.clear()
    simulator.fails = lambda x, level: len(simulator.calls) > 9
    saving = ml.Runtime(checkpoint=tmp_path / "run")
    with pytest.raises(ml.SampleError):
        ml.mc(box(simulator), KEY, level=0, samples=30, runtime=saving)
    simulator.fails = lambda x, level: False
    assert ml.mc(box(simulator), KEY, level=0, samples=30, runtime=saving).value == expected
    assert simulator.repeats == 3  # The failed call was made twice more, and the first sample once.


def test_a_changed_simulator_and_other_inputs_are_refused(path):
    ml.mlmc(box(formula, record=path), KEY, samples=[9, 3])
    before = path.read_bytes()
    changed = Logged(lambda x, level: formula(x, level) + 1e-3)
    with pytest.raises(ValueError, match=r"simulator has changed.*another path.*ml\.Seed.*check_record=False"):
        ml.mlmc(box(changed, record=path), jax.random.key(1), samples=[9, 3])
    with pytest.raises(ValueError, match="other inputs"):
        ml.mlmc(box(changed, record=path, inputs=ml.Uniform(shape=2)), KEY, samples=[9, 3])
    with pytest.raises(ValueError, match="args"):
        ml.mlmc(box(changed, record=path), KEY, samples=[9, 3], args=2.0)
    ml.mlmc(box(changed, record=path, check_record=False), KEY, samples=[9, 3])
    assert len(changed.calls) == 1 and path.read_bytes() == before
    with pytest.raises(ValueError, match="record of its own"):
        ml.mfmc([box(formula, record=path), box(changed, record=path)], KEY, costs=[1, 0.1], samples=[9, 20])


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"fn": None}, "record=path"),
        ({"fn": formula, "record": 3}, "record must be"),
        ({"fn": None, "record": "r", "executor": ThreadPoolExecutor(1)}, "nothing for an executor"),
        ({"fn": None, "record": "r", "from_columns": "y"}, "from_columns"),
    ],
)
def test_bad_options_are_named(options, named):
    with pytest.raises(TypeError, match=named):
        box(**options)


def test_pending_lists_a_whole_round_and_asks_for_nothing_twice(path):
    method = lambda: ml.mlmc(box(None, record=path), KEY, samples=[20, 6, 3])  # noqa: E731
    with pytest.raises(ml.Pending, match=r"38 more calls.*26 on level 0, 9 on level 1, 3 on level 2.*jaxmlmc ask"):
        method()
    result, waits, ids = by_hand(method, path, share=0.6)
    assert sorted(ids) == list(range(1, 39)) and all(wait.result is None for wait in waits)
    assert result.value["y"] == ml.mlmc(box(formula), KEY, samples=[20, 6, 3]).value


@pytest.mark.slow
def test_pending_has_the_estimate_so_far_and_works_with_a_checkpoint(path, tmp_path):
    saving = ml.Runtime(checkpoint=tmp_path / "run")
    result, waits, ids = by_hand(lambda: ml.mlmc(box(None, record=path), KEY, rmse=0.01, runtime=saving), path)
    assert result.converged and abs(result.value["y"] - 1) < 0.04 and result.cost >= len(ids) == len(set(ids))
    assert waits[0].result is None
    for so_far in (wait.result for wait in waits[1:]):
        assert not so_far.converged and abs(so_far.value["y"] - 1) < 4 * so_far.rmse["y"]
    assert ml.mlmc(box(None, record=path), KEY, rmse=0.01).value == result.value


def test_a_call_that_is_told_as_failed_follows_on_nonfinite(path):
    method = lambda **options: ml.mc(box(None, record=path), KEY, level=0, samples=30, **options)  # noqa: E731
    with pytest.raises(ml.SampleError, match=r'call \d+ was told as failed at level 0.*on_nonfinite="drop"'):
        by_hand(method, path, outputs=lambda x, level: {"y": np.nan if x[0] > 1 else x[0]})
    with pytest.warns(ml.ConvergenceWarning, match="dropped"):
        result = method(runtime=DROP)
    done = ml.Record(path).done()["y"]
    assert result.details["dropped"] == 30 - len(done) > 0 and result.value["y"] == pytest.approx(np.mean(done))


@pytest.mark.filterwarnings("ignore::jaxmlmc.ConvergenceWarning")
@pytest.mark.parametrize("names", [("value", "error"), ("stress", "Error bound"), ("value", "delta"), ("b", "a")])
def test_told_columns_make_the_pair_that_a_method_needs(path, names):
    def pair(x, level):
        return formula(x, level), bound(level)

    def method(model):
        return ml.failure_probability(model, KEY, threshold=0.9, samples=[40, 9], error_bound="model")

    model, answers = box(None, record=path), {"outputs": lambda x, level: dict(zip(names, pair(x, level), strict=True))}
    if names == ("b", "a"):
        with pytest.raises(ValueError, match=r'"value" and "error".*from_columns'):
            by_hand(lambda: method(model), path, **answers)
        model = box(None, record=path, from_columns=lambda columns: (columns["b"], columns["a"]))
    assert by_hand(lambda: method(model), path, **answers)[0].value == method(box(pair)).value


@pytest.mark.filterwarnings("ignore::jaxmlmc.ConvergenceWarning")
def test_told_columns_make_a_ratio_or_a_number_beside_a_jax_function(path, tmp_path):
    ratio = lambda model: ml.mc(model, KEY, level=0, samples=9, statistic="ratio")  # noqa: E731
    outputs = lambda x, level: {"numerator": x[0], "denominator": 3 + x[1]}  # noqa: E731
    told, waits, _ = by_hand(lambda: ratio(box(None, record=path)), path, outputs=outputs)
    assert told.value == ratio(box(lambda x, level: (x[0], 3 + x[1]))).value and '"denominator"' in str(waits[0])

    mixed = lambda best: ml.mfmc([best, lambda x: x[0]], KEY, costs=[1, 0.1], samples=[9, 90])  # noqa: E731
    other = tmp_path / "other.db"
    assert by_hand(lambda: mixed(box(None, record=other)), other)[0].value == mixed(box(formula)).value


def test_a_measured_cost_is_the_seconds_that_were_told(path):
    method = lambda: ml.mc(box(None, record=path, cost="measured"), KEY, level=0, samples=9)  # noqa: E731
    result, waits, _ = by_hand(method, path, outputs=lambda x, level: {"y": x[0], "seconds": 60.0})
    assert result.cost == 9 * 60 and '"seconds"' in str(waits[0])


def test_a_round_goes_out_together_dearest_first_and_a_slow_call_is_named(pool, monkeypatch, capsys):
    monkeypatch.setattr(slow_calls, "SLOW_SECONDS", 0.05)
    simulator, said = Logged(), []

    def simulate(x, level):
        value = simulator(x, level)
        if simulator.calls[0] == (level, x.tobytes()):  # It ends only when all others have, and it has been named.
            deadline = time.monotonic() + 30
            while (len(simulator.calls) < 400 or "slow call" not in "".join(said)) and time.monotonic() < deadline:
                said.append(capsys.readouterr().err)
                time.sleep(0.01)
            said.append(f"{len(simulator.calls)} calls")
        return value

    result = ml.mlmc(box(simulate, executor=pool), KEY, samples=[300, 40, 10], runtime=ml.Runtime(progress=True))
    assert result.value == ml.mlmc(box(formula), KEY, samples=[300, 40, 10]).value
    assert said[-1] == "400 calls" and "slow call at level 2" in "".join(said)


class Counting(ThreadPoolExecutor):
    """Lists the level of each call that it is given, and notes the most calls that it has held."""

    def __init__(self):
        super().__init__(2)
        self.levels, self.futures, self.most = [], [], 0

    def submit(self, fn, x, level):
        self.futures = [future for future in self.futures if not future.done()]
        self.futures.append(super().submit(fn, x, level))
        self.levels.append(level)
        self.most = max(self.most, len(self.futures))
        return self.futures[-1]


def test_a_huge_round_is_held_a_part_at_a_time(monkeypatch):
    with Counting() as executor:
        expected = ml.mlmc(box(formula, executor=executor), KEY, samples=[300, 40, 10])
    assert executor.levels == [2] * 10 + [1] * 50 + [0] * 340
    monkeypatch.setattr(call_wave, "MAX_IN_FLIGHT", 8)
    monkeypatch.setattr(chunk_sizes, "MAX_HELD_BYTES", 1)
    monkeypatch.setattr(chunk_sizes, "MIN_HELD_CALLS", 32)
    with Counting() as executor:
        result = ml.mlmc(box(formula, executor=executor), KEY, samples=[300, 40, 10])
    assert executor.most <= 8 and len(executor.levels) == 400 and executor.levels != sorted(executor.levels)[::-1]
    assert result.value == pytest.approx(expected.value, rel=1e-12)


WAYS = [{}, {"vectorised": True}, {"executor": True}, {"executor": True, "vectorised": True}]


def with_pool(options, pool):
    return options | {"executor": pool if options.get("executor") else None}


@pytest.mark.parametrize("options", WAYS)
def test_a_call_that_raises_once_is_made_again_on_its_own_inputs(pool, options):
    seen = set()

    def flaky(x, level):
        rows = {(level, row.tobytes()) for row in np.atleast_2d(x) if row[1] > 1}
        value = formula(x, level)
        x *= 0
        if rows - seen:
            seen.update(rows)
            raise OSError("no licence")
        return value

    result = ml.mlmc(box(flaky, **with_pool(options, pool)), KEY, samples=[40, 9])
    assert seen and result.value == pytest.approx(ml.mlmc(box(formula), KEY, samples=[40, 9]).value, rel=1e-12)


@pytest.mark.parametrize("options", WAYS)
def test_samples_that_raise_are_dropped_as_nan_is(pool, options):
    simulator = Logged()
    ml.mlmc(box(simulator), KEY, samples=[2])
    first = np.frombuffer(simulator.calls[0][1])[1]

    def fails(x, level):
        return x[1] == first or x[1] > 1.5  # The very first call fails, before any has shown the shape of an output.

    with pytest.warns(ml.ConvergenceWarning, match="dropped"):
        result = ml.mlmc(box(Logged(fails=fails), **with_pool(options, pool)), KEY, samples=[60, 30], runtime=DROP)
    with pytest.warns(ml.ConvergenceWarning, match="dropped"):
        with_nan = box(lambda x, level: np.nan if fails(x, level) else formula(x, level))
        expected = ml.mlmc(with_nan, KEY, samples=[60, 30], runtime=DROP)
    assert result.details["dropped"] == expected.details["dropped"] > 1
    assert result.value == pytest.approx(expected.value, rel=1e-12)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("options", WAYS)
def test_nearly_all_calls_failing_stops_the_run_at_once(pool, options):
    simulator = Logged(fails=lambda x, level: True)
    with pytest.raises(ml.SampleError, match=r"nearly all calls fail.*the mesh tangled"):
        ml.mc(box(simulator, **with_pool(options, pool)), KEY, level=0, samples=5000, runtime=DROP)
    assert len(set(simulator.calls)) < (5000 if len(options) == 2 else 100)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("options", [{}, {"executor": True}])
def test_a_failed_call_is_recorded_and_is_all_that_the_next_run_repeats(path, pool, options):
    simulator = Logged(fails=lambda x, level: level == 1 and x[0] > 1)
    method = lambda: ml.mlmc(box(simulator, record=path, **with_pool(options, pool)), KEY, samples=[20, 30])  # noqa: E731
    with pytest.raises(ml.SampleError, match=r'mesh tangled.*level 1.*in the record.*on_nonfinite="drop"') as caught:
        method()
    failed = ml.Record(path).failed()
    assert caught.value.inputs[0] in failed["x[0]"] and "mesh tangled" in failed["error"][0]
    simulator.fails = lambda x, level: False
    assert method().value == ml.mlmc(box(formula), KEY, samples=[20, 30]).value
    twice = [call for call, count in collections.Counter(simulator.calls).items() if count > 1]
    assert len(twice) == len(failed["call"]) + 1 and not len(ml.Record(path).failed()["call"])


@pytest.mark.parametrize("runtime", [None, DROP])
def test_a_simulator_may_raise_on_levels_that_it_does_not_have(pool, runtime):
    simulator = Logged(lambda x, level: x[0] + (x[1] > 9), fails=lambda x, level: level > 2)
    result = ml.mlmc(box(simulator, executor=pool, cost=lambda level: 1.1**level), KEY, rmse=0.03, runtime=runtime)
    assert within(result, 0) and max(level for level, _ in simulator.calls) > 2


def test_saved_calls_of_another_simulator_are_refused(pool, tmp_path):
    saving = ml.Runtime(checkpoint=tmp_path / "run")
    simulator = Logged(fails=lambda x, level: len(simulator.calls) > 9)
    method = lambda fn: ml.mc(box(fn), KEY, level=0, samples=40, statistic=ml.Quantile(0.5), runtime=saving)  # noqa: E731
    with pytest.raises(ml.SampleError, match=r"resume=error\.result"):
        method(simulator)  # It fails in the pilot that places the quantile, before there is any tally.
    with pytest.raises(ValueError, match="another model"):
        method(lambda x, level: 2 * formula(x, level))
    mended = Logged()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.ConvergenceWarning)
        assert abs(method(mended).value - 0.8) < 4 * 0.21 / np.sqrt(40) / (2 * stats.norm.pdf(0))
    assert len(set(mended.calls) & set(simulator.calls[:9])) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmlmc.ConvergenceWarning")
def test_the_search_for_a_proposal_keeps_its_calls_and_can_ask_for_them(path, tmp_path):
    def method(fn, runtime=None, **options):
        model = box(fn, max_level=0, **options)
        return ml.failure_probability(model, KEY, threshold=0.1, samples=[50], importance=True, runtime=runtime)

    def interrupted(x, level):
        if len(simulator.calls) == 6:
            raise KeyboardInterrupt
        return simulator(x, level)

    unbroken, simulator, saving = Logged(), Logged(), ml.Runtime(checkpoint=tmp_path / "run")
    expected = method(unbroken).value
    with pytest.raises(KeyboardInterrupt):
        method(interrupted, saving)
    assert len(ml.load(tmp_path / "run")._state.uncounted_calls) == 6
    assert method(simulator, saving).value == expected and len(simulator.calls) == len(unbroken.calls) + 1
    assert by_hand(lambda: method(None, record=path), path)[0].value == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_posterior_is_found_from_told_columns(path):
    """With a standard normal prior, one observation of 1 with unit noise gives the posterior mean 1/2."""
    outputs = lambda x, level: {"u": x[0], "log_likelihood": -0.5 * (x[0] - 1) ** 2}  # noqa: E731
    method = lambda: ml.posterior(box(None, record=path, max_level=0), KEY, rmse=0.1)  # noqa: E731
    assert within(by_hand(method, path, outputs=outputs)[0], 0.5)


def test_a_handler_for_sigterm_is_there_only_while_it_is_needed(tmp_path):
    handlers = []

    def simulate(x, level):
        handlers.append(signal.getsignal(signal.SIGTERM))
        return x[0]

    def method(name):
        ml.mc(box(simulate), KEY, level=0, samples=2, runtime=ml.Runtime(checkpoint=tmp_path / name))

    original = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        method("own handler")
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        thread = threading.Thread(target=method, args=["thread"])
        thread.start()
        thread.join()
        method("main")
        assert handlers[:4] == [signal.SIG_IGN] * 2 + [signal.SIG_DFL] * 2
        assert callable(handlers[4]) or threading.current_thread() is not threading.main_thread()
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, original)


@pytest.mark.slow
def test_a_process_pool_reports_an_error_that_cannot_be_unpickled(path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        model = box(raising_simulator.simulate, executor=executor, record=path)
        with pytest.raises(ml.SampleError, match="Diverged") as caught:
            ml.mc(model, KEY, level=0, samples=30)
        assert "in simulate" in caught.value.__cause__.__notes__[0]
        with pytest.warns(ml.ConvergenceWarning, match="dropped"):
            result = ml.mc(model, KEY, level=0, samples=30, runtime=DROP)
    done = ml.Record(path).done()
    assert result.value == pytest.approx(np.mean(done["output"])) and min(done["seconds"]) >= 0.001
