"""ABC-MCMC (Marjoram et al. 2003): the warm-up, and running on until the draws pass the check."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl import _checks
from bdl._devices import precise
from bdl._inference import driver
from bdl._inference.driver import Plan
from bdl._inference.symptoms import Symptoms
from bdl._progress import progress_bar
from bdl._tensors import Tensors
from bdl.abc._calls import Function
from bdl.abc._chains import Chains
from bdl.abc._free import FreePrior
from bdl.abc._population import Population, resample
from bdl.abc._problem import Problem, simulating, tolerance
from bdl.abc._rejection import nearest
from bdl.diagnostics import mixing
from bdl.draws import Draws

_LEAST_POPULATION, _POPULATION_A_PARAMETER = 100, 30
_GENERATIONS = 16  # of the warm-up, at most
_ENOUGH_A_CHAIN = 200  # effective draws, at which R-hat is safely under 1.01
_THIN = 20  # the default, which alone may grow


def _population_size(parameters: int) -> int:
    return max(_LEAST_POPULATION, _POPULATION_A_PARAMETER * parameters)


def _warmed_up(
    problem: Problem, plan: Plan, count: int, epsilon: float | None, quantile: float
) -> tuple[Chains, float]:
    """Chains that start within epsilon, with a proposal fitted by a pilot and a short SMC run."""
    theta, distance, _ = nearest(problem, count, None, count, plan.progress)
    if not len(theta):
        raise problem.nothing_accepted(epsilon or 0, math.inf, "in the pilot, no draw came")
    if epsilon is None:
        epsilon = distance.kthvalue(min(max(1, round(quantile * count)), len(theta))).values.item()
    size = _population_size(theta[0].numel())
    population = Population(problem, size, epsilon, count, theta, distance)
    total = plan.warmup * plan.chains
    generation = max(2 * size, math.ceil(total / _GENERATIONS))
    for done in progress_bar(range(0, total, generation), "warming up", plan.progress):
        population.advance(min(generation, total - done))
    points, distance, weights = population.points, population.distance, population.weights()
    if not (inside := distance <= epsilon).any():
        raise problem.nothing_accepted(epsilon, distance.min().item(), "in warmup, no draw came")
    shares = weights * inside.to(weights.device)
    starts = resample(shares / shares.sum(), plan.chains)
    chains = Chains(problem, population.prior, epsilon, points[starts], distance[starts])
    chains.fit(points, weights)
    return chains, epsilon


def _complaint(draws: Draws) -> str:
    """What the convergence check of every sampler says of these draws; nothing if they pass."""
    return "; ".join(Symptoms.of(draws, None).sentences(explained=False))


def _distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The points that the chains visited, and the share of the draws that each one has."""
    pooled = points.flatten(0, 1)
    new = torch.ones_like(pooled[:, 0], dtype=torch.bool)
    new[1:] = (pooled[1:] != pooled[:-1]).any(1)
    return pooled[new], precise((new.cumsum(0) - 1).bincount()) / len(pooled)


def _growth(points: Tensor, affordable: float) -> float:
    """How many times as long the next run should be, or 0 if no affordable run would help."""
    chains, count = points.shape[:2]
    if count < mixing.MIN_DRAWS or affordable < 1.5:
        return 0
    visited = len(_distinct(points)[0])
    sizes = (mixing.ess(points, method=method).min().item() for method in ("bulk", "tail"))
    effective = min(visited, *sizes)
    wanted = chains * min(_ENOUGH_A_CHAIN, count)
    if effective > 0.8 * chains * count or (visited - chains) * affordable < wanted / 2:
        return 0  # the draws are nearly independent already, or the chains hardly move
    # One stuck chain ruins the ESS, and the refitted proposal often cures that.
    growth = max(2, min(wanted / effective, 4 * wanted / visited))
    # Take all that is left if it would not pay for a longer run after this one.
    return growth if 3 * growth <= affordable else affordable


def _sample(
    chains: Chains, problem: Problem, prior: FreePrior, plan: Plan, budget: int
) -> tuple[Tensors, int, str]:
    """The last run, its thinning, and the check's complaint. Earlier runs count as warm-up."""
    thin, spent = plan.thin, problem.simulations
    states = chains.run(plan.num_draws, thin, plan.progress)
    while True:
        points = states["points"]
        states["theta"] = prior.theta(points.flatten(0, 1)).unflatten(0, points.shape[:2])
        complaint = _complaint(Draws({"theta": states["theta"]}, labels=problem.labels))
        if not complaint or points.shape[1] < plan.num_draws:
            return states, thin, complaint
        affordable = (budget - problem.simulations) / max(1, problem.simulations - spent)
        if not (growth := _growth(points, affordable)):
            return states, thin, complaint
        distinct, weights = _distinct(points)
        if len(distinct) >= _population_size(points.shape[2]):
            chains.fit(distinct, weights)
        longer, spent, again = int(growth * thin), problem.simulations, None
        with contextlib.suppress(KeyboardInterrupt):
            again = chains.run(plan.num_draws, longer, plan.progress)
        if again is None or again["points"].shape[1] < plan.num_draws:
            return states, thin, f"interrupted, so keeping an earlier run, in which {complaint}"
        states, thin = again, longer


def mcmc(
    prior: Distribution,
    simulate: Function,
    observed: Any,
    summary: Function | None = None,
    epsilon: float | None = None,
    quantile: float | None = None,
    num_draws: int = 1000,
    warmup: int = 1000,
    chains: int = 16,
    seed: int | None = None,
    *,
    thin: int = _THIN,
    pilot_simulations: int = 10_000,
    scale: Any = "auto",
    batched: bool | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    max_simulations: int = 10_000_000,
) -> Draws:
    """ABC by Markov chains (Marjoram et al. 2003), whose convergence can be checked.

    A chain moves to a proposed θ only if its simulation lands within `epsilon`, and the move also
    passes the Metropolis-Hastings test. Draws that fail the convergence check come with a
    `ConvergenceWarning`.

    Args:
        prior: A torch distribution of θ.
        simulate: A function from θ to data, as in `rejection`.
        observed: The observed data set.
        summary: A function from data to the statistics that are compared, as in `rejection`.
        epsilon: The largest distance that is accepted. Give this or `quantile`, but not both.
        quantile: Sets `epsilon` to the distance within which this share of the pilot simulations
            lie. It is 0.01 if there is no `epsilon` either.
        num_draws: The number of draws to keep from each chain.
        warmup: The number of simulations, for each chain, that are spent on fitting the proposal.
        chains: The number of chains.
        seed: Fixes the run, and the global generators of torch, NumPy and Python during it.
        thin: The number of steps from one kept draw to the next. With the default, a run that fails
            the convergence check is followed by one with more steps. Any other value gives one run.
        pilot_simulations: The number of simulations from the prior that come before the warm-up.
        scale: What the statistics are divided by, as in `rejection`.
        batched: Whether `simulate` takes a batch. By default, a small trial finds out.
        chunk_size: The most simulations in one call.
        progress: Whether to show a progress bar on a terminal.
        max_simulations: About how many simulations all the runs together may take. The first run is
            made in any case.

    Example:
        ```python
        import torch
        import bdl

        def simulate(theta):  # 20 numbers around each mean
            return theta[:, None] + torch.randn(len(theta), 20)

        prior, observed = torch.distributions.Normal(0.0, 3.0), 2 + torch.randn(20)
        draws = bdl.abc.mcmc(prior, simulate, observed, lambda y: y.mean(1), epsilon=0.05, seed=0)
        print(draws.summary())
        ```
    """
    epsilon, quantile = tolerance(epsilon, quantile)
    plan = Plan(num_draws, warmup, chains, thin, progress)
    count = _checks.integer("pilot_simulations", pilot_simulations, _LEAST_POPULATION)
    budget = _checks.integer("max_simulations", max_simulations, 0)
    if thin != _THIN:
        budget = 0
    with simulating(prior, seed):
        space = FreePrior(prior)
        problem = Problem(prior, simulate, observed, summary, scale, batched, chunk_size)
        kernel, epsilon = _warmed_up(problem, plan, count, epsilon, quantile)
        states, used, complaint = _sample(kernel, problem, space, plan, budget)
    draws = problem.draws(
        states["theta"], states["distance"], epsilon, {"thin": used}, accepted=states["accepted"]
    )
    if draws.num_draws < plan.num_draws:
        driver.warn(
            f"interrupted: keeping {draws.num_draws} draws of each chain", draws, UserWarning
        )
    if complaint:
        advice = "raise epsilon or max_simulations" if thin == _THIN else "leave thin out"
        driver.warn(f"{complaint}, or {advice}", draws)
    return draws
