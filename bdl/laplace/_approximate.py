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
    """A Gaussian at the mode of a target's density, as `approximate` returns it.

    The Gaussian is in the unconstrained space, so a positive variable comes out log-normal.

    Attributes:
        mode: The model's variables at the Gaussian's centre. This is the highest point of the
            density in the unconstrained space, which includes the Jacobian of the constraints.
        loc: The Gaussian's mean, `[d]`, in the unconstrained space.
        covariance: Its covariance, `[d, d]`.
        names: The name of each of the `d` coordinates.
        log_evidence: An estimate of the log of the density's integral.
        pareto_k: A test of the fit by importance weights. Above 0.7, the Gaussian misses a part of
            the posterior. It is `None` if `check_draws` was 0.
        effective_draws: How many independent draws those weights are worth, or `None` likewise.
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
        """Independent draws of the model's variables, as one chain.

        Args:
            n: The number of draws.
            seed: Fixes the draws.
        """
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
    """Fit a Gaussian to the mode of a target and its curvature there.

    This is much faster than sampling, and is accurate if the posterior has one bell-shaped peak. A
    poor fit gives a `ConvergenceWarning`, and a search that finds no mode raises
    `ConvergenceError`.

    Args:
        target: The model. It must have a gradient, and at most 2,000 dimensions.
        max_steps: The most steps of L-BFGS in the search for the mode. Newton steps follow them.
        check_draws: The number of draws whose importance weights test the fit. Give at least 100,
            or 0 to skip that test.
        seed: Fixes those draws.

    Example:
        ```python
        import torch
        from torch.distributions import Normal, Poisson
        import bdl

        counts = torch.tensor([18.0, 25.0, 21.0, 16.0])

        def log_prob(v):
            prior = Normal(0, 5).log_prob(v["log_rate"])
            return prior + Poisson(v["log_rate"].exp()).log_prob(counts).sum()

        fit = bdl.laplace.approximate(bdl.Target(log_prob, {"log_rate": 0.0}), seed=0)
        print(fit.mode["log_rate"].exp(), fit.log_evidence)
        print(fit.sample(1000, seed=0).summary())
        ```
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
