"""ABC-SMC: a weighted population, proposed from itself, with a falling tolerance."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl import _checks
from bdl._devices import precise
from bdl._errors import ConvergenceWarning
from bdl._progress import progress_bar
from bdl._whitening import standard_log_prob
from bdl.abc._free import FreePrior, covariance_root
from bdl.abc._problem import Function, Problem, simulating
from bdl.abc._rejection import nearest
from bdl.draws import Draws

_CENTRES = 256
_WIDE_EVERY, _WIDE = 5, 3.0  # some kernels are wider, which keeps the weights in the tails small
_DRAWS_A_PARTICLE = 4
_GROWTH = 0.2  # a generation's simulations, as a share of all before it


def _resample(weights: Tensor, count: int) -> Tensor:
    """Systematic resampling of the shuffled rows. Copies of a row stay together."""
    order = torch.randperm(len(weights), device=weights.device)
    steps = torch.arange(count, dtype=weights.dtype, device=weights.device)
    marks = (steps + torch.rand_like(steps[0])) / count
    return order[torch.searchsorted(weights[order].cumsum(0), marks).clamp(max=len(order) - 1)]


class _Proposal:
    """Gaussian kernels with the population's covariance, around some of its members."""

    def __init__(self, points: Tensor, weights: Tensor) -> None:
        self._root, self._origin = covariance_root(points, weights), points[0]
        self._centres = self._whiten(points[_resample(weights, _CENTRES)])
        self._widths = torch.ones_like(self._centres[:, 0])
        self._widths[::_WIDE_EVERY] = _WIDE

    def _whiten(self, points: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, (points - self._origin).T, upper=False).T

    def sample(self, count: int) -> Tensor:
        rows = torch.randint(_CENTRES, (count,), device=self._root.device)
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
        return torch.cat(parts) - math.log(_CENTRES) - self._root.diagonal().log().sum()


class _Population:
    """The nearest simulations of all generations, so that none is wasted on an early tolerance.

    A weight is the prior over the particle's own proposal, times the share of its generation that
    survives. Dividing by a mixture of all the proposals would be smoother, but biased: later ones
    are centred on these very particles.
    """

    def __init__(self, problem: Problem, size: int, first: int, goal: float) -> None:
        self._problem, self._size, self._goal = problem, size, goal
        self.prior, self._counts = FreePrior(problem.prior), [first]
        theta, self.distance, _ = nearest(problem, first, None, first, False)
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
        proposal, new = _Proposal(self.points, self.weights()), []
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


def _generations(first: int, size: int, budget: int) -> list[int]:
    counts, done = [], first
    while done < budget:
        counts.append(min(max(size, round(_GROWTH * done)), budget - done))
        done += counts[-1]
    return counts


def smc(
    prior: Distribution,
    simulate: Function,
    observed: Any,
    summary: Function | None = None,
    epsilon: float | None = None,
    num_particles: int = 1000,
    num_simulations: int = 100_000,
    seed: int | None = None,
    *,
    scale: Any = "auto",
    batched: bool | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Draws:
    """Keep the nearest `num_particles` simulations, and propose each generation from them.

    It stops when they are all within `epsilon`, or after `num_simulations`. The weighted population
    is resampled to four draws a particle. Copies stay together, so the ESS and MCSE of `summary`
    allow for the weights. `bdl.abc` describes the other arguments.
    """
    goal = 0.0 if epsilon is None else _checks.non_negative("epsilon", epsilon)
    size = _checks.integer("num_particles", num_particles, 20)
    budget = _checks.integer(
        "num_simulations (at least twice num_particles)", num_simulations, 2 * size
    )
    with simulating(prior, seed):
        problem = Problem(prior, simulate, observed, summary, scale, batched, chunk_size)
        population = _Population(problem, size, 2 * size, goal)
        if not len(population.points):
            raise problem.nothing_accepted(goal, math.inf, "no draw came")
        for count in progress_bar(_generations(2 * size, size, budget), "generations", progress):
            if population.epsilon <= goal:
                break
            population.advance(count)
        weights = population.weights()
        rows = _resample(weights, _DRAWS_A_PARTICLE * size)
    distance, sentences = population.distance, []
    reached = max(goal, distance.max().item())
    if epsilon is not None and reached > epsilon:
        if distance.min() > epsilon:
            raise problem.nothing_accepted(epsilon, distance.min().item(), "no draw came")
        sentences.append(f"the tolerance fell only to {reached:.4g}: raise num_simulations")
    if (effective := 1 / weights.square().sum().item()) < size / 10:
        sentences.append(f"the weights are worth only {effective:.0f} draws: raise num_particles")
    if sentences:
        warnings.warn("; ".join(sentences), ConvergenceWarning, stacklevel=2)
    theta = population.prior.theta(population.points[rows])
    return problem.draws(theta[None], distance[rows][None], reached)
