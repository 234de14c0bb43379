"""The stand-in below autograd: where results live, its random stream, and what it was asked."""

import contextlib
import dataclasses
import functools
import sys
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.devices._memory import is_resident, make_resident, tensors_in

aten = torch.ops.aten
_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_INDEXING = {aten.index.Tensor, aten.index_put_.default, aten.index_put.default}
_NOT_CALLERS = (str(Path(torch.__file__).parent), str(Path(__file__).with_name("_")))


@dataclasses.dataclass
class Activity:
    """What the device was asked to do. Each read and upload is given as its file and line."""

    reads: list = dataclasses.field(default_factory=list)
    uploads: list = dataclasses.field(default_factory=list)
    operations: list = dataclasses.field(default_factory=list)


def _caller():
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_NOT_CALLERS):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


@functools.cache
def _traits(operation):
    """Whether it draws, whether the host waits for it, and whether it writes to its inputs."""
    tags = set(operation.tags)
    draws = torch.Tag.nondeterministic_seeded in tags
    waits = bool(tags & _WAITING) or operation is aten._linalg_check_errors.default
    return draws, waits, operation._schema.is_mutable


def _selects_by_mask(operation, args):
    """A mask has to be counted first, unless it is only filled with one number."""
    fills = operation is not aten.index.Tensor and args[2].numel() == 1
    return not fills and any(index.dtype == torch.bool for index in tensors_in(args[1]))


class Kernels(TorchDispatchMode):
    """Runs every operation on the CPU, and leaves the result where the inputs were."""

    def __init__(self, stream):
        super().__init__()
        self.stream = stream
        self.watchers = []
        self._to_device = None

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and the guard is slow.

    @contextlib.contextmanager
    def placing(self, on_device):
        """Put results on the device or on the host, wherever the inputs are."""
        before, self._to_device = self._to_device, on_device
        try:
            yield
        finally:
            self._to_device = before

    def note_transfer(self, to_device):
        for activity in self.watchers:
            (activity.uploads if to_device else activity.reads).append(_caller())

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        # A backward pass keeps the rules on, and they are not meant for torch's own operations.
        with torch._C.DisableTorchFunction():
            return self._run(operation, args, kwargs or {})

    def _run(self, operation, args, kwargs):
        on_device = self._to_device
        if on_device is None:
            on_device = any(map(is_resident, tensors_in(args)))
        if not on_device:
            return operation(*args, **kwargs)
        draws, waits, writes = _traits(operation)
        if self.watchers:
            if _selects_by_mask(operation, args) if operation in _INDEXING else waits:
                self.note_transfer(to_device=False)
            for activity in self.watchers:
                activity.operations.append(operation)
        if draws:
            with self._own_stream():
                result = operation(*args, **kwargs)
        else:
            result = operation(*args, **kwargs)
        if not writes:
            make_resident(result)
        return result

    @contextlib.contextmanager
    def _own_stream(self):
        host = torch.default_generator
        kept = host.get_state()
        host.set_state(self.stream.get_state())
        try:
            yield
        finally:
            self.stream.set_state(host.get_state())
            host.set_state(kept)
