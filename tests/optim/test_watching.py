"""What a sampler shows to ensembles, diagnostics and callbacks."""

import copy
import pickle
from types import SimpleNamespace

import torch

from bdl._optimizers import unwrap_optimizer
from bdl.optim import SGHMC, SGLD, SGRLD
from tests.helpers import flat, small_loss, small_net, train


def test_a_watcher_sees_the_closures_gradient_before_anything_moves():
    model, seen = small_net(), []
    sampler = SGHMC(model.parameters(), 0.01, num_data=10, weight_decay=0.5)

    def watcher(step):
        probes = list(sampler.probes())
        weights, gradients = zip(*((p.weight, p.gradient) for p in probes), strict=True)
        seen.append((step, torch.cat(weights), torch.cat(gradients)))

    handle, before = sampler.watch(watcher), flat(model)
    sampler.step(lambda: small_loss(model).backward())
    grad = torch.cat([param.grad.flatten() for param in model.parameters()])
    handle.remove()
    sampler.step()
    ((step, weight, gradient),) = seen
    assert step == 1
    assert weight.equal(before)
    torch.testing.assert_close(gradient, grad + 0.5 * before)


def test_names_come_from_the_model_and_survive_copies():
    model = small_net()
    sampler = SGLD(model.parameters(), 0.01, num_data=10)
    train(model, sampler, 1)
    assert next(sampler.probes()).name == "parameter 0 of group 0"
    sampler.attach(torch.compile(torch.nn.DataParallel(model), backend="eager"))
    sampler.watch(lambda step: None)
    sampler.register_step_post_hook(lambda *_: None)
    parts = model, sampler
    for twin, copied in (parts, copy.deepcopy(parts), pickle.loads(pickle.dumps(parts))):
        train(twin, copied, 1)
        assert [probe.name for probe in copied.probes()] == list(model.state_dict())


def test_adapts_until():
    assert SGLD(small_net().parameters(), 0.1, num_data=1).adapts_until == 0
    assert SGRLD(small_net().parameters(), 0.1, num_data=1, adapt_steps=7).adapts_until == 7


def test_wrappers_are_seen_through():
    from lightning.pytorch.core.optimizer import LightningOptimizer

    sampler = SGLD(small_net().parameters(), 0.1, num_data=1)
    assert unwrap_optimizer(sampler) is sampler
    assert unwrap_optimizer(SimpleNamespace(optimizer=LightningOptimizer(sampler))) is sampler
