"""The fused path against the generic one, and its life among threads and processes."""

import os
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bdl.optim import SGHMC, _fused
from bdl.optim._generic import _pieces
from tests.helpers import every_variant, python
from tests.optim.noise import generic_noise, kernel_noise


def run(make, shapes, dtype=torch.float32, device="cpu", **options):
    generator = torch.Generator().manual_seed(0)
    params = [
        torch.randn(s, generator=generator).to(device, dtype).requires_grad_() for s in shapes
    ]
    sampler = make(params, 0.05, num_data=20, prior_std=0.7, seed=5, **options)
    for step in range(7):
        sampler.param_groups[0]["lr"] = 0.05 / (1 + step % 3)
        for param in params:
            param.grad = param.detach().sin()
        sampler.step()
    return torch.cat([param.detach().flatten().cpu() for param in params])


@every_variant
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_same_update_for_the_same_noise(make, dtype, tolerance, device):
    shapes = [(), (3, 5), (1025,), (130, 300)]
    with (
        generic_noise(kernel_noise),
        mock.patch.multiple(_pieces, DRAW_ELEMENTS=1000, PIECE_ELEMENTS=2**14),
    ):
        generic = run(make, shapes, dtype, device, fused=False)
    torch.testing.assert_close(run(make, shapes, dtype), generic, rtol=0, atol=tolerance)


@given(
    st.lists(st.integers(0, 40_000) | st.sampled_from([1024, 16384, 16385]), min_size=1, max_size=4)
)
def test_any_sizes(sizes):
    with generic_noise(kernel_noise):
        generic = run(SGHMC, sizes, fused=False)
    torch.testing.assert_close(run(SGHMC, sizes), generic, rtol=0, atol=1e-5)


def test_kernel_stays_inside_its_tensor():
    memory = torch.zeros(3000)
    theta = memory[700:2001].requires_grad_()
    theta.grad = torch.ones(1301)
    SGHMC([theta], 0.1, num_data=1).step()
    assert memory.nonzero().flatten().tolist() == list(range(700, 2001))


@every_variant
def test_cpu_tensors_take_the_fused_path_by_default(make):
    with mock.patch.object(_fused, "apply", wraps=_fused.apply) as spy:
        run(make, [(3,), (4,)])
    assert spy.call_count == 7


@pytest.mark.parametrize("name", ["SGLD", "SGHMC", "SGNHT"])
def test_thread_count_changes_nothing(name):
    import bdl

    shapes = [(300, 400), (7,), (50_000,)]
    expected = run(getattr(bdl.optim, name), shapes)
    torch.set_num_threads(3)
    try:
        assert run(getattr(bdl.optim, name), shapes).equal(expected)
    finally:
        torch.set_num_threads(1)


LIFE_OF_A_PROCESS = """
import os, sys, torch, bdl

torch.set_num_threads(2)
torch.ones(10**6).sin()
theta = torch.zeros(200_000, requires_grad=True)
theta.grad = torch.zeros(200_000)
sampler = bdl.optim.SGLD([theta], 0.1, num_data=1)
bdl.Ensemble
heavy = {"lightning", "pyro", "torchvision", "arviz_stats", "matplotlib", "numba"}
assert not heavy & sys.modules.keys(), heavy & sys.modules.keys()

import numba
threads = len(os.listdir("/proc/self/task"))
sampler.step()
assert len(os.listdir("/proc/self/task")) == threads, "a second thread pool"
assert torch.get_num_threads() == 2

from bdl import _threads
from bdl.optim import _kernel, sgld
assert _threads._openmp_parallel() is not None
assert _kernel.compile_rule(sgld._RULE, "float32").cache_hits == 1

class Stepping(torch.utils.data.Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, index):
        torch.set_num_threads(2)
        sampler.step()
        return sampler.num_steps

for _ in range(2):
    loader = torch.utils.data.DataLoader(
        Stepping(), num_workers=2, multiprocessing_context="fork", timeout=60
    )
    for _ in loader:
        sampler.step()
print(sampler.num_steps)
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads through /proc")
def test_light_import_one_pool_cached_kernel_and_forked_workers():
    kernel_noise([torch.zeros(1)], 0, [0])  # fills the cache on disk
    assert python("-c", LIFE_OF_A_PROCESS).stdout.strip() == "9"
