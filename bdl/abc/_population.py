"""A weighted population of simulations, and proposals that are made from it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from bdl._devices import precise
from bdl._whitening import standard_log_prob
from bdl.abc._free import FreePrior, covariance_root
from bdl.abc._problem import Problem

_CENTRES = 256
_WIDE_EVERY, _WIDE = 5, 3.0  # some kernels are wider, which keeps the weights in the tails small


def resample(weights: Tensor, count: int) -> Tensor:
    """Systematic resampling of the shuffled rows. Copies of a row stay together."""
    order = torch.randperm(len(weights), device=weights.device)
    steps = torch.arange(count, dtype=weights.dtype, device=weights.device)
    marks = (steps + torch.rand_like(steps[0])) / count
    return order[torch.searchsorted(weights[order].cumsum(0), marks).clamp(max=len(order) - 1)]


class Proposal:
    """Gaussian kernels around `points[rows]`, most with `width` times the population's sd."""

    def __init__(self, points: Tensor, weights: Tensor, rows: Tensor, width: float = 1) -> None:
        self._root, self._origin = covariance_root(points, weights), points[0]
        self._centres = self._whiten(points[rows])
        self._widths = torch.full_like(self._centres[:, 0], width)
        self._widths[1::_WIDE_EVERY] = 1
        self._widths[::_WIDE_EVERY] = _WIDE

    def _whiten(self, points: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, (points - self._origin).T, upper=False).T

    def sample(self, count: int) -> Tensor:
        rows = torch.randint(len(self._centres), (count,), device=self._root.device)
        white = self._centres[rows]
        return (
            self._origin
            + (white + self._widths[rows, None] * torch.randn_like(white)) @ self._root.T
        )

    def log_prob(self, points: Tensor) -> Tensor:
        heights = standard_log_prob(0 * self._origin) - len(self._origin) * self._widths.log()
        parts = [
            (heights - (torch.cdist(part, self._centres) / self._widths).square() / 2).logsumexp(1)
            for part in self._whiten(points).split(4096)
        ]
        return torch.cat(parts) - math.log(len(self._centres)) - self._root.diagonal().log().sum()


class Population:
    """The nearest simulations of all generations, so that none is wasted on an early tolerance.

    A weight is the prior over the particle's own proposal, times the share of its generation that
    survives. Dividing by a mixture of all the proposals would be smoother, but biased: later ones
    are centred on these very particles.
    """

    def __init__(
        self, problem: Problem, size: int, goal: float, first: int, theta: Tensor, distance: Tensor
    ) -> None:
        """`theta` and `distance` are what did not fail of `first` simulations from the prior."""
        self._problem, self._size, self._goal = problem, size, goal
        self.prior, self._counts = FreePrior(problem.prior), [first]
        self.distance = distance
        self.points, self.epsilon = self.prior.free(theta), torch.finfo(torch.float32).max
        self._log_ratio = torch.zeros_like(self.points[:, 0])
        self._generation = torch.zeros_like(self.distance, dtype=torch.int64)
        self._keep_nearest([])

    def _keep_nearest(self, new: Sequence[tuple[Tensor, ...]]) -> None:
        own = self.distance, self.points, self._log_ratio, self._generation
        columns = [torch.cat(parts) for parts in zip(own, *new, strict=True)]
        if len(columns[0]) >= self._size:
            self.epsilon = max(self._goal, columns[0].kthvalue(self._size).values.item())
        kept = columns[0] <= self.epsilon
        self.distance, self.points, self._log_ratio, self._generation = (c[kept] for c in columns)

    def weights(self) -> Tensor:
        survivors = self._generation.bincount(minlength=len(self._counts))
        shares = survivors / survivors.new_tensor(self._counts)
        return (precise(self._log_ratio) + precise(shares.log()[self._generation])).softmax(0)

    def advance(self, count: int) -> None:
        weights = self.weights()
        proposal, new = Proposal(self.points, weights, resample(weights, _CENTRES)), []
        for done in range(0, count, self._problem.chunk_size):
            points = proposal.sample(min(self._problem.chunk_size, count - done))
            if not len(points := points[self.prior.log_prob(points).isfinite()]):
                continue
            distance = self._problem.distances(self.prior.theta(points))
            if len(points := points[near := distance <= self.epsilon]):
                log_ratio = self.prior.log_prob(points) - proposal.log_prob(points)
                generation = self._generation.new_full((len(points),), len(self._counts))
                new.append((distance[near], points, log_ratio, generation))
        self._counts.append(count)
        self._keep_nearest(new)
