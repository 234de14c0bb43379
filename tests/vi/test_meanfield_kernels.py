"""`MeanField`'s kernels, against the tensor operations that they replace."""

import copy
import functools
import math
import pickle
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts
from torch.utils.flop_counter import FlopCounterMode

from bdl import _numba
from bdl.vi import MeanField, _local, _passes
from tests.devices import standin
from tests.vi.meanfield_models import CHECKPOINTS, KINDS, Using, both

pytestmark = pytest.mark.skipif(not _numba.is_enabled(), reason="there are no kernels")
DTYPES = [torch.float32, torch.float64]
LOCAL_PASSES = {"variance", "output", "twice_kl", "chain_rule_and_kl"}


def run_with(least_weights, job):
    """What a seeded job gives, and the passes that it ran."""
    torch.manual_seed(0)
    with (
        mock.patch.object(_passes, "_LEAST_WEIGHTS", least_weights),
        mock.patch.object(_passes, "run", wraps=_passes.run) as run,
    ):
        return job(), {call.args[0] for call in run.call_args_list}


def compare(job, **tolerances):
    """Check that kernels leave the job's result as it is, and return those that ran."""
    (expected, none), (found, passes) = run_with(math.inf, job), run_with(0, job)
    assert not none
    assert_close(found, expected, **tolerances)
    return passes


def step(net, x):
    output, kl = net(x), net.kl()
    (output.sin().sum() + kl / 7).backward()
    return output, kl, [param.grad for param in net.parameters()]


def varied(model, dtype=torch.float64, **options):
    net = MeanField(model.to(dtype), 0.7, init_std=0.1, **options)
    net.kl()  # which would warn of the next lines
    with torch.no_grad():
        for param in net.parameters():
            param += 0.2 * torch.randn_like(param)
    return net


def inputs(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("local", [True, False])
@settings(max_examples=6)
@given(
    width=st.integers(1, 150),
    batch=st.sampled_from([1, 3, 70]),
    bias=st.booleans(),
    prior_mean=st.sampled_from([None, "initial"]),
)
def test_a_step(dtype, local, width, batch, bias, prior_mean):
    def job():
        model = nn.Sequential(nn.Linear(130, width, bias), nn.Tanh(), nn.Linear(width, 3))
        net = varied(model, dtype, prior_mean=prior_mean, local_reparameterization=local)
        return step(net, inputs(batch, 130).to(dtype))

    tolerance = 1000 * torch.finfo(dtype).eps
    passes = compare(job, rtol=tolerance, atol=tolerance)
    assert passes == (LOCAL_PASSES if local else {"weight", "twice_kl", "kl_gradients"})


@pytest.mark.parametrize("least_weights", [0, math.inf])
def test_a_seed_fixes_the_noise_as_it_always_did(least_weights):
    net, x = varied(nn.Linear(5, 20)), inputs(3, 5)
    found, _ = run_with(least_weights, lambda: net(x))
    torch.manual_seed(0)
    generator = torch.Generator().manual_seed(int(torch.randint(2**62, ())))
    noise = torch.randn(3, 20, generator=generator, dtype=x.dtype)
    of_weight, of_bias = (log_variance.exp() for log_variance in net.log_variances)
    assert_close(found, net.model(x) + (x.square() @ of_weight.T + of_bias).sqrt() * noise)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_exponential_over_its_whole_range(dtype):
    info = torch.finfo(dtype)
    x = torch.linspace(math.log(info.tiny), math.log(info.max / 2), 20_001, dtype=dtype)
    x = torch.cat([x, x.new_tensor([math.nan, math.inf, -math.inf, 1e30, -1e30, 800, -800])])
    _passes.run("variance", [(x, found := torch.empty_like(x))])
    assert_close(found, x.exp(), rtol=4 * info.eps, atol=0, equal_nan=True)


@pytest.mark.parametrize("local", [True, False])
@pytest.mark.parametrize("log_variance", [-300.0, -95.0, -60.0, 40.0])
def test_extreme_spreads(local, log_variance):
    def job():
        net = varied(nn.Linear(9, 9), torch.float32, local_reparameterization=local)
        for param in net.log_variances:
            nn.init.constant_(param, log_variance)
        output, kl = net(torch.rand(1, 9)), net.kl()
        (output.sum() + kl).backward()
        return output, kl, [param.grad for param in net.parameters()]

    assert compare(job, rtol=1e-3, atol=1e-6)  # and so there is no NaN


@pytest.mark.parametrize("local", [True, False])
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, 1e30])
@pytest.mark.parametrize("name", ["model.weight", "log_variances.0"])
def test_what_is_not_finite_stays_in_sight(local, value, name):
    def job():
        net = varied(nn.Linear(9, 9), torch.float32, local_reparameterization=local)
        net.get_parameter(name).data[2, 3] = value
        output, kl, gradients = step(net, torch.rand(4, 9))
        assert not kl.isfinite()
        return [part.isfinite() for part in (output, *gradients)]

    assert compare(job)


def convnet():
    return nn.Sequential(nn.Conv2d(3, 4, 2), nn.Conv2d(4, 5, 1), nn.Flatten(), nn.Linear(20, 2))


@pytest.mark.parametrize("layout", ["channels last", "transposed", "gaps", "only the mean"])
def test_layouts(layout):
    def job():
        net = varied(convnet(), prior_mean="initial")
        weight = net.model[3].weight
        if layout == "channels last":
            net.to(memory_format=torch.channels_last)
        elif layout == "only the mean":
            net.model.to(memory_format=torch.channels_last)
        elif layout == "transposed":
            weight.data = weight.data.T.contiguous().T
        else:
            weight.data = weight.data.repeat_interleave(2, 1)[:, ::2]
        return step(net, inputs(6, 3, 3, 3))

    assert ("kl_gradients" in compare(job)) == (layout == "channels last")


@pytest.mark.parametrize("kind", KINDS)
def test_unusual_modules(kind):
    def job():
        net = MeanField(KINDS[kind](), init_std=0.3)
        return [copy.deepcopy(step(net, torch.randn(5, 4))[2]) for _ in range(2)]

    assert compare(job, rtol=1e-3, atol=1e-4)


def kl_first(net, x):
    for _ in range(2):
        (net.kl() + net(x).sum()).backward()
        torch.optim.SGD(net.parameters(), 0.01, fused=True).step()


def apart(net, x):
    output, kl = net(x), net.kl()
    output.sum().backward()
    kl.backward()


def twice(net, x):
    loss = net(x).sum() + net(2 * x).sin().sum() + net.kl() + net.kl().sqrt()
    loss.backward(retain_graph=True)
    loss.backward()


def after(change):
    def use(net, x):
        output = net(x)
        change(net)
        (output.sum() + net.kl()).backward()

    return use


def thawed(net, x):
    net.model.a.weight.requires_grad_(False)
    after(lambda net: net.requires_grad_(True))(net, x)


def penalised(net, x):
    loss = net(x.requires_grad_()).sin().sum() + net.kl()
    slopes = torch.autograd.grad(loss, [x, *net.parameters()], create_graph=True)
    sum(slope.square().sum() for slope in slopes).backward()


def batched(net, x):
    both_terms = torch.stack([net(x).sin().sum(), net.kl()])
    params, factors = list(net.parameters()), inputs(3, 2)
    gradients = torch.autograd.grad(both_terms, params, factors, is_grads_batched=True)
    for param, gradient in zip(params, gradients, strict=True):
        param.grad = gradient.square().sum(0)


USES = {
    "accumulated": lambda net, x: [step(net, x) for _ in range(3)],
    "no kl": lambda net, x: net(x).sum().backward(),
    "only the kl": lambda net, x: (net(x), net.kl().backward()),
    "kl first": kl_first,
    "apart": apart,
    "twice": twice,
    "another prior": after(lambda net: setattr(net, "prior_std", 0.2)),
    "another weight": after(lambda net: setattr(net.model.a, "bias", nn.Parameter(inputs(4)))),
    "thawed": thawed,
    "penalised": penalised,
    "batched": batched,
    "sequences and rows": lambda net, x: [step(net, y) for y in (x[None], x, x, x[None])],
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("layers", [both, lambda m, x: m.a(x)])
def test_ways_to_use_the_kl(use, layers):
    def job():
        net = varied(Using(layers), prior_mean="initial")
        USES[use](net, inputs(5, 4))
        return [param.grad for param in net.parameters()]

    assert compare(job)


@pytest.mark.parametrize("least_weights", [0, math.inf])
def test_the_kl_is_that_of_the_parameters_as_they_are(least_weights):
    def job():
        net = varied(Using(both))
        net(inputs(5, 4))
        net.log_variances[0].data += 1  # as a fused optimizer does, it leaves no sign
        twin = pickle.loads(pickle.dumps(net))
        return [(kl := n.kl(), torch.autograd.grad(kl, n.parameters())) for n in (net, twin)]

    assert_close(*run_with(least_weights, job)[0])


def test_a_change_in_place_before_the_backward_pass_is_refused():
    def job():
        net = varied(Using(both))
        for loss in (net(inputs(5, 4)).sum(), net.kl()):
            nn.init.zeros_(net.log_variances[0])
            with pytest.raises(RuntimeError, match="modified by an inplace operation"):
                loss.backward()

    assert run_with(0, job)[1]


SELECTIVE = functools.partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
RECOMPUTATIONS = CHECKPOINTS | {
    "selective": functools.partial(checkpoint, use_reentrant=False, context_fn=SELECTIVE)
}


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("how", RECOMPUTATIONS)
@pytest.mark.parametrize("shape", [(5, 4), (5, 2, 4)])
def test_checkpoints(how, shape):
    def job(run):
        net = varied(Using(lambda m, x: m.b(run(m.part, m.a(x))), part=Using(both)))
        return step(net, inputs(*shape))

    expected, _ = run_with(math.inf, lambda: job(lambda m, x: m(x)))
    found, passes = run_with(0, lambda: job(RECOMPUTATIONS[how]))
    assert_close(found, expected)
    assert "chain_rule_and_kl" in passes


@pytest.mark.parametrize("how", ["forward", "hook", "global hook"])
def test_a_checkpoint_that_is_added_to_stock_layers(how):
    def job(run):
        net = varied(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.Identity()))
        _, layer, last = net.model

        def again(module, _, output):
            return run(layer, output) if module is last else None

        if how == "forward":
            last.forward = functools.partial(run, layer)
            return step(net, inputs(5, 2, 4))
        everywhere = nn.modules.module.register_module_forward_hook
        with (last.register_forward_hook if how == "hook" else everywhere)(again):
            return step(net, inputs(5, 2, 4))

    expected, _ = run_with(0, lambda: job(lambda m, x: m(x)))
    assert_close(run_with(0, lambda: job(CHECKPOINTS["reentrant"]))[0], expected)


def test_hooks_see_each_whole_gradient_once():
    """DDP relies on this."""

    def job():
        net, seen = varied(convnet()), []
        for param in net.parameters():
            param.register_hook(lambda gradient: seen.append(gradient.clone()))
            param.register_post_accumulate_grad_hook(lambda param: seen.append(param.grad.clone()))
        *_, gradients = step(net, inputs(6, 3, 3, 3))
        assert len(seen) == 2 * len(gradients)
        assert all(sum(gradient.equal(one) for one in seen) == 2 for gradient in gradients)
        return gradients

    assert compare(job) >= {"twice_kl", "kl_gradients"}


def test_a_resumed_run_is_the_same_to_the_bit():
    def job():
        def build():
            return varied(Using(lambda m, x: m.b(m.a(x[:, None])[:, 0])), torch.float32)

        net, resumed, x = build(), build(), torch.randn(5, 4)
        step(net, x)
        net.zero_grad()
        resumed.load_state_dict(net.state_dict())
        return [(torch.manual_seed(0), step(one, x))[1] for one in (net, resumed)]

    assert_close(*run_with(0, job)[0], rtol=0, atol=0)


def test_threads_do_not_change_a_pass():
    results, before = [], torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            torch.manual_seed(0)
            rows = [torch.randn(5, size).unbind() for size in (70_001, 0, 3, 8192)]
            _passes.run("chain_rule_and_kl", rows, (0.3, 0.7))
            results.append((rows, _passes.run("twice_kl", rows, (0.3, 0.7))))
    finally:
        torch.set_num_threads(before)
    assert_close(*results, rtol=0, atol=0)


def test_autocast_leaves_the_variances_in_full_precision():
    def job():
        net = varied(Using(both), torch.float32)
        with torch.autocast("cpu", torch.bfloat16):
            output, kl = net(torch.randn(5, 4)), net.kl()
        (output.sum() + kl).backward()
        return output, kl, [param.grad for param in net.parameters()]

    assert compare(job) == LOCAL_PASSES - {"output"}


class Marked(torch.Tensor):
    pass


def test_where_tensor_operations_stay(monkeypatch):
    def job(dtype=torch.float32, device="cpu"):
        net = MeanField(Using(both)).to(device, dtype)
        return step(net, torch.randn(5, 4).to(device, dtype))

    def counted():
        with FlopCounterMode(display=False):
            return job()

    def on_a_device():
        with standin.device() as device:
            assert all(gradient.device == device for gradient in job(device=device)[2])

    def marked():
        net = MeanField(Using(both)).double()
        for layer in (net.model.a, net.model.b):
            for key, param in layer._parameters.items():
                layer._parameters[key] = nn.Parameter(param.data.as_subclass(Marked))
        return step(net, inputs(5, 4))

    for other in (lambda: job(torch.bfloat16), counted, on_a_device, marked):
        assert not run_with(0, other)[1]
    assert not run_with(_passes._LEAST_WEIGHTS, job)[1]
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert not run_with(0, job)[1]


def test_a_large_model_uses_the_kernels_unasked():
    job = functools.partial(step, MeanField(nn.Linear(400, 250)), torch.randn(2, 400))
    assert run_with(_passes._LEAST_WEIGHTS, job)[1] == LOCAL_PASSES


def test_a_hook_is_not_called_for_a_layer_that_the_pass_misses():
    def job():
        net = varied(nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2)))
        for param in net.parameters():
            param.register_hook(lambda grad: grad.clamp(-1, 1))
        hidden = []
        net.model[0].register_forward_hook(lambda layer, x, output: hidden.append(output))
        net(inputs(5, 3))
        hidden[-1].sum().backward()
        return [param.grad for param in net.parameters()]

    compare(job)


def test_means_that_are_frozen_around_the_kl_get_none_of_its_gradient():
    def job():
        net = varied(nn.Linear(3, 4))
        output = net(inputs(5, 3))
        net.model.requires_grad_(False)
        kl = net.kl()
        net.model.requires_grad_(True)
        (output.sum() + kl).backward()
        return [param.grad for param in net.parameters()]

    assert "variance" in compare(job)


def test_an_apple_gpus_autocast_does_not_reach_the_variances():
    seen = []

    def linear(*args):
        seen.append(torch.is_autocast_enabled("mps"))
        return args[0]

    with standin.device() as device, torch.autocast("mps"):
        ones = torch.ones(2, 2, device=device)
        with mock.patch.object(_local.F, "linear", linear):
            _local._squares_and_variance(ones, ones, ones[0])
        assert torch.is_autocast_enabled("mps")
    assert seen == [False]
