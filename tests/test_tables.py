"""Data frames, in the families that take their data as tables."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import bdl
from bdl.models import GaussianMixture, LinearRegression, ShallowNet

pytestmark = pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")

GENERATOR = np.random.default_rng(0)
COLUMNS = {
    "dose": GENERATOR.normal(size=24),
    "treated": np.arange(24) % 2 == 0,
    "site": ["north", "south", "west"] * 8,
}
X = pd.DataFrame(COLUMNS, index=[f"p{number}" for number in range(24)])
MATRIX = pd.get_dummies(X).to_numpy(float)
Y = pd.Series(MATRIX @ [2, 1, -1, 0, 1] + GENERATOR.normal(size=24) / 10, X.index)
KINDS = Y.gt(0.5).map({True: "high", False: "low"})
NAMES = ("dose", "treated", "site=north", "site=south", "site=west")
SCRAMBLED = X[["site", "treated", "dose"]].assign(note="unused")
QUIET = {"seed": 0, "progress": False}


@pytest.mark.parametrize("frame", [X, X.convert_dtypes(), pl.DataFrame(COLUMNS)])
def test_a_regression_on_a_frame_is_least_squares_on_its_indicators(frame):
    fit = LinearRegression.flat(5).update(frame[:12], Y[:12]).update(SCRAMBLED[12:], Y[12:][::-1])
    fit, exact = pickle.loads(pickle.dumps(fit)), np.linalg.lstsq(MATRIX, Y)[0]
    assert fit.names == NAMES
    assert_close(fit.mean.numpy(), exact)
    assert_close(fit.coefficients("site=west").interval()[0], fit.coefficients().interval()[0][4])
    assert_close(fit.predict(SCRAMBLED[2:3]).mean.numpy(), MATRIX[2:3] @ exact)
    assert fit.sample(2, X[:2], seed=0).labels == {"beta": [NAMES], "y": [("p0", "p1")]}


def test_numbered_categories_are_not_a_slope():
    zones = pd.DataFrame({"one": 1, "zone": pd.Categorical([10, 20, 70] * 8)}, X.index)
    fit, means = LinearRegression.flat(3).update(zones, Y.to_frame()), Y.groupby(zones.zone).mean()
    assert_close(fit.mean.numpy(), means.to_numpy() - [0, means[10], means[10]])
    with pytest.raises(ValueError, match=r"'zone=20', 'zone=70'\), but .* is 2: make it 3"):
        LinearRegression.flat(2).update(zones, Y)


def test_columns_that_are_only_numbered_are_matched_too():
    frame = pd.DataFrame(MATRIX)
    fit = LinearRegression.flat(5).update(frame, Y.values).update(frame.iloc[:, ::-1], Y.values)
    assert_close(fit.mean.numpy(), np.linalg.lstsq(MATRIX, Y)[0])


def test_a_later_update_may_bring_a_declared_level():
    ordered = X.astype({"site": "category"}).sort_values("site")
    first = LinearRegression([0] * 5, 1, 1, 1).update(ordered[:8], Y[ordered.index[:8]])
    whole = LinearRegression([0] * 5, 1, 1, 1).update(MATRIX, Y)
    assert_close(first.update(ordered[8:], Y[ordered.index[8:]]).mean, whole.mean)


def test_a_named_prior_and_a_labelled_noise_are_matched():
    mean, precision = pd.Series(np.arange(5.0), NAMES), pd.Series(np.arange(1.0, 6), NAMES)
    noise = pd.DataFrame(np.diag(np.arange(1.0, 25)) + 0.5, X.index, X.index)
    plain = LinearRegression(mean.to_numpy(), precision.to_numpy(), 1, 1)
    expected = plain.update(MATRIX, Y, noise_cov=noise.to_numpy())
    prior = LinearRegression(mean[::-1], precision, 1, 1)
    fit = prior.update(X, Y, noise_cov=noise[::-1])
    assert_close(fit.mean.flip(0), expected.mean)
    assert_close(fit.predict(SCRAMBLED).mean, expected.predict(MATRIX).mean)
    with pytest.raises(ValueError, match="the prior names"):
        prior.update(X.rename(columns={"dose": "age"}), Y)


def test_a_regression_names_what_it_refuses():
    with pytest.raises(ValueError, match=r"row 'p3'.*missing"):
        LinearRegression.flat(5).update(X, Y.astype("Float64").mask(Y.index == "p3"))
    twice = pd.DataFrame({"a": X.dose, "b": X.dose * 3.1}).astype("float32")
    with pytest.raises(ValueError, match=r"singular.*\['a', 'b'\]"):
        LinearRegression.flat(2).update(twice, Y)


def test_a_shallow_net_keeps_its_columns_with_its_draws(tmp_path):
    net = ShallowNet(5, 2)
    net.gibbs(X, Y[::-1], 4, 2, 1, **QUIET).save(tmp_path / "draws")
    draws, plain = bdl.Draws.load(tmp_path / "draws"), net.gibbs(MATRIX, Y, 4, 2, 1, **QUIET)
    assert_close(net.predict(draws, SCRAMBLED), net.predict(plain, MATRIX))
    assert_close(draws["gamma[1,dose]"], plain["gamma"][:, :, 1, 1])


def test_a_mixture_reads_columns_by_name_and_keeps_large_integers():
    points, mixture = pd.DataFrame({"a": X.dose + 5, "b": Y}), GaussianMixture(2, 10)
    fit = mixture.cavi(points, **QUIET)
    assert mixture.elbo(points[["b", "a"]], fit) == mixture.elbo(points, fit)
    streams = [points[:12], points[12:]], [points[:12], points[["b", "a"]][12:]]
    assert_close(*(mixture.svi(x, num_data=24, max_steps=5, **QUIET).means for x in streams))
    assert mixture.gibbs(points, 4, 0, 1, **QUIET).labels == {"means": [None, ("a", "b")]}
    times = GaussianMixture(1, 1e12).cavi(1_700_000_001 + np.arange(3), **QUIET)
    assert times.means.item() == pytest.approx(1_700_000_002, abs=1e-3)


def test_a_latent_gaussian_matches_the_labels_of_its_covariances():
    cov = pd.DataFrame(np.eye(24) + MATRIX @ MATRIX.T, X.index, X.index)
    y = torch.tensor(Y.to_numpy())
    fit, plain = (
        bdl.laplace.latent_gaussian(given, lambda theta: -(theta - y).square().sum())
        for given in (cov.iloc[:, ::-1], cov.to_numpy())
    )
    got, expected = fit.predict(cov[::-1], cov[::-1]), plain.predict(cov.values, cov.values)
    assert_close((got.mean, got.stddev), (expected.mean, expected.stddev))


def linear(outputs):
    model = nn.Linear(5, outputs)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    return model


def test_a_sampled_ensemble_reads_new_frames_as_it_read_the_old(tmp_path):
    inputs, codes = torch.tensor(MATRIX).float(), torch.tensor((KINDS == "low").to_numpy()).long()
    ensemble, plain = (
        bdl.sample(linear(2), data, "categorical", chains=1, epochs=10, prior_std=1, **QUIET)
        for data in ((X, KINDS[::-1]), (inputs, codes))
    )
    ensemble.save(tmp_path / "ensemble")
    loaded = bdl.Ensemble.merge([bdl.Ensemble.load(tmp_path / "ensemble", linear(2))])
    result, expected = loaded.predictive((SCRAMBLED, KINDS)), plain.predictive(inputs)
    assert result.classes == ("high", "low")
    assert result.rows.equals(X.index)
    assert_close(result.targets, codes)
    assert_close(result.log_prob(KINDS[::-1]), expected.log_prob(codes))
    assert_close(loaded.predict(SCRAMBLED), plain.predict(inputs))
    assert_close(loaded.predictive(iter([SCRAMBLED[:1], X[1:]])).probs, expected.probs)
    with pytest.raises(ValueError, match=r"column .site. of X in data .* text"):
        plain.predictive(X)


def test_a_laplace_fit_and_its_calibration_read_frames(tmp_path):
    tensors = torch.tensor(MATRIX).float(), torch.tensor(Y.to_numpy()).float()
    fit, plain = (
        bdl.calibrate(
            bdl.laplace.network(linear(1), data, "gaussian", prior_std=1, **QUIET), data, **QUIET
        )
        for data in ((X, Y[::-1]), tensors)
    )
    fit.save(tmp_path / "fit")
    result = type(fit).load(tmp_path / "fit", linear(1)).predictive(SCRAMBLED)
    expected = plain.predictive(MATRIX)
    assert_close(result.interval(0.8), expected.interval(0.8))
    assert_close(result.log_prob(Y[::-1]), expected.log_prob(tensors[1]))


@pytest.mark.parametrize(
    ("likelihood", "targets"),
    [("bernoulli", Y > 0), ("poisson", Y.abs().astype("uint8")), ("gaussian", Y.astype(int))],
)
def test_counts_and_flags_get_the_type_that_the_network_needs(likelihood, targets):
    counts, options = MATRIX.round().astype("int16"), QUIET | {"prior_std": 1.0}
    tensors = torch.tensor(counts).float(), torch.tensor(targets.to_numpy(float)).float()
    fit, plain = (
        bdl.laplace.network(linear(1), data, likelihood, **options)
        for data in ([counts, targets], tensors)
    )
    assert fit.log_evidence == pytest.approx(plain.log_evidence)


def test_a_network_keeps_tokens_whole_and_warns_of_rounding():
    tokens, times = bdl.Ensemble(nn.Embedding(3, 2)), bdl.Ensemble(nn.Linear(1, 2))
    tokens.add(), times.add()
    assert tokens.predictive(np.array([2, 0], np.uint8)).probs.shape == (2, 2)
    with pytest.warns(UserWarning, match="too far from zero"):
        times.predictive(pl.Series(1.7e9 + np.arange(50)))
    with warnings.catch_warnings(action="error"):
        times.predictive(pl.Series(1990 + np.arange(50) / 12))
    with pytest.raises(ValueError, match="in_features is 3: make it 5"):
        bdl.laplace.network(nn.Linear(3, 1), (X, Y), "gaussian")


def test_scores_match_rows_and_classes_by_label():
    low = 1 / (1 + np.exp(Y))
    probs = pd.DataFrame({"low": low, "high": 1 - low})
    expected = bdl.diagnostics.classification_metrics(probs.values, (KINDS == "high").to_numpy())
    assert bdl.diagnostics.classification_metrics(probs, KINDS[::-1]) == expected
    numbered = probs.set_axis([1, 0], axis=1), (KINDS == "low").astype(int)
    assert bdl.diagnostics.classification_metrics(*numbered) == expected


def test_a_stored_layout_still_reads_frames_and_a_newer_one_is_refused():
    path = Path(__file__).with_name("stored") / "laplace/layout.safetensors"
    fit = bdl.laplace.NetworkFit.load(path, nn.Linear(3, 2))
    result = fit.predictive(pd.DataFrame({"site": ["Zürich"], "dose": [-0.5]}))
    assert result.classes == ("ill", "well")
    assert_close(result.probs, fit.predictive(torch.tensor([[-0.5, 1, 0]])).probs)
    state = fit.ensemble(1, seed=0).state_dict()
    state["layout"]["version"] += 1
    with pytest.raises(ValueError, match="upgrade bdl"):
        bdl.Ensemble(nn.Linear(3, 2)).load_state_dict(state)
