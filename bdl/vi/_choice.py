"""Chooses the parameters that a `MeanField` makes random, and finds them again by name."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

Layer = str | type | nn.Module


def refuse_scripts(model: nn.Module) -> None:
    for part in model.modules():
        is_script = isinstance(part, torch.jit.ScriptModule)
        if is_script and (part is model or any(p.requires_grad for p in part.parameters())):
            raise TypeError(
                "MeanField cannot draw the weights of a TorchScript module: pass the model as it "
                "was before torch.jit.script or torch.jit.trace"
            )


def chosen_names(model: nn.Module, layers: Layer | Sequence[Layer] | None) -> list[str]:
    """The names of the parameters that `layers` picks."""
    named = dict(model.named_parameters())
    if not named:
        raise ValueError(f"{type(model).__name__} has no parameters, so there is nothing to infer")
    if any(map(nn.parameter.is_lazy, named.values())):
        raise ValueError("the model has lazy parameters: run it on one batch first")
    picked: set[int] = set()
    known = dict(model.named_modules(remove_duplicate=False)) | dict(
        model.named_parameters(remove_duplicate=False)
    )
    wanted = [layers] if layers is None or isinstance(layers, Layer) else layers
    for layer in wanted:
        found = [
            part
            for name, part in known.items()
            if layer is None
            or layer is part
            or (isinstance(part, layer) if isinstance(layer, type) else layer == name)
        ]
        if not found:
            raise ValueError(f"layers holds {layer!r}, which matches nothing in the model")
        for part in found:
            picked.update(map(id, part.parameters() if isinstance(part, nn.Module) else [part]))
    names = [name for name, param in named.items() if id(param) in picked and param.requires_grad]
    if not names:
        raise ValueError("the chosen layers have no parameters that require a gradient")
    if unreal := [name for name in names if named[name].is_complex()]:
        raise TypeError(f"{unreal[0]} is complex: choose real parameters with layers=")
    return names


def find_parameter(model: nn.Module, name: str) -> Tensor:
    """Also finds what `functional_call` put there, and what later pruning has renamed."""
    *path, key = name.split(".")
    owner: Any = model
    for part in path:  # several times as fast as get_submodule, and this runs at every step
        owner = owner._modules[part]
    for known in (key, f"{key}_orig", key.removesuffix("_orig")):
        if (param := owner._parameters.get(known)) is not None:
            return param
    raise ValueError(f"the model no longer has the parameter {name}: make a new MeanField of it")
