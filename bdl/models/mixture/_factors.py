"""The mixture's variational updates and its Gibbs sweep. Points are [n, d], in float64."""

import math

import torch
from torch import Tensor


class Factors:
    """The natural parameter is [K, d + 1]: each mean times its precision, then that precision."""

    def __init__(self, centres: Tensor, prior_std: float) -> None:
        self._prior_variance = prior_std**2
        self.prior = torch.nn.functional.pad(torch.zeros_like(centres), (0, 1), value=prior_std**-2)

    def around(self, centres: Tensor, num_data: int) -> Tensor:
        precision = self.prior[:, -1:] + num_data / len(centres)
        return torch.cat([centres * precision, precision], 1)

    def estimates(self, natural: Tensor) -> Tensor:
        return natural[:, :-1] / natural[:, -1:]

    def _logits(self, natural: Tensor, points: Tensor) -> Tensor:
        """[K, n]; with the few components first, a softmax vectorises over the many points."""
        weighted, precision = natural.split_with_sizes([points.shape[1], 1], 1)
        means = weighted / precision
        squares = (means * weighted).sum(1, keepdim=True).add_(points.shape[1]).div_(precision)
        return torch.addmm(squares, means, points.T, beta=-0.5)

    def statistics(self, natural: Tensor, points: Tensor) -> Tensor:
        shares = self._logits(natural, points).softmax(0)
        return torch.cat([shares @ points, shares.sum(1, keepdim=True)], 1).div_(points.shape[0])

    def expected_log_likelihood(self, natural: Tensor, points: Tensor) -> Tensor:
        """The points' part of the ELBO, summed, with their local factors at their best."""
        constant = math.log(len(natural)) + points.shape[1] / 2 * math.log(2 * math.pi)
        total = self._logits(natural, points).logsumexp(0).sum() - points.square().sum() / 2
        return total - len(points) * constant

    def kl(self, natural: Tensor) -> Tensor:
        ratio = 1 / (natural[:, -1:] * self._prior_variance)
        squares = self.estimates(natural).square() / self._prior_variance
        return (ratio + squares - 1 - ratio.log()).sum() / 2

    def elbo(self, natural: Tensor, points: Tensor, num_data: int) -> Tensor:
        scale = num_data / len(points)
        return scale * self.expected_log_likelihood(natural, points) - self.kl(natural)


class GibbsSweep:
    def __init__(self, points: Tensor, centres: Tensor, prior_std: float, chains: int) -> None:
        self._points, self._prior_precision = points, prior_std**-2
        self._means = centres.expand(chains, -1, -1)

    def step(self, warming_up: bool) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        sums = torch.zeros_like(self._means)
        precision = torch.full_like(sums[..., :1], self._prior_precision)
        for points in self._points.split(2**15):
            logits = self._means @ points.T - self._means.square().sum(2, keepdim=True) / 2
            cumulative = logits.softmax(1).cumsum(1)[:, :-1]
            labels = (cumulative < torch.rand_like(logits[:, :1])).sum(1, keepdim=True)
            members = torch.zeros_like(logits).scatter_(1, labels, 1.0)
            sums, precision = sums + members @ points, precision + members.sum(2, keepdim=True)
        self._means = sums / precision + torch.randn_like(sums) / precision.sqrt()
        return {"means": self._means}, {}
