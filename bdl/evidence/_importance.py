"""Importance sampling, and the published estimator that resembles it."""

from typing import Any

import torch

from bdl import _checks
from bdl._inference.pareto import LEAST_EFFECTIVE_SHARE
from bdl._seeds import seeded
from bdl._whitening import whitening
from bdl.evidence._estimate import Estimate, Tails, WeightSums, warned
from bdl.evidence._model import Guide, LogJoint, blocks, checked_examples
from bdl.vi import Refinement

_DRAWS_A_ROW, _CALLS_A_BATCH = 4, 32
_LEAST_DRAWS = 10
_WORTH_A_PROBE = 100  # draws, beside which the probe's twenty cost little


def importance(
    log_joint: LogJoint,
    x: Any,
    proposal: Guide,
    num_draws: int = 1000,
    *,
    max_points: int = 512,
    seed: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate log p(x) for each example by importance sampling.

    The estimate is the log of the mean of p(x, z)/q(z), over draws z from a proposal q. In
    expectation it is a lower bound, which is tight if q is close to the posterior.

    It warns when a few draws carry most of the weight. For example, a typical example may have
    under ten effective draws, or under a tenth of `num_draws` with a Pareto k above 0.7.

    Args:
        log_joint: The model. It maps latents `[draws, n, d]` and examples `[n, ...]` to log
            p(x, z), with the shape `[draws, n]`.
        x: The examples, one in each row.
        proposal: One distribution over latent vectors for all examples, or a function from examples
            to a batch of distributions. The function may be an encoder, or may call `fit_proposal`.
        num_draws: The number of draws for each example.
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


        def log_joint(z, x):  # z ~ N(0, 1) and x ~ N(z, 1)
            return (Normal(0.0, 1.0).log_prob(z) + Normal(z, 1.0).log_prob(x)).sum(-1)


        x = torch.randn(5, 1)
        estimate = bdl.evidence.importance(log_joint, x, lambda x: Normal(x / 2, 1.0), seed=0)
        exact = Normal(0.0, 2**0.5).log_prob(x).mean()
        assert abs(estimate.mean - exact) < 0.05
        ```
    """
    x, num_draws = checked_examples(x), _checks.integer("num_draws", num_draws, 2)
    sums, tails = WeightSums(num_draws), Tails(num_draws, len(x))
    with seeded(seed, x.device), torch.no_grad():
        for block in blocks(log_joint, x, _DRAWS_A_ROW, max_points, "importance", progress):
            q = block.distribution("proposal", proposal)
            for done in range(0, num_draws, size := _CALLS_A_BATCH * block.draws_at_once):
                z = q.sample((min(size, num_draws - done),))
                sums.add(log_weights := block.values(z) - q.log_prob(z))
                tails.add(log_weights, block.rows)
            sums.end_block(block.rows)
        cause = block.noise(q.sample((2,))) if num_draws >= _WORTH_A_PROBE else None
    estimate = sums.estimate("lower")
    is_uneven = estimate.effective_draws.median() < LEAST_EFFECTIVE_SHARE * num_draws
    pareto_k = tails.typical_k() if is_uneven else 0.0
    advice = "Use fit_proposal, more draws, or ais."
    return warned(estimate, min(_LEAST_DRAWS, num_draws / 4), advice, cause, pareto_k)


def published_not_a_bound(
    log_joint: LogJoint,
    x: Any,
    guide: Guide,
    refinement: Refinement,
    num_draws: int = 10,
    *,
    steps: int | None = None,
    max_points: int = 512,
    seed: int | None = None,
    progress: bool = True,
) -> Estimate:
    """The score behind the published VIS figures, which can exceed log p(x) by any amount.

    Use it only to reproduce those figures. It averages p(x, z)/N(z; z, σ²) over refined draws z,
    where σ is the guide's standard deviation. That denominator is not the density of z, so a wider
    guide raises the score.

    Args:
        log_joint: The model. It maps latents `[draws, n, d]` and examples `[n, ...]` to log
            p(x, z), with the shape `[draws, n]`.
        x: The examples, one in each row.
        guide: A Gaussian, or a function from examples to a batch of Gaussians.
        refinement: The steps that move the guide's draws.
        num_draws: The number of draws for each example.
        steps: The number of steps. Without it, that is the refinement's `test_steps`.
        max_points: The most latent vectors that `log_joint` gets in one call. Lower it to save
            memory.
        seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        The score of each example, as an `Estimate` whose `bound` is `None`.
    """
    x, num_draws = checked_examples(x), _checks.integer("num_draws", num_draws, 2)
    steps = refinement.test_steps if steps is None else steps
    sums = WeightSums(num_draws)
    with seeded(seed, x.device), torch.no_grad():
        for block in blocks(log_joint, x, num_draws, max_points, "scoring", progress):
            start = whitening("guide", q := block.distribution("guide", guide))
            log_p = refinement(block.values, q, num_draws, steps=steps).log_p
            sums.add(log_p - start.log_prob(torch.zeros_like(start.loc)))
            sums.end_block(block.rows)
    return sums.estimate(None)
