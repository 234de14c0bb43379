"""The Triton back end against the CPU kernel: on a GPU if there is one, or in the interpreter."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import bdl
from bdl.optim import SGHMC, SGLD, SGNHT, SGRHMC, SGRLD, _fused, _normals, _options
from bdl.optim._bundle import Bundle
from bdl.optim._rules import Coefficients, Rule, langevin
from tests.helpers import VARIANTS, every_variant
from tests.optim.noise import kernel_noise

triton = pytest.importorskip("triton")

from bdl.optim import _triton  # noqa: E402
from bdl.optim._triton import _kernels, _table  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
pytestmark = pytest.mark.filterwarnings("error:The sampler's Triton kernel")


@pytest.fixture(autouse=True)
def _language_patched_once_a_launch(monkeypatch):
    """The interpreter would search all of Triton's language again at each call within a kernel."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    patch, launch, patched = interpreter._patch_lang, _table.start, set()

    def patch_once(function):
        if function.__module__ in patched:
            return None
        patched.add(function.__module__)
        return patch(function)

    def launch_afresh(*args, **constants):
        patched.clear()
        launch(*args, **constants)

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(_table, "start", launch_afresh)


def start(make, fused, tensors, lr=0.05, **options):
    device = DEVICE if fused == "triton" else "cpu"
    params = [tensor.to(device, copy=True).requires_grad_() for tensor in tensors]
    options = {"num_data": 20, "prior_std": 0.7, "seed": 5, "fused": fused} | options
    return make(params, lr, **options)


def advance(sampler, steps):
    """The exact weights after some steps, whose gradients do not depend on their rounding."""
    params = sampler.param_groups[0]["params"]
    for _ in range(steps):
        for param in params:
            angles = torch.arange(param.numel()).view(param.shape) + 0.3 * sampler.num_steps
            param.grad = torch.empty_like(param).copy_(angles.sin())
        sampler.step()
    exact = [p.detach().double() + sampler.state[p].get("rounding_error", 0) for p in params]
    return torch.cat([values.flatten().cpu() for values in exact])


def assert_same_chain(make, tensors, steps, tolerance=2e-5, **options):
    tried, known = (start(make, fused, tensors, **options) for fused in ("triton", True))
    torch.testing.assert_close(advance(tried, steps), advance(known, steps), rtol=0, atol=tolerance)
    assert set(tried.backends().values()) == {"triton"}
    assert set(known.backends().values()) == {"numba"}
    return tried, known


@every_variant
def test_a_seed_gives_the_chain_that_it_gives_on_the_cpu(make):
    tensors = [torch.randn(()), torch.randn(0, 2), torch.randn(41, 26).T]
    samplers = assert_same_chain(make, tensors, 5)  # the learned metrics freeze at the fourth
    tried, known = (sampler.state_dict()["state"] for sampler in samplers)
    torch.testing.assert_close(tried, known, rtol=1e-4, atol=1e-4, check_device=False)


def test_float64_keeps_its_precision():
    assert_same_chain(SGHMC, [torch.randn(1100).double()], 3, 1e-14, temperature=0)
    assert_same_chain(SGHMC, [torch.randn(1100).double()], 3, 1e-6)  # the noise is float32


@pytest.mark.parametrize("name", ["sgnht", "sgrld"])
def test_half_precision_the_prior_mean_and_tuned_steps_together(name, monkeypatch):
    monkeypatch.setattr(_options, "FEWEST_TUNE_STEPS", 3)
    half = torch.bfloat16 if name == "sgnht" else torch.float16
    tensors = [torch.randn(30, 4).to(half), torch.randn(3), torch.randn(5).to(half)]
    options = {"lr": "auto", "tune_steps": 4, "prior_mean": "initial"}
    tried, known = assert_same_chain(VARIANTS[name], tensors, 6, 1e-4, **options)
    assert tried.step_sizes() == pytest.approx(known.step_sizes(), rel=1e-3)


def test_bfloat16_is_rounded_as_torch_rounds_it():
    ties = 1 + torch.arange(64) / 256
    special = torch.tensor([0, 1e-30, 3.4e38, torch.inf, torch.nan])
    all_ones = torch.tensor([2**31 - 1], dtype=torch.int32).view(torch.float32)  # a GPU's NaN
    exact = torch.cat([ties, special, all_ones, torch.randn(200)])
    exact = torch.cat([exact, -exact]).to(DEVICE)
    weight, grad = torch.zeros(2, len(exact), dtype=torch.bfloat16, device=DEVICE)
    bundle = Bundle(Rule(langevin), Coefficients(0.0, 0.0), 0, [weight], [0], [weight], [grad])
    bundle.rounding_errors = [exact.clone()]
    with np.errstate(all="ignore"):
        _triton.apply(bundle)
    expected = exact.where(exact.isfinite(), torch.nan).bfloat16()
    torch.testing.assert_close(weight, expected, rtol=0, atol=0, equal_nan=True)


@settings(max_examples=10)
@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(1, 9) | st.integers(1020, 1030)), max_size=4),
    st.integers(0, 2**63 - 1),
    st.integers(0, 2**40),
)
def test_the_noise_of_any_tensors_and_nothing_beside_them(gaps_and_sizes, key, stream):
    memory, spans, end = torch.zeros(6300, device=DEVICE), [], 0
    for gap, size in [(0, 2048), *gaps_and_sizes]:
        spans.append(slice(end + gap, end := end + gap + size))
    weights = [memory[span] for span in spans]
    streams = [stream + index for index in range(len(spans))]
    expected = torch.zeros_like(memory)
    for span, own, noise in zip(spans, streams, kernel_noise(weights, key, streams), strict=True):
        expected[span] = noise
        assert noise.cpu().numpy() == pytest.approx(
            _normals.reference(key, own, len(noise)), abs=5e-5
        )
    grads = list(map(torch.ones_like, weights))
    _triton.apply(Bundle(Rule(langevin), Coefficients(0, 1), key, weights, streams, weights, grads))
    torch.testing.assert_close(memory, expected, rtol=0, atol=5e-6)


def test_the_sums_are_those_of_the_cpu_kernel():
    lists = [[torch.rand(size).double() for size in (3, 2049, 1024)] for _ in range(5)]
    results = []
    for backend, device in (_triton, DEVICE), (_fused, "cpu"):
        x, g, mean, m, before = ([t.to(device, copy=True) for t in part] for part in lists)
        rule, k = Rule(langevin, centred=True), Coefficients(0, 0, 0.5)
        bundle = Bundle(rule, k, 0, x, [0, 1, 2], x, g, mean, metrics=m, previous_grads=before)
        results.append((backend.reduce(bundle, m), before))
    torch.testing.assert_close(*results, rtol=1e-12, atol=0, check_device=False)


def test_the_sums_of_a_tensor_with_more_blocks_than_lanes():
    rows = torch.zeros(3, _table._memory.NUM_COLUMNS, dtype=torch.int64)
    rows[:, _table._memory.FIRST_BLOCK.value] = torch.tensor([0, 2500, 2503])
    rows[:2, _table._memory.PLACE.value] = torch.tensor([1, 0])
    parts, sums = torch.rand(2503, 2, device=DEVICE), torch.empty(2, 2, device=DEVICE)
    _table.start(_kernels.add_up, (2, 2), rows.to(DEVICE), parts, sums, width=2)
    torch.testing.assert_close(sums, torch.stack([parts[2500:].sum(0), parts[:2500].sum(0)]))


def test_a_chain_moves_between_the_back_ends_and_resumes_bit_for_bit():
    tensors = [torch.randn(7), torch.randn(3, 3)]
    first = start(SGNHT, "triton", tensors)
    advance(first, 2)
    saved, weights = copy.deepcopy(first.state_dict()), first.param_groups[0]["params"]
    twins = {
        fused: start(SGNHT, fused, [w.detach() for w in weights]) for fused in ("triton", True)
    }
    expected = advance(first, 2)
    for fused, twin in twins.items():
        twin.load_state_dict(saved)
        twin.param_groups[0]["fused"] = fused
        torch.testing.assert_close(advance(twin, 2), expected, rtol=0, atol=1e-5 * (fused is True))


def test_a_padding_row_stays_in_half_precision():
    layer = nn.Embedding(4, 3, padding_idx=1).to(DEVICE, torch.bfloat16)
    sampler = SGNHT(layer.parameters(), 0.1, num_data=5, prior_std=1.0, fused="triton")
    sampler.attach(layer)
    before = layer.weight.detach().clone()
    layer(torch.arange(4, device=DEVICE)).sum().backward()
    sampler.step()
    assert (layer.weight != before).any(1).tolist() == [True, False, True, True]
    assert not sampler.state[layer.weight]["rounding_error"][1].any()


def test_autograd_learns_of_the_update():
    sampler = start(SGLD, "triton", [torch.ones(3)])
    stale = sampler.param_groups[0]["params"][0].square().sum()
    advance(sampler, 1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_a_divergence_is_found():
    sampler = start(SGLD, "triton", [torch.ones(3), torch.tensor([1, torch.nan])])
    with pytest.raises(bdl.DivergenceError, match="no longer finite"):  # noqa: PT012
        advance(sampler, 1)
        sampler.check_finite()


class Operations(TorchDispatchMode):
    """Records the operations that are no views, and the size of the largest new tensor."""

    def __init__(self):
        super().__init__()
        self.names, self.largest = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.namespace == "aten" and not func.is_view:
            self.names.append(func.name())
            made = [] if func._schema.is_mutable else filter(torch.is_tensor, tree_leaves(result))
            self.largest = max([self.largest, *map(torch.numel, made)])
        return result


@pytest.mark.parametrize(
    ("make", "lr", "dtype", "kernels"),
    [
        (SGLD, 0.1, torch.float32, ["update"]),
        (SGHMC, 0.1, torch.bfloat16, ["update"]),
        (SGNHT, 0.1, torch.float32, ["update", "add_up"]),
        (SGRHMC, 0.1, torch.float32, ["track_squares", "add_up", "update"]),
        (SGRLD, "auto", torch.float32, ["track_squares", "add_up", "measure", "add_up", "update"]),
    ],
)
def test_the_work_of_a_step_does_not_grow_with_the_tensors(make, lr, dtype, kernels):
    counts = []
    for number in 2, 30:
        with (
            mock.patch.object(_table, "start") as launch,
            mock.patch.object(_table, "upload", wraps=_table.upload) as upload,
            mock.patch("bdl.optim._backends._obstacle", return_value=None),
            mock.patch.object(Bundle, "on_cpu", False),
            mock.patch("bdl.optim._clipping.ClippingDetector.observe", return_value=False),
        ):
            sampler = start(make, "triton", [torch.ones(5000, dtype=dtype)] * number, lr)
            with Operations():
                advance(sampler, 2)
            launch.reset_mock(), upload.reset_mock()
            with Operations() as operations:
                sampler.step()
        assert [call.args[0].fn.__name__ for call in launch.call_args_list] == kernels
        assert not upload.called, "no tensor has moved, so the device's table still holds"
        assert operations.largest < 1000
        assert "aten::_local_scalar_dense" not in operations.names
        counts.append(len(operations.names))
    assert counts[0] == counts[1]


def test_a_failed_upload_leaves_no_stale_table():
    sampler = start(SGLD, "triton", [torch.zeros(3)], 1.0, temperature=0, prior_std=None)
    (theta,) = sampler.param_groups[0]["params"]
    theta.grad = earlier = torch.ones_like(theta)
    sampler.step()
    theta.grad = 100 * earlier
    failing = mock.patch.object(_table, "upload", side_effect=torch.OutOfMemoryError)
    with failing, pytest.raises(torch.OutOfMemoryError):
        sampler.step()
    sampler.step()
    assert theta.tolist() == [-101] * 3


def test_a_launch_goes_to_the_gpu_of_its_tensors():
    kernel, table = mock.MagicMock(), mock.Mock(device=torch.device("cuda", 1))
    with mock.patch.object(torch.cuda, "device") as choose:
        _table.start(kernel, (1,), table)
    choose.assert_called_once_with(table.device)
    kernel[(1,)].assert_called_once_with(table)
