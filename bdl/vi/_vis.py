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
    """Fit a Gaussian guide whose draws are then moved toward the posterior by gradient steps.

    This is variationally inferred sampling (Gallego and Ríos Insua 2021). It starts from the
    Gaussian that `advi` finds, and then trains that Gaussian and the step size together with Adam.
    Every step reads all the data.

    Args:
        target: The model. Its density needs second derivatives, unless you pass
            `differentiation="fast"`.
        refine_steps: The number of gradient steps that each draw takes.
        entropy: What stands in for the density of the refined draws, as in `Refinement`.
        seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
        family: The form of the Gaussian: `"meanfield"`, `"lowrank"` or `"fullrank"`.
        rank: The number of directions of correlation under `"lowrank"`.
        particles: The number of draws in each step of Adam.
        max_steps: The most steps of optimisation, counting those that fit the first Gaussian.
        progress: Whether to show a progress bar on a terminal.
        **options: Further arguments of `Refinement`, such as `step_size`.

    Returns:
        The fitted guide. Its `is_bound` says whether its `elbo` is a lower bound on the log
        evidence, and its `refinement` holds the learned step size.

    Example:
        ```python
        import torch
        from torch.distributions import MultivariateNormal
        import bdl

        exact = MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.6], [0.6, 1.0]]))
        target = bdl.Target(lambda v: exact.log_prob(v["x"]), {"x": [0.0, 0.0]})

        # This run is kept short, and warns of that. Leave max_steps out to let it converge.
        fit = bdl.vi.vis(target, refine_steps=1, max_steps=50, seed=0)
        draws = fit.sample(1000)
        assert fit.is_bound and fit.elbo < 0  # the log evidence is 0
        ```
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
