"""Finds the mode of a target and the curvature there: L-BFGS, and then Newton steps."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bdl._devices import precise
from bdl._errors import ConvergenceError
from bdl._inference import causes
from bdl._inference.approximations import joined
from bdl._inference.batched import BatchedDensity
from bdl._inference.threads import scipy_threads
from bdl.target import FlatTarget

_NEWTON_STEPS, _HALVINGS = 50, 40
_NEAR = 0.01  # a squared distance from the mode, in sds, that will do if rounding allows no less
_MOST_BLUR = 0.5  # the most sds by which rounding a point may move it
_RUNAWAY = 8.0  # in the unconstrained space: a factor of 3,000 in a positive variable


class Peak(NamedTuple):
    mode: Tensor
    log_prob: float
    root: Tensor  # of the covariance


def _climb(
    density: BatchedDensity, point: Tensor, max_steps: int, held: Tensor | None = None
) -> Tensor:
    """Where L-BFGS ends. The coordinates that are true in `held` do not move."""
    from scipy.optimize import fmin_l_bfgs_b

    refusal = 1e3 * (1 + abs(density.at_point(point)[0].item()))

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density.at_point(point.new_tensor(x))
        if not (-refusal < value < math.inf and gradient.isfinite().all()):
            return refusal, np.zeros_like(x)
        if held is not None:
            gradient = gradient.masked_fill(held, 0)
        return -value.item(), -gradient.cpu().double().numpy()

    with scipy_threads().limit(limits=1):
        found = fmin_l_bfgs_b(loss, point.cpu().double().numpy(), maxiter=max_steps)[0]
    return point.new_tensor(found)


def _curvature(density: BatchedDensity, point: Tensor, axes: Tensor) -> Tensor:
    """Minus the Hessian along the columns of `axes`."""
    # Some operations have first derivatives only. Any other error shows again in the differences.
    with contextlib.suppress(RuntimeError), density.failures.counting():
        hessian: Tensor = torch.autograd.functional.hessian(
            lambda offset: density.log_prob(point + axes @ offset), torch.zeros_like(point)
        )
        return -hessian
    sizes = torch.finfo(point.dtype).eps ** 0.25 * (1 + point.abs())
    ahead, behind = (density.by_loop(point + sign * torch.diag(sizes))[1] for sign in (1, -1))
    return axes.T @ ((behind - ahead) / (2 * sizes[:, None])) @ axes


def _balanced(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The scales that give it a unit diagonal, where unlike variables do not look degenerate."""
    scale = curvature.diagonal().abs().rsqrt()
    return scale, scale[:, None] * (curvature + curvature.T) / 2 * scale


def _flattest(density: BatchedDensity, point: Tensor) -> int:
    """The coordinate that is most to blame for there being no peak."""
    scale, curvature = _balanced(_curvature(density, point, torch.diag(torch.ones_like(point))))
    for usable in (scale.isfinite(), curvature.isfinite().all(1)):
        if not usable.all():
            return int((~usable).nonzero()[0])
    return int(torch.linalg.eigh(curvature)[1][:, 0].abs().argmax())


def _falls_away(density: BatchedDensity, point: Tensor, value: Tensor, root: Tensor) -> bool:
    """Where the density only levels off, it does not fall one sd away as a peak's does."""
    offsets = torch.stack([sign * root[:, i] for i in (0, -1) for sign in (1, -1)])
    values, gradients = density.by_loop(point + offsets)
    # Where rounding spoils the values, the gradients still show the fall.
    return bool(((values < value - 0.01) | ((gradients * offsets).sum(1) < -0.5)).all())


def _blur(point: Tensor, root: Tensor) -> float:
    """By how many sds rounding moves a typical draw, in the direction where that is most."""
    errors = torch.finfo(point.dtype).eps / 4 * (point.abs() + root.norm(dim=1))
    inverse = torch.linalg.inv_ex(precise(root)).inverse
    return (inverse * precise(errors)).norm(dim=1).max().item()


def _stepped(density: BatchedDensity, point: Tensor, root: Tensor) -> Tensor | None:
    """The first of ever shorter Newton steps that gets nearer the peak."""
    value, gradient = density.at_point(point)
    white, rounding = gradient @ root, 8 * torch.finfo(point.dtype).eps * value.abs()
    for halvings in range(_HALVINGS):
        if (trial := point + 0.5**halvings * (root @ white)).equal(point):
            break
        new_value, new_gradient = density.at_point(trial)
        # A step that ends nearly level has climbed, whatever the rounded values say.
        is_level = (new_gradient @ root).norm() < (white.norm() / 2).clamp(max=1)
        if new_value > value - rounding or (is_level and new_value.isfinite()):
            return trial
    return None


def _runaway(flat: FlatTarget, point: Tensor, bounded: Tensor) -> str | None:
    """A sentence if the search took a constrained variable far toward the end of its range."""
    distance, index = ((point - flat.init).abs() * bounded).max(0)
    if not distance > _RUNAWAY:
        return None
    return (
        f"the search drove {flat.names[int(index)]} toward the end of its range. If that is the "
        "scale of a centred hierarchy, the density rises without bound as it shrinks: use the "
        "non-centred form, or bdl.mcmc.hmc. Otherwise, give every variable a proper prior"
    )


def _no_peak(
    flat: FlatTarget, density: BatchedDensity, point: Tensor, bounded: Tensor
) -> ConvergenceError:
    """The error that names the likeliest cause."""
    value, gradient = density.at_point(point)
    ahead = point + 1e-2 * (1 + point.abs()) * gradient.sign()
    wall = causes.find_wall(flat, density, point[None], ahead[None])
    found = density.failures.sentences(only_bugs=wall is None)
    if wall:
        found.append(str(wall))
    # An unbounded density is coarse too, once the search has run far enough.
    is_bounded = value * torch.finfo(point.dtype).eps < 1
    is_double, noise = point.dtype is torch.float64, causes.randomness(density, point, 0)
    if is_bounded and not is_double:
        noise = noise or causes.coarseness(density, point)
    if noise:
        found.append(noise)
    if not wall and (runaway := _runaway(flat, point, bounded)):
        found.append(runaway)
    elif not (wall or noise):
        worst = flat.names[_flattest(density, point)]
        doubt = "" if is_double else ", or else float32 is too coarse for it, which float64 mends"
        found.append(
            f"the density is flat, unbounded or not smooth, mostly along {worst}{doubt}. Give it a "
            "proper prior, use a non-centred form for a hierarchy, start elsewhere, or use "
            "bdl.mcmc.hmc"
        )
    return ConvergenceError(f"no peak was found: {joined(found)}.")


def _polished(density: BatchedDensity, point: Tensor) -> Peak | Tensor:
    """The peak that Newton steps find, or else the point at which they gave up."""
    eps, previous = torch.finfo(point.dtype).eps, math.inf
    # Each curvature is taken along the axes of the last, where rounding spoils it far less.
    root = torch.diag(torch.ones_like(point))
    for _ in range(_NEWTON_STEPS):
        scale, curvature = _balanced(_curvature(density, point, root))
        if not curvature.isfinite().all():
            break
        sizes, directions = torch.linalg.eigh(curvature)
        root = root @ (scale[:, None] * directions * sizes.abs().clamp(min=eps).rsqrt())
        value, gradient = density.at_point(point)
        distance = (white := gradient @ root).square().sum().item()
        if distance < math.sqrt(eps) or previous / 2 < distance < _NEAR:
            if not _blur(point, root) < _MOST_BLUR or sizes[0] < -math.sqrt(eps):
                break
            if sizes[0] < math.sqrt(eps):  # too small to trust until it is taken again
                continue
            if _falls_away(density, point, value, root):
                return Peak(point + root @ white, value.item(), root)
            break
        moved, previous = _stepped(density, point, root), distance
        if moved is None and distance > _NEAR:
            break
        point = point if moved is None else moved
    return point


def find_peak(flat: FlatTarget, density: BatchedDensity, bounded: Tensor, max_steps: int) -> Peak:
    """`bounded` [d] is true for the coordinates of constrained variables."""
    end = _polished(density, _climb(density, flat.init, max_steps))
    if isinstance(end, Peak):
        return end
    if bounded.any() and not bounded.all():
        # Effects that start equal pull their scale to zero, past any peak, so they move first.
        start = _climb(density, flat.init, max_steps, held=bounded)
        if isinstance(again := _polished(density, _climb(density, start, max_steps)), Peak):
            return again
    raise _no_peak(flat, density, end, bounded)
