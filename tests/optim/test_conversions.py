"""The manual's table of other libraries' settings. The peers come with the `bench` extra."""

import functools
import math

import pytest
import torch

from bdl.optim import SGHMC, SGLD

# Many chains on N(0, T), stopped midway: the mean then shows the drift, and the variance the noise.
CHAINS, N, T, START, STEPS = 20_000, 50, 0.5, 2.0, 100
EULER = functools.partial(SGHMC, integrator="euler")


def run(make):
    theta = torch.full((CHAINS,), START, requires_grad=True)
    optimizer = make([theta])
    for _ in range(STEPS):
        theta.grad = theta.detach() / N
        optimizer.step()
    return theta.detach()


def assert_same_law(theirs, sampler, **options):
    ours = run(functools.partial(sampler, num_data=N, temperature=T, seed=0, **options))
    assert 0.2 * START < ours.mean() < 0.8 * START
    # Some peers move with the momentum from before the step, which lags ours by one step.
    lag = 2 / STEPS
    error = 4 * math.sqrt(2 / CHAINS)
    assert abs(theirs.mean() - ours.mean()) < error * ours.std() + lag * ours.mean()
    assert abs(theirs.var() / ours.var() - 1) < math.sqrt(2) * error + lag


@pytest.mark.parametrize(("m", "lr"), [(0.0, 0.4), (0.1, 0.04)])
def test_torch_sgld(m, lr):
    peer = pytest.importorskip("torch_sgld").SGLD
    theirs = run(functools.partial(peer, lr=lr, momentum=m, temperature=T / N))
    assert_same_law(theirs, functools.partial(EULER, momentum=1 - m) if m else SGLD, lr=lr)


@pytest.mark.filterwarnings("ignore")
def test_posteriors():
    sgmcmc = pytest.importorskip("posteriors.sgmcmc")

    def end_of(module, lr, **options):
        def log_posterior(theta, batch):
            return -theta.square().sum() / (2 * N), torch.empty(0)

        transform = module.build(log_posterior, lr, temperature=T / N, **options)
        state = transform.init(torch.full((CHAINS,), START))
        for _ in range(STEPS):
            state, _ = transform.update(state, None)
        return state.params

    assert_same_law(end_of(sgmcmc.sgld, 0.4), SGLD, lr=0.4)
    h, alpha = 0.2, 0.5
    theirs = end_of(sgmcmc.sghmc, h, alpha=alpha, momenta=0.0)
    assert_same_law(theirs, EULER, lr=h**2, momentum=1 - h * alpha)


def test_blackjax():
    diffusions = pytest.importorskip("blackjax.sgmcmc.diffusions")
    import jax

    h_first, h_second, alpha = 0.008, 0.03, 3.0
    first = second = jax.numpy.full(CHAINS, START)
    momentum = jax.numpy.zeros(CHAINS)

    def step(state, key):
        first, second, momentum = state
        first = diffusions.overdamped_langevin()(key, first, -first, h_first, T)
        second, momentum = diffusions.sghmc(alpha)(key, second, momentum, -second, h_second, T)
        return (first, second, momentum), None

    keys = jax.random.split(jax.random.key(0), STEPS)
    (first, second, _), _ = jax.lax.scan(step, (first, second, momentum), keys)
    first, second = (torch.tensor(theta.tolist()) for theta in (first, second))
    assert_same_law(first, SGLD, lr=N * h_first)
    assert_same_law(second, EULER, lr=N * h_second**2, momentum=1 - h_second * alpha)
