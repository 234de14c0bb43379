"""The complete recipe for stochastic-gradient MCMC, as a sampler for small problems."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import grad, jacfwd

from bdl import _checks
from bdl._errors import DivergenceError
from bdl._progress import progress_bar
from bdl._seeds import make_generator, resolve_seed
from bdl._tensors import widened
from bdl._vmap import RowMap

Matrix = Tensor | Callable[[Tensor], Tensor]

MAX_DIMENSION = 256


class Recipe:
    """A sampler for small problems, built from dynamics of your own (Ma, Chen and Fox 2015).

    You choose an energy H, a diffusion D, which sets the noise and the friction, and a curl Q,
    which moves the state along the energy's contours. The state z then follows:

        dz = (Γ - (D + Q)·∇H) dt + √(2D) dB,   with Γᵢ = Σⱼ ∂ⱼ(Dᵢⱼ + Qᵢⱼ)

    This samples exp(-H) for every positive semi-definite D and every skew-symmetric Q. A step costs
    about d³ operations for a state of d numbers, and d is limited to 256.

    Your functions must work under `torch.func`. One that draws random numbers is called separately
    for each chain.

    Args:
        energy: H, a function from one state with the shape `[d]` to a scalar.
        diffusion: D, a matrix with the shape `[d, d]` or a function from a state to one.
        curl: Q, in the same form. With `None`, it is zero.

    Example:
        ```python
        import torch
        import bdl

        recipe = bdl.optim.Recipe(
            energy=lambda z: z.square().sum() / 2,  # a standard normal
            diffusion=torch.eye(2),
            curl=torch.tensor([[0.0, -1.0], [1.0, 0.0]]),
        )
        draws = recipe.sample(torch.zeros(100, 2), 0.05, num_draws=50, warmup=50, seed=0)
        assert draws.shape == (100, 50, 2) and 0.8 < draws.std() < 1.2
        ```
    """

    def __init__(
        self, energy: Callable[[Tensor], Tensor], diffusion: Matrix, curl: Matrix | None = None
    ) -> None:
        self._energy = energy
        self._matrices = {"diffusion": diffusion} | ({} if curl is None else {"curl": curl})
        for name, matrix in self._matrices.items():
            if not callable(matrix):
                self._matrices[name] = matrix = torch.as_tensor(matrix)
                if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
                    raise ValueError(f"{name} must be a square matrix, got {list(matrix.shape)}")
                self._check(name, widened(matrix))

    @staticmethod
    def _check(name: str, matrix: Tensor) -> Tensor:
        """Refuse a matrix that breaks the recipe. For D, return a square root."""
        if not matrix.isfinite().all():
            raise DivergenceError(f"{name} is not finite at a state of the chain: lower step_size")
        tolerance = 1e-5 * matrix.abs().amax((-2, -1))
        mirrored = -matrix.mT if name == "curl" else matrix.mT
        if ((matrix - mirrored).abs().amax((-2, -1)) > tolerance).any():
            if name == "curl":
                raise ValueError("curl (Q) must be skew-symmetric: use (Q - Q.T) / 2")
            raise ValueError("diffusion (D) must be symmetric: its skew part belongs in curl")
        if name == "curl":
            return matrix
        root, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any():
            return root
        values, vectors = torch.linalg.eigh(matrix)
        if (values[..., 0] < -tolerance).any():
            raise ValueError(
                f"diffusion (D) must be positive semi-definite, but has the eigenvalue "
                f"{values.min():.3g}: write it as B @ B.T"
            )
        return vectors * values.clamp(min=0).sqrt().unsqueeze(-2)

    def _states(self, states: Any) -> Tensor:
        states = torch.as_tensor(states).detach()
        states = widened(states)
        if states.ndim not in (1, 2) or not 0 < states.shape[-1] <= MAX_DIMENSION:
            raise ValueError(
                f"a state must be [d] or [chain, d] with d from 1 to {MAX_DIMENSION}, got "
                f"{list(states.shape)}; for a large model use a sampler such as SGHMC"
            )
        states = torch.atleast_2d(states)
        energy = self._energy(states[0])
        if not isinstance(energy, Tensor) or energy.ndim or not energy.isfinite():
            raise ValueError("energy must return a finite scalar tensor at the starting state")
        return states

    def _maps(self) -> dict[str, RowMap]:
        """The user's functions and their derivatives, for all chains at once."""
        functions = {"gradient": grad(self._energy)}
        for name, given in self._matrices.items():
            if callable(given):
                functions |= {name: given, f"{name} slope": jacfwd(given)}
        return {key: RowMap(function, chunk_size=None) for key, function in functions.items()}

    def _terms(
        self, states: Tensor, maps: dict[str, RowMap] | None = None
    ) -> tuple[Tensor, Tensor]:
        """The drift [chain, d], and a square root of D."""
        size, maps = states.shape[-1], maps or self._maps()
        force = -maps["gradient"](states).unsqueeze(-1)
        drift, factors = torch.zeros_like(states), {}
        for name, given in self._matrices.items():
            matrix = maps[name](states) if callable(given) else given.to(states)
            if matrix.shape[callable(given) :] != (size, size):
                shape = list(matrix.shape[callable(given) :])
                raise ValueError(f"{name} must be [{size}, {size}] like the state, got {shape}")
            factors[name] = self._check(name, matrix.to(states))
            drift += (matrix.to(states) @ force).squeeze(-1)
            if callable(given):
                drift += maps[f"{name} slope"](states).diagonal(dim1=-2, dim2=-1).sum(-1)
        return drift, factors["diffusion"]

    @torch.no_grad()
    def drift(self, states: Any) -> Tensor:
        """The drift Γ - (D + Q)·∇H, in the shape of `states`.

        Args:
            states: One state with the shape `[d]`, or several with the shape `[chain, d]`.
        """
        return self._terms(self._states(states))[0].reshape(torch.as_tensor(states).shape)

    @torch.no_grad()
    def sample(
        self,
        init: Any,
        step_size: float,
        *,
        num_draws: int = 1000,
        warmup: int = 1000,
        thin: int = 1,
        seed: int | None = None,
        progress: bool = True,
    ) -> Tensor:
        """Run the chains by Euler-Maruyama steps, and return draws of shape `[chain, draw, d]`.

        No step is ever rejected, so the draws have a bias in proportion to `step_size`.

        Args:
            init: The starting states, with the shape `[chain, d]`, or `[d]` for one chain.
            step_size: The length dt of a step.
            num_draws: The number of draws to keep from each chain.
            warmup: The number of steps to take before any is kept.
            thin: The number of steps between two draws.
            seed: Fixes the noise. The default is drawn from torch's global generator.
            progress: Whether to show a progress bar on a terminal.
        """
        states, step_size = self._states(init), _checks.positive("step_size", step_size)
        warmup, thin = _checks.integer("warmup", warmup, 0), _checks.integer("thin", thin, 1)
        steps = warmup + thin * _checks.integer("num_draws", num_draws, 1)
        generator = make_generator(resolve_seed(seed), "recipe", device=states.device)
        draws, maps = [], self._maps()
        for step in progress_bar(range(1, steps + 1), "sampling", progress):
            drift, root = self._terms(states, maps)
            noise = torch.empty_like(states).normal_(generator=generator).unsqueeze(-1)
            states = states + step_size * drift + (2 * step_size) ** 0.5 * (root @ noise)[..., 0]
            if not states.isfinite().all():
                raise DivergenceError(f"the chain diverged at step {step}: lower step_size")
            if step > warmup and (step - warmup) % thin == 0:
                draws.append(states)
        return torch.stack(draws, 1)
