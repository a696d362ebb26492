"""The plots are legible: these tests measure what is drawn. Their results are made by hand, so nothing is sampled."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc.estimators.diagnose import DiagnosedLevels, Diagnosis
from jaxmlmc.result import Rates


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def result(samples=(100, 10), rmse=0.1, cost=1.0, value=0.0, **fields):
    error = np.full(np.shape(value), rmse)
    fields |= {"converged": True, "message": "", "cost": cost, "samples": tuple(samples), "method": "mlmc"}
    return ml.Result(value, error, np.zeros_like(error), error, **fields)


def diagnosis(mean, variance, fine_variance):
    ones = np.ones(len(mean))
    levels = DiagnosedLevels(np.array(mean), np.array(variance), ones, ones, ones, fine_variance * ones, ones)
    return Diagnosis(levels, Rates(1.0, 2.0, 1.0), [], 2.0, 1.0, (100,) * len(mean))


def shown_labels(axis):
    """The tick labels that are drawn, in their order along the axis."""
    low, high = sorted(axis.get_view_interval())
    ticks = sorted([*axis.get_major_ticks(), *axis.get_minor_ticks()], key=lambda tick: tick.get_loc())
    return [tick.label1 for tick in ticks if low <= tick.get_loc() <= high and tick.label1.get_text()]


def assert_legible(ax):
    """Both axes are named, no tick labels overlap, and the legend is in the figure and on no point."""
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() and ax.get_ylabel()
    for axis in (ax.xaxis, ax.yaxis):
        boxes = [label.get_window_extent() for label in shown_labels(axis)]
        assert boxes and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    if ax.get_legend():
        box = ax.get_legend().get_window_extent()
        assert ax.figure.bbox.count_contains(box.corners()) == 4
        for line in ax.lines:
            radius = line.get_markersize() / 2 * ax.figure.dpi / 72
            assert not box.padded(radius).count_contains(line.get_transform().transform(line.get_xydata()))


@pytest.mark.parametrize(
    "report",
    [
        diagnosis([57, 2.7, 0.71, 0.2, 0.05], [0, 0.2, 1.9, 1.2, 0.57], 1500),
        diagnosis([1, 0.1, 0.1], [1, 0.01, 0.01], 1),
        diagnosis(np.full(12, 0.03), np.full(12, 1e-3), 1),
        diagnosis(2.0 ** -np.arange(40), 4.0 ** -np.arange(40), 1),
    ],
    ids=["digital", "few levels", "no decay", "many levels"],
)
def test_the_plot_of_a_check(report):
    ax = ml.plot.decay(report)
    assert_legible(ax)
    assert all(label.get_text().isdigit() for label in shown_labels(ax.xaxis))


@pytest.mark.parametrize("count", [6, 14])
def test_a_legend_hides_nothing_when_no_corner_is_free(count):
    assert_legible(ml.plot.samples([result([2**power] * 10) for power in range(count)]))


@pytest.mark.parametrize("ratio", [1.02, 1.5, 4, 9, 40, 1e8])
@pytest.mark.parametrize(("least", "width"), [(0.011, 5.5), (1.3e-5, 3)])
def test_cost_over_any_range_of_tolerances(least, ratio, width):
    ax = plt.subplots(figsize=(width, 3), layout="constrained")[1]
    assert_legible(ml.plot.cost([result(rmse=rmse, cost=rmse**-2) for rmse in (least, least * ratio)], ax))
    assert len(shown_labels(ax.yaxis)) > 1 and (width < 5 or len(shown_labels(ax.xaxis)) > 1)


def test_the_ideal_cost_leaves_out_errors_that_are_zero_or_infinite():
    ax = ml.plot.cost([result(rmse=rmse, cost=cost) for rmse, cost in [(0, 1), (0.01, 5e4), (0.1, 100), (np.inf, 9)]])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[0.01, 1e4], [0.1, 100]])


def test_cost_of_a_second_method_comes_into_view():
    ax = ml.plot.cost([result(rmse=rmse, cost=rmse**-2) for rmse in (0.1, 0.11)])
    assert_legible(ml.plot.cost([result(rmse=rmse, cost=rmse**-3) for rmse in (0.1, 1e-4)], ax, label="plain"))
    assert ax.get_xlim()[0] < 1e-4 and ax.get_ylim()[1] > 1e12 and len(shown_labels(ax.xaxis)) > 2


@pytest.mark.parametrize("side", [1, 3, 8])
def test_the_names_of_multi_indices(side):
    names = tuple(map(str, np.ndindex(side, side)))
    assert_legible(ml.plot.samples(result(range(len(names), 0, -1), _labels=names)))


def test_each_result_is_drawn_at_its_own_levels():
    ax = ml.plot.samples([result([9, 5, 3]), result([7, 2], _labels=("2", "3"))])
    assert [list(line.get_xdata()) for line in ax.lines] == [[0, 1, 2], [2, 3]]
    ax = ml.plot.samples(
        [result([9, 5], _labels=("(0, 0)", "(1, 0)")), result([7, 2], _labels=("(0, 0)", "(0, 1)"))],
    )
    assert [ax.get_xticklabels()[x].get_text() for x in ax.lines[1].get_xdata()] == ["(0, 0)", "(0, 1)"]


@pytest.mark.parametrize("shape", [(3,), (1, 3), (200, 2)])
def test_a_field_has_whole_ticks(shape):
    ax = ml.plot.field(result(value=np.ones(shape)))
    assert_legible(ax)
    assert all(label.get_text().isdigit() for label in shown_labels(ax.xaxis))


def test_curves_are_named_without_the_brackets_of_a_dict():
    value = {"depth": np.linspace(0, 1, 5), "speed": np.linspace(0, 1, 10).reshape(5, 2)}
    error = {name: 0 * leaf for name, leaf in value.items()}
    curves = dataclasses.replace(
        result(details={"points": np.arange(5), "cumulative": True}), value=value, stderr=error, bias=error
    )
    ax = ml.plot.distribution(curves)
    assert_legible(ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["depth", "speed[0]", "speed[1]"]


def test_a_stopping_law_starts_at_the_first_level():
    details = {"indices": [[2], [3]], "survival": 0.25 ** np.arange(9), "draws": 100}
    ax = ml.plot.stopping_law(result([100, 25], details=details))
    assert_legible(ax)
    law, shares = ax.lines
    np.testing.assert_allclose(law.get_xydata()[:2], shares.get_xydata())
    details = {"indices": [[2, 1], [3, 1]], "survival": np.outer(details["survival"], [1, 0.5]), "draws": 100}
    ax = ml.plot.stopping_law(result([100, 25], details=details))
    assert (ax.get_xlim()[0], ax.get_ylim()[0], ax.texts[0].get_position()) == (1.5, 0.5, (2, 1))
