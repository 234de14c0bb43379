"""From a user's table to a network's inputs, and the choices made before sampling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bdl.sklearn import BayesianRegressor
from bdl.sklearn._choosing import is_linear, noise_varies
from bdl.sklearn._scaling import InputScale, Scale
from bdl.sklearn._table import Encoder, find_categories, read_numbers


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def standardised(values):
    return (values - values.mean(0)) / values.std(0)


def encoder_of(table):
    categories = find_categories(table)
    numbers = read_numbers(table, categories, None)
    return Encoder(numbers, categories, list(range(numbers.shape[1]))), numbers


@given(exponent=st.integers(-290, 290), offset=st.floats(-1e10, 1e10))
def test_standardising_ignores_any_scale_and_offset(exponent, offset):
    values = normal(50, 2)
    table = (values + offset) * 10.0**exponent
    np.testing.assert_allclose(
        InputScale(table).standardise(table), standardised(values), atol=1e-4
    )
    np.testing.assert_allclose(Scale(table).std, values.std(0) * 10.0**exponent, rtol=1e-4)


def test_a_column_that_is_constant_up_to_rounding_is_ignored():
    table = np.array([[0.3, 0.0], [0.1 + 0.2, 0.0]] * 5)
    assert not InputScale(table).standardise(np.array([[0.3, 0.0], [7.0, 7.0]])).any()


def test_an_outlier_leaves_the_rest_of_its_column_alone():
    values = normal(99, 1)
    table = np.vstack([values, [[1e300]]])
    found = InputScale(table).standardise(table)
    np.testing.assert_allclose(found[:-1], standardised(values))
    assert 30 < found[-1] < 120


def test_a_rare_indicator_is_no_outlier():
    table = np.eye(100)[:, :1]
    np.testing.assert_allclose(InputScale(table).standardise(table), standardised(table))


def test_only_a_long_tail_gets_a_logarithm():
    values = normal(600, 2)
    encoder, numbers = encoder_of(np.column_stack([values[:, 0], np.exp(values[:, 1])]))
    inputs = encoder.encode(numbers)
    assert inputs.shape == (600, 3)
    assert np.corrcoef(inputs[:, 2], values[:, 1])[0, 1] > 0.99


def test_every_kind_of_column_is_read():
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 3], "Int64"),
            "flag": [True, False, True],
            "answer": pd.array([None, True, False], "boolean"),
            "objects": pd.Series([1.5, None, 2], dtype=object),
            "text": ["b", None, "a"],
            "grade": pd.Categorical([5, 5, 2], categories=[9, 5, 2]),
            "empty": np.nan,
        }
    )
    encoder, numbers = encoder_of(frame)
    nan = np.nan
    expected = [[1, 1, nan, 1.5, 1, 1, nan], [nan, 0, 1, nan, nan, 1, nan], [3, 1, 0, 2, 0, 0, nan]]
    np.testing.assert_array_equal(numbers, expected)
    inputs = encoder.encode(numbers)
    assert inputs.shape == (3, 5 + 2 + 2 + 5)  # numbers, two sets of categories, and gaps
    assert np.isfinite(inputs).all()


def test_categories_are_matched_by_value_and_new_ones_are_reported():
    encoder, numbers = encoder_of(pd.DataFrame({"a": pd.Categorical(["x", "y", "z"])}))
    later = pd.DataFrame({"a": pd.Categorical(["z", "new"], categories=["z", "new"])})
    found = read_numbers(later, encoder.categories, None)
    np.testing.assert_array_equal(encoder.encode(found), [encoder.encode(numbers)[2], [0, 0, 0]])
    with pytest.warns(UserWarning, match="categories that fit did not see"):
        encoder.warn_of_novelties(found)
    with pytest.warns(UserWarning, match="missing values that fit did not see"):
        encoder.warn_of_novelties(np.array([[np.nan]]))
    with pytest.raises(ValueError, match="must be a data frame"):
        read_numbers(np.zeros((2, 1)), encoder.categories, None)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame({"id": [f"n{i}" for i in range(101)]}), "'id' has 101 categories"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=3)}), "'day' of type Datetime"),
        (pd.DataFrame({"a": [1.0, np.inf]}), "infinity"),
        (np.array([["a"], ["b"]]), "give a data frame"),
    ],
)
def test_what_cannot_be_read_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        encoder_of(table)


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        (lambda x: 0, True),
        (lambda x: 0.05 * normal(100, seed=1), True),
        (lambda x: 0.05 * normal(100, seed=1) + 0.1 * x[:, 0] * x[:, 1], False),
        (lambda x: 0.05 * normal(100, seed=1) + 0.2 * np.sin(3 * x[:, 0]), False),
        (lambda x: 2 * normal(100, seed=1), False),  # the noise could hide much
    ],
)
def test_only_clearly_linear_data_are_taken_for_linear(rest, expected):
    x = normal(100, 4)
    assert is_linear(x, standardised(x.sum(1) + rest(x))) is expected


def test_only_a_noise_that_depends_on_the_inputs_varies():
    x, noise, zeros = normal(300, 3), normal(300, seed=1), np.zeros((1, 300))
    assert noise_varies(x, noise * np.exp(x[:, 0] / 2), zeros)
    assert not noise_varies(x, noise, zeros)
    assert not noise_varies(x, noise + 50 * np.eye(300)[0], zeros)
    assert not noise_varies(x, noise * (x[:, 0] > 0), zeros)


def test_the_values_under_a_mask_are_gaps():
    for table in (np.ma.masked_equal([[1, -999]], -999), np.array([[1, pd.NA]], object)):
        np.testing.assert_array_equal(read_numbers(table, {}, None), [[1, np.nan]])


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
def test_an_estimator_matches_rows_and_numbered_columns_by_label():
    X = pd.DataFrame(normal(20, 2), index=range(100, 120), columns=[7, 3])
    y = X[7] + normal(20, seed=1) / 10
    regressor = BayesianRegressor(0, hidden_layer_sizes=(), chains=1, epochs=60, noise="constant")
    expected = regressor.fit(X.values, y.values).score(X.values, y.values)
    assert regressor.fit(X, y[::-1]).score(X[[3, 7]], y.sort_values()) == expected
    with pytest.raises(ValueError, match="categories"):
        regressor.fit(X, y.astype("category"))
    with pytest.raises(ValueError, match="NaN"):
        regressor.fit(X, np.ma.masked_less(y.to_numpy(), 0))


def test_numbers_beside_a_mark_are_not_silently_categories():
    with pytest.warns(UserWarning, match="'power' is text that holds numbers and a mark"):
        assert len(find_categories(pd.DataFrame({"power": ["90", "?", "130"]}))[0]) == 3
