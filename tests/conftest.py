import ctypes
import gc
import os
import platform
import sys

# Test processes run side by side; tests of threading ask for more threads themselves.
os.environ["OMP_NUM_THREADS"] = "1"

import pytest
import torch
from hypothesis import HealthCheck, settings

# glibc would hand each large tensor back to the system, and fetch the next one page by page.
if platform.libc_ver()[0] == "glibc":
    M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 2**28)
    ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**29)

# Without a GPU, Triton's kernels run in its interpreter. It reads this when it is imported.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

# torch.manual_seed would format a stack trace for each kind of accelerator that is absent.
for accelerator in (torch.cuda, torch.mtia, torch.xpu):
    if not accelerator.is_available():
        accelerator.manual_seed_all = lambda seed: None

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector off the millions of objects that the imports leave for good.

    A pass over them takes half a second, and every Hugging Face Trainer asks for some.
    """
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.fixture(autouse=True, scope="module")
def _frozen_survivors():
    """Keep the garbage collector off what earlier tests have imported or compiled, too."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """An empty working directory, whose modules are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


def _folder_from(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return os.environ[variable]


@pytest.fixture
def full_data():
    return _folder_from("BDL_DATA")


@pytest.fixture
def reference():
    return _folder_from("BDL_REFERENCE")
