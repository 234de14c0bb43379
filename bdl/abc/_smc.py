"""ABC-SMC: a weighted population, proposed from itself, with a falling tolerance."""

import math
from typing import Any

from torch.distributions import Distribution

from bdl import _checks
from bdl._inference import driver
from bdl._progress import progress_bar
from bdl.abc._calls import Function
from bdl.abc._population import Population, resample
from bdl.abc._problem import Problem, simulating
from bdl.abc._rejection import nearest
from bdl.draws import Draws

_DRAWS_A_PARTICLE = 4
_GROWTH = 0.2  # a generation's simulations, as a share of all before it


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
    """Sequential Monte Carlo ABC, for a posterior that is much narrower than the prior.

    It keeps a population of the nearest simulations, called particles, and proposes new values of θ
    near them. So the tolerance falls from one generation to the next.

    The particles have weights. At the end they are resampled into one chain with four times as many
    draws. Copies of a particle stay together, so the summary's ESS and MCSE allow for the weights.

    Args:
        prior: A torch distribution of θ.
        simulate: A function from θ to data, as in `rejection`.
        observed: The observed data set.
        summary: A function from data to the statistics that are compared, as in `rejection`.
        epsilon: The run stops once all the particles are within this distance. Without it, the run
            spends all its simulations.
        num_particles: The size of the population.
        num_simulations: The most data sets to simulate. It must be at least twice `num_particles`.
        seed: Fixes the run, and the global generators of torch, NumPy and Python during it.
        scale: What the statistics are divided by, as in `rejection`.
        batched: Whether `simulate` takes a batch. By default, a small trial finds out.
        chunk_size: The most simulations in one call.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import torch
        import bdl

        def simulate(theta):  # 20 numbers around each mean
            return theta[:, None] + torch.randn(len(theta), 20)

        prior, observed = torch.distributions.Normal(0.0, 3.0), 2 + torch.randn(20)
        draws = bdl.abc.smc(prior, simulate, observed, lambda y: y.mean(1), epsilon=0.05, seed=0)
        print(draws.summary())
        ```
    """
    goal = 0.0 if epsilon is None else _checks.non_negative("epsilon", epsilon)
    size = _checks.integer("num_particles", num_particles, 20)
    budget = _checks.integer(
        "num_simulations (at least twice num_particles)", num_simulations, 2 * size
    )
    with simulating(prior, seed):
        problem = Problem(prior, simulate, observed, summary, scale, batched, chunk_size)
        theta, distance, _ = nearest(problem, 2 * size, None, 2 * size, False)
        if not len(theta):
            raise problem.nothing_accepted(goal, math.inf, "no draw came")
        population = Population(problem, size, goal, 2 * size, theta, distance)
        for count in progress_bar(_generations(2 * size, size, budget), "generations", progress):
            if population.epsilon <= goal:
                break
            population.advance(count)
        weights = population.weights()
        rows = resample(weights, _DRAWS_A_PARTICLE * size)
    distance, sentences = population.distance, []
    reached = max(goal, distance.max().item())
    if epsilon is not None and reached > epsilon:
        if distance.min() > epsilon:
            raise problem.nothing_accepted(epsilon, distance.min().item(), "no draw came")
        sentences.append(f"the tolerance fell only to {reached:.4g}: raise num_simulations")
    if (effective := 1 / weights.square().sum().item()) < size / 10:
        sentences.append(f"the weights are worth only {effective:.0f} draws: raise num_particles")
    theta = population.prior.theta(population.points[rows])
    draws = problem.draws(theta[None], distance[rows][None], reached)
    if sentences:
        driver.warn("; ".join(sentences), draws)
    return draws
