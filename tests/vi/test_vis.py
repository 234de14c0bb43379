import math

import pytest
import torch
from torch import distributions as dist

import bdl

pytestmark = pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")

CORRELATION = 0.9
MEAN_FIELD_GAP = -math.log(1 - CORRELATION**2) / 2


def correlated(device="cpu"):
    """Normalised, so that the log evidence is 0."""
    precision = torch.tensor([[1, CORRELATION], [CORRELATION, 1]], device=device).inverse()
    constant = MEAN_FIELD_GAP - math.log(2 * math.pi)
    start = {"z": torch.zeros(2, device=device)}
    return bdl.Target(lambda v: constant - v["z"] @ precision @ v["z"] / 2, start)


def test_ten_steps_close_over_a_third_of_the_gap(device):
    fit = bdl.vi.vis(correlated(device), 10, seed=0, max_steps=150)
    assert fit.is_bound
    assert -2 / 3 * MEAN_FIELD_GAP + 4 * fit.elbo_error < fit.elbo < 4 * fit.elbo_error
    z = fit.sample(4000, seed=0)["z"][0]
    assert z.device.type == device.type
    assert torch.corrcoef(z.T)[0, 1] > 0.6  # mean-field's is 0
    assert not fit.refinement.step_change.eq(0).any()


@pytest.mark.parametrize("entropy", ["reverse", "particle", "mc", "gaussian", "fokker_planck"])
def test_every_entropy(entropy):
    plain = bdl.vi.vis(correlated(), 0, entropy, seed=0)
    assert plain.elbo == bdl.vi.advi(correlated(), seed=0).elbo
    assert plain.is_bound
    fit = bdl.vi.vis(correlated(), 1, entropy, seed=0, max_steps=100, particles=24)
    assert fit.is_bound == (entropy in ("reverse", "gaussian")) == (fit.elbo < 0)
    assert ("not a bound" in repr(fit)) == (fit.pareto_k is None) == (not fit.is_bound)
    assert fit.sample(7)["z"].shape == (1, 7, 2)


@pytest.mark.parametrize("family", ["fullrank", "lowrank"])
def test_steps_keep_a_guide_that_is_already_exact(family):
    fit = bdl.vi.vis(correlated(), 0, family=family, rank=1, test_steps=5, seed=0)
    assert fit.elbo == pytest.approx(0, abs=0.01)
    z = fit.sample(4000, seed=0)["z"][0]
    error = (1 - CORRELATION**2) / math.sqrt(len(z))
    assert torch.corrcoef(z.T)[0, 1].item() == pytest.approx(CORRELATION, abs=4 * error)


def test_it_converges_on_a_constrained_target(monkeypatch):
    monkeypatch.setattr("bdl.vi._ascent._WINDOW", 50)
    gamma = dist.Gamma(1.0, 1.0)
    constraints = {"rate": dist.constraints.positive}
    target = bdl.Target(lambda v: gamma.log_prob(v["rate"]), {"rate": 1.0}, constraints)
    state = torch.get_rng_state()
    fit = bdl.vi.vis(target, 1, seed=0, differentiation="fast")
    assert torch.equal(state, torch.get_rng_state())
    assert fit.converged
    assert -0.1 < fit.elbo < 4 * fit.elbo_error
    assert fit.sample(100)["rate"].min() > 0


def test_failures_are_reported():
    with pytest.raises(bdl.DivergenceError, match="Lower step_size"):
        bdl.vi.vis(correlated(), step_size=100, seed=0)
    with pytest.raises(ValueError, match="would get no gradient"):
        bdl.vi.vis(correlated(), differentiation="fast", learn_step_size=True)
    with pytest.raises(ValueError, match="family must be"):
        bdl.vi.vis(correlated(), family="flow")
    with pytest.warns(bdl.ConvergenceWarning, match="had not converged"):
        bdl.vi.vis(correlated(), 1, max_steps=20, seed=0)
