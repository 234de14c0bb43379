"""Fits a Gaussian by L-BFGS on ever larger, fixed sets of particles (Burroni et al. 2024).

With the noise held fixed the ELBO is deterministic, so there is no step size to tune. Rounds with
independent noise agree only once the noise no longer matters, which is the test of convergence.
"""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from bdl._inference.threads import scipy_threads
from bdl._progress import progress_bar
from bdl.vi._gaussians import Diagonal, FullRank, LowRank
from bdl.vi._joint import Joint

_FIRST_PARTICLES, _MOST_PARTICLES = 32, 4096
_STEPS_PER_ROUND, _MOST_STALLS, _MOST_IDLE_CALLS = 150, 5, 3
_LEAST_GAIN, _PATIENCE = 1e-4, 10  # nats, and the steps in which they must be gained
# KL divergence between two rounds, per dimension: 3% in every sd, or 0.045 sd in every mean.
_AGREEMENT = 1e-3


def balanced_noise(count: int, q: Diagonal) -> Tensor:
    """Mirrored pairs with exact unit covariance, on which a Gaussian target has no error at all."""
    half = q.loc.new_empty(count // 2, q.noise_size).normal_()
    if len(half) >= q.noise_size:
        half = torch.linalg.qr(half).Q
        half = half * torch.randn_like(half[0]).sign()
    half = half / half.square().mean(0).sqrt()
    return torch.cat([half, -half])


def first_particles(q: Diagonal, joint: Joint) -> int:
    # Fewer particles than dimensions would let a covariance grow without bound between them.
    least = 2 * q.noise_size if isinstance(q, FullRank) or q.noise_size <= 64 else 256
    if isinstance(q, FullRank) and joint.batch_rows:
        # Enough rows in all to give the curvature within about a quarter.
        least = max(least, min(64 * q.noise_size**2 // joint.batch_rows, _MOST_PARTICLES))
    return max(_FIRST_PARTICLES, least // 2 * 2)


class _NoProgress(Exception):
    pass


class _Round:
    """The ELBO on one fixed set of particles, as a function of a change to `q`."""

    def __init__(
        self, q: Diagonal, axes: Tensor | None, joint: Joint, count: int, history: list[float]
    ) -> None:
        self._q, self._joint, self._history, self._first_step = q, joint, history, len(history)
        joint.move_anchor(q.loc)
        self._axes, self._noise = axes, balanced_noise(count, q)
        rows = joint.paired_rows(count)
        self._minibatches = rows, joint.correction(*rows)
        self._at_start = joint(z := q.transform(self._noise), *self._minibatches)
        joint.check(z, self._at_start, len(history) + 1)
        self._start = (self._at_start[0].mean() + q.entropy()).item()
        self._best = (-math.inf, np.zeros(q.num_params), np.zeros(1))  # gain, change, slope
        self._refused: tuple[Tensor, ...] = ()
        self._idle_calls = 0
        # The spread of the log weights: how well the ELBO can be known, and so optimised.
        self.spread = (self._at_start[0] - q.log_prob_of_noise(self._noise)).std().item()
        # A low-rank factor has nearly flat directions, along which it would creep for ever.
        self._least_gain = _LEAST_GAIN * (20 if isinstance(q, LowRank) else 1)
        self._least_gain = max(self._least_gain, 0.01 * self.spread * self.spread / count)

    def _loss(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        q, moving = self._q, change.any()
        with torch.enable_grad():
            tracked = q.loc.new_tensor(change, requires_grad=True)
            moved = q.moved(tracked, self._axes)
            z, entropy = moved.transform(self._noise), moved.entropy()
            values, gradients = self._joint(z, *self._minibatches) if moving else self._at_start
            (slope,) = torch.autograd.grad((z * gradients).sum() / len(z) + entropy, tracked)
        # Measured from the start, a large ELBO does not drown small gains in rounding error.
        gain = ((values - self._at_start[0]).mean() + (entropy.detach() - q.entropy())).item()
        refusal = 1e3 * (1 + abs(self._start))
        if not (-refusal < gain < math.inf and slope.isfinite().all()):  # the search backs off
            self._refused = z.detach(), values, gradients
            return refusal, np.zeros_like(change)
        # Within rounding error of the best, a line search would thrash to its limit.
        rounding = torch.finfo(values.dtype).eps * abs(self._start + gain)
        self._idle_calls = self._idle_calls + 1 if abs(gain - self._best[0]) < rounding else 0
        direction = slope.cpu().double().numpy()
        if gain > self._best[0]:
            self._best = gain, change.copy(), direction
        if self._idle_calls == _MOST_IDLE_CALLS:
            raise _NoProgress
        return -gain, -direction

    def _note_step(self, change: np.ndarray) -> None:
        self._history.append(self._start + self._best[0])
        recent = self._history[self._first_step :][-1 - _PATIENCE :]
        if len(recent) > _PATIENCE and recent[-1] - recent[0] < self._least_gain:
            raise _NoProgress

    @property
    def gain(self) -> float:
        return self._best[0]

    def solve(self, most: int) -> tuple[Diagonal, bool]:
        """The best Gaussian, and whether L-BFGS got there in `most` steps."""
        from scipy.optimize import fmin_l_bfgs_b

        with contextlib.suppress(_NoProgress), scipy_threads().limit(limits=1):
            limits = {"maxiter": most, "pgtol": 3e-4, "maxls": 12}
            fmin_l_bfgs_b(self._loss, self._best[1], callback=self._note_step, **limits)
        gain, change, slope = self._best
        if len(self._history) == self._first_step:
            self._history.append(self._start)
        steep = np.abs(slope).max() > 0.5
        if steep and self._refused and gain < _LEAST_GAIN:  # stopped by a wall, not an optimum
            self._joint.check(self._refused[0], self._refused, len(self._history))
        finished = len(self._history) - self._first_step < most and not steep
        return self._q.moved(self._q.loc.new_tensor(change), self._axes), finished


def _divergence(q: Diagonal, other: Diagonal) -> float:
    z = q.transform(balanced_noise(1024, q))
    log_ratio = (q.log_prob(z) - other.log_prob(z)).clamp(-20, 20)
    return (log_ratio + (-log_ratio).expm1()).mean().item()  # no term is negative, so it is steady


def fit_gaussian(
    q: Diagonal,
    axes: Tensor | None,
    joint: Joint,
    max_steps: int,
    history: list[float],
    progress: bool,
) -> tuple[Diagonal, bool]:
    """Return the fit, and whether it converged. `history` gets the ELBO of each step.

    `axes` are as in `Diagonal.moved`.
    """
    count, stalls = first_particles(q, joint), 0
    for _ in progress_bar(range(max_steps), "fitting", progress):
        if len(history) >= max_steps:
            break
        most = min(_STEPS_PER_ROUND, max_steps - len(history))
        current = _Round(q, axes, joint, count, history)
        previous, (q, finished) = q, current.solve(most)
        if not finished:  # the posterior has no one shape, and the axes only mislead
            axes = None
        change = _divergence(q, previous) / len(q.loc)
        if change < _AGREEMENT:
            stalls += 1
            if finished or stalls >= _MOST_STALLS:
                return q, finished
        # On a rough density the rounds may never agree; then ask only that the ELBO has settled.
        if count >= _MOST_PARTICLES:
            stalls += 1
            settled = current.gain < 0.05 * current.spread
            if settled or stalls >= _MOST_STALLS:
                return q, settled
        # While the fit is still travelling, precision would be wasted.
        elif change < 1 or len(history) > 2 * _STEPS_PER_ROUND:
            count = min(2 * count, _MOST_PARTICLES)
    return q, False
