import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bdl
from bdl import evidence
from tests.evidence.support import LinearGaussian


def assert_unbiased_weights(estimate, exact, sign=1):
    """The mean weight is unbiased for p(x), or in reverse for 1/p(x)."""
    ratios = (sign * (estimate.values - exact)).exp()
    error = ratios.std() / math.sqrt(len(ratios))
    assert error < 0.06, "too noisy to tell"
    assert abs(ratios.mean() - 1) < 4 * error


def test_importance_sampling_finds_the_evidence_with_honest_errors(device):
    model = LinearGaussian(device=device)
    x = model.sample(400)[1]
    estimate = evidence.importance(model.log_joint, x, lambda x: model.posterior(x, 1.7), seed=0)
    exact = model.log_evidence(x)
    assert_unbiased_weights(estimate, exact)
    assert ((estimate.values - exact) / estimate.errors).std().item() == pytest.approx(
        1, abs=4 / math.sqrt(2 * 400)
    )
    assert estimate.mean == pytest.approx(exact.mean().item(), abs=4 * estimate.error)
    assert (estimate.bound, estimate.values.device.type) == ("lower", device.type)


@given(st.integers(1, 40), st.integers(2, 70), st.integers(1, 50))
def test_the_exact_posterior_gives_the_evidence_in_any_chunks(rows, draws, max_points):
    model, largest = LinearGaussian(), []
    x = model.sample(rows)[1]

    def log_joint(z, x):
        largest.append(z.shape[0] * z.shape[1])
        return model.log_joint(z, x)

    estimate = evidence.importance(log_joint, x, model.posterior, draws, max_points=max_points)
    torch.testing.assert_close(estimate.values, model.log_evidence(x))
    assert estimate.effective_draws.tolist() == pytest.approx([draws] * rows)
    assert max(largest) <= max_points
    assert sum(largest) == rows * draws


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
def test_ais_brackets_the_evidence_and_closes_in(device):
    model = LinearGaussian(device=device)
    z, x = model.sample(256)
    exact, gaps = model.log_evidence(x), []
    for temperatures in (30, 300):
        options = {"chains": 4, "leapfrog_steps": 3, "max_points": 1024, "seed": temperatures}
        lower = evidence.ais(model.log_joint, x, model.prior, temperatures, **options)
        upper = evidence.ais_upper_bound(
            model.log_joint, x, z, model.prior, temperatures, **options
        )
        gaps.append(upper.minus(lower))
        if temperatures == 30:
            assert lower.mean < exact.mean() < upper.mean
    assert_unbiased_weights(lower, exact)
    assert_unbiased_weights(upper, exact, -1)
    assert gaps[1].mean < gaps[0].mean - 3 * gaps[0].error
    assert 0.7 < (lower.values - exact).std() / lower.errors.square().mean().sqrt() < 1.4
    assert upper.bound == "upper"


def test_ais_from_a_correlated_start_in_bounded_memory():
    model, sizes = LinearGaussian(), []
    z, x = model.sample(160)

    def log_joint(z, x):
        sizes.append(z.shape[0] * z.shape[1])
        return model.log_joint(z, x)

    def start(x):
        return model.posterior(x, 1.5)

    options = {"leapfrog_steps": 2, "max_points": 512, "seed": 0}
    assert_unbiased_weights(evidence.ais(log_joint, x, start, 20, **options), model.log_evidence(x))
    upper = evidence.ais_upper_bound(log_joint, x, z, start, 20, **options)
    assert_unbiased_weights(upper, model.log_evidence(x), -1)
    assert max(sizes) == 512


def test_a_fitted_proposal_finds_a_gaussian_posterior_from_afar(device):
    model = LinearGaussian(device=device)
    x = model.sample(20)[1]
    proposal = evidence.fit_proposal(model.log_joint, x, x.new_zeros(20, 3), seed=0)
    parts, posterior = proposal.component_distribution, model.posterior(x)
    torch.testing.assert_close(parts.mean[:, 0], posterior.mean)
    torch.testing.assert_close(parts.covariance_matrix[:, 0] / 1.21, posterior.covariance_matrix)

    def fitted(x):
        return evidence.fit_proposal(model.log_joint, x, x.new_zeros(len(x), 3))

    estimate = evidence.importance(model.log_joint, x, fitted, seed=0)
    assert_unbiased_weights(estimate, model.log_evidence(x))


def test_the_best_of_several_starts_is_kept():
    def log_joint(z, x):
        return torch.logaddexp(-50 * (z - 2).square().sum(-1), -50 * (z + 2).square().sum(-1) - 9)

    starts = torch.tensor([[[-1.5], [1.5]], [[1.5], [-1.5]]])
    assert (
        evidence.fit_proposal(log_joint, torch.zeros(2), starts).mean.tolist()
        == [[pytest.approx(2, abs=1e-3)]] * 2
    )


def test_the_published_estimator_exceeds_the_exact_evidence():
    model = LinearGaussian()
    x = model.sample(200)[1]
    steps = bdl.vi.Refinement(
        3, 10, "particle", dynamics="sgd", step_size=1e-3, precondition=False
    ).double()

    def excess(widen):
        estimate = evidence.published_not_a_bound(
            model.log_joint, x, lambda x: model.mean_field(x, widen), steps, seed=0
        )
        assert "not a bound" in repr(estimate)
        gaps = estimate.values - model.log_evidence(x)
        return gaps.mean() - 4 * gaps.std() / math.sqrt(len(x))

    assert excess(6) > 1  # the same model, and so the same evidence, with a wider guide
    assert excess(6) > excess(1) + 2


def test_a_seed_repeats_and_spares_the_global_generator():
    model = LinearGaussian()
    x = model.sample(3)[1]
    state = torch.get_rng_state()
    runs = [
        evidence.importance(model.log_joint, x, lambda x: model.posterior(x, 1.2), seed=seed).mean
        for seed in (1, 1, 2)
    ]
    assert runs[0] == runs[1] != runs[2]
    assert torch.equal(state, torch.get_rng_state())


def test_loose_estimates_warn():
    model = LinearGaussian(noise=0.03)
    x = model.sample(10)[1]
    with pytest.warns(bdl.ConvergenceWarning, match="effective draws. Use fit_proposal"):
        evidence.importance(model.log_joint, x, model.prior)
    with pytest.warns(bdl.ConvergenceWarning, match="more temperatures"):
        evidence.ais(model.log_joint, x, model.prior, 2, leapfrog_steps=1)


def test_bad_input():
    model = LinearGaussian()
    z, x = model.sample(5)
    with pytest.raises(ValueError, match="log_joint must map z"):
        evidence.importance(lambda z, x: model.log_joint(z, x).sum(0), x, model.prior)
    with pytest.raises(ValueError, match="a function from n examples"):
        evidence.importance(model.log_joint, x, model.posterior(x))
    with pytest.raises(bdl.DivergenceError, match="example 0 are NaN"):
        evidence.importance(lambda z, x: model.log_joint(z, x).log(), x, model.prior)
    with pytest.raises(ValueError, match="x holds NaN"):
        evidence.ais(model.log_joint, x / 0, model.prior)
    with pytest.raises(ValueError, match=r"z must be \[5, 3\]"):
        evidence.ais_upper_bound(model.log_joint, x, z[:4], model.prior)
    with pytest.raises(ValueError, match="starts must be"):
        evidence.fit_proposal(model.log_joint, x, z[:4])
    whole, part = (evidence.importance(model.log_joint, y, model.posterior) for y in (x, x[:2]))
    with pytest.raises(ValueError, match="the same examples"):
        whole.minus(part)


def offset_normal(z, x):
    """Its evidence is x[0], and its posterior is N(x[1], 1)."""
    return x[:, 0] + torch.distributions.Normal(x[:, 1], 1).log_prob(z[..., 0])


STANDARD = torch.distributions.Normal(torch.zeros(1), 1)


def test_a_huge_offset_leaves_the_effective_size_and_is_named():
    x = torch.tensor([[0.0, 0.0], [-1e7, 0.0]])
    with pytest.warns(bdl.ConvergenceWarning, match="float32 is too coarse.*log_joint"):
        estimate = evidence.importance(offset_normal, x.flip(0), STANDARD, seed=0)
    assert (estimate.effective_draws > 900).all()


def test_a_minority_of_starved_examples_warns():
    x = torch.tensor([[0.0, 0.0]] * 7 + [[0.0, 30.0]] * 3)
    with pytest.warns(bdl.ConvergenceWarning, match="of the 10 examples have under 2.5"):
        evidence.importance(offset_normal, x, STANDARD, seed=0)


@pytest.mark.parametrize(("estimator", "effort"), [(evidence.importance, 500), (evidence.ais, 5)])
def test_a_model_left_in_training_mode_is_named(estimator, effort):
    def with_dropout(z, x):
        units = torch.linspace(0, 1, 20).expand(*z.shape[:2], -1)
        return offset_normal(z, x) + torch.nn.functional.dropout(units).mean(-1)

    with pytest.warns(bdl.ConvergenceWarning, match="log_joint is random.*eval mode"):
        estimator(with_dropout, torch.zeros(2, 2), STANDARD, effort, seed=0)


def test_a_heavy_tail_is_reported_though_many_draws_seem_effective():
    def log_joint(z, x):
        return torch.distributions.Normal(0, 1).log_prob(z[..., 0])

    # The true k is 1 - 0.2², and the log evidence is 0.
    narrow = torch.distributions.Normal(torch.zeros(1), 0.2)
    with pytest.warns(bdl.ConvergenceWarning, match=r"Pareto k of 0\.[789]"):
        estimate = evidence.importance(log_joint, torch.zeros(150), narrow, 2000, seed=0)
    assert estimate.mean < -4 * estimate.error
