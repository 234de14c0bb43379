"""Variationally inferred sampling on a target."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl import _checks
from bdl._inference.targets import device_of
from bdl._seeds import seeded
from bdl._vmap import RowMap
from bdl.target import Target
from bdl.vi._advi import fit_family
from bdl.vi._ascent import ascend
from bdl.vi._fit import Fit, checked
from bdl.vi._gaussians import Diagonal
from bdl.vi._refinement import Refined, Refinement

_LR = 0.05
_MAX_GRADIENT = 10.0


class _RefinedGuide:
    """A Gaussian, as a change to the best plain one, followed by the steps."""

    def __init__(
        self,
        start: Diagonal,
        refinement: Refinement,
        log_joint: Callable[[Tensor], Tensor],
        particles: int,
    ) -> None:
        self._start, self._log_joint, self._particles = start, log_joint, particles
        self.refinement = refinement
        self.change = start.loc.new_zeros(start.num_params, requires_grad=True)

    def refine(self, count: int) -> Refined:
        guide = self._start.moved(self.change).distribution()
        if self.refinement.entropy != "fokker_planck":
            return self.refinement(self._log_joint, guide, count)
        # These particles interact, so they are drawn in groups of the size that was trained.
        groups = guide.expand((-(-count // self._particles),))
        refined = self.refinement(self._log_joint, groups, self._particles)
        return Refined(*(part.transpose(0, 1).flatten(0, 1)[:count] for part in refined))

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        parts = [self.refine(min(512, count - done)) for done in range(0, count, 512)]
        return torch.cat([part.z for part in parts]), torch.cat([part.log_q for part in parts])


def vis(
    target: Target,
    refine_steps: int = 5,
    entropy: str = "reverse",
    seed: int | None = None,
    *,
    family: str = "meanfield",
    rank: int = 5,
    particles: int = 64,
    max_steps: int = 5000,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a Gaussian guide together with `refine_steps` gradient steps from its draws.

    It starts from the result of `advi` for `family`: `"meanfield"`, `"lowrank"` or `"fullrank"`.
    Each step of Adam then takes `particles` draws, on all the data. `entropy` and the other
    `options` are those of `Refinement`. The result's `is_bound` says whether its `elbo` is a bound,
    and its `refinement` holds the learned step size.
    """
    family = _checks.choice("family", family, ("meanfield", "lowrank", "fullrank"))
    particles = _checks.integer("particles", particles, 1)
    with seeded(seed, device_of(target)):
        flat = target.flat()
        refinement = Refinement(len(flat.init), refine_steps, entropy, **options)
        refinement.to(flat.init.device, flat.init.dtype)
        history: list[float] = []
        start, joint, converged = fit_family(flat, family, rank, None, max_steps, history, progress)
        log_probs = RowMap(flat.log_prob)

        def log_joint(z: Tensor) -> Tensor:
            return log_probs(z.flatten(0, -2)).view(z.shape[:-1]).to(z.dtype)

        q = _RefinedGuide(start, refinement, log_joint, particles)
        params = [q.change, *(param for param in refinement.parameters() if param.requires_grad)]

        def estimate() -> float:
            with torch.enable_grad():
                objective = q.refine(particles).objective
                (-objective).backward(inputs=params)
            torch.nn.utils.clip_grad_value_(params, _MAX_GRADIENT)
            return objective.item()

        if refinement.steps:
            converged = ascend(params, estimate, _LR, max_steps, history, progress, lambda: None)
        refinement.eval().requires_grad_(False)
        plain = refinement.steps == refinement.test_steps == 0
        fit = Fit(target, start if plain else q, joint, history, converged, refinement)
        return checked(fit, max_steps)
