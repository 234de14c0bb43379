"""The kernel of Hamiltonian Monte Carlo, with its warm-up."""

import math
import random

import torch
from torch import Tensor

from bdl import _checks
from bdl._inference import adaptation, positions
from bdl._inference.driver import Plan, Tensors
from bdl.target import FlatTarget

_DIVERGENT_ERROR = 1000
# In units of the widest standard deviation. On a Gaussian, π/2 gives independent draws; the range
# decorrelates both a quantity and its square, and leaves no periodic orbit.
_SHORTEST, _LONGEST = 0.3 * math.pi, 0.9 * math.pi


class HamiltonianKernel:
    def __init__(
        self,
        flat: FlatTarget,
        plan: Plan,
        seed: int,
        mass: str,
        target_accept: float,
        max_steps: int,
    ) -> None:
        self._dense = adaptation.is_dense(mass, len(flat.init))
        self._target_accept = _checks.proportion("target_accept", target_accept)
        self._max_steps = _checks.integer("max_steps", max_steps, 1)
        self._density, self.position = positions.start(flat, plan.chains, gradient=True)
        self._log_prob, self._gradient = self._density(self.position)
        self.scale, self._width = torch.ones_like(self.position[0]), 1.0
        self._warmup, self._ends, self._count = plan.warmup, adaptation.window_ends(plan.warmup), 0
        self._window: list[tuple[Tensor, Tensor]] = []
        self._random = random.Random(seed)  # on the host, which must know the number of steps
        self._restart_step_size()

    def _leapfrog(self, step_size: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The end point, its log density and gradient, and the error in the energy."""
        x, gradient, scale, step = self.position, self._gradient, self.scale, step_size[:, None]
        # The momentum is standard normal in the coordinates z, where x = scale · z.
        apply, transposed = (torch.mul, scale) if scale.ndim == 1 else (torch.mm, scale.T)
        start = momentum = torch.randn_like(x)
        for index in range(steps):
            momentum = momentum.addcmul(step, apply(gradient, scale), value=1 if index else 0.5)
            x = x.addcmul(step, apply(momentum, transposed))
            log_prob, gradient = self._density(x)
        momentum = momentum.addcmul(step, apply(gradient, scale), value=0.5)
        error = ((momentum - start) * (momentum + start)).sum(1) / 2 + (self._log_prob - log_prob)
        return x, log_prob, gradient, error.nan_to_num(math.inf, math.inf, math.inf)

    def _restart_step_size(self) -> None:
        step_size = torch.ones_like(self._log_prob)
        for _ in range(50):
            too_large = self._leapfrog(step_size, 1)[3] > 1
            if not too_large.any():
                break
            step_size = torch.where(too_large, step_size / 3, step_size)
        self._averaging = adaptation.DualAveraging(step_size, self._target_accept)
        self._set_step_size(step_size)

    def _set_step_size(self, step_size: Tensor) -> None:
        self.step_size = step_size.clamp(max=_LONGEST * self._width)
        self._typical_step = max(self.step_size.median().item(), 1e-300)

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        self._count += 1
        wanted = self._width * self._random.uniform(_SHORTEST, _LONGEST) / self._typical_step
        # Long paths are wasted before the scales are known.
        most = min(self._max_steps, 8 + self._count) if warming_up else self._max_steps
        steps = math.ceil(min(wanted, most))
        shrink = wanted / steps if wanted <= most else self._random.uniform(0.7, 1)
        x, log_prob, gradient, error = self._leapfrog(self.step_size * shrink, steps)
        acceptance = error.clamp(min=0).neg_().exp_()
        accepted = torch.rand_like(acceptance) < acceptance
        self.position = torch.where(accepted[:, None], x, self.position)
        self._gradient = torch.where(accepted[:, None], gradient, self._gradient)
        self._log_prob = torch.where(accepted, log_prob, self._log_prob)
        stats = {
            "acceptance_rate": acceptance,
            "diverging": error > _DIVERGENT_ERROR,
            "lp": self._log_prob,
            "n_steps": torch.full_like(accepted, steps, dtype=torch.int64),
            "step_size": self.step_size,
        }
        if warming_up:
            self._adapt(acceptance)
        return {"position": self.position}, stats

    def _adapt(self, acceptance: Tensor) -> None:
        self._set_step_size(self._averaging.update(acceptance))
        self._window.append((self.position, self._gradient))
        if self._count in self._ends:
            columns = zip(*self._window, strict=True)
            points, gradients = (adaptation.within_chain(list(column)) for column in columns)
            scale = adaptation.scale_from_gradients(points, gradients, self.scale, self._dense)
            self.scale, self._width = (
                scale.to(self.position),
                adaptation.widest_spread(points, scale),
            )
            self._window = []
            self._restart_step_size()
        elif self._count == self._warmup:
            self._set_step_size(self._averaging.final)
