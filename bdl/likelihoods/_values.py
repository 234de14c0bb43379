"""Likelihoods of real values and of counts."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, distributions, nn

from bdl import _checks, _outputs
from bdl._devices import finest_dtype
from bdl._tensors import as_tensor, widened
from bdl.likelihoods._likelihood import Likelihood

_LARGE_COUNT = 20  # from here on, the series is as good as float32


class Gaussian(Likelihood):
    """A likelihood for real values, whose noise is the same for all inputs.

    The output is the mean of the targets.

    Args:
        std: The noise's standard deviation: a number, or one for each output. With `None`, its
            logarithm is the parameter `log_std`, which starts at 0. Give the sampler
            `likelihood.parameters()` beside the model's, and the noise is sampled too.
        outputs: With `std=None`, the number of outputs that each get their own noise level.

    Example:
        ```python
        import torch
        import bdl

        x, y = torch.randn(50, 3), torch.randn(50)
        model, likelihood = torch.nn.Linear(3, 1), bdl.likelihoods.Gaussian()
        params = [*model.parameters(), *likelihood.parameters()]
        sampler = bdl.optim.SGHMC(params, lr=0.01, num_data=50, prior_std=1.0)

        likelihood.loss(model(x), y).backward()
        sampler.step()
        assert likelihood.log_std != 0  # the noise level has moved too
        ```
    """

    def __init__(self, std: Any = None, *, outputs: int = 1) -> None:
        super().__init__()
        self.outputs = _checks.integer("outputs", outputs, 1)
        self.std = None
        if std is None:
            self.log_std = nn.Parameter(torch.zeros((self.outputs,) if self.outputs > 1 else ()))
            return
        if isinstance(std, Tensor) and std.requires_grad:
            raise ValueError("a given std is held fixed: to sample the noise, use std=None")
        given = as_tensor("std", std.cpu() if isinstance(std, Tensor) else std, torch.float64)
        if not (given > 0).all():
            raise ValueError(f"std must be positive, got {std!r}")
        self.std = given.tolist()
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        # The copies would tie a pickle to the devices that it has met.
        return super().__getstate__() | {"_copies": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older pickle has copies, which `map_location` may have moved from under their keys.
        super().__setstate__(state | {"_copies": {}})

    def extra_repr(self) -> str:
        return f"std={self.std}"

    def _std_like(self, mean: Tensor) -> Tensor:
        if self.std is None:
            return self.log_std.to(mean).exp()
        # Not a buffer: it must follow the output's device without a copy at every step.
        if (key := (mean.device, mean.dtype)) not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = mean.new_tensor(self.std)
        return self._copies[key]

    def forward(self, output: Any, targets: Tensor | None = None) -> distributions.Normal:
        mean = widened(_outputs.main_tensor(output))
        std = self._std_like(mean)
        try:
            std = std.expand_as(mean)
        except RuntimeError:
            raise ValueError(
                f"the noise has shape {list(std.shape)} and the output {list(mean.shape)}: give "
                "one level, or one for each output"
            ) from None
        return _normal(mean, std, targets)


class Heteroscedastic(Likelihood):
    """A likelihood for real values, whose noise depends on the input.

    The output gives each target a mean and the logarithm of a standard deviation. It is either the
    pair `(mean, log_std)`, or one tensor whose first half holds the means and whose second half
    holds the logarithms. So one target needs an output of shape `[n, 2]`.

    Args:
        dim: The dimension along which a tensor is halved. Use 1 for images.

    Example:
        ```python
        import torch
        import bdl

        output = torch.nn.Linear(3, 2)(torch.randn(8, 3))
        normal = bdl.likelihoods.Heteroscedastic()(output)
        assert torch.allclose(normal.mean, output[:, 0])
        assert torch.allclose(normal.stddev, output[:, 1].exp())
        ```
    """

    def __init__(self, *, dim: int = -1) -> None:
        super().__init__()
        self.dim = _checks.integer("dim", dim)

    def forward(self, output: Any, targets: Tensor | None = None) -> distributions.Normal:
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        mean, log_std = output if is_pair else self._halves(_outputs.main_tensor(output))
        if mean.shape != log_std.shape:
            log_std = log_std.expand_as(mean)
        return _normal(widened(mean), widened(log_std).exp(), targets)

    def check(self, output: Any, targets: Tensor | None = None) -> None:
        super().check(output, targets)
        if targets is None and self.dim == -1 and isinstance(output, Tensor) and output.ndim > 3:
            warnings.warn(
                f"the last dimension of the output {list(output.shape)} is halved into means and "
                "noise: for images, use Heteroscedastic(dim=1)",
                stacklevel=2,
            )

    def _halves(self, output: Tensor) -> tuple[Tensor, ...]:
        if not (1 < output.ndim > self.dim >= -output.ndim) or output.shape[self.dim] % 2:
            raise ValueError(
                f"the output has shape {list(output.shape)}, but a heteroscedastic likelihood "
                f"needs two values for each target along dimension {self.dim}: its mean, and the "
                "logarithm of its standard deviation"
            )
        return output.unbind(self.dim) if output.shape[self.dim] == 2 else output.chunk(2, self.dim)


def _normal(mean: Tensor, std: Tensor, targets: Tensor | None) -> distributions.Normal:
    mean, std = (_outputs.shaped_like(part, targets) for part in (mean, std))
    return distributions.Normal(mean, std, validate_args=False)


def _log_prob_of_large(count: Tensor, log_rate: Tensor) -> Tensor:
    """A Poisson's log probability with Stirling's series for the factorial, so nothing cancels."""
    log_ratio = log_rate - count.log()
    log_peak = -(2 * math.pi * count).log() / 2 - 1 / (12 * count)
    return log_peak - count * (log_ratio.expm1() - log_ratio)


class _LogRatePoisson(distributions.Poisson):
    """Keeps the log rate, whose gradient survives where the rate underflows."""

    def __init__(self, log_rate: Tensor, validate_args: bool = False) -> None:
        super().__init__(log_rate.exp(), validate_args)
        self.log_rate = log_rate

    def log_prob(self, value: Tensor) -> Tensor:
        # The terms of a large count nearly cancel, which takes float64 or another formula.
        wide = finest_dtype(self.log_rate.device)
        count, log_rate = value.to(wide), self.log_rate.to(wide)
        log_prob = count * log_rate - log_rate.exp() - (count + 1).lgamma()
        if wide is not torch.float64:
            by_series = _log_prob_of_large(count.clamp(min=_LARGE_COUNT), log_rate)
            log_prob = log_prob.where(count < _LARGE_COUNT, by_series)
        return log_prob.to(self.log_rate.dtype)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_LogRatePoisson":
        return _LogRatePoisson(self.log_rate.expand(batch_shape))


class Poisson(Likelihood):
    """A likelihood for counts, whose output is the logarithm of a rate.

    Example:
        ```python
        import torch
        import bdl

        log_rates, counts = torch.tensor([0.0, 2.0]), torch.tensor([1, 9])
        likelihood = bdl.likelihoods.Poisson()
        loss = likelihood.loss(log_rates, counts)
        assert torch.allclose(likelihood(log_rates).mean, log_rates.exp())
        ```
    """

    def forward(self, output: Any, targets: Tensor | None = None) -> distributions.Poisson:
        return _LogRatePoisson(_outputs.shaped_like(widened(_outputs.main_tensor(output)), targets))

    def check(self, output: Any, targets: Tensor | None = None) -> None:
        super().check(output, targets)
        if targets is not None and ((targets < 0) | (targets != targets.long())).any():
            raise ValueError("a Poisson likelihood needs counts: whole numbers from 0 upwards")
