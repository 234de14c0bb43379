"""Fits a Gaussian by L-BFGS on ever larger, fixed sets of particles (Burroni et al. 2024).

With the noise held fixed the ELBO is deterministic, so there is no step size to tune. Rounds with
independent noise agree only once the noise no longer matters, which is the test of convergence.
"""

import math

import numpy as np
import torch
from torch import Tensor

from bdl._progress import progress_bar
from bdl.vi._gaussians import Diagonal, FullRank, LowRank
from bdl.vi._joint import Joint

_FIRST_PARTICLES, _MOST_PARTICLES = 32, 8192
_STEPS_PER_ROUND, _PATIENCE, _MOST_STALLS = 150, 10, 5
# KL divergence between two rounds, per dimension: 3% in every sd, or 0.045 sd in every mean.
_AGREEMENT = 1e-3


def _balanced_noise(count: int, q: Diagonal) -> Tensor:
    """Mirrored pairs with exact unit covariance, on which a Gaussian target has no error at all."""
    half = q.loc.new_empty(count // 2, q.noise_size).normal_()
    if len(half) >= q.noise_size:
        half = torch.linalg.qr(half).Q
        half = half * torch.randn_like(half[0]).sign()
    half = half / half.square().mean(0).sqrt()
    return torch.cat([half, -half])


def _round(
    q: Diagonal, joint: Joint, count: int, most: int, history: list[float]
) -> tuple[Diagonal, bool]:
    """The best Gaussian for one set of particles, and whether L-BFGS got there in `most` steps."""
    from scipy import optimize

    joint.move_anchor(q.loc)
    noise = _balanced_noise(count, q)
    rows = tuple(part.repeat(2, 1) for part in joint.draw_rows(count // 2))
    correction = joint.correction(*rows)
    first = joint(z := q.transform(noise), rows, correction)
    joint.check(z, first, len(history) + 1)
    # Measured from the start, a large ELBO does not drown small gains in rounding error.
    start = (first[0].mean() + q.entropy()).item()
    refusal, before = 1e3 * (1 + abs(start)), len(history)
    refused: list[tuple[Tensor, Tensor, Tensor]] = []
    # A low-rank factor has nearly flat directions, along which it would creep for ever.
    least_gain = 2e-3 if isinstance(q, LowRank) else 1e-4

    def loss(change: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            tracked = q.loc.new_tensor(change, requires_grad=True)
            z, entropy = (moved := q.moved(tracked)).transform(noise), moved.entropy()
            values, gradients = joint(z, rows, correction)
            (slope,) = torch.autograd.grad([z, entropy], tracked, [gradients / count, None])
        gain = ((values - first[0]).mean() + (entropy.detach() - q.entropy())).item()
        if not (-refusal < gain < math.inf and slope.isfinite().all()):  # the line search backs off
            refused[:] = [(z, values, gradients)]
            return refusal, np.zeros_like(change)
        return -gain, -slope.cpu().double().numpy()

    def note(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(start - intermediate_result.fun)
        if len(history) > before + _PATIENCE and history[-1] - history[-1 - _PATIENCE] < least_gain:
            raise StopIteration

    options = {"maxiter": most, "gtol": 3e-4, "ftol": 1e-9, "maxls": 12}
    result = optimize.minimize(
        loss, np.zeros(q.num_params), jac=True, method="L-BFGS-B", callback=note, options=options
    )
    if len(history) == before:
        history.append(start)
    steep = np.abs(result.jac).max() > 0.5
    if steep and refused and -result.fun < least_gain:  # stopped by a wall, not by an optimum
        z, *results = refused[0]
        joint.check(z, (*results, z.detach()), len(history))
    return q.moved(q.loc.new_tensor(result.x)), result.nit < most and not steep


def _divergence(q: Diagonal, other: Diagonal) -> float:
    z = q.transform(_balanced_noise(1024, q))
    log_ratio = (q.log_prob(z) - other.log_prob(z)).clamp(-20, 20)
    return (log_ratio + (-log_ratio).expm1()).mean().item()  # no term is negative, so it is steady


def fit_gaussian(
    q: Diagonal, joint: Joint, max_steps: int, history: list[float], progress: bool
) -> tuple[Diagonal, bool]:
    """Return the fit, and whether it converged. `history` gets the ELBO of each step."""
    # Fewer particles than dimensions would let a covariance grow without bound between them.
    least = 4 * q.noise_size if isinstance(q, FullRank) or q.noise_size <= 64 else 256
    count, stalls = max(_FIRST_PARTICLES, least), 0
    for _ in progress_bar(range(max_steps), "fitting", progress):
        if len(history) >= max_steps:
            break
        most = min(_STEPS_PER_ROUND, max_steps - len(history))
        previous, (q, finished) = q, _round(q, joint, count, most, history)
        change = _divergence(q, previous) / len(q.loc)
        if change < _AGREEMENT and (finished or (stalls := stalls + 1) == _MOST_STALLS):
            return q, finished
        if change < 1:  # until then the fit is still travelling, and precision would be wasted
            count = max(count, min(2 * count, _MOST_PARTICLES))
    return q, False
