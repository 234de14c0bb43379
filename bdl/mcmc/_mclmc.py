"""Microcanonical Langevin Monte Carlo."""

import math

import torch
from torch import Tensor

from bdl import _checks
from bdl._inference import adaptation, microcanonical, positions
from bdl._inference.driver import Plan
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl._tensors import Tensors
from bdl.draws import Draws
from bdl.target import FlatTarget, Target

_USUAL_STEPS = 3  # for a draw, to judge a run's length before it has begun
_USUAL_VARIANCE, _USUAL_REJECTION = 5e-4, 0.05  # of a step's energy error, for each dimension
_MOST_EXCESS = 10  # of that variance over its target, before the draws are in doubt
_MOST_WARMUP_STEPS = 8  # for a draw, until the scales are known
_AT_WALL = "mclmc rejects nothing, so a wall biases its draws: until then, use hmc or metropolis"


def _with_second_dimension(density: microcanonical.Density) -> microcanonical.Density:
    """A velocity cannot turn on a line, so an independent standard normal joins the variable."""

    def widened(position: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, gradient = density(position[:, :1].contiguous())
        extra = position[:, 1:]
        return log_prob - extra[:, 0].square() / 2, torch.cat([gradient, -extra], 1)

    return widened


class _MclmcKernel:
    def __init__(
        self, flat: FlatTarget, plan: Plan, mass: str, target_accept: float, max_steps: int
    ) -> None:
        rejection = 1 - _checks.proportion("target_accept", target_accept)
        self._variance = _USUAL_VARIANCE * (rejection / _USUAL_REJECTION) ** 2
        self._max_steps = _checks.integer("max_steps", max_steps, 1)
        self._size = len(flat.init)
        self._dense = adaptation.is_dense(mass, self._size)
        calls = plan.steps * min(_USUAL_STEPS, self._max_steps)
        self.density, position = positions.start(flat, plan.chains, gradient=True, calls=calls)
        self._density: microcanonical.Density = self.density
        if self._size == 1:
            self._density = _with_second_dimension(self.density)
            position = torch.cat([position, torch.randn_like(position)], 1)
        self._state = microcanonical.start(self._density, position)
        self._dimensions = position.shape[1]
        self._scale, self._width = torch.ones_like(position[0]), 1.0
        self._warmup, self._ends, self._count = plan.warmup, adaptation.window_ends(plan.warmup), 0
        self._window: list[microcanonical.State] = []
        self._restart_step_size()

    def _restart_step_size(self) -> None:
        # The typical set of a standard normal has this radius.
        radius = math.sqrt(self._dimensions)
        first = torch.full_like(self._state.log_prob, radius / 4)
        self._sizes = microcanonical.StepSizes(first, self._variance * self._dimensions, radius)

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        self._count += 1
        length = self._width * math.sqrt(self._dimensions)
        most = self._max_steps
        if self._ends and self._count <= self._ends[0]:
            most = min(most, _MOST_WARMUP_STEPS)
        typical = max(self._sizes.current.median().item(), 1e-300)
        errors, scale = [], self._scale[None]
        for _ in range(math.ceil(min(length / typical, most))):
            self._state, error = microcanonical.advance(
                self._density, self._state, self._sizes.current, scale, length
            )
            errors.append(error)
            if warming_up:
                self._sizes.update(error)
        table = torch.stack(errors)
        stats = {
            "diverging": table.isinf().any(0),
            "energy_error": table.nan_to_num(posinf=0).square().mean(0) / self._dimensions,
            "n_steps": torch.full_like(table[0], len(errors), dtype=torch.int64),
            "step_size": self._sizes.current,
        }
        if warming_up:
            self._adapt()
        return {"position": self._state.position[:, : self._size]}, stats

    def doubts(self, draws: Draws) -> list[str]:
        """Why the step size may be too large, given the energy error's variance in the draws."""
        opening = "the draws may be biased, since"
        if (excess := draws.stats["energy_error"].mean().item() / self._variance) > _MOST_EXCESS:
            return [
                f"{opening} the energy error's variance is {excess:.0f} times its target: raise "
                "warmup and target_accept, or use hmc"
            ]
        hidden = microcanonical.rounding(self._state).median().item() ** 2 / self._dimensions
        if hidden > _MOST_EXCESS * self._variance:
            return [
                f"{opening} rounding hides the energy error that sets the step size: use float64"
            ]
        return []

    def _adapt(self) -> None:
        self._window.append(self._state)
        if self._count in self._ends:
            points = adaptation.within_chain([state.position for state in self._window])
            gradients = adaptation.within_chain([state.gradient for state in self._window])
            scale = adaptation.scale_from_gradients(points, gradients, self._scale, self._dense)
            self._scale = scale.to(self._scale)
            self._width, self._window = adaptation.widest_spread(points, scale), []
            self._restart_step_size()
        elif self._count == self._warmup:
            # Large errors are rare, so a chain that has met none would step too far.
            sizes = self._sizes.current
            self._sizes.current = sizes.minimum(sizes.median())


def mclmc(
    target: Target,
    num_draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    *,
    thin: int = 1,
    mass: str = "auto",
    target_accept: float = 0.95,
    max_steps: int = 512,
    progress: bool = True,
) -> Draws:
    """Microcanonical Langevin Monte Carlo (Robnik et al. 2023), for models with many dimensions.

    The chains move at a constant speed, and the gradient only changes their direction. No step is
    rejected, so the steps can be long, but the draws have a small bias. Between two draws, a chain
    moves about one radius of the posterior. All the chains move as one batch.

    It returns `Draws`, with a `ConvergenceWarning` if they cannot be trusted.

    Args:
        target: The model. Its density must have a gradient.
        num_draws: The number of draws to keep from each chain.
        warmup: The number of draws before them, which tune the sampler and are not kept.
        chains: The number of chains.
        seed: Fixes the run, and leaves torch's global generator untouched.
        thin: Keep only one draw in this many. The run is longer by the same factor.
        mass: The form of the mass matrix: `"diagonal"`, `"dense"` or `"auto"`, as in `hmc`.
        target_accept: A higher value gives shorter steps and less bias. With the default, warm-up
            aims at a variance of 0.0005 for each dimension in a step's energy error. The size of
            that error is proportional to `1 - target_accept`.
        max_steps: The most steps between two draws. Each step takes two gradients.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import torch
        import bdl

        target = bdl.Target(lambda v: -v["x"].square().sum() / 2, {"x": torch.zeros(20)})
        # This run is short enough to get a warning. Leave out the sizes for a real one.
        draws = bdl.mcmc.mclmc(target, num_draws=100, warmup=100, seed=0)
        assert abs(draws["x"].std() - 1) < 0.1
        ```
    """
    plan = Plan(num_draws, warmup, chains, thin, progress)
    with seeded(seed, device_of(target)):
        flat = target.flat()
        kernel = _MclmcKernel(flat, plan, mass, target_accept, max_steps)
        return positions.run(
            kernel, plan, flat, kernel.density, at_wall=_AT_WALL, doubts=kernel.doubts
        )
