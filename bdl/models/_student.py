"""Student's t with intervals."""

import torch
from torch import Tensor

from bdl import _checks


class StudentT(torch.distributions.StudentT):
    """`torch.distributions.StudentT` with one number of degrees of freedom, and `interval`."""

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of a central interval.

        Args:
            level: The probability that the interval holds.
        """
        from scipy import special

        degrees = self.df.flatten()[0].item() if self.df.numel() else 1.0
        width = float(special.stdtrit(degrees, (1 + _checks.proportion("level", level)) / 2))
        return self.loc - width * self.scale, self.loc + width * self.scale
