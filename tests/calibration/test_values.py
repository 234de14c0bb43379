import math

import pytest
import scipy.optimize
import scipy.stats
import torch
from torch import distributions
from torch.testing import assert_close

import bdl
from bdl.likelihoods import Gaussian
from tests.calibration.support import holds, posterior


@pytest.mark.parametrize("noise", [1e-3, 0.7, 30, 1e4])
def test_a_gaussians_scale_is_the_root_mean_square_of_its_errors(noise, device):
    x = torch.randn(50, 2, device=device)
    y = x[:, 0] + noise * x[:, 1].exp() * torch.randn(50, device=device)
    calibrated = bdl.calibrate(posterior("heteroscedastic", device=device), (x, y))
    errors = (y - x[:, 0]) / x[:, 1].exp()
    assert calibrated.factor == pytest.approx(errors.square().mean().sqrt().item(), rel=1e-3)
    result = calibrated.predictive(x)
    assert_close(result.std, calibrated.factor * x[:, 1].exp())
    lower, upper = result.interval(0.9)
    half = errors.abs().kthvalue(46).values * x[:, 1].exp()
    assert_close((lower, upper), (x[:, 0] - half, x[:, 0] + half), rtol=1e-3, atol=1e-5)


def test_a_laplaces_scale_is_its_mean_error():
    x, y = torch.randn(2, 40)
    calibrated = bdl.calibrate(posterior(lambda out: distributions.Laplace(out, 5.0)), (x, y))
    assert calibrated.factor == pytest.approx((x - y).abs().mean().item() / 5, rel=1e-3)


def test_a_mixture_is_stretched_about_its_mean():
    offsets, x, y = torch.tensor([-1.0, 0.0, 4.0]), torch.randn(30), 6 * torch.randn(30)
    calibrated = bdl.calibrate(posterior(Gaussian(1.5), offsets.tolist()), (x, y))

    def stretched(factor):
        moved = 1 + factor * (offsets - 1)
        return posterior(Gaussian(1.5 * factor), moved.tolist()).predictive((x, y))

    found, expected = calibrated.predictive((x, y)), stretched(calibrated.factor)
    assert_close((found.mean, found.std), (expected.mean, expected.std))
    for name in ("log_prob", "cdf", "crps"):
        assert_close(getattr(found, name)(y), getattr(expected, name)(y))
    assert_close(found.sample(9, seed=0), expected.sample(9, seed=0))
    for change in (0.98, 1.02):
        assert stretched(change * calibrated.factor).log_prob(y).sum() < found.log_prob(y).sum()


def test_each_output_has_its_own_scale_and_coverage():
    x, y = torch.zeros(99, 3), torch.randn(99, 3) * torch.tensor([0.01, 1, 100])
    y[:, 1] **= 3
    calibrated = bdl.calibrate(posterior(Gaussian(1.0)), (x, y))
    assert_close(calibrated.factor.float(), y.square().mean(0).sqrt(), rtol=1e-3, atol=0)
    assert holds(calibrated.predictive((x, y)), 0.9).sum(0).tolist() == [90] * 3
    with pytest.raises(ValueError, match="each had 3 outputs"):
        calibrated.predictive(torch.zeros(5, 4))


@pytest.mark.parametrize("shapes", [[(9, 2), (9, 5)], [(18, 12, 12)]], ids=["sequences", "images"])
def test_positions_share_one_scale(shapes):
    batches = [(torch.zeros(shape), 3 * torch.randn(shape)) for shape in shapes]
    calibrated = bdl.calibrate(posterior(Gaussian(1.0)), batches)
    errors = torch.cat([y.flatten() for _, y in batches])
    assert calibrated.factor == pytest.approx(errors.square().mean().sqrt().item(), rel=1e-3)
    assert calibrated.examples == 18
    assert calibrated.predictive(torch.zeros(2, 7)).interval(0.9)[0].shape == (2, 7)


def test_outputs_with_a_joint_density_share_one_scale():
    def likelihood(output):
        return distributions.Independent(distributions.Normal(output, 1.0), 1)

    x, y = torch.zeros(40, 2), torch.randn(40, 2) * torch.tensor([1, 5])
    calibrated = bdl.calibrate(posterior(likelihood), (x, y))
    assert calibrated.factor == pytest.approx(y.square().mean().sqrt().item(), rel=1e-3)
    result = calibrated.predictive((x, y))
    assert_close(result.log_prob(y), distributions.Normal(x, calibrated.factor).log_prob(y).sum(1))
    assert holds(result, 0.8).sum(0).tolist() == [33, 33]


def test_overdispersed_counts_become_negative_binomial(device):
    x = (1 + torch.randn(200)).to(device)
    y = torch.poisson(distributions.Gamma(x.exp() / 5, 1 / 5).sample())
    calibrated = bdl.calibrate(posterior("poisson", device=device), (x, y))
    rates, counts = x.exp().double().cpu().numpy(), y.cpu().numpy()

    def law(factor):
        return scipy.stats.nbinom(rates / (factor**2 - 1), factor**-2)

    best = scipy.optimize.minimize_scalar(lambda f: -law(f).logpmf(counts).sum(), bounds=(1.1, 9))
    assert calibrated.factor == pytest.approx(best.x, rel=1e-3)
    result, expected = calibrated.predictive((x, y)), law(calibrated.factor)
    assert_close(result.log_prob(y), y.new_tensor(expected.logpmf(counts)))
    assert_close(result.cdf(y), y.new_tensor(expected.cdf(counts)))
    assert result.cdf(-1).max() == 0
    errors = (result.sample(500, seed=0) - result.mean) / result.std
    assert errors.mean().abs() < 4 / math.sqrt(errors.numel())
    assert (errors.square().mean() - 1).abs() < 4 * errors.square().std() / errors.numel() ** 0.5
    lower, upper = result.interval(0.9)
    assert lower.min() == 0
    assert upper.equal(upper.round())
    assert 181 <= holds(result, 0.9).sum() < 190


def test_a_mixture_of_counts_keeps_its_mean_and_is_never_narrowed():
    ensemble, x = posterior("poisson", [0.0, 0.5]), torch.full((60,), 3.0)
    plain, wide = ensemble.predictive(x), bdl.calibrate(ensemble, (x, torch.arange(60)))
    assert wide.factor > 2
    result = wide.predictive(x)
    assert_close((result.mean, result.std), (plain.mean, wide.factor * plain.std))
    narrow = bdl.calibrate(posterior("poisson", [0.2, 0.3]), (x, 25 + torch.arange(60) % 3))
    assert narrow.factor == bdl.calibrate(ensemble, (x - 6, 0 * x)).factor == 1
    lower, upper = narrow.predictive(x).interval(0.9)
    assert 23 <= lower[0] <= 25 < 27 <= upper[0] <= 29


def test_a_bounded_distribution_is_not_stretched_and_its_intervals_stay_in_bounds():
    ensemble = posterior(lambda out: distributions.Exponential(out.exp()))
    x, y = torch.zeros(19), 20 * torch.rand(19)
    result = (calibrated := bdl.calibrate(ensemble, (x, y))).predictive((x, y))
    assert calibrated.factor == 1
    assert_close(result.interval(0.9), (x, y.kthvalue(18).values.expand(19)))
    with pytest.raises(ValueError, match="-1, which the likelihood rules out"):
        bdl.calibrate(ensemble, (x, x - 1))


@pytest.mark.parametrize(
    "likelihood",
    [
        "poisson",
        lambda out: distributions.StudentT(3.0, out, 0.2),
        lambda out: distributions.Cauchy(out, 0.2),
        lambda out: distributions.NegativeBinomial(3.0, logits=out),
    ],
)
def test_scores_read_a_calibrated_prediction(likelihood):
    ensemble, data = posterior(likelihood, [0.0, 0.3]), (torch.randn(39), torch.arange(39.0) % 9)
    found = bdl.diagnostics.scores(bdl.calibrate(ensemble, data).predictive(data))
    assert all(map(math.isfinite, found.values()))
    assert 36 <= round(39 * found["coverage"]) <= 37
    assert found["nll"] <= bdl.diagnostics.scores(ensemble.predictive(data))["nll"]


def test_gradients_reach_the_inputs():
    calibrated = bdl.calibrate(posterior("heteroscedastic"), (torch.randn(9, 2), torch.randn(9)))
    x = torch.randn(4, 2, requires_grad=True)
    (slope,) = torch.autograd.grad(calibrated.predictive(x).std.sum(), x)
    assert_close(slope[:, 1], calibrated.factor * x[:, 1].exp())


def test_errors_beyond_the_range_of_the_scale_warn():
    x = torch.randn(20)
    with pytest.warns(UserWarning, match="next to no error"):
        bdl.calibrate(posterior(Gaussian(1.0)), (x, x.clone()))
    with pytest.warns(UserWarning, match="errors are so large"):
        calibrated = bdl.calibrate(posterior(Gaussian(1.0)), data := (x, 1e9 * x))
    assert holds(calibrated.predictive(data), 0.9).sum() == 19
