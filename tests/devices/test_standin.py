"""The stand-in catches what a real device would, and allows what a real device does."""

import copy

import lightning
import numpy as np
import pytest
import torch
from torch import nn

from tests.devices import standin


@pytest.fixture
def gpu():
    with standin.device() as device:
        yield device


@pytest.mark.parametrize(
    "make",
    [
        lambda x: x[1:].exp(),
        lambda x: x * torch.tensor(2.0),
        lambda x: x[torch.tensor([0])],
        lambda x: x.new_tensor([1.0]),
        lambda x: torch.ones(2).to(x),
        lambda x: torch.ones(2, dtype=torch.float64).to(x.device, x.dtype),
        lambda x: torch.as_tensor(np.ones(2, "f"), device=x.device),
        lambda x: torch.as_tensor(torch.ones(2), device=x.device),
        lambda x: torch.empty_like(x).copy_(torch.ones(3)),
        lambda x: torch.func.vmap(torch.func.grad(torch.sin))(x),
        lambda x: torch.vmap(lambda row: row * row.new_tensor([1.0]))(x),
        lambda x: copy.deepcopy(x),
        lambda x: nn.Linear(1, 1).to(x).weight,
        lambda x: x.quantile(0.5),
        lambda x: copy.deepcopy(nn.Linear(1, 1).to(x.device)).weight,
    ],
)
def test_results_stay_on_the_device(gpu, make):
    result = make(torch.ones(3, device=gpu))
    assert result.device == gpu
    assert not result.is_cpu


def test_results_reach_the_host_when_asked(gpu):
    x = torch.ones(3, device=gpu)
    results = [x.cpu(), torch.zeros_like(x, device="cpu"), torch.empty(3).copy_(x)]
    assert all(result.is_cpu for result in results)
    assert x.device == gpu


def test_it_can_be_the_default_device(gpu):
    with gpu:
        assert nn.Linear(1, 1).weight.device == gpu


@pytest.mark.parametrize(
    "mix",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.tensor(1.0).add_(x[0]),
        lambda x: nn.Linear(3, 1)(x),
        lambda x: torch._foreach_add_([x], [torch.ones(3)]),
    ],
)
def test_cpu_tensors_are_refused(gpu, mix):
    with pytest.raises(RuntimeError, match="same device"):
        mix(torch.ones(3, device=gpu))


@pytest.mark.parametrize("convert", [lambda x: x.numpy(), np.asarray])
def test_numpy_is_refused(gpu, convert):
    with pytest.raises(TypeError, match="to numpy"):
        convert(torch.ones(3, device=gpu))


@pytest.mark.parametrize(
    "widen",
    [
        lambda x: x.double(),
        lambda x: x.sum(dtype=torch.float64),
        lambda x: x.to("cpu", torch.float64),
        lambda x: torch.as_tensor(np.ones(2), device=x.device),
        lambda x: torch.zeros(2, dtype=torch.float64, device=x.device),
    ],
)
def test_float64_is_refused_unless_asked_for(widen):
    with standin.device() as device, pytest.raises(TypeError, match="float64"):
        widen(torch.ones(3, device=device))
    with standin.device(float64=True) as device:
        assert widen(torch.ones(3, device=device)).dtype == torch.float64


def test_a_copy_that_could_outlive_its_source_is_refused(gpu):
    with pytest.raises(RuntimeError, match="non-blocking"):
        torch.ones(3).to(gpu, non_blocking=True)


def test_it_outlasts_code_that_steps_out_of_dispatch_modes(gpu):
    with torch.utils._python_dispatch._disable_current_modes():
        assert torch.ones(3, device=gpu).exp().device == gpu


def test_generators_of_another_device_are_refused(gpu):
    with pytest.raises(RuntimeError, match="'mps' device type for generator"):
        torch.randn(3, device=gpu, generator=torch.Generator())
    with pytest.raises(RuntimeError, match="'cpu' device type for generator"):
        torch.ones(3).normal_(generator=torch.Generator(gpu))


def test_a_seed_gives_other_numbers_than_on_the_cpu(gpu):
    generator = torch.Generator(gpu).manual_seed(1)
    twin = copy.deepcopy(generator)
    drawn = torch.randn(3, device=gpu, generator=generator)
    assert drawn.equal(torch.randn(3, device=gpu, generator=twin))
    assert not drawn.cpu().equal(torch.randn(3, generator=torch.Generator().manual_seed(1)))


@pytest.mark.parametrize("float64", [False, True])
def test_the_global_stream_is_its_own(float64):
    with standin.device(float64=float64) as device:
        torch.manual_seed(1)
        host = torch.get_rng_state()
        with torch.random.fork_rng([device], device_type=device.type):
            first = torch.rand(9, device=device)
        assert first.equal(torch.rand_like(first))
        assert not first.equal(torch.rand_like(first))
        assert torch.get_rng_state().equal(host)
        torch.manual_seed(1)
        assert not first.cpu().equal(torch.rand(9))
        assert first.equal(torch.rand_like(first))


@pytest.mark.parametrize(
    "read",
    [
        lambda x: x[0].item(),
        lambda x: bool(x[0]),
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x[x > 0],
        lambda x: x.nonzero(),
        lambda x: torch.empty(3).copy_(x),
    ],
)
def test_reads_are_counted(gpu, read):
    x = torch.ones(3, device=gpu)
    with standin.watching() as activity:
        read(x)
    assert [place.rpartition(":")[0] for place in activity.reads] == [__file__]


def test_a_training_step_reads_nothing(gpu):
    model = nn.Linear(3, 1).to(gpu)
    with standin.watching() as activity:
        model(torch.ones(3).to(gpu)).sum().backward()
        torch.optim.SGD(model.parameters(), lr=0.1).step()
    assert (len(activity.reads), len(activity.uploads)) == (0, 1)
    assert model.weight.grad.device == gpu


def test_gradients_cross_back(gpu):
    host = torch.ones(2, dtype=torch.float64, requires_grad=True)
    resident = torch.ones(2, device=gpu, requires_grad=True)
    (3 * host.to(resident) * resident).cpu().double().sum().backward()
    assert (host.grad.device.type, resident.grad.device) == ("cpu", gpu)
    assert host.grad.tolist() == resident.grad.tolist() == [3, 3]


def test_backward_passes_obey_the_rules(gpu):
    x = torch.ones(2, device=gpu, requires_grad=True)
    x.register_hook(lambda gradient: gradient * torch.ones(2))
    with pytest.raises(RuntimeError, match="same device"):
        x.sum().backward()


def test_operations_that_apple_gpus_lack_are_named(gpu):
    with standin.watching() as activity:
        torch.linalg.eig(torch.eye(2, device=gpu) + 1)
    assert standin.missing_on_mps(activity.operations) == ["aten::linalg_eig"]


@pytest.mark.parametrize("float64", [False, True])
def test_lightning_trains_on_it(float64):
    seen = []

    class Line(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(1, 1)

        def training_step(self, batch):
            seen.append(batch.device)
            return self.layer(batch).sum()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    model = Line()
    with standin.device(lightning=True, float64=float64) as device:
        trainer = lightning.Trainer(max_epochs=1, barebones=True)
        trainer.fit(model, torch.utils.data.DataLoader(torch.ones(2, 1)))
        assert seen == [device, device]
        assert model.layer.weight.is_cpu


def test_torch_is_left_as_it_was():
    before = torch.Generator, torch.mps.get_rng_state
    with standin.device():
        pass
    assert (torch.Generator, torch.mps.get_rng_state) == before
