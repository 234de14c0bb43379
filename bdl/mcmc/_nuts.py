"""The No-U-Turn sampler, through Pyro."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from bdl._inference import compiling, leapfrog, positions
from bdl._inference.batched import BatchedDensity
from bdl._inference.driver import Plan
from bdl._inference.hamiltonian import HamiltonianKernel
from bdl._inference.targets import device_of, left_support
from bdl._seeds import seeded
from bdl._tensors import Tensors
from bdl.draws import Draws
from bdl.target import FlatTarget, Target

_USUAL_STEPS = 7  # of a tree, to judge a run's length before it has begun


class _Potential(torch.autograd.Function):
    """Hands Pyro the recorded density's value and gradient."""

    @staticmethod
    def forward(context: Any, point: Tensor, density: BatchedDensity) -> Tensor:
        log_prob, context.gradient = density(point[None])
        return -log_prob[0]

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor, None]:
        return -incoming * context.gradient[0], None


class _Chain:
    """One chain of Pyro's sampler. `blocked` and `diverging` say how its last path ended."""

    def __init__(self, density: BatchedDensity, point: Tensor, warmup: int, **options: Any) -> None:
        from pyro.infer import NUTS

        self.blocked = self.diverging = False
        self._kernel = NUTS(potential_fn=lambda z: _Potential.apply(z["z"], density), **options)
        self._state = self._kernel.initial_params = {"z": point.clone()}
        # Pyro calls a wall a divergence, and only the step that met it can tell them apart.
        self._leap, self._kernel._build_basetree = self._kernel._build_basetree, self._watched_leap
        with torch.enable_grad():
            self._kernel.setup(warmup)

    @property
    def step_size(self) -> float:
        return float(self._kernel.step_size)

    def _watched_leap(self, start: Tensors, *rest: Any) -> Any:
        leaf = self._leap(start, *rest)
        if leaf.diverging:
            momentum = (leaf.z_proposal["z"] - start["z"]) / self.step_size
            self.blocked = bool(leaf.weight.isneginf() & leapfrog.is_calm(momentum.abs()))
            self.diverging = not self.blocked
        return leaf

    def move(self) -> Tensor:
        self.blocked = self.diverging = False
        with torch.enable_grad():
            self._state = self._kernel.sample(self._state)
        return self._state["z"].detach()


class _NutsKernel:
    """HMC learns the mass, in the first three quarters of warm-up, and Pyro does the rest.

    Pyro's own adaptation would spend thousands of steps a draw on a badly scaled model.
    """

    def __init__(
        self,
        flat: FlatTarget,
        plan: Plan,
        seed: int,
        mass: str,
        target_accept: float,
        max_steps: int,
    ) -> None:
        self._flat, self._hmc_steps = flat, 3 * plan.warmup // 4
        self._warmup = plan.warmup - self._hmc_steps
        first_part = dataclasses.replace(plan, warmup=self._hmc_steps)
        first_part.num_draws = 0  # HMC makes none, and judges by them whether to compile
        self._hmc = HamiltonianKernel(flat, first_part, seed, mass, target_accept, max_steps)
        self.density = self._hmc.density
        self._calls = _USUAL_STEPS * plan.chains * (plan.steps - self._hmc_steps)
        self.info: dict[str, str] = {}
        self._options = {
            "target_accept_prob": float(target_accept),
            "max_tree_depth": int(math.log2(max_steps + 1)),
            "adapt_mass_matrix": False,
        }
        self._chains: list[_Chain] = []

    def _position(self, white: Tensor) -> Tensor:
        scale = self._hmc.scale
        return self._hmc.position[0] + (white * scale if scale.ndim == 1 else white @ scale.T)

    def _hand_over(self) -> None:
        # Pyro would fail on such chains with a message that names no cause.
        if problem := left_support(self._flat, self._hmc.position, self._flat.slices.values()):
            raise ValueError(f"{problem}.")
        scale, offsets = self._hmc.scale, self._hmc.position - self._hmc.position[0]
        points = offsets / scale if scale.ndim == 1 else torch.linalg.solve(scale, offsets.T).T
        density = BatchedDensity(
            lambda white: self._flat.log_prob(self._position(white)),
            points[:1],
            gradient=True,
            failures=self.density.failures,
        )
        compiling.compile_density(density, points[:1] + 0.01, calls=self._calls)
        self.info |= density.info
        self._chains = [
            _Chain(density, point, self._warmup, step_size=step_size, **self._options)
            for point, step_size in zip(points, self._hmc.step_size.tolist(), strict=True)
        ]

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        if self._hmc_steps:
            self._hmc_steps -= 1
            return self._hmc.step(warming_up)
        if not self._chains:
            self._hand_over()
        position = self._position(torch.stack([chain.move() for chain in self._chains]))
        stats = {
            "blocked": position.new_tensor([c.blocked for c in self._chains], dtype=torch.bool),
            "diverging": position.new_tensor([c.diverging for c in self._chains], dtype=torch.bool),
            "step_size": position.new_tensor([chain.step_size for chain in self._chains]),
        }
        return {"position": position}, stats


def nuts(
    target: Target,
    num_draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    *,
    thin: int = 1,
    mass: str = "auto",
    target_accept: float = 0.9,
    max_steps: int = 1024,
    progress: bool = True,
) -> Draws:
    """Pyro's No-U-Turn sampler (Hoffman and Gelman 2014), as a second opinion beside `hmc`.

    It follows each path until the path turns back on itself. The chains take turns, so it is slower
    than `hmc`. It returns `Draws`, with a `ConvergenceWarning` if they cannot be trusted.

    Args:
        target: The model. Its density must have a gradient.
        num_draws: The number of draws to keep from each chain.
        warmup: The number of draws before them, which tune the sampler and are not kept.
        chains: The number of chains.
        seed: Fixes the run, and leaves torch's global generator untouched.
        thin: Keep only one draw in this many. The run is longer by the same factor.
        mass: The form of the mass matrix: `"diagonal"`, `"dense"` or `"auto"`, as in `hmc`.
        target_accept: The mean acceptance probability towards which warm-up tunes the step size. A
            higher value gives shorter steps and fewer divergences.
        max_steps: The most steps in one path.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import bdl

        target = bdl.Target(lambda v: -((v["mu"] - 3) ** 2) / 2, {"mu": 0.0})
        # This run is short enough to get a warning. Leave out the sizes for a real one.
        draws = bdl.mcmc.nuts(target, num_draws=30, warmup=60, chains=2, seed=0)
        print(draws.summary())
        ```
    """
    plan = Plan(num_draws, warmup, chains, thin, progress)
    with seeded(seed, device_of(target)) as seed:
        flat = target.flat()
        kernel = _NutsKernel(flat, plan, seed, mass, target_accept, max_steps)
        return positions.run(kernel, plan, flat, kernel.density, info=kernel.info)
