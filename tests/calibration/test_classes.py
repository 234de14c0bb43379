import math

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import bdl
from tests.calibration.support import classes, holds, posterior


def best_power(log_probs, targets):
    def loss(log_power):
        return F.cross_entropy(math.exp(log_power) * log_probs.double(), targets).item()

    return math.exp(scipy.optimize.minimize_scalar(loss, bounds=(-7, 7)).x)


@pytest.mark.parametrize("sharpness", [0.01, 0.3, 1, 12, 200])
def test_the_power_maximises_the_likelihood(sharpness, device):
    logits, y = classes(500, 7, sharpness=sharpness)
    data = logits.float().to(device), y.to(device)
    calibrated = bdl.calibrate(posterior(device=device), data)
    assert calibrated.factor == pytest.approx(best_power(logits, y), rel=1e-3)
    result = calibrated.predictive(data)
    torch.testing.assert_close(result.probs, (calibrated.factor * data[0]).softmax(-1))
    assert result.sets(0.9).device == data[0].device
    assert result.mutual_information.max() < 1e-6


def test_the_power_of_labels_has_a_closed_form():
    # Every logit is 1, and 80% of the labels are.
    y = (torch.arange(100) < 80).float().view(25, 4)
    calibrated = bdl.calibrate(posterior("bernoulli"), (torch.ones(25, 4), y))
    assert calibrated.factor == pytest.approx(math.log(4), rel=1e-3)
    assert calibrated.predictive(torch.ones(3, 4)).sets(0.7).tolist() == [[[False, True]] * 4] * 3


def test_it_is_the_pooled_prediction_that_is_raised():
    ensemble = bdl.Ensemble(model := torch.nn.Linear(5, 5))
    for _ in range(4):
        model.weight.data = torch.eye(5) + 0.5 * torch.randn(5, 5)
        ensemble.add()
    logits, y = classes(300, 5)
    plain = ensemble.predictive(data := (logits.float(), y))
    calibrated = bdl.calibrate(ensemble, data)
    result = calibrated.predictive(data)
    assert calibrated.factor == pytest.approx(best_power(plain.probs.log(), y), rel=1e-3)
    torch.testing.assert_close(result.probs, (calibrated.factor * plain.probs.log()).softmax(-1))
    torch.testing.assert_close(
        result.mutual_information, result.entropy * plain.mutual_information / plain.entropy
    )
    assert bdl.diagnostics.scores(result)["nll"] < bdl.diagnostics.scores(plain)["nll"]


@pytest.mark.parametrize(("margin", "power"), [(0.1, 10 * math.log(19)), (30.0, 1)])
def test_with_no_mistake_it_follows_the_rule_of_succession_but_never_softens(margin, power):
    data = torch.tensor([[0, -margin]] * 18), torch.zeros(18, dtype=torch.long)
    assert bdl.calibrate(posterior(), data).factor == pytest.approx(power, rel=1e-3)


def test_predictions_worse_than_chance_warn_and_uniform_ones_stay():
    logits, y = classes(100, 3)
    with pytest.warns(UserWarning, match="no better than chance"):
        calibrated = bdl.calibrate(posterior(), (-logits, y))
    assert (calibrated.predictive(logits).probs - 1 / 3).abs().max() < 0.01
    assert bdl.calibrate(posterior(), (0 * logits, y)).factor == 1


@pytest.mark.parametrize("mask", [-math.inf, torch.finfo(torch.float32).min])
def test_masked_classes_and_ignored_targets_change_nothing(mask):
    logits, y = classes(60, 4, sharpness=0.2)
    expected = bdl.calibrate(posterior(), (logits.float(), y))
    wider = F.pad(logits.float(), (0, 1), value=mask)
    data = wider.repeat(2, 1), F.pad(y, (0, 60), value=9)
    found = bdl.calibrate(posterior(bdl.likelihoods.Categorical(ignore_index=9)), data)
    assert (found.factor, found.examples) == (pytest.approx(expected.factor, rel=1e-3), 60)
    result = found.predictive(wider)
    assert result.sets(0.9).equal(F.pad(expected.predictive(logits.float()).sets(0.9), (0, 1)))
    assert result.probs[:, 4].max() == 0
    assert result.mutual_information.isfinite().all()


def test_a_masked_target_is_a_miss_that_leaves_the_power_alone():
    logits, y = classes(19, 4)
    logits[0, y[0]] = -math.inf
    calibrated = bdl.calibrate(posterior(), (logits, y))
    assert calibrated.factor == pytest.approx(best_power(logits[1:], y[1:]), rel=1e-3)
    result = calibrated.predictive((logits, y))
    assert holds(result, 0.9).tolist() == [False] + [True] * 18
    assert result.sets(0.95).all()


def test_probabilities_that_round_to_one_still_have_an_order():
    logits = F.pad(torch.linspace(30, 200, 99)[:, None], (0, 2))
    data = logits, torch.zeros(99, dtype=torch.long)
    result = bdl.calibrate(posterior(), data).predictive(data)
    assert (result.probs[:, 0] == 1).all()
    assert result.sets(0.9).sum(1).tolist() == [0] * 9 + [1] * 90


def test_sets_are_nearly_as_small_as_the_true_probabilities_allow():
    logits = 4 * torch.randn(3000, 150)
    data = logits / 10, (y := torch.distributions.Categorical(logits=logits).sample())
    result, truth = bdl.calibrate(posterior(), data).predictive(data), logits.softmax(-1)
    least = truth[range(3000), y].quantile(1 - holds(result, 0.9).float().mean())
    assert result.sets(0.9).sum() < 1.03 * (truth >= least).sum()


@given(st.integers(0, 999), st.floats(0.05, 0.9), st.sampled_from([0.05, 1, 20]))
def test_sets_are_nested_and_take_the_most_probable_classes(seed, level, sharpness):
    torch.manual_seed(seed)
    logits, y = classes(40 if seed % 2 else 250, 6, sharpness=sharpness)
    result = bdl.calibrate(posterior(), (logits, y)).predictive(logits)
    sets = result.sets(level)
    assert (sets <= result.sets(level + 0.05)).all()
    assert (sets.gather(1, logits.argsort(1)).int().diff() >= 0).all()


@given(st.integers(0, 999), st.floats(0.01, 0.999))
def test_uncalibrated_sets_are_the_smallest_with_that_much_probability(seed, level):
    torch.manual_seed(seed)
    result = posterior().predictive(classes(5, 3, 6)[0])
    sets = result.sets(level)
    largest = result.probs.sort(descending=True).values.cumsum(-1)
    assert sets.sum(-1).equal((largest < level).sum(-1) + 1)
    assert ((result.probs * sets).sum(-1) >= level).all()


def test_pixels_of_several_sizes_stream_and_keep_their_shapes():
    batches = [classes(6, side, side, 3, sharpness=3) for side in (5, 14)]
    flat = [torch.cat([batch[i].flatten(0, 2) for batch in batches]) for i in (0, 1)]
    batches = [(logits.movedim(-1, 1), y) for logits, y in batches]
    calibrated = bdl.calibrate(posterior(), iter(batches))
    assert calibrated.examples == 12
    assert calibrated.factor == pytest.approx(best_power(*flat), rel=1e-3)
    whole = calibrated.predictive(batches)
    assert whole.sets(0.8).shape == (6 * (25 + 196), 3)
    for kept, streamed in zip(whole.batches(), calibrated.predictive_batches(batches), strict=True):
        assert kept.sets(0.8).equal(streamed.sets(0.8))
    assert "mean_iou" in bdl.diagnostics.scores(whole)
    with pytest.raises(ValueError, match=r"at least 19 held-out examples, and .* had 12"):
        whole.sets(0.95)
