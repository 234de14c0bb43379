"""The samplers inside other machinery: fake CUDA tensors, torch.compile and Pyro."""

import itertools
from unittest import mock

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import bdl
from bdl.optim import SGHMC, SGLD, _fixed, _scales
from bdl.optim._generic import _pieces
from tests.helpers import VARIANTS, assert_moments, small_net, train


class OneDevice(TorchDispatchMode):
    """Fails on any tensor that is not on the device, even a scalar, and on any read of a value."""

    def __init__(self, device):
        super().__init__()
        self.device, self.calls = device, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func is not torch.ops.aten._local_scalar_dense.default, "a value was read back"
        result = func(*args, **(kwargs or {}))
        if (kwargs or {}).get("non_blocking"):  # a copy to the host that nothing waits for
            return result
        for tensor in tree_leaves((args, kwargs, result)):
            assert not torch.is_tensor(tensor) or tensor.device == self.device, func
        self.calls += func.namespace == "aten"
        return result


def skip_unless_fakes_can_be_sliced(device):
    try:
        with FakeTensorMode():
            torch.empty(2, device=device)[::2]
    except RuntimeError:
        pytest.skip("this torch needs a driver to slice even a fake CUDA tensor")


@pytest.mark.parametrize(
    ("name", "dtype", "lr"),
    [
        *itertools.product(VARIANTS, [torch.float32], ["auto"]),
        # tests/devices runs every sampler at a fixed lr in float32.
        *itertools.product(["sgld", "sgnht", "sgrld", "sgrhmc_metric"], [torch.bfloat16], [0.1]),
        ("sgrhmc", torch.bfloat16, "auto"),
    ],
    ids=str,
)
def test_a_step_stays_on_its_device_and_never_reads_back(name, dtype, lr):
    make, device, generators = VARIANTS[name], torch.device("cuda", 0), []
    if callable(getattr(make, "keywords", {}).get("metric")):
        device = torch.device("meta")  # autograd will not start without a real CUDA device
    skip_unless_fakes_can_be_sliced(device)
    sampler = make([torch.ones(1, requires_grad=True)], lr, num_data=10, prior_std=1.0)
    thermometer = bdl.diagnostics.Thermometer(sampler, every=2)
    if lr == "auto":  # six steps then hold the tuning, its end and a look
        sampler.param_groups[0]["tuning_end"] = 3
    with (
        mock.patch.object(_scales, "_LOOK_EVERY", 3),
        FakeTensorMode(),
        # A CUDA generator cannot be made without a driver.
        mock.patch.object(_pieces, "make_generator", lambda *_, device: generators.append(device)),
    ):
        params = [torch.empty(shape, dtype=dtype, device=device) for shape in [(3, 4), (4,), ()]]
        for param in params:
            param.requires_grad_().grad = torch.empty_like(param)
        sampler.param_groups[0]["params"] = params
        sampler._fixed_rows = {params[0]: _fixed.Row(0, 1)}
        with OneDevice(device) as guard:
            for _ in range(6):
                sampler.step()
    assert guard.calls > 0
    assert generators == [device] * 6
    assert len(thermometer._history) == 3


def test_compiled_model(tmp_path):
    model, reference = small_net(), small_net()
    compiled = torch.compile(model, backend="aot_eager")
    sampler, plain = (
        SGHMC(m.parameters(), 0.05, num_data=10, seed=0) for m in (compiled, reference)
    )
    ensemble = bdl.Ensemble(compiled)
    ensemble.follow(sampler)
    sampler.step = torch.compile(sampler.step, backend="aot_eager")
    torch.testing.assert_close(train(compiled, sampler, 5), train(reference, plain, 5))
    ensemble.save(tmp_path / "e")
    x = torch.randn(3, 4)
    predictions = bdl.Ensemble.load(tmp_path / "e", reference).predict(x)
    assert predictions.equal(ensemble.predict(x))
    torch.testing.assert_close(predictions[-1], compiled(x))


@pytest.mark.parametrize("make", [SGLD, SGHMC])
def test_pyro_gives_same_shaped_parameters_independent_noise(make):
    import pyro
    import pyro.distributions as dist

    def model():
        for name in "ab":
            value = pyro.param(name, torch.zeros(4000))
            pyro.sample(f"{name}_seen", dist.Normal(value, 2.0).to_event(1), obs=torch.ones(4000))

    lr, variance = (1.0, 4 / (1 - 1 / 8)) if make is SGLD else (2.0, 4.0)
    with pyro.get_param_store().scope():
        optimizer = pyro.optim.PyroOptim(make, {"lr": lr, "num_data": 1, "seed": 0})
        svi = pyro.infer.SVI(model, lambda: None, optimizer, pyro.infer.Trace_ELBO())
        draws = []
        for _ in range(260):
            svi.step()
            draws.append(torch.stack([pyro.param("a"), pyro.param("b")]).detach())
    assert torch.corrcoef(draws[-1])[0, 1].abs() < 4 / 4000**0.5
    values = torch.stack(draws[60:]).flatten(1).double()
    assert_moments((values.mean(0), values.square().mean(0)), 1.0, variance, bias=0)
