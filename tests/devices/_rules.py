"""The stand-in as Python sees it: what it reports, how tensors reach it, and what it refuses."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device as default_device

from tests.devices._memory import is_resident, make_resident, tensors_in

# Hooks, custom backward passes and recomputation run inside these, and are checked too.
_AUTOGRAD = {Tensor.backward, torch.autograd.backward, torch.autograd.grad}
_CONVERSIONS = {torch.as_tensor, torch.asarray, torch.tensor}
_CONSTRUCTORS = default_device._device_constructors()
_UNCHECKED = {
    "_has_compatible_shallow_copy_type",
    "broadcast_tensors",
    "device",
    "expand_as",
    "is_same_size",
    "reshape_as",
    "result_type",
    "view_as",
}
# Elsewhere a CPU tensor of no dimensions counts as a number.
_NO_HOST_SCALARS = {"cat", "concat", "stack", "hstack", "vstack", "equal", "__set__"}


class Rules(TorchFunctionMode):
    """Each method named `on_<function>` stands for that function of torch."""

    def __init__(self, device, kernels):
        super().__init__()
        self.device, self.kernels = device, kernels
        self._reports = {"device": device, "is_cpu": False, f"is_{device.type}": True}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if not torch._C._len_torch_dispatch_stack():  # The caller has stepped out of all modes.
            with self.kernels:
                return self._call(function, types, args, kwargs or {})
        return self._call(function, types, args, kwargs or {})

    def _call(self, function, types, args, kwargs):
        name = getattr(function, "__name__", "")
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in self._reports and is_resident(args[0]):
                return self._reports[attribute]
            return function(*args)
        if function in _AUTOGRAD:
            with self:
                return torch.overrides.redispatch_function(function, types, args, kwargs)
        if name in _UNCHECKED or (name == "__set__" and function.__self__.__name__ == "data"):
            return function(*args, **kwargs)
        if special := getattr(self, f"on_{name.strip('_')}", None):
            return special(function, *args, **kwargs)
        place = self._requested_place(function, name, args, kwargs)
        if place is not None:
            return self._create(function, place, args, kwargs)
        tensors = tensors_in((*args, *kwargs.values()))
        on_device = any(map(is_resident, tensors))
        if on_device:
            self._refuse_host_tensors(name, tensors)
        self._check_generator(kwargs, on_device)
        result = function(*args, **kwargs)
        if on_device and isinstance(result, Tensor):
            self._check_precision(result.dtype)
        return result

    def _is_mine(self, place):
        return isinstance(place, int) or torch.device(place).type == self.device.type

    def _requested_place(self, function, name, args, kwargs):
        if kwargs.get("device") is not None:
            return kwargs["device"]
        if name in ("new", "new_tensor"):
            return self.device if is_resident(args[0]) else "cpu"
        return default_device.CURRENT_DEVICE if function in _CONSTRUCTORS else None

    def _create(self, function, place, args, kwargs):
        on_device = self._is_mine(place)
        if not on_device and torch.device(place).type != "cpu":
            return function(*args, **kwargs)
        self._check_generator(kwargs, on_device)
        if function in _CONVERSIONS and isinstance(args[0], Tensor):
            moved = self._move(args[0], on_device, kwargs.get("dtype"))
            return function(moved, *args[1:], **kwargs | {"device": "cpu"})
        from_host = function in _CONVERSIONS or function.__name__ in ("new", "new_tensor")
        with self.kernels.placing(on_device and not from_host):
            result = function(*args, **kwargs | {"device": "cpu"})
        if on_device:
            self._check_precision(result.dtype)
        if on_device and from_host:
            uploaded = self._move(result.detach(), True)
            return uploaded.requires_grad_() if result.requires_grad else uploaded
        return result

    def _move(self, tensor, to_device, dtype=None, copy=False, layout=torch.preserve_format):
        from_device, dtype = is_resident(tensor), dtype or tensor.dtype
        if to_device or from_device:
            # An Apple GPU would convert before it copies, so `.to("cpu", float64)` fails too.
            self._check_precision(dtype)
        if to_device == from_device:
            return tensor.to(dtype, copy=copy, memory_format=layout)
        self.kernels.note_transfer(to_device)
        with self.kernels.placing(to_device):
            moved = tensor.to(dtype, copy=True, memory_format=layout)
        if moved.grad_fn is not None:
            self._send_gradient_back(moved.grad_fn, from_device)
        return moved

    def _send_gradient_back(self, node, to_device):
        """The gradient crosses the other way, and is converted while it is on the host."""

        def cross(gradients):
            with torch._C.DisableTorchFunction():
                return tuple(g if g is None else self._move(g, to_device) for g in gradients)

        if to_device:
            node.register_hook(lambda gradients, _: cross(gradients))
        else:
            node.register_prehook(cross)

    def _refuse_host_tensors(self, name, tensors):
        for tensor in tensors:
            if not is_resident(tensor) and (tensor.ndim or name in _NO_HOST_SCALARS):
                raise self._mixing(name)
        writes_first = name.endswith("_") and not name.endswith("__")
        if writes_first and not is_resident(tensors[0]):
            raise self._mixing(name)

    def _mixing(self, name):
        return RuntimeError(
            f"Expected all tensors to be on the same device, but {name} got {self.device} and cpu"
        )

    def _check_precision(self, dtype):
        if dtype in (torch.float64, torch.complex128) and self.device.type == "mps":
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype: the device has none")

    def _check_generator(self, kwargs, on_device):
        generator, wanted = kwargs.get("generator"), self.device.type if on_device else "cpu"
        if generator is not None and generator.device.type != wanted:
            raise RuntimeError(
                f"Expected a '{wanted}' device type for generator but found '{generator.device}'"
            )

    def on_to(self, function, tensor, *args, copy=False, **kwargs):
        if args and isinstance(args[0], Tensor):
            return self._move(tensor, is_resident(args[0]), args[0].dtype, copy)
        place, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        if place is not None and place.type not in ("cpu", self.device.type):
            return function(tensor, *args, copy=copy, **kwargs)
        to_device = is_resident(tensor) if place is None else self._is_mine(place)
        if non_blocking and self.device.type == "mps" and to_device and not is_resident(tensor):
            raise RuntimeError("a non-blocking copy to an Apple GPU may read freed memory")
        return self._move(tensor, to_device, dtype, copy, layout or torch.preserve_format)

    def on_parse_to(self, function, *args, **kwargs):
        """How a module reads the arguments of its `to`."""
        place, *others = function(*args, **kwargs)
        return (self.device if any(map(is_resident, tensors_in(args))) else place, *others)

    def on_cpu(self, function, tensor):
        return self._move(tensor, False)

    def on_type_as(self, function, tensor, other):
        return self._move(tensor, is_resident(other), other.dtype)

    def on_copy(self, function, target, source, *args, **kwargs):
        if isinstance(source, Tensor) and is_resident(source) != is_resident(target):
            source = self._move(source, is_resident(target), target.dtype)
        return function(target, source, *args, **kwargs)

    def on_foreach_copy(self, function, targets, sources, *args, **kwargs):
        for target, source in zip(targets, sources, strict=True):
            self.on_copy(Tensor.copy_, target, source)
        return targets

    def on_deepcopy(self, function, tensor, memo):
        twin = function(tensor, memo)
        if is_resident(tensor):
            make_resident(twin)
        return twin

    def on_getitem(self, function, tensor, index, *value):
        """A device tensor takes indices from anywhere, and a CPU tensor only from the CPU."""
        if is_resident(tensor):
            self._refuse_host_tensors("indexing", tensors_in([tensor, value]))
        elif any(is_resident(t) for t in tensors_in([index, value])):
            raise self._mixing("indexing")
        return function(tensor, index, *value)

    on_setitem = on_getitem

    def on_tolist(self, function, tensor):
        return function(self._move(tensor.detach(), False) if is_resident(tensor) else tensor)

    def on_numpy(self, function, tensor, *args, **kwargs):
        if is_resident(tensor) and not kwargs.get("force"):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return function(self._move(tensor, False), *args, **kwargs)

    on_array = on_numpy
