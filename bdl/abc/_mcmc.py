"""ABC-MCMC (Marjoram et al. 2003)."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl import _checks
from bdl._inference import driver
from bdl._inference.driver import Plan, Tensors
from bdl.abc._free import FreePrior, covariance_root
from bdl.abc._problem import Function, Problem, simulating, tolerance
from bdl.abc._rejection import nearest
from bdl.draws import Draws

_LEAST_PILOT_DRAWS = 100
# In posterior sds. Long strides waste simulations, but only they free a chain from a tail.
_STRIDE, _LONG_STRIDE, _LONG_SHARE = 1.2, 3.5, 0.25


class _Chains:
    def __init__(
        self,
        problem: Problem,
        prior: FreePrior,
        plan: Plan,
        points: Tensor,
        distance: Tensor,
        epsilon: float,
    ) -> None:
        self._problem, self._prior, self._epsilon = problem, prior, epsilon
        points = self._prior.free(points)
        # Random ones among those accepted are exact draws; failing those, the nearest will do.
        order = distance.clamp(min=epsilon).argsort(stable=True)
        usable = int((distance <= epsilon).sum()) or len(order)
        chosen = order[torch.arange(plan.chains, device=order.device) % usable]
        self._x, self._distance = points[chosen], distance[chosen]
        self._log_prior, self._root = self._prior.log_prob(self._x), covariance_root(points)
        self._warmup, self._history, self._arrived = plan.warmup, [self._x], False

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        if not (warming_up or self._arrived):
            if behind := int((self._distance > self._epsilon).sum()):
                what = f"after warmup, {behind} of {len(self._x)} chains had not come"
                raise self._problem.nothing_accepted(
                    self._epsilon, self._distance.min().item(), what
                )
            self._arrived = True
        long = torch.rand_like(self._x[:, :1]) < _LONG_SHARE
        stride = _STRIDE + (_LONG_STRIDE - _STRIDE) * long
        x = self._x + stride * torch.randn_like(self._x) @ self._root.T
        log_prior = self._prior.log_prob(x)
        # The prior's verdict comes first, which spares the simulations that it would overrule.
        (tried,) = (torch.rand_like(log_prior).log() < log_prior - self._log_prior).nonzero().T
        distance = torch.full_like(self._distance, math.inf)
        if len(tried):
            distance[tried] = self._problem.distances(self._prior.theta(x[tried]))
        # A chain that is still outside takes any move that does not lead further out.
        accepted = distance <= self._distance.clamp(min=self._epsilon)
        self._x = x.where(accepted[:, None], self._x)
        self._log_prior = log_prior.where(accepted, self._log_prior)
        self._distance = distance.where(accepted, self._distance)
        if warming_up:
            self._adapt()
        return {"theta": self._x}, {"distance": self._distance, "accepted": accepted}

    def _adapt(self) -> None:
        self._history.append(self._x)
        if len(self._history) in (self._warmup // 2, self._warmup):
            points = torch.cat(self._history[len(self._history) // 3 :]).unique(dim=0)
            if len(points) > 10 * points.shape[1]:
                self._root = covariance_root(points)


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
    thin: int = 20,
    pilot_simulations: int = 10_000,
    scale: Any = "auto",
    batched: bool | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Draws:
    """A random walk whose moves must pass Metropolis's test of the prior and land within `epsilon`.

    A pilot of rejection gives the starts and the first proposal, and turns `quantile`, by default
    0.01, into an epsilon. `bdl.abc` describes the other arguments.
    """
    epsilon, quantile = tolerance(epsilon, quantile)
    plan = Plan(num_draws, warmup, chains, thin, progress)
    count = _checks.integer("pilot_simulations", pilot_simulations, _LEAST_PILOT_DRAWS)
    with simulating(prior, seed):
        space = FreePrior(prior)
        problem = Problem(prior, simulate, observed, summary, scale, batched, chunk_size)
        rank = max(1, round((quantile if epsilon is None else 0.01) * count))
        theta, distance, _ = nearest(problem, count, None, max(rank, _LEAST_PILOT_DRAWS), progress)
        if epsilon is None:
            epsilon = distance.kthvalue(min(rank, len(distance))).values.item()
        found = driver.run(_Chains(problem, space, plan, theta, distance, epsilon), plan)
    theta = space.theta(found["theta"].flatten(0, 1)).unflatten(0, found["theta"].shape[:2])
    return driver.checked(problem.draws(theta, epsilon=epsilon, **found.stats))
