"""The centre of a `MeanField`'s prior under `prior_mean="initial"`."""

import warnings
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from bdl._tensors import widened
from bdl.vi._weights import Gaussian, is_transformed


class PriorMeans(nn.Module):
    """A buffer for each random parameter.

    A release that would ignore them lacks this class, and so cannot open a pickle that holds it.
    """

    def __init__(self, means: Iterable[Tensor], first_log_variance: float) -> None:
        super().__init__()
        for index, mean in enumerate(means):
            self.register_buffer(str(index), mean.detach().clone())
        self._first_log_variance, self._is_checked = first_log_variance, False

    def __iter__(self) -> Iterator[Tensor]:
        return self.buffers()

    def subtracted_from(self, gaussians: list[Gaussian]) -> list[Gaussian]:
        """The Gaussians moved so that their prior is centred on zero."""
        moved = [
            gaussian._replace(mean=widened(gaussian.mean) - centre)
            for gaussian, centre in zip(gaussians, self, strict=True)
        ]
        if not (self._is_checked or is_transformed()):
            self._is_checked = True
            self._warn_if_replaced(moved)
        return moved

    def _is_untrained(self, log_variance: Tensor) -> bool:
        first = torch.full_like(log_variance, self._first_log_variance)
        return log_variance.float().equal(first.float())  # the dtype may have changed since

    def _warn_if_replaced(self, moved: list[Gaussian]) -> None:
        is_untrained = all(self._is_untrained(gaussian.log_variance) for gaussian in moved)
        if is_untrained and any(gaussian.mean.any() for gaussian in moved):
            warnings.warn(
                "the weights of this MeanField were replaced before training, but its prior is "
                "still centred on those that it was made from. To centre it on the new ones, load "
                "them before you make the MeanField, or copy them into its prior_means too.",
                stacklevel=4,
            )
