"""Recognises an MLP by watching which torch functions it calls on a few rows.

So it does not matter how the model is written. A forward pass that branches on its values has to
call a function that is not known here, and is refused like any other.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from bdl._modules import unwrap
from bdl.sampling._mlp import _format


def _spellings(*names: str) -> set[Any]:
    places = torch, Tensor, functional
    return {getattr(place, name) for name in names for place in places if hasattr(place, name)}


_ACTIVATIONS = {
    function: code
    for name, code in {
        "relu": _format.RELU,
        "leaky_relu": _format.LEAKY_RELU,
        "tanh": _format.TANH,
        "sigmoid": _format.SIGMOID,
        "silu": _format.SILU,
        "gelu": _format.GELU,
    }.items()
    for function in _spellings(name, f"{name}_")
}
_SUMS = _spellings("add", "add_", "__add__", "__iadd__")
# These keep the order of the elements, provided that they keep their number.
_RESHAPES = _spellings("flatten", "view", "reshape", "squeeze", "unsqueeze", "contiguous", "clone")
_RESHAPES |= {Tensor.to, Tensor.float, Tensor.double}
_QUERIES = _spellings("size", "dim", "numel", "__len__")
_QUERIES |= {getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device")}
_HOOKS = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
_PROBED_ROWS = 3


@dataclass(frozen=True, eq=False)
class Layer:
    weight: Tensor
    bias: Tensor | None
    activation: int = _format.IDENTITY
    leak: float = 0.0


@dataclass(frozen=True, eq=False)
class Network:
    layers: tuple[Layer, ...] = ()
    skip: Layer | None = None  # from the inputs, added to the last layer
    output_shape: tuple[int, ...] = ()  # of one row

    @property
    def ends_linearly(self) -> bool:
        return bool(self.layers) and self.layers[-1].activation == _format.IDENTITY


class _NotCovered(Exception):
    pass


def _require(holds: object) -> None:
    if not holds:
        raise _NotCovered


class _Recorder(TorchFunctionMode):
    """Knows, for each tensor of a forward pass, the network that gives it from the inputs."""

    def __init__(self, inputs: Tensor) -> None:
        super().__init__()
        self.rows, self.dtype = len(inputs), inputs.dtype
        self.networks = {inputs: Network()}  # tensors hash by identity

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _QUERIES:
            return func(*args, **kwargs)
        # Gradients are off inside an autograd.Function, whose backward could be anything.
        _require(torch.is_grad_enabled() and "out" not in kwargs)
        source, before = args[0], self.networks[args[0]]
        after = self._extended(before, func, args, kwargs)
        result = func(*args, **kwargs)
        _require(result.dtype == self.dtype and result.is_cpu)
        _require(func is functional.linear or result.numel() == source.numel())
        if result is source and after is not before:  # in place, so its views have changed too
            self.networks = {key: old for key, old in self.networks.items() if old is not before}
        self.networks[result] = after
        return result

    def _extended(self, network: Network, func: Any, args: Any, kwargs: Any) -> Network:
        source, *options = args
        if func in _RESHAPES:
            return network
        if func is Tensor.__getitem__:
            indices = options[0] if isinstance(options[0], tuple) else options
            _require(all(type(i) in (int, slice) or i is None or i is ... for i in indices))
            return network
        if func is functional.dropout:
            _require(not kwargs["training"])
            return network
        _require(network.skip is None)
        if func is functional.linear:
            _require(source.numel() == self.rows * source.shape[-1])
            layer = _linear(*options, **kwargs)
            return Network((*network.layers, layer))
        _require(network.ends_linearly)
        if func in _SUMS:
            (other,) = options
            _require(not kwargs and other.shape == source.shape)
            return _with_skip(network, self.networks[other])
        layer = _activated(network.layers[-1], _ACTIVATIONS[func], *options, **kwargs)
        return Network((*network.layers[:-1], layer))


def _linear(weight: Tensor, bias: Tensor | None = None) -> Layer:
    _require(weight.ndim == 2 and weight.numel())
    _require(bias is None or bias.shape == weight.shape[:1])
    return Layer(weight, bias)


def _activated(
    layer: Layer,
    activation: int,
    negative_slope: float = 0.01,
    inplace: bool = False,
    approximate: str = "none",
) -> Layer:
    activation = _format.GELU_TANH if approximate == "tanh" else activation
    return replace(layer, activation=activation, leak=float(negative_slope))


def _with_skip(first: Network, second: Network) -> Network:
    _require(second.ends_linearly and second.skip is None)
    short, long = sorted((first.layers, second.layers), key=len)
    _require(len(short) == 1)
    return Network(long, short[0])


def _is_ordinary(module: nn.Module) -> bool:
    return not (
        any(getattr(module, hooks) for hooks in _HOOKS)
        or parametrize.is_parametrized(module)
        or isinstance(module, torch.jit.ScriptModule)
        or (isinstance(module, nn.Linear) and type(module) is not nn.Linear)
    )


def recognise(model: nn.Module, inputs: Tensor) -> Network | None:
    """The MLP that the model computes for each row of the inputs, or `None`."""
    model = unwrap(model)
    if not all(map(_is_ordinary, model.modules())):
        return None
    with torch.inference_mode(False), torch.enable_grad():
        probe = inputs[torch.arange(_PROBED_ROWS, device="cpu") % len(inputs)]
        recorder = _Recorder(probe)
        try:
            with recorder:
                output = model.forward(probe)
            network = recorder.networks[output]
        except Exception:  # the general path reports a model that is itself at fault
            return None
    if not network.ends_linearly or output.shape[:1] != (_PROBED_ROWS,):
        return None
    return replace(network, output_shape=tuple(output.shape[1:]))
