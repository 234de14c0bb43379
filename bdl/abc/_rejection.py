"""Rejection ABC."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl import _checks
from bdl._inference import driver
from bdl._progress import progress_bar
from bdl.abc._calls import Function
from bdl.abc._problem import Problem, simulating, tolerance
from bdl.draws import Draws

_FEW_DRAWS = 50


def nearest(
    problem: Problem, count: int, epsilon: float | None, keep: int, progress: bool
) -> tuple[Tensor, Tensor, float]:
    """Draws of the prior within `epsilon`, or else the nearest `keep` and any that tie with them.

    Also return their distances, and the smallest distance of all.
    """
    limit = torch.finfo(torch.float32).max if epsilon is None else epsilon
    thetas, distances, held, smallest = [], [], 0, math.inf
    sizes = problem.prior_batches(count)
    for index, size in enumerate(progress_bar(sizes, "simulating", progress), 1):
        distance = problem.distances(theta := problem.prior.sample((size,)))
        (rows,) = (distance <= limit).nonzero(as_tuple=True)
        thetas.append(theta[rows])
        distances.append(distance[rows])
        held, smallest = held + len(rows), min(smallest, distance.min().item())
        if epsilon is None and held > (keep if index == len(sizes) else 2 * keep):
            theta, distance = torch.cat(thetas), torch.cat(distances)
            limit = distance.kthvalue(keep).values.item()
            thetas, distances, held = (
                [theta[distance <= limit]],
                [distance[distance <= limit]],
                keep,
            )
    return torch.cat(thetas), torch.cat(distances), smallest


def rejection(
    prior: Distribution,
    simulate: Function,
    observed: Any,
    summary: Function | None = None,
    epsilon: float | None = None,
    quantile: float | None = None,
    num_simulations: int = 100_000,
    seed: int | None = None,
    *,
    scale: Any = "auto",
    batched: bool | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Draws:
    """Draw θ from the prior, simulate, and keep θ if the distance is at most `epsilon`.

    With `quantile` instead, by default 0.01, it keeps that share of the nearest, and any that tie
    with them. `bdl.abc` describes the other arguments.
    """
    epsilon, quantile = tolerance(epsilon, quantile)
    count = _checks.integer("num_simulations", num_simulations, 1)
    with simulating(prior, seed):
        problem = Problem(prior, simulate, observed, summary, scale, batched, chunk_size)
        keep = max(1, round(quantile * count))
        theta, distance, smallest = nearest(problem, count, epsilon, keep, progress)
    if not len(theta):
        raise problem.nothing_accepted(epsilon or 0, smallest, "no draw came")
    reached = distance.max().item() if epsilon is None else epsilon
    draws = problem.draws(theta[None], distance[None], reached)
    if len(theta) < _FEW_DRAWS:
        advice = "raise num_simulations, or use bdl.abc.smc"
        driver.warn(f"only {len(theta)} draws were accepted: {advice}", draws)
    return draws
