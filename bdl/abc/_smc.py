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
