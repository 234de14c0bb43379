"""Laplace's approximation to a target."""

import contextlib
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from bdl import _checks
from bdl._errors import ConvergenceError, ConvergenceWarning
from bdl._inference.batched import BatchedDensity
from bdl._inference.pareto import MAX_PARETO_K, pareto_k
from bdl._inference.targets import check_gradient, constrained, device_of
from bdl._inference.threads import scipy_threads
from bdl._seeds import seeded
from bdl._whitening import standard_log_prob
from bdl.draws import Draws
from bdl.target import FlatTarget, Target

_MAX_SIZE = 2000
_NEWTON_STEPS = 50
_ADVICE = (
    "Give it a proper prior, use a non-centred form for a hierarchy, start elsewhere, or use "
    "bdl.mcmc.hmc."
)


class Approximation:
    """A Gaussian at the mode of a target's density in the unconstrained space.

    - `mode`: that point, as the user's variables. The density there includes the Jacobian.
    - `loc` [d] and `covariance` [d, d]: in the unconstrained space, in the order of `names`.
    - `log_evidence`: the log of the Gaussian's integral.
    - `pareto_k`: as in `bdl.vi.Fit`; `None` if it was not checked.
    """

    def __init__(self, target: Target, loc: Tensor, log_prob: float, root: Tensor) -> None:
        self._target, self._root, self.loc = target, root, loc
        flat = target.flat()
        self.mode, self.names = flat.constrain(loc), flat.names
        self.covariance = root @ root.T
        log_det = root.slogdet()[1].item()
        self.log_evidence = log_prob + log_det + len(loc) / 2 * math.log(2 * math.pi)
        self.pareto_k: float | None = None

    def __repr__(self) -> str:
        return f"Approximation(log_evidence={self.log_evidence:.2f}, size={len(self.loc)})"

    def _draw(self, count: int) -> tuple[Tensor, Tensor]:
        white = self.loc.new_empty(count, len(self.loc)).normal_()
        return self.loc + white @ self._root.T, white

    def sample(self, n: int, *, seed: int | None = None) -> Draws:
        """`n` independent draws, as one chain."""
        with seeded(seed, self.loc.device), torch.no_grad():
            values = constrained(self._target.flat(), self._draw(_checks.integer("n", n, 1))[0])
        return Draws({name: value[None] for name, value in values.items()})


def _climb(density: BatchedDensity, point: Tensor, max_steps: int) -> Tensor:
    from scipy.optimize import fmin_l_bfgs_b

    refusal = 1e3 * (1 + abs(density.at_point(point)[0].item()))

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density.at_point(point.new_tensor(x))
        if not (-refusal < value < math.inf and gradient.isfinite().all()):
            return refusal, np.zeros_like(x)
        return -value.item(), -gradient.cpu().double().numpy()

    with scipy_threads().limit(limits=1):
        found = fmin_l_bfgs_b(loss, point.cpu().double().numpy(), maxiter=max_steps)[0]
    return point.new_tensor(found)


def _curvature(flat: FlatTarget, density: BatchedDensity, point: Tensor) -> Tensor:
    with contextlib.suppress(RuntimeError):  # some operations have first derivatives only
        hessian: Tensor = torch.autograd.functional.hessian(flat.log_prob, point)
        return -hessian
    sizes = torch.finfo(point.dtype).eps ** 0.25 * (1 + point.abs())
    ahead, behind = (density.by_loop(point + sign * torch.diag(sizes))[1] for sign in (1, -1))
    differences = (behind - ahead) / (2 * sizes[:, None])
    return (differences + differences.T) / 2


def _polish(
    flat: FlatTarget, density: BatchedDensity, point: Tensor
) -> tuple[Tensor, float, Tensor]:
    """Newton steps. Return the mode, its log density and a root of the covariance."""
    eps, names = torch.finfo(point.dtype).eps, flat.names
    for _ in range(_NEWTON_STEPS):
        value, gradient = density.at_point(point)
        curvature = _curvature(flat, density, point)
        # At unit diagonal, variables of very different scales do not look degenerate.
        scale = curvature.diagonal().abs().rsqrt()
        if not (usable := scale.isfinite() & curvature.isfinite().all(1)).all():
            worst = int((~usable).nonzero()[0])
            break
        sizes, directions = torch.linalg.eigh(scale[:, None] * curvature * scale[None])
        worst = int(directions[:, 0].abs().argmax())
        root = scale[:, None] * directions * sizes.abs().clamp(min=eps).rsqrt()[None]
        white = gradient @ root
        if white.square().sum() < math.sqrt(eps):
            # Where the density only levels off, it does not fall one sd away as a peak's does.
            ends = torch.stack([point + sign * root[:, i] for i in (0, -1) for sign in (1, -1)])
            if sizes[0] > 16 * eps and (density.by_loop(ends)[0] < value - 0.01).all():
                return point + root @ white, value.item(), root
            break
        rounding = 8 * eps * value.abs()
        trials = (point + 0.5**halvings * (root @ white) for halvings in range(40))
        point = next((t for t in trials if density.at_point(t)[0] > value - rounding), point)
    raise ConvergenceError(
        f"no peak was found: the density is flat, unbounded or not smooth, mostly along "
        f"{names[worst]}. {_ADVICE}"
    )


def approximate(
    target: Target, *, max_steps: int = 1000, check_draws: int = 1000, seed: int | None = None
) -> Approximation:
    """Fit a Gaussian to the mode of a target and its curvature there, in up to 2,000 dimensions.

    Up to `max_steps` of L-BFGS are followed by Newton steps. `check_draws` importance weights then
    test the fit, with a warning if it is poor; 0 skips that.
    """
    max_steps = _checks.integer("max_steps", max_steps, 1)
    check_draws = check_draws and _checks.integer("check_draws", check_draws, 100)
    with seeded(seed, device_of(target)), torch.no_grad():
        flat = target.flat()
        point = flat.init
        if len(point) > _MAX_SIZE:
            raise ValueError(
                f"approximate takes up to {_MAX_SIZE:,} dimensions, and this target has "
                f"{len(point):,}: use latent_gaussian, inla or bdl.vi.advi"
            )
        check_gradient(flat)
        pair = point.expand(2, -1)
        density = BatchedDensity(flat.log_prob, pair, gradient=True, fixed_shapes=False)
        fit = Approximation(target, *_polish(flat, density, _climb(density, point, max_steps)))
        if check_draws:
            density = BatchedDensity(flat.log_prob, pair, gradient=False, fixed_shapes=False)
            points, white = fit._draw(check_draws)
            values = torch.cat([density(part)[0] for part in points.split(64)])
            fit.pareto_k = pareto_k(values.nan_to_num(-math.inf) - standard_log_prob(white))
    if (fit.pareto_k or 0) > MAX_PARETO_K:
        warnings.warn(
            f"the posterior is far from Gaussian (Pareto k is {fit.pareto_k:.2f}): use bdl.mcmc",
            ConvergenceWarning,
            stacklevel=2,
        )
    return fit
