"""Scores of predicted class probabilities."""

from typing import Any

import torch
from torch import Tensor

from bdl import _checks, _reading
from bdl._devices import moved
from bdl._outputs import IGNORED_LABEL
from bdl._tables import Layout
from bdl._tensors import tensor_or_read, widened


def _name_classes(columns: tuple[Any, ...], labels: Any) -> bool:
    """Whether the labels are to be looked up among the columns, and are not their positions."""
    are_numbers = all(isinstance(column, int) for column in columns)
    return _reading.holds_labels(labels) or (are_numbers and _reading.are_names(columns))


def checked_probabilities(probs: Any, labels: Any) -> tuple[Tensor, Tensor]:
    probs, labels = _reading.align({"probs": probs, "labels": labels}).values()
    if (columns := _reading.column_names(probs)) and _name_classes(columns, labels):
        labels = _reading.Levels(columns).codes("labels", labels)
    probs = tensor_or_read("probs", probs).detach()
    labels = labels if isinstance(labels, Tensor) else Layout().read_targets("labels", labels)
    labels = moved(labels, probs.device)
    if probs.ndim < 2 or labels.shape != probs.shape[:-1]:
        raise ValueError(
            "probs must be [n, classes] and labels [n], or [n, ..., classes] and [n, ...] for "
            f"tokens or pixels; got {list(probs.shape)} and {list(labels.shape)}. Put the classes "
            "last, and average any dimension of samples first."
        )
    counted = labels.long() != IGNORED_LABEL
    probs, labels = probs[counted], labels[counted]
    if len(labels) == 0:
        raise ValueError("there are no labels to score")
    probs = widened(probs)
    if not ((probs >= 0).all() and ((probs.sum(1) - 1).abs() < 0.02).all()):
        raise ValueError("each row of probs must be non-negative and sum to 1; is it logits?")
    if ((labels != labels.long()) | (labels < 0) | (labels >= probs.shape[1])).any():
        raise ValueError(f"labels must be whole numbers from 0 to {probs.shape[1] - 1}")
    return probs.clamp(max=1), labels.long()


def classification_metrics(probs: Any, labels: Any, *, bins: int = 15) -> dict[str, float]:
    """The `accuracy`, `nll`, `ece` and `brier` of class probabilities, as a dict.

    The NLL is in nats, and counts a probability that has underflowed as the dtype's smallest. The
    Brier score is the squared error of the probabilities, summed over the classes.

    Args:
        probs: Probabilities with the shape `[n, classes]`. With `[n, ..., classes]`, each token or
            pixel counts as an example.
        labels: The true classes, in the shape of `probs` without its last dimension. Labels of -100
            are left out. Text or categories need `probs` as a data frame with a column for each
            class. If its columns are named by numbers, the labels are matched to those too.
        bins: The number of equal bins of top-class confidence over which `ece` is computed.

    Example:
        ```python
        import torch
        import bdl

        probs = torch.tensor([[0.9, 0.1], [0.2, 0.8], [0.6, 0.4], [0.3, 0.7]])
        metrics = bdl.diagnostics.classification_metrics(probs, torch.tensor([0, 1, 1, 1]))
        assert metrics["accuracy"] == 0.75
        ```
    """
    from torchmetrics.functional.classification import multiclass_calibration_error

    probs, labels = checked_probabilities(probs, labels)
    of_label = probs.gather(1, labels[:, None])[:, 0]
    # torchmetrics would give a confidence of exactly 1 a bin of its own.
    below_one = probs.float().clamp(max=1 - 2**-24)
    bins = _checks.integer("bins", bins, 1)
    ece = multiclass_calibration_error(below_one, labels, probs.shape[1], bins, validate_args=False)
    return {
        "accuracy": (probs.argmax(1) == labels).sum().item() / len(labels),
        "nll": -of_label.clamp(min=torch.finfo(probs.dtype).tiny).log().mean().item(),
        "ece": ece.item(),
        "brier": (probs.square().sum(1) - 2 * of_label + 1).mean().item(),
    }


def ood_auroc(familiar: Any, unfamiliar: Any) -> float:
    """The chance that an unfamiliar input gets a higher uncertainty than a familiar one.

    This is the area under the ROC curve for spotting inputs that are out of distribution. It is 1
    if the uncertainty separates them perfectly, and 0.5 if it is no better than a guess.

    Args:
        familiar: One uncertainty for each input that is like the training data, such as a
            prediction's `entropy`.
        unfamiliar: The same for inputs that are unlike the training data.

    Example:
        ```python
        import bdl

        assert bdl.diagnostics.ood_auroc([0.1, 0.5], [0.4, 0.9]) == 0.75
        ```
    """
    from torchmetrics.functional.classification import binary_auroc

    given = {"familiar": familiar, "unfamiliar": unfamiliar}
    inside, outside = (
        torch.from_numpy(_reading.read_column(name, values).numbers(name).astype(float))
        for name, values in given.items()
    )
    if any(s.ndim != 1 or len(s) == 0 or s.isnan().any() for s in (inside, outside)):
        raise ValueError("each argument must be a non-empty vector of uncertainties, with no NaN")
    # torchmetrics would squash values outside [0, 1] with a sigmoid, and large ones would tie.
    ranks = torch.cat([inside, outside]).unique(return_inverse=True)[1]
    is_outside = torch.arange(len(ranks), device="cpu") >= len(inside)
    return binary_auroc(ranks.double() / len(ranks), is_outside.long()).item()
