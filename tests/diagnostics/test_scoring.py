import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics
from torch import nn

import bdl
from bdl.diagnostics import Scorecard, classification_metrics, scores
from bdl.likelihoods import Categorical, Gaussian


def echo(likelihood):
    """An ensemble of one, whose outputs are its inputs."""
    ensemble = bdl.Ensemble(nn.Identity(), likelihood=likelihood)
    ensemble.add()
    return ensemble


@given(size=st.integers(1, 30), bins=st.integers(1, 20))
def test_classes_in_batches_of_any_size(size, bins):
    logits, labels = 3 * torch.randn(30, 4), torch.randint(4, (30,))
    batches = list(zip(logits.split(size), labels.split(size), strict=True))
    found = scores(echo("categorical").predictive_batches(batches), bins=bins)
    expected = classification_metrics(logits.softmax(1), labels, bins=bins)
    assert found == pytest.approx(expected, abs=1e-5)


def test_tokens_leave_padding_out(device):
    logits, labels = torch.randn(6, 7, 4, device=device), torch.randint(4, (6, 7), device=device)
    labels[:, 5:] = -100
    found = scores(echo("categorical").predictive((logits, labels)))
    flat = classification_metrics(logits[:, :5].flatten(0, 1).softmax(1), labels[:, :5].flatten())
    assert found == pytest.approx(flat | {"perplexity": math.exp(flat["nll"])}, abs=1e-5)
    assert classification_metrics(logits.softmax(-1), labels) == pytest.approx(flat)


def test_pixels():
    logits, masks = torch.randn(3, 5, 6, 7), torch.randint(4, (3, 6, 7))
    logits[:, 4], masks[:, 0] = -9, 255  # class 4 never occurs
    found = scores(echo(Categorical(ignore_index=255)).predictive((logits, masks)))
    true, guess = masks[:, 1:].flatten(), logits.argmax(1)[:, 1:].flatten()
    assert found["mean_iou"] == pytest.approx(metrics.jaccard_score(true, guess, average="macro"))
    assert found["accuracy"] == pytest.approx(metrics.accuracy_score(true, guess))


def test_an_ignored_class_is_no_part_of_the_mean_iou():
    masks = torch.tensor([[[1, 1], [2, 0]]])
    logits = 9 * nn.functional.one_hot(torch.tensor([[[0, 1], [2, 2]]]), 3).float()
    assert scores(echo(Categorical(-1, 0)).predictive((logits, masks)))["mean_iou"] == 0.75


def test_examples_of_different_lengths_match_as_wholes():
    batches = [
        (torch.tensor([[9.0, 9.0]]), torch.ones(1, 2)),
        (torch.tensor([[9.0, 9.0, -9.0]]), torch.ones(1, 3)),
    ]
    assert scores(echo("bernoulli").predictive(batches))["exact_match"] == 0.5


def test_a_distribution_with_no_mean_gets_the_other_scores():
    y = torch.zeros(3)
    found = scores(echo(lambda o: torch.distributions.Cauchy(o, 1.0)).predictive((y, y)))
    assert found.keys() == {"log_likelihood", "nll", "coverage", "interval_width"}
    assert found["nll"] == pytest.approx(math.log(math.pi))


def test_several_labels():
    logits = 2 * torch.randn(40, 3)
    labels = logits.sigmoid().bernoulli()
    found, flat = scores(echo("bernoulli").predictive((logits, labels))), logits.sigmoid().flatten()
    both = classification_metrics(torch.stack([1 - flat, flat], 1), labels.flatten())
    expected = both | {
        "brier": metrics.brier_score_loss(labels.flatten(), flat),
        "f1": metrics.f1_score(labels, logits > 0, average="micro"),
        "exact_match": metrics.accuracy_score(labels.numpy(), logits.numpy() > 0),
    }
    assert found == pytest.approx(expected, abs=1e-5)


def test_regression_worked_by_hand(device):
    y = torch.tensor([0.0, 0.0, 2.0, -4.0], device=device)
    z = (y / 2).cpu().numpy()
    crps = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - math.pi**-0.5)
    log_likelihood = stats.norm(0, 2).logpdf(2 * z).mean()
    assert scores(echo(Gaussian(2)).predictive((0 * y, y))) == pytest.approx(
        {
            "log_likelihood": log_likelihood,
            "nll": -log_likelihood,
            "rmse": 5**0.5,
            "crps": crps.mean(),
            "coverage": 0.75,
            "interval_width": 4 * stats.norm.ppf(0.95),
        },
        abs=1e-5,
    )


@pytest.mark.parametrize("case", ["right", "too sure", "counts"])
def test_the_calibration_figure_of_intervals(case):
    rows = 4000
    output = torch.randn(rows)
    y = torch.poisson(output.exp()) if case == "counts" else output + torch.randn(rows)
    likelihood = {"right": Gaussian(1), "too sure": Gaussian(0.5), "counts": "poisson"}[case]
    figure = bdl.plots.calibration(echo(likelihood).predictive((output, y)))
    levels, covered = figure.axes[0].lines[-1].get_data()
    expected = levels
    if case == "too sure":
        expected = 2 * stats.norm.cdf(0.5 * stats.norm.ppf((1 + levels) / 2)) - 1
    assert covered == pytest.approx(expected, abs=4 * 0.5 / rows**0.5)


def test_what_cannot_be_scored():
    with pytest.raises(ValueError, match="need targets"):
        scores(echo("categorical").predictive(torch.randn(3, 2)))
    with pytest.raises(ValueError, match="all are ignored"):
        scores(echo("categorical").predictive((torch.randn(3, 2), torch.full((3,), -100))))
    batch = torch.randn(3), torch.ones(3)
    with pytest.raises(ValueError, match="counts together with labels"):
        Scorecard(echo(name).predictive(batch) for name in ("bernoulli", "poisson"))
