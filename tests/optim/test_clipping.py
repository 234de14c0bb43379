"""Clipped gradients are noticed, and ceilings that belong to the loss are not taken for them."""

import functools
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import clip_grad_norm_, clip_grad_value_

from bdl.optim import SGHMC, SGLD, _powers
from tests.helpers import all_pairs, flat

pytestmark = pytest.mark.filterwarnings("ignore:The gradients are clipped")


def mlp():
    return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 1))


def run(model, clip=None, *, loss=F.mse_loss, batch=8, steps=150, keep=False, x=None, **options):
    """The sampler after a regression, with `clip(model, step)` before each step."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(256, 6, generator=generator) if x is None else x
    y = x[:, :1] + torch.randn(256, 1, generator=generator)
    x, y = (tensor.to(next(model.parameters())) for tensor in (x, y))
    groups = [{"params": layer.parameters()} for layer in model.children()] or model.parameters()
    sampler = SGLD(groups, **{"lr": 0.01, "num_data": 256, "seed": 0} | options)
    for step in range(steps):
        rows = torch.randperm(256, generator=generator)[:batch]
        sampler.zero_grad(set_to_none=not keep)
        loss(model(x[rows]), y[rows]).backward()
        if clip:
            clip(model, step)
        sampler.step()
    return sampler


def each(function):
    return lambda model, _: [function(param) for param in model.parameters()]


def by_norm(limit, order=2):
    return lambda model, _: clip_grad_norm_(model.parameters(), limit, order)


CLIPS = {f"p={p}": by_norm(0.1, p) for p in (1, 1.5, 2, 3, 4, "inf")} | {
    "tiny limit": by_norm(1e-4),
    "one group": lambda model, _: clip_grad_norm_(model[0].parameters(), 0.1),
    "each tensor": each(lambda param: clip_grad_norm_(param, 0.1)),
    "value": lambda model, _: clip_grad_value_(model.parameters(), 0.1),
    "value through data": each(lambda param: param.grad.data.clamp_(-0.05, 0.05)),
}


@pytest.mark.parametrize("name", CLIPS)
def test_clipping_warns_once_and_is_reported(name, device):
    with pytest.warns(UserWarning, match="clipped.*max_grad_norm=0") as seen:
        assert list(run(mlp().to(device), CLIPS[name], steps=30).distortions()) == ["clipped"]
    assert len(seen) == 1


@pytest.mark.parametrize("order", [2, torch.inf])
@pytest.mark.parametrize("make", [mlp, lambda: nn.Linear(6, 1), lambda: nn.Linear(6, 1, False)])
def test_a_third_of_the_steps_is_enough(make, order):
    norms, model = [], make()
    start = {name: value.clone() for name, value in model.state_dict().items()}
    run(model, lambda m, _: norms.append(clip_grad_norm_(m.parameters(), torch.inf, order)))
    limit = torch.stack(norms).quantile(2 / 3).item()
    clip = by_norm(limit) if order == 2 else each(lambda param: clip_grad_value_(param, limit))
    model.load_state_dict(start)
    with pytest.warns(UserWarning, match="clipped"):
        run(model, clip)


def test_one_weight_and_half_precision():
    single = run(nn.Linear(1, 1, False), by_norm(0.5), x=torch.randn(256, 1))
    assert "clipped" in single.distortions()
    assert "clipped" in run(mlp().bfloat16(), by_norm(0.1)).distortions()


def test_the_finding_follows_the_run():
    def between(first, last):
        return lambda model, step: first <= step < last and by_norm(0.1)(model, step)

    assert not run(mlp(), between(0, 20), steps=200).distortions()
    assert "clipped" in run(mlp(), between(50, 200), steps=200).distortions()


def test_looking_leaves_the_chain_alone():
    theta, reference = torch.zeros(2, 5, dtype=torch.float64).unbind()
    sampler = SGHMC([theta.requires_grad_()], 0.1, num_data=1, seed=0)
    for _ in range(40):
        theta.grad = torch.randn(5, dtype=torch.float64)
        clip_grad_norm_(theta, 0.1)
        fresh = SGHMC([reference.requires_grad_()], 0.1, num_data=1)
        fresh.load_state_dict(sampler.state_dict())
        reference.grad = theta.grad.clone()
        fresh.step(), sampler.step()
        assert theta.equal(reference)
    assert "clipped" in sampler.distortions()


UNCLIPPED = {
    "squares": {},
    "full batch": {"batch": 256, "lr": 1e-6},
    "L1": {"loss": F.l1_loss, "batch": 4},
    "L1, one example": {"loss": F.l1_loss, "batch": 1},
    "L1, far from the data": {"loss": lambda out, y: F.l1_loss(out, y + 3), "batch": 64},
    "hinge": {"loss": lambda out, y: F.relu(1 - out * y.sign()).mean(), "batch": 2},
    "constant": {"loss": lambda out, y: out.mean(), "batch": 256},
    "zero": {"loss": lambda out, y: 0 * out.sum()},
    "a limit never reached": {"clip": by_norm(1e3), "loss": F.smooth_l1_loss, "batch": 1},
    "optimising": {"clip": by_norm(0.1), "temperature": 0},
}


@pytest.mark.parametrize(
    ("name", "keep", "dtype"), all_pairs(UNCLIPPED, [False, True], [torch.float32, torch.bfloat16])
)
def test_no_false_alarm(name, keep, dtype, recwarn):
    for model in (mlp(), nn.Linear(6, 1)):
        run(model.to(dtype), keep=keep, steps=60, **UNCLIPPED[name])
    assert not [w.message for w in recwarn if "clipped" in str(w.message)]


@pytest.mark.parametrize("loss", [torch.norm, lambda t: t.abs().sum(), lambda t: t.abs().max()])
def test_a_loss_whose_gradient_has_unit_norm(loss):
    theta = torch.randn(10, requires_grad=True)
    sampler = SGLD([theta], 0.1, num_data=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(60):
            sampler.zero_grad()
            loss(theta).backward()
            sampler.step()


def test_lightnings_clipping():
    import lightning

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = mlp()

        def training_step(self, x):
            return F.mse_loss(self.net(x), x[:, :1])

        def configure_optimizers(self):
            return SGLD(self.parameters(), 0.01, num_data=160)

    make = functools.partial(lightning.Trainer, max_epochs=1, barebones=True, accelerator="cpu")
    for options in ({}, {"gradient_clip_val": 0.05}):
        module, trainer = Regression(), make(**options)
        before = flat(module)
        trainer.fit(module, torch.utils.data.DataLoader(torch.randn(160, 6), batch_size=8))
        assert (flat(module) != before).all()
        assert ("clipped" in trainer.optimizers[0].distortions()) == bool(options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_compiled_norms_of_a_large_gradient(dtype):
    values = torch.randn(70_001, dtype=dtype)
    values[-1] = -9
    sums = [values.double().abs().pow(order).sum().item() for order in (1, 1.5, 2, 3, 4)]
    assert _powers.sums_and_peak(values.numpy()) == pytest.approx([*sums, 9], rel=2e-6)
