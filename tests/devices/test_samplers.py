"""Samplers, schedules, control variates and the recipe, on a device."""

import pytest
import torch

import bdl
from tests.devices import standin
from tests.devices.families import assert_on, assert_same, problem
from tests.helpers import every_sampler


@every_sampler
def test_a_sampler_finds_a_normal_without_reading_from_the_device(gpu, make):
    theta = (torch.randn(4000, device=gpu) / 3).requires_grad_()
    sampler = make([theta], lr=0.02, num_data=4, seed=0)
    with standin.watching() as activity:
        for _ in range(100):
            theta.grad = theta.detach()
            sampler.step()
    assert not activity.reads
    # Four standard errors are 9%, and the step's bias is about 1%.
    assert theta.var().item() == pytest.approx(1 / 4, rel=0.1)


@pytest.mark.parametrize(
    "schedule",
    [lambda sampler: bdl.optim.CyclicalLR(sampler, 4, explore=0.5), bdl.optim.PolynomialDecayLR],
)
def test_a_scheduled_chain_resumes_exactly(gpu, schedule):
    def run(theta, steps, saved=None):
        sampler = bdl.optim.SGHMC([theta], lr=0.1, num_data=4, seed=0)
        parts = sampler, schedule(sampler)
        for part, state in zip(parts, saved or (), strict=False):
            part.load_state_dict(state)
        for _ in range(steps):
            theta.grad = theta.detach().clone()
            for part in parts:
                part.step()
        return [part.state_dict() for part in parts]

    whole, resumed = (torch.ones(3, device=gpu, requires_grad=True) for _ in range(2))
    run(whole, 8)
    run(resumed, 5, run(resumed, 3))
    assert whole.equal(resumed)


def test_a_control_variate_gives_the_full_gradient_at_its_anchor(gpu):
    model, x, y = (part.to(gpu) for part in problem("gaussian"))
    batches = list(zip(x.split(8), y.split(8), strict=True))

    def loss(batch):
        return (model(batch[0])[:, 0] - batch[1]).square().mean()

    reduced = bdl.optim.SVRG(model, loss, batches, refresh_every=5)
    reduced(batches[1])
    with standin.watching() as activity:
        found = torch.autograd.grad(reduced(batches[0]), model.parameters())
    assert not activity.reads
    full = torch.autograd.grad(loss((x, y)), model.parameters())
    assert_same(gpu, found, full)


@pytest.mark.parametrize("diffusion", [[[0.0, 0], [0, 1]], lambda z: torch.diag(1 + z.square())])
def test_the_recipe(gpu, diffusion):
    recipe = bdl.optim.Recipe(lambda z: z.square().sum() / 2, diffusion, [[0.0, -1], [1, 0]])
    states = torch.randn(3, 2)
    assert_same(gpu, recipe.drift(states.to(gpu)), recipe.drift(states))
    assert_on(gpu, recipe.sample(states.to(gpu), 0.1, num_draws=2, warmup=0, seed=0))
