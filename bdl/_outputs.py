"""What a network returns: a tensor, or a structure with the tensor that matters inside."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl._nested import tensors_in

IGNORED_LABEL = -100  # as in torch and Hugging Face


def without_wrapping(output: Any) -> Any:
    """The logits of an output that has `.logits`; any other output as it is."""
    if isinstance(output, Tensor | Distribution):
        return output
    logits = getattr(output, "logits", None)
    return logits if isinstance(logits, Tensor) else output


def main_tensor(output: Any) -> Tensor:
    output = without_wrapping(output)
    if isinstance(output, Tensor):
        return output
    if isinstance(output, Mapping):
        for key in ("logits", "out"):  # the second is torchvision's
            if isinstance(output.get(key), Tensor):
                return output[key]
    if len(tensors := tensors_in(output)) == 1 and not isinstance(output, Distribution):
        return tensors[0]
    raise TypeError(
        f"the model returned a {type(output).__name__} of {len(tensors)} tensors, and one tensor "
        "is needed: pick it with forward=lambda model, batch: (output, targets), or give a "
        "likelihood function that takes the whole output"
    )


def predicts_next_token(output: Any) -> bool:
    """Whether a Hugging Face model made it whose loss scores position t against label t + 1."""
    return "CausalLMOutput" in type(output).__name__


def next_tokens(labels: Tensor) -> Tensor:
    return torch.nn.functional.pad(labels[..., 1:], (0, 1), value=IGNORED_LABEL)


def two_classes(logits: Tensor) -> Tensor:
    """Logits with the classes last; a single logit is that of class 1 against class 0."""
    if logits.ndim > 1 and logits.shape[-1] > 1:
        return logits
    logits = logits.reshape(-1, 1) if logits.ndim < 2 else logits
    return torch.cat([torch.zeros_like(logits), logits], -1)


def same_elements(first: torch.Size, second: torch.Size) -> bool:
    """Whether two shapes differ at most by dimensions of size 1."""
    return [size for size in first if size != 1] == [size for size in second if size != 1]


def looks_like_probabilities(output: Tensor, class_dim: int | None) -> bool:
    """Whether a softmax or a sigmoid seems to have been applied. It waits for the device."""
    if output.numel() < 2 or not output.is_floating_point():
        return False
    low, high = (bound.item() for bound in output.detach().aminmax())
    if not 0 <= low <= high <= 1:
        return False
    if class_dim is not None and ((output.sum(class_dim) - 1).abs() < 0.01).all():
        return True
    # Logits that spread this far seldom all stay between 0 and 1.
    return output.numel() >= 20 and high - low > 0.5
