"""The centre of a `MeanField`'s prior under `prior_mean="initial"`."""

import warnings
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from bdl.vi._passes import is_transformed
from bdl.vi._weights import Gaussian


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

    def _is_untrained(self, log_variance: Tensor) -> bool:
        first = torch.full_like(log_variance, self._first_log_variance)
        return log_variance.float().equal(first.float())  # the dtype may have changed since

    def warn_if_replaced(self, gaussians: list[Gaussian]) -> None:
        """Only the first call looks."""
        if self._is_checked or is_transformed():
            return
        self._is_checked = True
        is_untrained = all(self._is_untrained(gaussian.log_variance) for gaussian in gaussians)
        if is_untrained and any(gaussian.offset().any() for gaussian in gaussians):
            warnings.warn(
                "the weights of this MeanField were replaced before training, but its prior is "
                "still centred on those that it was made from. To centre it on the new ones, load "
                "them before you make the MeanField, or copy them into its prior_means too.",
                stacklevel=3,
            )
