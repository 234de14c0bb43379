"""The result of variational inference on a target."""

import math
import warnings
from typing import Protocol

import torch
from torch import Tensor

from bdl import _checks
from bdl._errors import ConvergenceWarning
from bdl._inference.pareto import MAX_PARETO_K, pareto_k
from bdl._inference.targets import constrained, device_of
from bdl._seeds import seeded
from bdl.draws import Draws
from bdl.target import Target
from bdl.vi._joint import Joint
from bdl.vi._refinement import Refinement

_EVALUATION_DRAWS, _AT_A_TIME = 4096, 512
_MAX_CURVATURE_SIZE = 200


class Approximation(Protocol):
    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Points [count, d] of the unconstrained space, and their log densities."""


def least_curvature(points: Tensor, gradients: Tensor) -> float:
    """The target's mean curvature along its flattest direction, where that of the draws is 1.

    By Stein's identity it is 1 for exact draws. For Gaussians it is one minus the true Pareto k,
    which a few thousand weights underestimate when only one direction is too narrow.
    """
    points, gradients = (t.cpu().double() - t.cpu().double().mean(0) for t in (points, gradients))
    white, root = torch.linalg.qr(points)
    curvature = -white.T @ gradients @ root.T / len(points)
    return torch.linalg.eigvalsh(curvature + curvature.T)[0].item() / 2


class Fit:
    """A fitted approximation to a target.

    - `elbo`: the evidence lower bound, from 4,096 fresh draws; `elbo_error` is its standard error.
    - `history`: the estimate of the ELBO at each step.
    - `pareto_k`: the tail index of the ratios p/q. Above 0.7 the approximation is poor. It is 0
      if they hardly vary, with an effective size above 95%.
    - `converged`: false if optimisation stalled or ran out of steps.
    - `is_bound`: false if `elbo` is an objective of `vis` that can exceed the evidence. There are
      then no importance ratios, and `pareto_k` is `None`.
    - `refinement`: the trained steps of `vis`, or `None`.
    """

    def __init__(
        self,
        target: Target,
        q: Approximation,
        joint: Joint,
        history: list[float],
        converged: bool,
        refinement: Refinement | None = None,
    ) -> None:
        self._target, self._q, self.history, self.converged = target, q, history, converged
        self.refinement, self.is_bound = refinement, refinement is None or refinement.is_bound
        with torch.no_grad():
            parts, pairs = [], []
            for _ in range(_EVALUATION_DRAWS // _AT_A_TIME):
                z, log_q = q.draw(_AT_A_TIME)
                log_p, *gradients = joint.precise(z, len(history))
                parts.append(log_p - log_q)
                if gradients and z.shape[1] <= _MAX_CURVATURE_SIZE:
                    pairs.append((z, gradients[0]))
        log_weights = torch.cat(parts)
        self._least_curvature = 1.0
        if pairs:
            self._least_curvature = least_curvature(*map(torch.cat, zip(*pairs, strict=True)))
        self.elbo: float = log_weights.mean().item()
        self.elbo_error: float = log_weights.std().item() / math.sqrt(len(log_weights))
        self.pareto_k = pareto_k(log_weights) if self.is_bound else None
        self.sample(256, seed=0)  # checks that the draws stay inside every support

    def __repr__(self) -> str:
        quality = f"pareto_k={self.pareto_k:.2f}" if self.is_bound else "not a bound"
        return f"Fit(elbo={self.elbo:.2f} ± {self.elbo_error:.2f}, {quality})"

    def sample(self, n: int, *, seed: int | None = None) -> Draws:
        """`n` independent draws, as one chain."""
        n = _checks.integer("n", n, 1)
        with seeded(seed, device_of(self._target)), torch.no_grad():
            values = constrained(self._target.flat(allow_discrete=True), self._q.draw(n)[0])
        return Draws({name: value[None] for name, value in values.items()})


def checked(fit: Fit) -> Fit:
    sentences = []
    if not fit.converged:
        sentences.append(
            f"the ELBO had not converged after {len(fit.history)} steps: raise max_steps, "
            "or use float64"
        )
    narrow = fit._least_curvature < 1 - MAX_PARETO_K
    if narrow or (fit.pareto_k or 0) > MAX_PARETO_K:
        reasons = [f"Pareto k is {fit.pareto_k:.2f}"] if fit.is_bound else []
        reasons += ["in some direction it has about half the posterior's width or less"] * narrow
        sentences.append(
            f"the approximation is poor ({', and '.join(reasons)}): use a richer family, or "
            "bdl.mcmc.hmc"
        )
    if sentences:
        warnings.warn("; ".join(sentences), ConvergenceWarning, stacklevel=3)
    return fit
