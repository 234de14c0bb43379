"""What every likelihood does, and the likelihood that a plain function gives."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from bdl import _next_tokens, _outputs


class Likelihood(nn.Module):
    """The base class of likelihoods, which say what a network's output means.

    Calling a likelihood on an output returns a `torch.distributions.Distribution` of the targets.
    The loss, the prediction and the scores all come from that distribution, so they cannot
    disagree.

    To write your own, define `forward(output, targets=None)`, which may read the targets for their
    shape only. Any parameters that it has are stored with each sample of an `Ensemble`. If it has
    none, a plain function from the output to a distribution will do.

    Example:
        ```python
        import torch
        import bdl

        class HeavyTailed(bdl.likelihoods.Likelihood):
            def __init__(self):
                super().__init__()
                self.log_scale = torch.nn.Parameter(torch.zeros(()))

            def forward(self, output, targets=None):
                return torch.distributions.Laplace(output, self.log_scale.exp())

        likelihood = HeavyTailed()
        likelihood.loss(torch.zeros(8, 1), torch.randn(8, 1)).backward()
        assert likelihood.log_scale.grad is not None
        ```
    """

    ignore_index: int | None = None  # targets with this value do not count

    def forward(self, output: Any, targets: Tensor | None = None) -> Distribution:
        raise NotImplementedError

    def loss(self, output: Any, targets: Tensor) -> Tensor:
        """The negative log-likelihood, summed within an example and averaged over the examples.

        With this loss a sampler's `num_data` counts examples, however many tokens, pixels or labels
        each has.

        Args:
            output: The model's output for a batch.
            targets: The batch's targets, with the examples along the first dimension.
        """
        _next_tokens.refuse_if_causal(output, "call loss")
        distribution = self(_outputs.without_wrapping(output), targets)
        log_prob = _outputs.log_prob(distribution, targets, self.ignore_index)
        return -log_prob.sum() / (len(targets) if log_prob.ndim else 1)

    def check(self, output: Any, targets: Tensor | None = None) -> None:
        """Raise an error, or warn, if an output or its targets contradict this likelihood.

        Predictions call it on each batch. `loss` does not, because the check would make every step
        wait for the device.

        Args:
            output: The model's output for a batch.
            targets: The batch's targets, if it has any.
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
