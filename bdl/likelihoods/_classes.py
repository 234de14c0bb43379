"""Likelihoods of classes and of yes-or-no labels."""

import warnings
from typing import Any

import torch
from torch import Tensor, distributions

from bdl import _checks, _outputs
from bdl._tensors import widened
from bdl.likelihoods._likelihood import Likelihood


class Categorical(Likelihood):
    """A likelihood for classes, whose output holds a logit for each class.

    The targets give one class for each example, token or pixel. The distribution has the classes in
    its last dimension, wherever the output had them.

    Args:
        dim: The output's class dimension. By default it is the one that the targets lack, or the
            last if there are no targets.
        ignore_index: Targets with this value, such as padding, do not count.

    Example:
        ```python
        import torch
        import bdl

        logits, labels = torch.randn(8, 3), torch.randint(3, (8,))
        loss = bdl.likelihoods.Categorical().loss(logits, labels)
        assert torch.isclose(loss, torch.nn.functional.cross_entropy(logits, labels))
        ```
    """

    def __init__(self, dim: int | None = None, ignore_index: int = -100) -> None:
        super().__init__()
        self.dim = None if dim is None else _checks.integer("dim", dim)
        self.ignore_index = _checks.integer("ignore_index", ignore_index)
        # A batch with as many tokens as classes is read like the batches before it.
        self._last_found: dict[int, int] = {}

    def extra_repr(self) -> str:
        return f"dim={self.dim}, ignore_index={self.ignore_index}"

    def forward(self, output: Any, targets: Tensor | None = None) -> distributions.Categorical:
        logits = widened(self._logits(output, targets))
        return distributions.Categorical(logits=logits, validate_args=False)

    def loss(self, output: Any, targets: Tensor) -> Tensor:
        if targets.is_floating_point():
            _require(
                targets == targets.round(), "a categorical loss needs whole numbers as targets"
            )
        return super().loss(output, targets)

    def _logits(self, output: Any, targets: Tensor | None) -> Tensor:
        logits = _outputs.main_tensor(output)
        if logits.ndim > 1:
            logits = logits.movedim(self._class_dim(logits.shape, targets), -1)
        if logits.ndim < 2 or logits.shape[-1] < 2:
            raise ValueError(
                f"the output has shape {list(_outputs.main_tensor(output).shape)}, but a "
                "categorical likelihood needs a logit for each of two or more classes. Use "
                'likelihood="bernoulli" for one logit, or "gaussian" for a regression.'
            )
        return logits

    def _class_dim(self, shape: torch.Size, targets: Tensor | None) -> int:
        last = len(shape) - 1
        if self.dim is not None:
            if not -len(shape) <= self.dim <= last:
                raise ValueError(f"dim is {self.dim}, but the output has shape {list(shape)}")
            return self.dim
        if targets is None or shape[1:].numel() == 1:
            return last
        lacking = _dims_lacking(shape, targets.shape)
        usual = {1, last}.intersection(lacking) or set(lacking)
        if len(usual) == 1:
            self._last_found[last] = usual.pop()
        elif not usual:
            raise ValueError(
                f"the output has shape {list(shape)} and the targets {list(targets.shape)}, but a "
                "categorical likelihood needs targets that lack the class dimension. Take the "
                'argmax of one-hot targets; use likelihood="bernoulli" for several labels at '
                'once, or "gaussian" for a regression.'
            )
        elif self._last_found.get(last) not in usual:
            raise ValueError(
                f"with an output of shape {list(shape)} and targets {list(targets.shape)}, the "
                "classes could lie along several dimensions: use Categorical(dim=1) for pixels "
                "or Categorical(dim=-1) for tokens"
            )
        return self._last_found[last]

    def check(self, output: Any, targets: Tensor | None = None) -> None:
        super().check(output, targets)
        logits = self._logits(output, targets)
        _warn_if_squashed(logits, -1)
        if targets is not None:
            _outputs.check_classes(targets, logits.shape[-1], self.ignore_index)
        elif self.dim is None and self._seems_channels_first(logits.ndim - 1):
            warnings.warn(
                f"with no targets, the last dimension of the output {list(logits.shape)} is read "
                "as the classes: for a segmentation, use Categorical(dim=1)",
                stacklevel=2,
            )

    def _seems_channels_first(self, last: int) -> bool:
        return self._last_found[last] != last if last in self._last_found else last > 2


def _require(holds: Tensor, message: str) -> None:
    torch._assert_async(holds.all(), message)  # on a GPU it does not wait for the device


def _dims_lacking(output: torch.Size, targets: torch.Size) -> list[int]:
    """The output's dimensions that the targets leave out, or have with size 1."""
    rests = {dim: (output[:dim], output[dim + 1 :]) for dim in range(1, len(output))}
    rests = {dim: rest for dim, rest in rests.items() if output[dim] > 1}
    exact = [dim for dim, (a, b) in rests.items() if targets in ((*a, *b), (*a, 1, *b))]
    return exact or [dim for dim, (a, b) in rests.items() if _outputs.same_elements(a + b, targets)]


class Bernoulli(Likelihood):
    """A likelihood for yes-or-no labels, whose output holds a logit for each label.

    The targets are 0 or 1. An example may have one label or several.

    Example:
        ```python
        import torch
        import bdl

        logits = torch.randn(8, 3)  # three labels for each example
        likelihood = bdl.likelihoods.Bernoulli()
        loss = likelihood.loss(logits, torch.randint(2, (8, 3)))
        assert torch.allclose(likelihood(logits).probs, logits.sigmoid())
        ```
    """

    def forward(self, output: Any, targets: Tensor | None = None) -> distributions.Bernoulli:
        logits = _outputs.shaped_like(widened(_outputs.main_tensor(output)), targets)
        return distributions.Bernoulli(logits=logits, validate_args=False)

    def loss(self, output: Any, targets: Tensor) -> Tensor:
        _require((targets >= 0) & (targets <= 1), "a Bernoulli loss needs targets from 0 to 1")
        return super().loss(output, targets)

    def check(self, output: Any, targets: Tensor | None = None) -> None:
        super().check(output, targets)
        _warn_if_squashed(_outputs.main_tensor(output), None)
        if targets is not None:
            _outputs.check_classes(targets, 2, None)


def _warn_if_squashed(logits: Tensor, class_dim: int | None) -> None:
    if _outputs.looks_like_probabilities(logits, class_dim):
        warnings.warn(_outputs.SQUASHED_TWICE, stacklevel=3)
