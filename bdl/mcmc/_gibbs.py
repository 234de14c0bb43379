"""Gibbs sampling, with Metropolis steps where a conditional cannot be drawn from."""

import functools
import random
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from bdl import _checks
from bdl._densities import as_scalar, bijection, push_forward
from bdl._devices import CPU, first_accelerator, moved
from bdl._errors import DivergenceError
from bdl._inference import driver
from bdl._inference.acceptance import acceptance_of, best_acceptance
from bdl._inference.driver import Plan
from bdl._inference.failures import UNDEFINED
from bdl._seeds import make_generator, seeded
from bdl._tensors import Tensors, as_float, as_tensor
from bdl._vmap import validation
from bdl.draws import Draws
from bdl.mcmc._refusals import Refusals
from bdl.target import Target

Conditional = Callable[[Tensors, torch.Generator], Any]


@dataclass(frozen=True)
class MetropolisStep:
    """A random-walk move of one variable, for `gibbs` to use where you know no conditional.

    Args:
        log_prob: A function from the dict of all variables to the joint log density. It may leave
            out the terms that do not depend on this variable.
        constraint: The values that the variable may take, as a continuous member of
            `torch.distributions.constraints` or a bijective transform.
        scale: The size of the first steps, in the unconstrained space. Warm-up tunes it.

    Example:
        ```python
        from torch.distributions import constraints
        import bdl

        step = bdl.mcmc.MetropolisStep(lambda v: -v["rate"], constraint=constraints.positive)
        # This run is short enough to get a warning. Leave out the sizes for a real one.
        draws = bdl.mcmc.gibbs({"rate": step}, {"rate": 1.0}, num_draws=50, warmup=50, seed=0)
        assert (draws["rate"] > 0).all()
        ```
    """

    log_prob: Callable[[Tensors], Tensor | float]
    _: KW_ONLY
    constraint: constraints.Constraint | Transform = constraints.real
    scale: float = 1.0


class _Walk:
    """One chain's use of a `MetropolisStep`."""

    def __init__(self, name: str, block: MetropolisStep, refusals: Refusals) -> None:
        self._name, self._log_prob, self._refusals = name, block.log_prob, refusals
        self._transform = bijection(name, block.constraint)
        self._scale: Tensor | float = _checks.positive("scale", block.scale)
        self._count = 0

    def _density(self, state: Tensors, free: Tensor) -> tuple[Tensor, Tensor]:
        value, log_jacobian = push_forward(self._transform, free)
        return value, as_scalar(self._log_prob(state | {self._name: value}), free) + log_jacobian

    def move(self, state: Tensors, warming_up: bool) -> Tensor:
        value = state[self._name]
        free = self._transform.inv(value)
        _, current = self._density(state, free)
        acceptance = free.new_zeros(())
        try:
            new, log_prob = self._density(state, free + self._scale * torch.randn_like(free))
        except UNDEFINED as error:
            self._refusals.note_error(error, warming_up)
        else:
            self._refusals.note_value(log_prob, warming_up)
            acceptance = acceptance_of(log_prob - current)
            value = torch.where(torch.rand_like(acceptance) < acceptance, new, value)
        if warming_up:
            self._count += 1
            excess = acceptance - best_acceptance(free.numel())
            self._scale = self._scale * (2 * excess / self._count**0.6).exp()
        return value


class _GibbsKernel:
    def __init__(
        self, conditionals: Mapping[str, Any], init: Tensors, plan: Plan, sweep: str, seed: int
    ) -> None:
        self._conditionals, self._shuffled = conditionals, sweep == "random"
        self._random = random.Random(seed)
        self._generator = make_generator(seed, "gibbs", device=next(iter(init.values())).device)
        self._states = [{n: v.clone() for n, v in init.items()} for _ in range(plan.chains)]
        self._blocks = {n: c for n, c in conditionals.items() if isinstance(c, MetropolisStep)}
        self._refusals = Refusals()
        self._walks = [
            {name: _Walk(name, block, self._refusals) for name, block in self._blocks.items()}
            for _ in self._states
        ]

    def _draw(self, name: str, state: Tensors) -> Tensor:
        result = self._conditionals[name](dict(state), self._generator)
        if result is None:
            raise ValueError(f"the conditional of {name!r} must return its new value")
        old = state[name]
        if isinstance(result, Distribution):
            result = result.sample()
        dtype = old.dtype if old.is_floating_point() else None
        new = torch.as_tensor(result, dtype=dtype, device=old.device)
        if new.shape != old.shape:
            raise ValueError(
                f"the conditional of {name!r} returned shape {list(new.shape)}, but init has "
                f"{list(old.shape)}"
            )
        if not new.isfinite().all():
            raise DivergenceError(f"the conditional of {name!r} returned NaN or infinity")
        return new

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        for state, walks in zip(self._states, self._walks, strict=True):
            names = list(self._conditionals)
            if self._shuffled:
                self._random.shuffle(names)
            for name in names:
                if name in walks:
                    with validation(True):
                        state[name] = walks[name].move(state, warming_up)
                else:
                    state[name] = self._draw(name, state)
        return {
            n: torch.stack([state[n] for state in self._states]) for n in self._conditionals
        }, {}

    def causes(self, draws: Draws, troubled: bool) -> list[str]:
        # A step evaluates the current point afresh, so noise in the density biases it.
        log_probs = {name: block.log_prob for name, block in self._blocks.items()}
        return self._refusals.causes(log_probs, draws, troubled, noise_biases=True)


def _following(start: Tensors, plain: list[str]) -> Tensors:
    """Values that were given as plain numbers have no device, so they go where the others are."""
    device = first_accelerator(start.values()) or CPU
    return start | {name: moved(start[name], device) for name in plain}


def _joint_density(
    block: MetropolisStep, start: Tensors, plain: list[str], own: Tensors
) -> Tensor | float:
    return block.log_prob(_following(start | own, plain))


def gibbs(
    conditionals: Mapping[str, Conditional | MetropolisStep],
    init: Mapping[str, Any],
    num_draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    *,
    thin: int = 1,
    sweep: str = "systematic",
    progress: bool = True,
) -> Draws:
    """Gibbs sampling, which draws each variable in turn from its distribution given the others.

    One step is a sweep, which updates every variable once. The chains take turns. It returns
    `Draws`, with a `ConvergenceWarning` if they cannot be trusted.

    Args:
        conditionals: For each variable, a function of `(state, generator)` or a `MetropolisStep`.
            `state` is one chain's dict of current values, and `generator` is a seeded
            `torch.Generator`. The function returns the variable's new value, or a torch
            distribution to draw it from.
        init: Each variable's starting value, which all the chains share.
        num_draws: The number of draws to keep from each chain.
        warmup: The number of sweeps before them, which tune any `MetropolisStep` and are not kept.
        chains: The number of chains.
        seed: Fixes the run, including what the conditionals draw from torch's global generator.
        thin: The number of sweeps from one kept draw to the next.
        sweep: `"systematic"` updates the variables in the order of `conditionals`, and `"random"`
            shuffles them in each sweep.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        from torch.distributions import Normal
        import bdl

        conditionals = {  # of two standard normals with a correlation of 0.6
            "a": lambda state, generator: Normal(0.6 * state["b"], 0.8),
            "b": lambda state, generator: Normal(0.6 * state["a"], 0.8),
        }
        draws = bdl.mcmc.gibbs(conditionals, {"a": 0.0, "b": 0.0}, 400, warmup=20, seed=0)
        print(draws.summary())
        ```
    """
    plan = Plan(num_draws, warmup, chains, thin, progress)
    sweep = _checks.choice("sweep", sweep, ("systematic", "random"))
    if not init or conditionals.keys() != init.keys():
        raise ValueError(f"conditionals has {list(conditionals)} but init has {list(init)}")
    start = {name: as_tensor(f"init[{name!r}]", value) for name, value in init.items()}
    plain = [name for name, value in init.items() if not isinstance(value, Tensor)]
    start = _following(start, plain)
    for name, block in conditionals.items():
        if isinstance(block, MetropolisStep):
            if getattr(block.constraint, "is_discrete", False):
                raise ValueError(f"{name!r} is discrete, and a MetropolisStep is continuous")
            start[name] = as_float(start[name])
            # A Target checks the start, the constraint and the density, and finds their device.
            density = functools.partial(_joint_density, block, start, plain)
            target = Target(density, {name: start[name]}, {name: block.constraint})
            start = _following(start | target.init, plain)
    with seeded(seed, next(iter(start.values())).device) as seed:
        kernel = _GibbsKernel(conditionals, start, plan, sweep, seed)
        draws = driver.run(kernel, plan, info={"route": "loop"})
        return driver.checked(draws, causes=functools.partial(kernel.causes, draws))
