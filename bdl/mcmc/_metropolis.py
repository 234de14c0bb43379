"""Metropolis-Hastings."""

import functools
import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from bdl._inference import adaptation, causes, driver, positions
from bdl._inference.acceptance import acceptance_of, best_acceptance
from bdl._inference.driver import Plan
from bdl._inference.failures import UNDEFINED
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl._tensors import Tensors
from bdl._vmap import validation
from bdl.draws import Draws
from bdl.mcmc._refusals import Refusals
from bdl.target import FlatTarget, Target

Proposal = Callable[[Tensors], Mapping[str, Distribution]]

_NOISE_INTERVAL = 50  # warm-up steps between measurements of a random density's noise
_MOST_NOISE = 2.5  # allowing for more would let the steps grow without bound


class _RandomWalk:
    def __init__(self, flat: FlatTarget, plan: Plan) -> None:
        self.density, self._x = positions.start(
            flat, plan.chains, gradient=False, allow_random=True, calls=plan.steps
        )
        (self._log_prob,) = self.density(self._x)
        self._dimension = self._x.shape[1]
        self._root = torch.eye(self._dimension, dtype=self._x.dtype, device=self._x.device)
        self._size = torch.full_like(self._log_prob, 2.38 / math.sqrt(self._dimension))
        self._last_refit = int(0.85 * plan.warmup)
        self._history: list[Tensor] = []
        self._clock = 0  # the size adapts more slowly as this grows
        self._noise = 0.0  # the sd of a random log density

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        x = self._x.addcmul(self._size[:, None], torch.randn_like(self._x) @ self._root)
        (log_prob,) = self.density(x)
        acceptance = acceptance_of(log_prob - self._log_prob)
        accepted = torch.rand_like(acceptance) < acceptance
        self._x = torch.where(accepted[:, None], x, self._x)
        self._log_prob = torch.where(accepted, log_prob, self._log_prob)
        if warming_up:
            self._adapt(acceptance)
        stats = {"acceptance_rate": acceptance, "lp": self._log_prob, "undefined": log_prob.isnan()}
        return {"position": self._x}, stats

    def _attainable(self) -> float:
        """The acceptance rate of the shortest steps, which noise in the density holds below 1."""
        if (count := len(self._history)) % _NOISE_INTERVAL == 0:
            noise = min(causes.random_noise(self.density, self._x[0]), _MOST_NOISE)
            self._noise = (self._noise + noise) / 2 if count else noise
        return math.erfc(self._noise / 2)

    def _adapt(self, acceptance: Tensor) -> None:
        self._clock += 1
        wanted = best_acceptance(self._dimension)
        if self.density.random:
            # A chain that sticks on a lucky estimate says nothing of its step, so they pool.
            acceptance, wanted = acceptance.mean(), wanted * self._attainable()
        excess = acceptance - wanted
        self._size = self._size * (3 * excess / self._clock**0.6).exp()
        self._history.append(self._x)
        count = len(self._history)
        if count > self._last_refit or count % max(10, self._last_refit // 80):
            return
        # The later half forgets the approach to the posterior. Refitting often lets the proposal
        # grow quickly along a direction that the walk has only begun to explore.
        points = adaptation.within_chain(self._history[count // 2 :])
        if 2 * count < self._last_refit:  # early on, the gaps between chains show the ridges
            points = torch.cat(self._history[3 * count // 4 :]).cpu().double()
        if not (spread := points.std(0)).all():
            return
        correlation = torch.corrcoef(points.T).reshape(self._dimension, -1)
        # A walk in d dimensions needs on the order of d³ steps to learn its correlations.
        weight = min(1.0, max(1e-4, self._dimension**3 / len(points) / 50))
        correlation = correlation.lerp(torch.diag(torch.ones_like(spread)), weight)
        root = (adaptation.matrix_power(correlation, 0.5) * spread).to(self._x)
        # Keep the volume of the proposal, which the acceptance rate has already tuned.
        change = (self._root.slogdet()[1] - root.slogdet()[1]) / self._dimension
        self._root, self._size = root, self._size * change.exp()
        self._clock = min(self._clock, count // 10)


class _OwnProposal:
    def __init__(self, target: Target, plan: Plan, proposal: Proposal) -> None:
        self._target, self._proposal = target, proposal
        self._states = [dict(target.init) for _ in range(plan.chains)]
        self._log_probs = [target.log_prob(target.init)] * plan.chains
        self._refusals = Refusals()

    def _distributions(self, state: Tensors) -> Mapping[str, Distribution]:
        parts = self._proposal(dict(state))
        if not isinstance(parts, Mapping) or parts.keys() != state.keys():
            raise ValueError(
                f"proposal must return a dict with a distribution for each of {list(state)}"
            )
        for name, part in parts.items():
            if not isinstance(part, Distribution) or part._extended_shape() != state[name].shape:
                raise ValueError(
                    f"the proposal for {name!r} must be a torch distribution over shape "
                    f"{list(state[name].shape)}, got {part!r}"
                )
        return parts

    def _is_ruled_out(self, values: Tensors, error: Exception) -> bool:
        """Whether a declared constraint is broken. A Pyro model may fail before it checks one."""
        return "outside its constraint" in str(error) or any(
            isinstance(constraint, Constraint) and not constraint.check(values[name]).all()
            for name, constraint in self._target.constraints.items()
        )

    def _move(self, chain: int, warming_up: bool) -> Tensor:
        state = self._states[chain]
        forward = self._distributions(state)
        new = {name: forward[name].sample().to(value.dtype) for name, value in state.items()}
        refused = torch.zeros_like(self._log_probs[chain])
        try:
            log_prob = self._target.checked_log_prob(new)
            if not log_prob.isfinite():
                self._refusals.note_value(log_prob, warming_up)
                return refused
            back = self._distributions(new)
            correction = sum(
                back[name].log_prob(state[name]).sum() - forward[name].log_prob(new[name]).sum()
                for name in state
            )
        except UNDEFINED as error:  # outside a support, or with no way back
            if not self._is_ruled_out(new, error):
                self._refusals.note_error(error, warming_up)
            return refused
        acceptance = acceptance_of(log_prob - self._log_probs[chain] + correction).to(refused)
        if torch.rand_like(acceptance) < acceptance:
            self._states[chain], self._log_probs[chain] = new, log_prob
        return acceptance

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        with validation(True):
            acceptance = torch.stack([self._move(c, warming_up) for c in range(len(self._states))])
        states = {name: torch.stack([s[name] for s in self._states]) for name in self._states[0]}
        return states, {"acceptance_rate": acceptance, "lp": torch.stack(self._log_probs)}

    def causes(self, draws: Draws, troubled: bool) -> list[str]:
        log_probs = {n: self._target.log_prob for n, v in draws.items() if v.is_floating_point()}
        return self._refusals.causes(log_probs, draws, troubled, noise_biases=False)


def metropolis(
    target: Target,
    num_draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    *,
    thin: int = 1,
    proposal: Proposal | None = None,
    progress: bool = True,
) -> Draws:
    """The Metropolis-Hastings sampler, which needs no gradient.

    By default it is a Gaussian random walk in the unconstrained space, whose covariance and size
    are learned during warm-up. It returns `Draws`, with a `ConvergenceWarning` if they cannot be
    trusted.

    The density may be random. If it is the log of an unbiased estimate, the draws are still exact,
    because each proposal gets fresh noise and a chain keeps its current estimate until it moves.

    Args:
        target: The model. It may have discrete variables if you give a `proposal`.
        num_draws: The number of draws to keep from each chain.
        warmup: The number of draws before them, which tune the sampler and are not kept.
        chains: The number of chains.
        seed: Fixes the run, and leaves torch's global generator untouched.
        thin: Keep only one draw in this many. The run is longer by the same factor.
        proposal: A function that replaces the random walk. It gets the current values, and returns
            a dict with a torch distribution for each variable. These may be asymmetric or discrete:
            a move from z to z′ is accepted with probability min(1, p(z′)·q(z|z′) / (p(z)·q(z′|z))).
            The chains then all start at the target's `init`.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import bdl

        target = bdl.Target(lambda v: -(v["x"] - 3).abs(), {"x": 0.0})
        draws = bdl.mcmc.metropolis(target, num_draws=2000, seed=0)
        print(draws.summary())
        ```
    """
    plan = Plan(num_draws, warmup, chains, thin, progress)
    with seeded(seed, device_of(target)):
        if proposal is not None:
            kernel = _OwnProposal(target, plan, proposal)
            draws = driver.run(kernel, plan, labels=target.labels, info={"route": "loop"})
            return driver.checked(draws, causes=functools.partial(kernel.causes, draws))
        flat = target.flat()
        walk = _RandomWalk(flat, plan)
        return positions.run(walk, plan, flat, walk.density)
