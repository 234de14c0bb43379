"""Laplace's approximation to a target."""

import math
import warnings

import torch
from torch import Tensor
from torch.distributions import constraints

from bdl import _checks
from bdl._densities import elementwise
from bdl._errors import ConvergenceWarning
from bdl._inference.approximations import as_draws, find_causes, joined
from bdl._inference.batched import BatchedDensity
from bdl._inference.pareto import check_weights
from bdl._inference.targets import check_gradient, device_of
from bdl._seeds import seeded
from bdl._vmap import trying
from bdl._whitening import standard_log_prob
from bdl.draws import Draws
from bdl.laplace._peak import find_peak
from bdl.target import FlatTarget, Target

_MAX_SIZE = 2000
_PROBES = 100  # draws around which the density is examined when no weights are asked for
_MOST_UNDEFINED = 0.01  # the share of the draws that may lie beyond a wall
_MOST_LINES, _REACH = 8, 12  # lines through the mode, and their length each way in sds
_MOST_WIDTH = 2.0  # of the density along a line, where the Gaussian's is 1


class Approximation:
    """A Gaussian at the mode of a target's density in the unconstrained space.

    - `mode`: that point, as the user's variables. The density there includes the Jacobian.
    - `loc` [d] and `covariance` [d, d]: in the unconstrained space, in the order of `names`.
    - `log_evidence`: the log of the Gaussian's integral.
    - `pareto_k` and `effective_draws`: as in `bdl.vi.Fit`, from `check_draws` importance weights;
      `None` if there were none.
    """

    effective_draws: float | None = None  # older pickles lack it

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
            return as_draws(self._target.flat(), self._draw(_checks.integer("n", n, 1))[0])


def _bounded(target: Target, flat: FlatTarget) -> Tensor:
    """Which coordinates belong to variables with a constraint."""
    mask = torch.zeros_like(flat.init, dtype=torch.bool)
    for name, span in flat.slices.items():
        constraint = elementwise(target.constraints.get(name, constraints.real))
        mask[span] = constraint is not constraints.real
    return mask


def _too_narrow(
    fit: Approximation, density: BatchedDensity, points: Tensor, log_weights: Tensor
) -> list[str]:
    """A phrase if the density reaches much further than the Gaussian, which draws seldom show.

    It follows the coordinates that the weights widen most, with the others at their conditional
    means.
    """
    sds = fit.covariance.diagonal().sqrt()
    shares = log_weights.nan_to_num(-math.inf, neginf=-math.inf).softmax(0).to(points.dtype)
    widened = shares.to(points.device) @ ((points - fit.loc) / sds).square()
    steps = torch.arange(-_REACH, _REACH + 1).to(points)
    for index in widened.topk(min(len(sds), _MOST_LINES)).indices.tolist():
        values = density.values(fit.loc + steps[:, None] * fit.covariance[index] / sds[index])
        mass = values.nan_to_num(-math.inf).softmax(0)
        if (width := (mass @ steps.square()).sqrt().item()) > _MOST_WIDTH:
            return [f"along {fit.names[index]}, the density is at least {width:.1f} times as wide"]
    return []


def _check(fit: Approximation, density: BatchedDensity, count: int) -> list[str]:
    """Set the fit's diagnostics from `count` weights, and say all that is wrong with it."""
    points, white = fit._draw(count or _PROBES)
    faults: list[str] = []
    blocked = False
    if count:
        values = torch.cat([density(part)[0] for part in points.split(64)]).cpu().double()
        log_weights = values - standard_log_prob(white).cpu()
        fit.pareto_k, fit.effective_draws, faults = check_weights(log_weights)
        with trying():  # the density may break so far out
            faults = faults or _too_narrow(fit, density, points, log_weights)
        blocked = int((~values.isfinite()).sum()) > _MOST_UNDEFINED * count
    causes = find_causes(fit._target.flat(), density, points, troubled=blocked)
    if not (reasons := ", and ".join(faults)):
        return causes
    if causes:  # they spoil the weights, whatever the posterior's shape
        return [f"the approximation fails its check ({reasons})", *causes]
    return [f"the posterior is far from Gaussian ({reasons}): use bdl.mcmc"]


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
        fit = Approximation(target, *find_peak(flat, density, _bounded(target, flat), max_steps))
        density = BatchedDensity(
            flat.log_prob, pair, gradient=False, fixed_shapes=False, failures=density.failures
        )
        density.failures.catch_all()
        if sentences := _check(fit, density, check_draws):
            warnings.warn(joined(sentences), ConvergenceWarning, stacklevel=2)
    return fit
