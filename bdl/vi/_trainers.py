"""What a `MeanField` needs in a training loop that was written for the plain model."""

import inspect
import types
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from bdl.vi._weights import Gaussian

# What a Hugging Face Trainer looks for. Methods such as `generate` would use the means alone.
SHOWN_THROUGH = (
    "config",
    "main_input_name",
    "activation_checkpointing_enable",
    "gradient_checkpointing_enable",
    "gradient_checkpointing_disable",
)
_STEPS_BEFORE_WARNING = 10


def with_signature_of(model: Any, method: Callable[..., Any]) -> Callable[..., Any]:
    """`method`, showing the arguments of the model's `forward`."""

    def forward(*args: Any, **kwargs: Any) -> Any:
        return method(*args, **kwargs)

    # peft's wrappers take any arguments, and pass them on.
    model = model.get_base_model() if hasattr(model, "get_base_model") else model
    try:
        signature = inspect.signature(model.forward)
    except ValueError:  # a built-in function has none
        return method
    bound = inspect.Parameter("_self", inspect.Parameter.POSITIONAL_ONLY)
    vars(forward)["__signature__"] = signature.replace(
        parameters=[bound, *signature.parameters.values()]
    )
    return forward


class SignedMethod:
    """A method that, on an instance, is the instance's `_signed_forward` and has its signature."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, net: Any, owner: Any = None) -> Callable[..., Any]:
        return self._method if net is None else types.MethodType(net._signed_forward, net)


class KLReminder:
    """Warns once when an optimizer takes steps while `is_needed`.

    It compares a few values, since a fused optimizer leaves no other sign of a step.
    """

    def __init__(self) -> None:
        self.is_needed, self._steps = True, 0
        self._values: Tensor | None = None

    @torch.no_grad()
    def look(self, gaussians: Iterable[Gaussian]) -> None:
        if not self.is_needed:
            return
        ends = [torch.stack([g.mean.ravel()[-8:], g.log_variance.ravel()[-8:]]) for g in gaussians]
        before, self._values = self._values, torch.cat([end.to(ends[0]) for end in ends], 1)
        if before is not None and (before.to(self._values) != self._values).any(1).all():
            self._steps += 1
        if self._steps == _STEPS_BEFORE_WARNING:
            self.is_needed = False
            warnings.warn(
                f"this MeanField has been trained for {self._steps} steps, and kl() was never "
                "called. Without the prior the result is no posterior: add net.kl() / num_data to "
                "the loss (under a Hugging Face Trainer, in compute_loss).",
                stacklevel=2,
            )
