"""Annealed importance sampling (Neal 2001), forward and in reverse (Grosse et al. 2015)."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from bdl import _checks
from bdl._seeds import seeded
from bdl._whitening import Whitening, whitening
from bdl.evidence._estimate import Estimate, WeightSums, warned
from bdl.evidence._model import Block, Guide, LogJoint, blocks, checked_examples, checked_latents

_POWER = 4  # the path changes fastest where the likelihood first bites
_PILOT_TEMPERATURES, _ACCEPTANCE, _ADAPTATION = 100, 0.7, 0.25


class _Chains:
    """HMC on q^(1-β)·p^β, in coordinates where the start q is standard normal."""

    def __init__(self, block: Block, start: Whitening, white: Tensor, leapfrog_steps: int) -> None:
        self._block, self._start, self._leapfrog_steps = block, start, leapfrog_steps
        self._white, (self.log_ratio, self._pull) = white, self._evaluate(white)

    def _evaluate(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """log p - log q, and its gradient."""
        values, gradient = self._block.with_gradient(white, self._start)
        return values - self._start.log_prob(white), gradient + white

    def latents(self) -> Tensor:
        return self._start(self._white)

    def move(self, beta: float, step_size: Tensor) -> Tensor:
        """One transition of every chain. Return the acceptance probabilities."""
        white, pull = self._white, self._pull
        step = step_size[:, None] * torch.empty_like(white[..., :1]).uniform_(0.5, 1.5)
        velocity = torch.randn_like(white)
        before = beta * self.log_ratio - (white.square() + velocity.square()).sum(-1) / 2
        for index in range(self._leapfrog_steps):
            velocity = velocity + (step if index else step / 2) * (beta * pull - white)
            white = (white + step * velocity).nan_to_num()
            log_ratio, pull = self._evaluate(white)
        velocity = velocity + step / 2 * (beta * pull - white)
        after = beta * log_ratio - (white.square() + velocity.square()).sum(-1) / 2
        chance = (after - before).clamp(max=0).exp().nan_to_num(0)
        accepted = torch.rand_like(chance) < chance
        self.log_ratio = log_ratio.where(accepted, self.log_ratio)
        self._white = white.where(accepted[..., None], self._white)
        self._pull = pull.where(accepted[..., None], self._pull)
        return chance


def _step_sizes(block: Block, start: Whitening, leapfrog_steps: int) -> Tensor:
    """Step sizes along the path, from a pilot: chains that tuned themselves would be biased."""
    pilot = _Chains(block, start, torch.randn_like(start.loc)[None], leapfrog_steps)
    sizes = [torch.full_like(start.loc[:, 0], math.log(0.5))]
    for index in range(1, _PILOT_TEMPERATURES + 1):
        chance = pilot.move((index / _PILOT_TEMPERATURES) ** _POWER, sizes[-1].exp())[0]
        sizes.append(sizes[-1] + _ADAPTATION * (chance - _ACCEPTANCE))
    table = torch.stack(sizes, 1)[:, None]
    return torch.nn.functional.avg_pool1d(table, 9, 1, 4, count_include_pad=False)[:, 0].T.exp()


def _whiten(start: Whitening, z: Tensor) -> Tensor:
    basis = torch.diag(z.new_ones(z.shape[1]))[:, None].expand(-1, len(z), -1)
    return torch.linalg.solve(start.spread(basis).permute(1, 2, 0), z - start.loc)


def _anneal(
    log_joint: LogJoint,
    x: Tensor,
    exact: Tensor | None,
    guide: Guide,
    temperatures: int,
    chains: int,
    leapfrog_steps: int,
    max_points: int,
    seed: int | None,
    progress: bool,
) -> tuple[Estimate, str | None]:
    """The estimate, and a sentence on any noise in the model."""
    temperatures = _checks.integer("temperatures", temperatures, 1)
    sums = WeightSums(chains := _checks.integer("chains", chains, 2))
    leapfrog_steps = _checks.integer("leapfrog_steps", leapfrog_steps, 1)
    with seeded(seed, x.device), torch.no_grad():
        for block in blocks(log_joint, x, min(chains, 4), max_points, "annealing", progress):
            start = whitening("start", block.distribution("start", guide))
            sizes = _step_sizes(block, start, leapfrog_steps)
            white = start.loc.new_empty(chains, *start.loc.shape).normal_()
            path = range(temperatures + 1)
            if exact is not None:
                if exact.shape != (len(x), white.shape[2]):
                    raise ValueError(
                        f"z must be [{len(x)}, {white.shape[2]}], got {list(exact.shape)}"
                    )
                white, path = _whiten(start, exact[block.rows]).expand_as(white), path[::-1]
            state = _Chains(block, start, white, leapfrog_steps)
            log_weights = torch.zeros_like(state.log_ratio)
            for previous, index in itertools.pairwise(path):
                beta = (index / temperatures) ** _POWER
                log_weights += (beta - (previous / temperatures) ** _POWER) * state.log_ratio
                if index != path[-1]:
                    state.move(beta, sizes[round(index / temperatures * _PILOT_TEMPERATURES)])
            sums.add(log_weights)
            sums.end_block(block.rows)
        cause = block.noise(state.latents())
    return sums.estimate("lower" if exact is None else "upper"), cause


def _least_draws(chains: int) -> float:
    return 1 + (chains - 1) / 8


def ais(
    log_joint: LogJoint,
    x: Any,
    start: Guide,
    temperatures: int = 1000,
    *,
    chains: int = 8,
    leapfrog_steps: int = 5,
    max_points: int = 512,
    seed: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate log p(x) for each example by annealed importance sampling (Neal 2001).

    Chains start from a Gaussian, and move by HMC through a series of distributions that ends at the
    posterior. That costs more than `importance`, but needs no good proposal. In expectation the
    estimate is a lower bound. The step sizes are tuned for each example and temperature, on a
    separate chain.

    Args:
        log_joint: The model. It maps latents `[draws, n, d]` and examples `[n, ...]` to log
            p(x, z), with the shape `[draws, n]`.
        x: The examples, one in each row.
        start: A Gaussian, such as the prior, or a function from examples to a batch of Gaussians.
        temperatures: The number of distributions on the way. More of them tighten the bound.
        chains: The number of chains for each example, at least 2.
        leapfrog_steps: The number of leapfrog steps in each HMC move.
        max_points: The most latent vectors that `log_joint` gets in one call. Lower it to save
            memory.
        seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        A value and a Monte Carlo error for each example.

    Example:
        ```python
        import torch
        from torch.distributions import Normal
        import bdl

        prior = Normal(torch.zeros(1), 1.0)


        def log_joint(z, x):  # x ~ N(z, 1)
            return (prior.log_prob(z) + Normal(z, 1.0).log_prob(x)).sum(-1)


        x = torch.randn(5, 1)
        estimate = bdl.evidence.ais(log_joint, x, prior, temperatures=50, seed=0)
        exact = Normal(0.0, 2**0.5).log_prob(x).mean()
        assert abs(estimate.mean - exact) < 0.2
        ```
    """
    effort = temperatures, chains, leapfrog_steps, max_points, seed, progress
    estimate, cause = _anneal(log_joint, checked_examples(x), None, start, *effort)
    return warned(estimate, _least_draws(chains), "Use more temperatures.", cause)


def ais_upper_bound(
    log_joint: LogJoint,
    x: Any,
    z: Any,
    start: Guide,
    temperatures: int = 1000,
    *,
    chains: int = 8,
    leapfrog_steps: int = 5,
    max_points: int = 512,
    seed: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Bound log p(x) from above on simulated data, by running `ais` backward (Grosse et al. 2015).

    The estimate is an upper bound in expectation, provided that `z` was drawn from the model's
    prior and `x` was simulated from it. On the same data `ais` gives a lower bound, so the gap
    between the two limits the bias of both.

    Args:
        log_joint: The model. It maps latents `[draws, n, d]` and examples `[n, ...]` to log
            p(x, z), with the shape `[draws, n]`.
        x: The simulated examples, one in each row.
        z: The latents from which they were simulated, with the shape `[n, d]`.
        start: The Gaussian from which `ais` would start. Here the chains end at it.
        temperatures: The number of distributions on the way. More of them tighten the bound.
        chains: The number of chains for each example, at least 2.
        leapfrog_steps: The number of leapfrog steps in each HMC move.
        max_points: The most latent vectors that `log_joint` gets in one call. Lower it to save
            memory.
        seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        A value and a Monte Carlo error for each example.
    """
    effort = temperatures, chains, leapfrog_steps, max_points, seed, progress
    x = checked_examples(x)
    estimate, cause = _anneal(log_joint, x, checked_latents("z", z, x), start, *effort)
    return warned(estimate, _least_draws(chains), "Use more temperatures.", cause)
