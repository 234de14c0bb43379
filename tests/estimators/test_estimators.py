import copy
import pickle
import subprocess
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import datasets, exceptions, linear_model, metrics
from sklearn.base import clone
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import bdl
from bdl.sampling._full_batch import _record
from bdl.sklearn import BayesianClassifier, BayesianRegressor

pytestmark = pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")

QUICK = {"random_state": 0, "hidden_layer_sizes": 4, "chains": 1, "epochs": 100}


@pytest.fixture(autouse=True)
def _few_samples(monkeypatch):
    """Storing and judging a thousand samples would take most of each fit."""
    monkeypatch.setattr(_record, "_SAMPLES", 100)
    monkeypatch.setattr(_record, "_DENSE_SAMPLES", 100)


def linear_data(rows, columns, noise):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, columns))
    weights = generator.normal(size=columns) / columns**0.5
    return x, x @ weights + noise * generator.normal(size=rows)


def assert_no_worse(losses, linear_losses, share):
    """Beyond three standard errors of the paired difference, and a share for the one fit's luck."""
    excess = losses - linear_losses
    assert excess.mean() < 3 * excess.std() / len(excess) ** 0.5 + share * linear_losses.mean()


@pytest.mark.parametrize("kind", [BayesianRegressor, BayesianClassifier])
def test_the_checks_of_scikit_learn(kind, monkeypatch):
    monkeypatch.setattr(_record, "_SAMPLES", 10)
    monkeypatch.setattr(_record, "_FEWEST_SAMPLES", 10)  # too few for the slow part of the verdict
    results = check_estimator(kind(**QUICK | {"epochs": 200}), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize(
    ("data", "rows"),
    [
        (datasets.load_diabetes(return_X_y=True), 200),
        (linear_data(1030, 5, 0.01), 30),
        (linear_data(1300, 30, 0.5), 300),
    ],
    ids=["diabetes", "low noise", "30 columns"],
)
def test_the_regressor_does_not_lose_to_a_linear_model(data, rows):
    x, x_test, y, y_test = train_test_split(*data, train_size=rows, random_state=0)
    fits = BayesianRegressor(0, chains=2).fit(x, y), linear_model.BayesianRidge().fit(x, y)
    assert_no_worse(*((fit.predict(x_test) - y_test) ** 2 for fit in fits), share=0.02)


def test_the_classifier_does_not_lose_to_a_linear_model():
    data = datasets.load_breast_cancer(return_X_y=True)
    x, x_test, y, y_test = train_test_split(*data, train_size=150, random_state=0)
    logistic = make_pipeline(StandardScaler(), linear_model.LogisticRegression())
    fits = BayesianClassifier(0, chains=2).fit(x, y), logistic.fit(x, y)
    chances = (fit.predict_proba(x_test)[np.arange(len(y_test)), y_test] for fit in fits)
    assert_no_worse(*(-np.log(chance) for chance in chances), share=0.02)


def test_a_curve_with_varying_noise_is_found_in_the_targets_units():
    generator = np.random.default_rng(0)
    x = generator.uniform(-2, 2, (1300, 1))
    mean, std = 1e9 + 1e3 * np.sin(2 * x[:, 0]), 1e2 * np.exp(0.7 * x[:, 0])
    y = generator.normal(mean, std)
    fit = BayesianRegressor(0, chains=2, epochs=2000).fit(x[:300], y[:300])
    found_mean, found_std = fit.predict(x[300:], return_std=True)
    lower, upper = fit.predict_interval(x[300:], 0.8)
    assert fit.noise_ == "varying"
    assert metrics.root_mean_squared_error(found_mean / std[300:], mean[300:] / std[300:]) < 0.5
    assert np.abs(np.log(found_std / std[300:])).mean() < 0.2
    error = (0.8 * 0.2 * (1 / 300 + 1 / 1000)) ** 0.5
    assert np.mean((lower < y[300:]) & (y[300:] < upper)) == pytest.approx(0.8, abs=3 * error)


@pytest.mark.parametrize(
    ("noise", "hidden"), [("constant", (4, 3)), ("varying", 4), ("constant", ())]
)
def test_predictions_are_those_of_the_ensemble(noise, hidden):
    x, y = linear_data(1100, 2, 0.5)  # more than one block of rows
    options = QUICK | {"noise": noise, "hidden_layer_sizes": hidden}
    fit = BayesianRegressor(**options).fit(x[:40], 3 * y[:40] + 5)
    expected = fit.ensemble_.predictive(fit.network_inputs(x))
    mean, std = fit.predict(x, return_std=True)
    pairs = zip(
        (mean, *fit.predict_interval(x)), (expected.mean, *expected.interval()), strict=True
    )
    for found, value in pairs:
        np.testing.assert_allclose(
            (found - fit.target_mean_) / fit.target_std_, value.flatten(), atol=1e-4
        )
    np.testing.assert_allclose(std / fit.target_std_, expected.std.flatten(), rtol=1e-4)
    assert np.isfinite(fit.predict([[1e300, -1e300]], return_std=True)).all()
    assert np.isfinite(fit.predict_interval([[1e300, -1e300]])).all()


def test_a_frame_with_text_labels_survives_storing(tmp_path):
    frame = pd.DataFrame({"colour": ["red", "blue", None] * 10, "size": np.arange(30.0)})
    labels = pd.Series(["stop", "go", "wait"] * 10)
    fit = BayesianClassifier(**QUICK | {"epochs": 400}).fit(frame, labels)
    assert list(fit.predict(frame)) == list(labels)
    assert list(fit.feature_names_in_) == ["colour", "size"]
    probs = fit.predict_proba(frame)
    expected = fit.ensemble_.predictive(fit.network_inputs(frame)).probs
    np.testing.assert_allclose(probs, expected, atol=1e-5)
    joblib.dump(fit, tmp_path / "fit")
    stored = joblib.load(tmp_path / "fit", mmap_mode="r"), pickle.loads(pickle.dumps(fit))
    for other in (*stored, copy.deepcopy(fit), clone(fit).fit(frame, labels)):
        np.testing.assert_array_equal(other.predict_proba(frame), probs)
        assert other.verdict_ == fit.verdict_
    with pytest.raises(ValueError, match="same order"):
        fit.predict(frame[["size", "colour"]])


def test_a_seed_fixes_the_fit_in_threads_and_leaves_the_generators_alone():
    x, y = linear_data(30, 2, 1.0)
    pipeline = make_pipeline(StandardScaler(), BayesianRegressor(**QUICK))
    before = torch.get_rng_state(), pickle.dumps(np.random.mtrand._rand)
    with torch.inference_mode():
        alone = cross_val_score(pipeline, x, y, cv=2)
    with joblib.parallel_config("threading"):
        np.testing.assert_array_equal(cross_val_score(pipeline, x, y, cv=2, n_jobs=2), alone)
    assert before[0].equal(torch.get_rng_state())
    assert before[1] == pickle.dumps(np.random.mtrand._rand)
    pipeline.set_params(bayesianregressor__random_state=1)
    assert (cross_val_score(pipeline, x, y, cv=2) != alone).all()


def test_a_failed_verdict_warns_once_and_names_the_arguments():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = BayesianRegressor(**QUICK).fit(*linear_data(30, 2, 1.0))
    (warning,) = caught
    assert not fit.verdict_
    assert isinstance(warning.message, bdl.ConvergenceWarning)
    assert isinstance(warning.message, exceptions.ConvergenceWarning)
    assert "epochs=100" in str(warning.message)
    assert "raise epochs" in str(warning.message)
    assert warning.filename == __file__


def test_an_extreme_target_is_reported():
    x, y = linear_data(30, 2, 1.0)
    y[7] = -9999
    with pytest.warns(UserWarning, match="-9999 in row 7"):
        BayesianRegressor(**QUICK).fit(x, y)


@pytest.mark.parametrize(
    ("estimator", "y", "message"),
    [
        (BayesianRegressor(), [2.0] * 4, "y is constant"),
        (BayesianRegressor(), [1, 2, None, 4], "y contains NaN"),
        (BayesianRegressor(), [1, 2, 3], "inconsistent numbers"),
        (BayesianRegressor(noise="poisson"), [1, 2, 3, 4], "noise"),
        (BayesianRegressor(epochs=0), [1, 2, 3, 4], "epochs"),
        (BayesianClassifier(hidden_layer_sizes=(4, 0)), [0, 1, 0, 1], "hidden_layer_sizes"),
        (BayesianClassifier(), ["a"] * 4, "only one class"),
        (BayesianClassifier(), ["a", "b", None, "a"], "missing labels"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_estimator_as_it_was(estimator, y, message):
    before = dict(vars(estimator))
    with pytest.raises(ValueError, match=message):
        estimator.fit(np.eye(4), y)
    assert vars(estimator) == before


def test_a_missing_scikit_learn_names_the_extra():
    program = "import sys; sys.modules['sklearn'] = None; import bdl; bdl.sklearn"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'pip install ".[sklearn]"' in result.stderr
