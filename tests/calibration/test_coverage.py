"""Coverage against its exact law, for models that are wrong on purpose."""

import math
from fractions import Fraction

import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Cauchy, LogNormal, StudentT

import bdl
from bdl.ensemble import Calibration
from tests.calibration.support import classes, holds, posterior


def wrong_classes(n):
    logits, y = classes(n, 5)
    return 8 * (logits + torch.randn(n, 5)), y


def wrong_labels(n):
    x = torch.randn(n)
    return 0.1 * x + 0.05, (x + torch.randn(n) > 0).float()


def heavy_tails(n):
    """Far beyond where a Gaussian's cdf rounds to 1."""
    x = torch.randn(n, 2)
    return x, 300 * Cauchy(0.0, 1.0).sample((n,)) + x[:, 0] ** 2


def skewed(n):
    x = torch.randn(n)
    return x, (2 * x + torch.randn(n)).exp()


WRONG = {
    "classes": ("categorical", wrong_classes),
    "labels": ("bernoulli", wrong_labels),
    "heavy tails": ("heteroscedastic", heavy_tails),
    "no mean": (lambda output: Cauchy(output, 0.01), skewed),
    "no quantiles": (lambda output: StudentT(1.5, output, 1000.0), skewed),
    "positive": (lambda output: LogNormal(output, 0.1), skewed),
}


@pytest.mark.filterwarnings("ignore:.*no better than chance")
@pytest.mark.parametrize("name", ["classes", "labels", "heavy tails", "positive"])
def test_coverage_follows_the_beta_law(name):
    likelihood, draw = WRONG[name]
    ensemble, seeds, tested = posterior(likelihood), 50, 4000
    # Of 6 scores, a level of 0.6 takes the ⌈4.2⌉-th: ⌈6 · 0.6⌉ and ⌊4.2⌋ are the 4th.
    law, shares = scipy.stats.beta(5, 2), []
    new = ensemble.predictive(draw(tested))
    for seed in range(seeds):
        calibration = Calibration(ensemble.predictive(draw(6)), seed=seed)
        shares.append(holds(calibration(new), 0.6).double().mean().item())
    tolerance = 3.5 * math.sqrt(law.var() / seeds + 0.25 / tested)
    assert tolerance < 0.6 / 7  # an error of one rank moves the mean by 1/7
    assert sum(shares) / seeds == pytest.approx(5 / 7, abs=tolerance)
    assert scipy.stats.kstest(shares, law.cdf).pvalue > 0.001


@pytest.mark.parametrize("name", WRONG)
def test_leaving_each_example_out_in_turn_covers_exactly_the_rank(name):
    likelihood, draw = WRONG[name]
    ensemble, (x, y), covered = posterior(likelihood), draw(10), {0.5: 0, 0.61: 0, 0.9: 0}
    for is_left_out in torch.eye(10, dtype=torch.bool):
        calibrated = bdl.calibrate(ensemble, (x[~is_left_out], y[~is_left_out]))
        result = calibrated.predictive((x[is_left_out], y[is_left_out]))
        for level in covered:
            covered[level] += holds(result, level).item()
    assert covered == {0.5: 5, 0.61: 7, 0.9: 9}


@given(st.integers(1, 120), st.integers(1, 99))
def test_the_rank_and_the_refusal_are_exact(n, percent):
    level, data = Fraction(percent, 100), (torch.zeros(n), torch.arange(1.0, n + 1))
    result = bdl.calibrate(posterior(bdl.likelihoods.Gaussian(1.0)), data).predictive(data)
    if (rank := math.ceil((n + 1) * level)) <= n:
        assert result.interval(percent / 100)[1][0] == pytest.approx(rank, rel=1e-5)
    else:
        with pytest.raises(ValueError, match=f"at least {math.ceil(level / (1 - level))} held"):
            result.interval(percent / 100)


@pytest.mark.parametrize(
    ("level", "enough", "too_few"), [(0.9, 9, 8), (0.995, 199, 198), (0.995, 221, 220)]
)
def test_the_number_that_a_refusal_names_is_just_enough(level, enough, too_few):
    def sets(n):
        return bdl.calibrate(posterior(), data := wrong_classes(n)).predictive(data).sets(level)

    assert sets(enough).shape == (enough, 5)
    with pytest.raises(ValueError, match=f"at least {enough} held-out examples"):
        sets(too_few)


def test_the_examples_that_choose_the_sets_power_are_not_scored():
    logits, y = wrong_classes(200)

    def state(targets):
        return Calibration(posterior().predictive((logits, targets)), seed=0).state_dict()

    first = state(y)
    odds = -(first["score_power"] * logits).softmax(1)[range(200), y].logit()
    is_scored = (odds[:, None] - first["ascending"].T).abs().amin(1) < 1e-6
    assert is_scored.sum() == len(first["ranks"]) == 180
    assert state(y.where(~is_scored, logits.argmax(1)))["score_power"] == first["score_power"]
    assert state(y.where(is_scored, logits.argmax(1)))["score_power"] > first["score_power"]


@pytest.mark.parametrize("length", [8, 300])
def test_examples_count_alike_however_many_tokens_they_have(length):
    # Within an example every token is as hard as the next, and the easy examples are the long ones.
    margins = torch.linspace(9, -2, 10)[:, None, None].expand(10, length, 1)
    logits = torch.nn.functional.pad(margins, (0, 2))
    y = torch.zeros(10, length, dtype=torch.long)
    y[5:, 1:] = -100
    ensemble, covered = posterior(), 0
    for index in range(10):
        others = torch.arange(10) != index
        calibrated = bdl.calibrate(ensemble, (logits[others], y[others]))
        covered += calibrated.predictive(logits[index, None]).sets(0.8)[0, 0, 0].item()
    assert covered == 8


def test_tied_scores_are_covered_in_spite_of_rounding():
    x, y = torch.full((20,), 0.1), torch.full((20,), 0.7)
    calibrated = bdl.calibrate(posterior(bdl.likelihoods.Gaussian(0.3)), (x, y))
    assert holds(calibrated.predictive((x.nextafter(-x), y)), 0.9).all()
    logits, y = torch.tensor([[3.0, 2.0, 0.5]] * 20), torch.arange(20) % 2
    result = bdl.calibrate(posterior(), (logits, y)).predictive((logits.nextafter(2 * logits), y))
    assert holds(result, 0.9).all()
