"""Rows are paired by their index, and a column that is no input does not steer a surrogate."""

import numpy as np
import pandas as pd
import pytest

import jaxmlmc as ml
from jaxmlmc.data import suspect_columns

RNG = np.random.default_rng(1)
X, Z = (pd.DataFrame(RNG.normal(size=(rows, 2)), columns=["load", "span"]) for rows in (100, 3000))
Y = 2 * X.load - X.span + 0.2 * RNG.normal(size=100)
NAMED = [f"run {i}" for i in range(100)]


@pytest.mark.slow
def test_rows_that_only_one_table_has_are_left_out(key):
    result = ml.lasso_mc(X.drop(3), Y.drop(60), Z, key)
    assert result.value == ml.lasso_mc(X.drop([3, 60]), Y.drop([3, 60]), Z, key).value
    assert "used the 98 rows" in result.message


def test_labelled_rows_are_paired_in_any_order():
    y, g = Y.set_axis(NAMED), (2 * X.load).set_axis(NAMED)
    assert ml.two_level(y.sort_values(), g, 2 * Z.load).stderr == ml.two_level(y, g, 2 * Z.load).stderr


def test_a_dict_of_series_is_aligned(key):
    x, z = ({"load": table.load, "span": table.span.sort_values()} for table in (X, Z))
    assert ml.lasso_mc(x, Y, z, key).value == ml.lasso_mc(X, Y, Z, key).value


def test_a_fresh_index_means_position(key):
    assert ml.lasso_mc(X.set_axis(NAMED), Y, Z, key).value == ml.lasso_mc(X, Y, Z, key).value


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X.set_axis(NAMED), Y.set_axis(range(500, 600))),
        (X.set_axis(np.arange(100) // 2), Y.set_axis(np.arange(100) % 50)),
        ({"load": X.load.drop(3), "span": X.span.drop(5)}, Y.drop(3)),
    ],
)
def test_indices_that_cannot_be_matched_are_refused(x, y, key):
    with pytest.raises(ValueError, match=r"indices.*reset_index"):
        ml.lasso_mc(x, y, Z, key)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("in_x", "in_z"),
    [
        (np.arange(100), np.arange(3000)),
        (np.arange(100)[::-1], 100 + RNG.permutation(3000)),
        (7000 + 10 * np.arange(100), 10 * np.arange(3000)),
    ],
)
def test_row_numbers_are_left_out(in_x, in_z, key):
    order = Y.argsort().to_numpy()
    result = ml.lasso_mc(X.iloc[order].assign(row=in_x), Y.iloc[order], Z.assign(row=in_z), key)
    assert result.converged and "left out column 'row'" in result.message and abs(result.value) < 4 * result.stderr


def test_whole_inputs_are_not_taken_for_ids():
    rng = np.random.default_rng(0)
    table = np.c_[rng.poisson(5, (24, 200)), rng.integers(10**9, size=(24, 200))].astype(float)
    assert not suspect_columns.are_row_numbers(table[:8], table[8:]).any()
    assert not suspect_columns.are_row_numbers(table[:8], table[8:11]).any()


def test_a_time_stamp_among_the_inputs_does_not_converge(key):
    with pytest.warns(ml.ConvergenceWarning, match="column 'time'"):
        result = ml.lasso_mc(X.assign(time=Y.rank() / 7), Y, Z.assign(time=np.arange(3000) / 7), key)
    assert not result.converged


def test_a_column_out_of_range_is_seen_in_few_runs():
    rng = np.random.default_rng(0)
    x, z = np.split(rng.lognormal(0, 3, (1010, 2000)), [10])
    assert not suspect_columns.are_out_of_range(x, z, 1e-5).any()
    assert suspect_columns.are_out_of_range(x[:, :3], z[:, :3] + [0, 1e9, 0], 1e-5).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("x", "y", "z", "message"),
    [
        (X.set_axis(NAMED).mask(X.set_axis(NAMED) == X.span[7]), Y, Z, "row 'run 7', column 'span' of x is nan"),
        (X.astype("Float64").mask(X.load[40] == X).drop(2), Y.drop(2), Z, "row 40, column 'load' of x is missing"),
        (X, (Y > 0).astype("boolean").mask(Y.index == 9), Z, "row 9 of y is missing"),
        (X, Y, Z.mask(Z.load[2500] == Z)[::-1], "row 2500, column 'load' of z is nan"),
    ],
)
def test_a_missing_value_is_named_by_its_label(x, y, z, message, key):
    with pytest.raises(ValueError, match=message):
        ml.lasso_mc(x, y, z, key)
