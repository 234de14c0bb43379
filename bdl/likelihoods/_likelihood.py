"""What every likelihood does, and the likelihood that a plain function gives."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from bdl import _next_tokens, _outputs


class Likelihood(nn.Module):
    """Base class. It gives the loss, the prediction and the scores, so that they cannot disagree.

    Calling it on a network's output returns a `torch.distributions.Distribution`. A subclass
    defines `forward(output, targets=None)`, and may read the targets for their shape only. Its
    parameters, if it has any, are stored with each sample of an `Ensemble`.
    """

    ignore_index: int | None = None  # targets with this value do not count

    def forward(self, output: Any, targets: Tensor | None = None) -> Distribution:
        raise NotImplementedError

    def loss(self, output: Any, targets: Tensor) -> Tensor:
        """The negative log-likelihood, summed within an example and averaged over the examples.

        With this loss a sampler's `num_data` counts examples, however many tokens, pixels or
        labels each has. The examples lie along the first dimension.
        """
        _next_tokens.refuse_if_causal(output, "call loss")
        distribution = self(_outputs.without_wrapping(output), targets)
        log_prob = _outputs.log_prob(distribution, targets, self.ignore_index)
        return -log_prob.sum() / (len(targets) if log_prob.ndim else 1)

    def check(self, output: Any, targets: Tensor | None = None) -> None:
        """Raise or warn if the values contradict this likelihood. It waits for the device.

        Predictions call it on each batch. `loss` does not, so that a step never waits.
        """
        if targets is not None and not targets.isfinite().all():
            raise ValueError("the targets hold NaN or infinity: leave those rows out")


class FromFunction(Likelihood):
    def __init__(self, function: Callable[[Any], Distribution]) -> None:
        super().__init__()
        self.function = function

    def forward(self, output: Any, targets: Tensor | None = None) -> Distribution:
        distribution = self.function(output)
        if not isinstance(distribution, Distribution):
            raise TypeError(
                "a likelihood function must return a torch.distributions.Distribution, got "
                f"{type(distribution).__name__}"
            )
        return distribution
