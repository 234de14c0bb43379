"""What a network returns, and how that lines up with the targets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from bdl._nested import tensors_in

LikelihoodLike = str | Callable[..., Distribution]  # a name, a Likelihood or a function
IGNORED_LABEL = -100  # as in torch and Hugging Face
SQUASHED_TWICE = (
    "the outputs look like probabilities, but are read as logits: take the final softmax or "
    "sigmoid out of the model"
)


class Several:
    """In place of one output: those of several draws, made one at a time, and mixed equally.

    With `stacked`, each item holds the class logits of several draws, [draws, examples, classes].
    """

    def __init__(self, outputs: Iterator[Any], *, stacked: bool = False) -> None:
        self.outputs, self.stacked = outputs, stacked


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


def is_one_logit(logits: Tensor) -> bool:
    return logits.ndim < 2 or logits.shape[-1] == 1


def two_classes(logits: Tensor) -> Tensor:
    """Logits with the classes last; a single logit is that of class 1 against class 0."""
    if not is_one_logit(logits):
        return logits
    logits = logits.reshape(-1, 1) if logits.ndim < 2 else logits
    return torch.cat([torch.zeros_like(logits), logits], -1)


def same_elements(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes differ at most by dimensions of size 1."""
    return [size for size in first if size != 1] == [size for size in second if size != 1]


def _check_shapes(predicted: Sequence[int], targets: Tensor) -> None:
    # Broadcasting [n, 1] against [n] would compare every row with every target.
    if not same_elements(predicted, targets.shape):
        raise ValueError(
            f"the prediction has shape {list(predicted)} and the targets {list(targets.shape)}: "
            "check that the likelihood suits the model, and that there is a target for each output"
        )


def shaped_like(predicted: Tensor, targets: Tensor | None) -> Tensor:
    if targets is None:
        return torch.atleast_1d(predicted)
    _check_shapes(predicted.shape, targets)
    return predicted.reshape(targets.shape)


def fitted(targets: Tensor, shape: Sequence[int]) -> Tensor:
    _check_shapes(shape, targets)
    return targets.reshape(shape)


def log_prob(distribution: Distribution, targets: Tensor, ignore_index: int | None) -> Tensor:
    """Each target's log probability, and 0 for those that are ignored."""
    targets = fitted(targets, distribution.batch_shape + distribution.event_shape)
    if isinstance(distribution, Categorical):
        return log_prob_of_classes(distribution.logits, targets, ignore_index)
    floats = (tensor for tensor in tensors_in(distribution) if tensor.is_floating_point())
    return distribution.log_prob(targets.to(next(floats, targets).dtype))


def log_prob_of_classes(log_probs: Tensor, targets: Tensor, ignore_index: int | None) -> Tensor:
    ignore_index = IGNORED_LABEL if ignore_index is None else ignore_index
    flat = log_probs.reshape(-1, log_probs.shape[-1]), targets.reshape(-1).long()
    losses = torch.nn.functional.nll_loss(*flat, ignore_index=ignore_index, reduction="none")
    return -losses.view(targets.shape)


def check_classes(targets: Tensor, classes: int, ignore_index: int | None) -> None:
    whole = targets.long()
    right = (whole == targets) & (whole >= 0) & (whole < classes)
    if not (right := right if ignore_index is None else right | (whole == ignore_index)).all():
        advice = "" if ignore_index is None else ". To leave a value out, make it the ignore_index."
        raise ValueError(
            f"the targets must be whole numbers from 0 to {classes - 1}, and one is "
            f"{targets[~right][0].item():g}{advice}"
        )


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
