"""Each builder and kind of law, with each statistic and each method, is right or is refused with a reason."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from tests import combinations
from tests.combinations import METHODS, SOURCES, STATISTICS, refusal_of_source, refusal_of_statistic
from tests.toys import flat

# Tolerances by which a value may be off. By Bonferroni's inequality, a sound table passes on 99 keys of 100.
BOUND = stats.norm.isf(0.01 / 2 / (4 * len(SOURCES) * len(METHODS) * len(STATISTICS)))
each_source = pytest.mark.parametrize("source", SOURCES, ids=lambda source: re.sub(r"\W+", "-", source.name).strip("-"))


def test_the_manual_shows_these_tables():
    page = (Path(__file__).parent.parent / "docs/statistics.md").read_text(encoding="utf-8")
    for table in combinations.tables():
        assert f"\n{table}\n\n" in page, "paste the output of `python -m tests.combinations` into the page"


def is_right(value, truth, tolerance):
    return (np.abs(flat(value) - flat(truth)) <= BOUND * tolerance).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@each_source
def test_every_statistic(source, method, key):
    """All that the method takes run in one dict. Those that it treats in another way when alone also run alone."""
    cells, taken = combinations.statistics(source), {}
    alone = STATISTICS[: {"mlmc": None, "mfmc": 2, "mlblue": 2, "estimate": 0}.get(method, 4)]

    def run(statistic, rmse):
        return METHODS[method](source.pair, key, statistic=statistic, rmse=rmse)

    for name, (statistic, truth, tolerance) in cells.items():
        if reason := refusal_of_statistic(name, method) or refusal_of_source(source, method):
            with pytest.raises((ValueError, TypeError, ml.ConvergenceWarning), match=reason):
                run(statistic, tolerance)
        elif name == "density" and source.is_discrete:
            with warnings.catch_warnings(record=True, action="always") as caught:
                assert np.isnan(flat(run(statistic, tolerance).value)).any()
            assert method == "estimate" or "has an atom" in str(caught[0].message)
        else:
            taken[name] = statistic
            if name in alone:
                result = run(statistic, tolerance)
                assert result.converged and is_right(result.value, truth, tolerance), name
    if reason := refusal_of_statistic("a dict", method) or refusal_of_source(source, method):
        with pytest.raises((ValueError, TypeError), match=reason):
            run({"mean": "mean"}, 1.0)
    else:
        result = run(taken, {name: cells[name][2] for name in taken})
        assert result.converged and not [name for name in taken if not is_right(result.value[name], *cells[name][1:])]


@pytest.mark.slow
@each_source
def test_sobol(source, key):
    """The total indices are those of the limit, in which the second input of a law's model plays no part."""
    if reason := refusal_of_source(source, "sobol"):
        with pytest.raises(ValueError, match=reason):
            ml.sobol(source.pair, key, rmse=0.1)
        return
    result = ml.sobol(combinations.on_few_levels(source.pair), key, rmse=combinations.ERROR)
    main = "x" if source in combinations.LAWS else "path"
    for name, totals in result.total.value.items():
        assert is_right(totals, float(name == main), combinations.ERROR), name
    assert result.converged


@pytest.mark.slow
@each_source
def test_failure_probability(source, key):
    threshold, tolerance = source.law.median() + 0.5 * source.shift, combinations.ERROR / 2
    options = {"threshold": threshold, "error_bound": "estimate", "rmse": tolerance}
    if reason := refusal_of_source(source, "failure_probability"):
        with pytest.raises(ValueError, match=reason):
            ml.failure_probability(source.build(lambda y: y), key, **options)
        return
    result = ml.failure_probability(source.build(lambda y: y), key, **options)
    assert result.converged and is_right(result.value, source.law.cdf(threshold), tolerance)
