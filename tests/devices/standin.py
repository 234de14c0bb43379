"""A stand-in for a GPU, so that code for devices can be tested without one.

    with standin.device() as device:
        model.to(device)
        with standin.watching() as activity:
            sampler.step()
        assert not activity.reads

Its tensors are CPU tensors that report another device and obey that device's rules. They do not
mix with CPU tensors, NumPy or the CPU's generators, and they draw from a stream of their own.

It cannot show a real kernel's rounding, speed or faults. It is known only to the thread that
opened it, and a tensor that was pickled comes back on the CPU. torch's PrivateUse1 back end is
not used because it cannot be removed again, and because Lightning has no accelerator for it.
"""

import contextlib
import functools
from importlib import resources
from unittest import mock

import pytest
import torch
import torch._dynamo  # Its tables must be made from torch as it is without the stand-in.
import yaml

from tests.devices._kernels import Activity, Kernels
from tests.devices._rules import Rules

_TorchGenerator = torch.Generator
_open = []


class _AnyGenerator(type(_TorchGenerator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _TorchGenerator)


class Generator(_TorchGenerator, metaclass=_AnyGenerator):
    """Stands for `torch.Generator`. As on a real device, a seed gives other numbers there."""

    def __new__(cls, device="cpu"):
        if torch.device(device).type == "cpu":
            return _TorchGenerator()
        generator = super().__new__(cls)
        generator._device = torch.device(device)
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return self._device

    def manual_seed(self, seed):
        return super().manual_seed(~seed % 2**64)

    def __reduce__(self):
        return type(self), (self.device,), super().__reduce__()[2]


def _torch_patches(place, stream):
    module = torch.get_device_module(place)
    yield mock.patch.object(torch, "Generator", Generator)
    yield mock.patch.multiple(
        module,
        get_rng_state=lambda device=None: stream.get_state(),
        set_rng_state=lambda state, device=None: stream.set_state(state),
        manual_seed=stream.manual_seed,
        synchronize=lambda device=None: _open[-1].note_transfer(to_device=False),
    )
    if place.type == "cuda":
        yield mock.patch.multiple(
            module, manual_seed_all=stream.manual_seed, mem_get_info=lambda device: (2**33, 2**33)
        )
        yield mock.patch.object(torch.backends.cudnn, "is_acceptable", return_value=False)


def _lightning_patches(place):
    from lightning.fabric.accelerators import MPSAccelerator

    if place.type == "mps":
        yield mock.patch.object(MPSAccelerator, "is_available", staticmethod(lambda: True))
    else:
        for package in ("fabric", "pytorch"):
            yield mock.patch(
                f"lightning.{package}.accelerators.cuda.num_cuda_devices", return_value=1
            )
        yield mock.patch.object(torch.cuda, "set_device")


@contextlib.contextmanager
def device(*, lightning=False, float64=False):
    """Open a device that is like an Apple GPU, "mps:0", or with `float64` like "cuda:0".

    With `lightning`, a Trainer finds it and takes it for `accelerator="auto"`.
    """
    if not hasattr(torch.overrides, "redispatch_function"):
        pytest.skip("the stand-in needs a later torch")
    place = torch.device("cuda" if float64 else "mps", 0)
    stream = Generator(place).manual_seed(torch.initial_seed())
    kernels = Kernels(stream)
    patches = [*_torch_patches(place, stream), *(_lightning_patches(place) if lightning else [])]
    with contextlib.ExitStack() as stack:
        for context in (*patches, kernels, Rules(place, kernels)):
            stack.enter_context(context)
        _open.append(kernels)
        stack.callback(_open.pop)
        yield place


@contextlib.contextmanager
def watching():
    """Record the open device's `reads` by the host, its `uploads` and its `operations`."""
    watchers = _open[-1].watchers
    watchers.append(Activity())
    try:
        yield watchers[-1]
    finally:
        watchers.pop()


@functools.cache
def _declarations():
    table = resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_text(encoding="utf-8"), yaml.CSafeLoader)
    return {"aten::" + entry["func"].partition("(")[0]: entry for entry in entries}


def _runs_on_mps(name):
    if "_for_cpu" in name:  # A real device would have chosen its own attention kernel.
        return True
    entry = _declarations().get(name, {})
    backends = ", ".join(entry.get("dispatch", {})).split(", ")
    if any(b == "MPS" or (b.startswith("Composite") and "Nested" not in b) for b in backends):
        return True
    if delegate := entry.get("structured_delegate"):
        return _runs_on_mps(f"aten::{delegate}")
    return "dispatch" not in entry


def missing_on_mps(operations):
    """The names of those operations for which the installed torch declares no Apple kernel."""
    return sorted(name for name in {o.name() for o in set(operations)} if not _runs_on_mps(name))
