import io
import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import bdl
from bdl.sampling._minibatch import _plan, _search, minibatch_route
from bdl.sampling._minibatch._chain import Setting
from bdl.sampling._minibatch._cycles import Cycles
from bdl.sampling._minibatch._metric import Metric
from bdl.sampling._problem import borrowed_problem
from bdl.sampling._route import Request
from bdl.sampling._survey import survey
from tests.sampling.support import network, quick, regression, weights

pytestmark = pytest.mark.filterwarnings("ignore:the ensemble was sampled at")


def minibatches(model, data, likelihood="gaussian", **options):
    return quick(model, data, likelihood, **{"method": "minibatch", "chains": 1} | options)


def exact_posterior(x, y, prior_std, noise=None, centre=0.0):
    """Laplace's means and sds of a linear regression, or without `noise` of a logistic one."""
    x = torch.cat([x, torch.ones(len(x), 1)], 1).double()
    mean = torch.zeros(x.shape[1]).double()
    for _ in range(15):
        p = (x @ mean).sigmoid()
        slope, bend = ((x @ mean - y) / noise**2, noise**-2) if noise else (p - y, p * (1 - p))
        precision = (x.T * bend) @ x + torch.eye(len(mean)) / prior_std**2
        mean = mean - precision.inverse() @ (x.T @ slope + (mean - centre) / prior_std**2)
    return mean, precision.inverse().diagonal().sqrt()


def assert_matches(ensemble, mean, sd):
    draws = weights(ensemble).cpu()[None]
    size = bdl.diagnostics.ess(draws).minimum(bdl.diagnostics.ess((draws - mean).square()))
    assert size.min() > 50  # or the tolerances would pass a factor of √2
    assert ((draws[0].mean(0) - mean).abs() < 4 * sd / size.sqrt()).all()
    assert ((draws[0].std(0) / sd - 1).abs() < 0.025 + 4 / (2 * size).sqrt()).all()


def badly_scaled(rows=4000):
    x, scales = torch.randn(rows, 3) + torch.randn(rows, 1), torch.tensor([0.01, 1.0, 100.0])
    return (x + 3) * scales, x @ torch.tensor([0.5, -0.5, 0.3])


@pytest.mark.parametrize("noise", [0.5, None])
def test_a_badly_scaled_regression_gets_its_posterior(noise, device):
    x, signal = badly_scaled()
    y = signal + noise * torch.randn(len(x)) if noise else torch.bernoulli(signal.sigmoid())
    likelihood = bdl.likelihoods.Gaussian(noise) if noise else "bernoulli"
    model = nn.Linear(3, 1).to(device)
    ensemble = minibatches(model, (x, y), likelihood, prior_std=30.0, temperature=1, epochs=60)
    assert_matches(ensemble, *exact_posterior(x, y, 30.0, noise))
    assert ensemble.settings.temperature == 1
    assert "mixing" in ensemble.verdict.problems  # too short for a tenth of an sd


def test_the_evidence_chooses_a_linear_models_prior():
    x = torch.randn(2000, 8) / 20
    y = x @ torch.full((8,), 20.0) + 0.1 * torch.randn(2000)
    ensemble = minibatches(nn.Linear(8, 1, bias=False), (x, y), epochs=20)
    assert ensemble.settings.prior_std == pytest.approx(20 * math.sqrt(8 / 9), rel=0.02)


def test_a_networks_chain_keeps_the_given_temperature_and_prior(monkeypatch):
    monkeypatch.setattr("bdl.sampling._minibatch._linear.suits", lambda *_: False)
    x, model = torch.randn(64, 20) * torch.linspace(0.5, 1.5, 20) + 0.2, nn.Linear(20, 1)
    y, centre = x[:, 0] + torch.randn(64), nn.utils.parameters_to_vector(model.parameters())
    options = {"prior_std": 0.1, "prior_mean": "initial", "temperature": 0.5, "batch_size": 32}
    ensemble = minibatches(model, (x, y), bdl.likelihoods.Gaussian(1.0), epochs=1500, **options)
    mean, sd = exact_posterior(x, y, 0.1, 1.0, centre.detach())
    squares = ((weights(ensemble) - mean) / sd).square().mean(1)[None]
    error = bdl.diagnostics.mcse(squares).item()
    assert error < 0.07  # so that a factor of two fails
    assert squares.mean().item() == pytest.approx(0.5, abs=0.025 + 3 * error)
    assert "hot" not in ensemble.verdict.problems


@pytest.fixture
def _short_trials(monkeypatch):
    for name, steps in {"_STRIDE_FROM": 0, "_STRIDE_STEPS": 8, "_SHORTEST_TRIAL": 8}.items():
        monkeypatch.setattr(_plan, name, steps)


@pytest.mark.usefixtures("_short_trials")
def test_trials_replace_a_guess_that_predicts_badly(monkeypatch):
    monkeypatch.setattr(_search, "first_setting", lambda *_: Setting(0.03, 1.0, 0.5))
    ensemble = minibatches(network(), regression(1500), epochs=40)
    assert ensemble.settings.prior_std == 0.06
    assert "150 held-out rows chose prior_std and temperature" in str(ensemble.settings)


def test_a_large_network_is_cold_and_says_so():
    x, _ = regression(200)
    with pytest.warns(UserWarning, match="colder than the posterior"):
        ensemble = minibatches(
            network(3, 2, 200), (x, (x[:, 0] > 0).long()), "categorical", epochs=20
        )
    assert ensemble.settings.temperature < 1
    assert "colder than the posterior" in str(ensemble.verdict)


class Failing(nn.Module):
    """A network whose gradient is `factor` times too large, once."""

    def __init__(self, factor, call):
        super().__init__()
        self.network, self.factor, self.calls_left = network(), factor, [call]

    def forward(self, x):
        output = self.network(x)
        if output.requires_grad:
            self.calls_left[0] -= 1
            if self.calls_left[0] == 0:
                output.register_hook(lambda gradient: gradient * self.factor)
        return output


@pytest.mark.parametrize("factor", [math.nan, 1e6])
def test_a_blow_up_is_undone_and_reported(factor):
    x, y = regression(320)
    options = {"epochs": 40, "prior_std": 1.0, "batch_size": 32}
    # 60 steps warm up, and cycles of 68 follow, so this is in the sampling half of the second.
    ensemble = minibatches(Failing(factor, call=60 + 68 + 44), (x, y), temperature=None, **options)
    assert ensemble.settings.recoveries == 1
    assert "divergence" in ensemble.verdict.problems
    assert weights(ensemble).abs().max() < 10
    assert (ensemble.predictive(x).mean.flatten() - y).square().mean().sqrt() < 0.7 * y.std()


def test_a_tiny_budget_fails_the_verdict():
    ensemble = minibatches(network(), regression(), epochs=1)
    assert "burn_in" in ensemble.verdict.problems


def test_each_sample_has_its_own_batchnorm_statistics(device):
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))
    x, y = regression(320)
    ensemble = minibatches(model.to(device), (x + 1, y), epochs=10)
    for index in range(len(ensemble)):
        sample = ensemble[index]
        mean = (x + 1).mean(0) @ sample["0.weight"].cpu().T + sample["0.bias"].cpu()
        torch.testing.assert_close(sample["1.running_mean"].cpu(), mean)
    assert model[1].momentum == 0.1


def test_unusual_parameters_are_sampled_and_padding_is_not():
    class Odd(nn.Module):
        def __init__(self):
            super().__init__()
            self.table = nn.Embedding(5, 4, padding_idx=0, sparse=True)
            self.head, self.unused = nn.Linear(4, 2).bfloat16(), nn.Parameter(torch.zeros(2, 2))

        def forward(self, tokens):
            return self.head(self.table(tokens).tanh().mean(1).bfloat16())

    tokens = torch.randint(5, (320, 3))
    ensemble = minibatches(Odd(), (tokens, (tokens[:, 0] > 2).long()), "categorical", epochs=10)
    assert not ensemble[-1]["table.weight"][0].any()
    assert ensemble[-1]["unused"].all()
    assert not ensemble[0]["head.weight"].equal(ensemble[-1]["head.weight"])


def run_route(model, data, request, resume_every=None):
    """With `resume_every`, a new route takes over from a saved state that often."""
    state = None
    while True:
        with borrowed_problem(model, data, "gaussian", None, None) as problem:
            route = minibatch_route(problem, survey(problem), request)
            if state is not None:
                route.load_state_dict(torch.load(state, weights_only=True))
            calls = 0
            while route.done < route.epochs and calls != resume_every:
                before, calls = route.done, calls + 1
                route.advance()
                assert before <= route.done <= route.epochs
            if route.done == route.epochs:
                return route.finish()
            torch.save(route.state_dict(), state := io.BytesIO())
            state.seek(0)


@pytest.mark.usefixtures("_short_trials")
@pytest.mark.parametrize("make", [network, lambda: nn.Linear(3, 1)])
def test_a_resumed_run_is_the_unbroken_one(make):
    model, data, request = make(), regression(320), Request(epochs=20, chains=2)
    whole, resumed = run_route(model, data, request), run_route(model, data, request, 3)
    assert weights(whole.ensemble).equal(weights(resumed.ensemble))
    assert set(whole.ensemble.chains) == {0, 1}
    assert (whole.settings, whole.readings) == (resumed.settings, resumed.readings)


@pytest.mark.usefixtures("_short_trials")
def test_ranks_choose_alike_and_sample_apart():
    model, data = network(), regression(320)
    requests = (Request(epochs=20, rank=rank, ranks=2) for rank in range(2))
    first, second = (run_route(model, data, request) for request in requests)
    assert first.settings == second.settings
    assert not weights(first.ensemble).equal(weights(second.ensemble))


@pytest.mark.parametrize("make", [network, lambda: nn.Linear(3, 1)])
def test_an_interrupt_within_a_step_leaves_an_ensemble(make):
    model, calls = make(), iter(range(40))

    def interrupt(module, inputs, output):
        if output.requires_grad and next(calls, None) is None:
            hook.remove()
            raise KeyboardInterrupt

    hook = model.register_forward_hook(interrupt)
    with warnings.catch_warnings(action="ignore"):
        ensemble = minibatches(model, regression(320))
    assert len(ensemble) == 1
    assert "no posterior" in ensemble.verdict.problems["burn_in"]


@given(st.lists(st.integers(1, 10), max_size=3), st.booleans())
def test_a_metric_keeps_the_weights_and_gives_the_chain_rule(shape, is_centred):
    param = nn.Parameter(torch.randn(shape, dtype=torch.float64))
    centre, metric = param.detach().clone() * is_centred, Metric(param, 1.0, is_centred, None)
    pull, move = torch.randn_like(param), torch.randn_like(metric.position)

    def energy_after(move):
        metric.position += move
        metric.write()
        return (pull * param).sum() + 0.3 * (param - centre).square().sum() / 2

    with torch.no_grad():
        before = energy_after(move)
        for count in (1, 2, 3):
            metric.set_gradient(torch.randn_like(param) + 2, 0.3, count)
        torch.testing.assert_close(energy_after(0), before)
        metric.set_gradient(pull, 0.3)
        slope = (energy_after(move) - energy_after(-2 * move)) / 2
    torch.testing.assert_close((metric.position.grad * move).sum(), slope)


@given(st.integers(1, 300), st.booleans(), st.integers(1, 40))
def test_samples_come_after_exploration_and_end_each_cycle(length, is_faithful, samples):
    samples = min(samples, max(length // 2, 1))
    cycles, steps = Cycles(length, 2, is_faithful, samples), [0]
    while steps[-1] < cycles.steps:
        steps.append(cycles.next_sample(steps[-1]))
    assert len(steps) - 1 == 2 * samples
    assert steps[samples] == length
    assert length == 1 or not any(cycles.explores(step - 1) for step in steps[1:])
    assert all(0 <= cycles.factor(step) <= 1 for step in range(length))


def test_a_contest_needs_a_gain_beyond_chance_and_the_margin():
    noise, contest = torch.randn(400), _search.Contest()
    noise -= noise.mean()
    entries = {
        "holder": (torch.zeros(400), 0.0),
        "clear": (0.03 + noise / 10, 0.0),
        "lucky": (0.05 + noise, 0.0),
        "slight": (0.04 + noise / 10, 0.05),
        "failed": (None, 0.0),
    }
    for name, (scores, margin) in entries.items():
        contest.enter({"name": name, "scores": scores}, margin)
    assert contest.winner["name"] == "clear"
