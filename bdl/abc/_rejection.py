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
    """Draw θ from the prior, simulate data from it, and keep θ if they are near the observed data.

    This is the simplest method, and its draws are independent. They are returned as one chain.

    Args:
        prior: A torch distribution of θ. If you give it an attribute `labels`, these name the
            parameters.
        simulate: A function from a batch of θ, `[batch, ...]`, to as many data sets. It may instead
            take a single θ as a NumPy array, and return one data set.
        observed: One data set, as a tensor, an array, a list, or a pandas or Polars series or
            frame. It may hold labels and missing values.
        summary: A function from data to the statistics that are compared. It may take a batch of
            tensors, one NumPy array, or one series or frame. By default the data themselves are
            compared.
        epsilon: The largest distance that is accepted. Give this or `quantile`, but not both.
        quantile: The share of the simulations to keep. The nearest are kept, with any that tie with
            them. It is 0.01 if there is no `epsilon` either.
        num_simulations: The number of data sets to simulate.
        seed: Fixes the run, including what your functions draw from the global generators of torch,
            NumPy and Python.
        scale: What the statistics are divided by before their Euclidean distance is taken: one
            number, or one for each. `"auto"` is their spread under the prior if `summary` gives
            several, and otherwise 1.
        batched: Whether `simulate` takes a batch. By default, a small trial finds out.
        chunk_size: The most simulations in one call. The default holds about a million numbers.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import torch
        import bdl

        def simulate(theta):  # 20 numbers around each mean
            return theta[:, None] + torch.randn(len(theta), 20)

        prior, observed = torch.distributions.Normal(0.0, 3.0), 2 + torch.randn(20)
        draws = bdl.abc.rejection(prior, simulate, observed, lambda y: y.mean(1), seed=0)
        print(draws.summary())
        ```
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
