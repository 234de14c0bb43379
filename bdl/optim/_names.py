"""What to call a parameter in a message or a log."""

import re
from collections.abc import Iterator

from torch import Tensor, nn

from bdl._modules import unwrap
from bdl.optim._options import Group

_WRAPPERS = re.compile(r"\b(_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module)\.")


def names_in(model: nn.Module) -> dict[Tensor, str]:
    """Each parameter's name as it would be without DDP, `torch.compile` or checkpointing."""
    return {param: _WRAPPERS.sub("", name) for name, param in unwrap(model).named_parameters()}


def labelled(groups: list[Group], known: dict[Tensor, str]) -> Iterator[tuple[str, Tensor, Group]]:
    """Each parameter with its group, and with its name if that is known, or else its place."""
    for number, group in enumerate(groups):
        given = group.get("param_names")
        for index, param in enumerate(group["params"]):
            fallback = given[index] if given else f"parameter {index} of group {number}"
            yield known.get(param, fallback), param, group


def described(param: Tensor, groups: list[Group], known: dict[Tensor, str]) -> str:
    """The parameter as the subject of an error message."""
    label = next(name for name, other, _ in labelled(groups, known) if other is param)
    if not label.startswith("parameter "):
        return f"parameter {label!r}"
    return label if nn.parameter.is_lazy(param) else f"{label} (shape {list(param.shape)})"
