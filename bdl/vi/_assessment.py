"""Judges a variational fit on fresh draws, which the optimiser has never seen."""

import math
from typing import Protocol

import torch
from torch import Tensor

from bdl._inference.pareto import MAX_PARETO_K, check_weights
from bdl.vi._joint import Joint

_DRAWS, _AT_A_TIME = 4096, 512
_MAX_CURVATURE_SIZE = 200
_MOST_SLOPE = 0.5  # nats for each sd that a mean moves


class FittedDensity(Protocol):
    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Points [count, d] of the unconstrained space, and their log densities."""


def _centred(table: Tensor) -> Tensor:
    return (table := table.cpu().double()) - table.mean(0)


def least_curvature(points: Tensor, gradients: Tensor) -> float:
    """The target's mean curvature along its flattest direction, where that of the draws is 1.

    By Stein's identity it is 1 for exact draws. For Gaussians it is one minus the true Pareto k,
    which a few thousand weights underestimate when only one direction is too narrow.
    """
    varies = (points != points[0]).any(0)
    white, root = torch.linalg.qr(_centred(points[:, varies]))
    curvature = -white.T @ _centred(gradients[:, varies]) @ root.T / len(points)
    if not (varies.any() and curvature.isfinite().all()):
        return math.nan
    return torch.linalg.eigvalsh(curvature + curvature.T)[0].item() / 2


class Assessment:
    """The ELBO and the importance weights of `q`. `points` are some of the draws behind them."""

    def __init__(self, q: FittedDensity, joint: Joint) -> None:
        parts: list[Tensor] = []
        kept: list[list[Tensor]] = []
        for _ in range(_DRAWS // _AT_A_TIME):
            z, log_q = q.draw(_AT_A_TIME)
            log_p, *gradients = joint.precise(z)
            parts.append(log_p.cpu().double() - log_q.cpu().double())
            is_small = z.shape[1] <= _MAX_CURVATURE_SIZE
            kept = [*kept, [z, *gradients]] if is_small else [[z]]
        self.points, *gradients = map(torch.cat, zip(*kept, strict=True))
        self._log_weights = logs = torch.cat(parts)
        self.undefined = int((~logs.isfinite()).sum())
        self.elbo = -math.inf if self.undefined else logs.mean().item()
        self.error = math.inf if self.undefined else logs.std().item() / math.sqrt(_DRAWS)
        self.weights = check_weights(logs)
        self._narrow = any(least_curvature(self.points, g) < 1 - MAX_PARETO_K for g in gradients)

    def faults(self, is_bound: bool) -> list[str]:
        """A phrase for each sign that the approximation is poor."""
        narrow = ["in some direction it has about half the posterior's width or less"]
        return self.weights.faults * is_bound + narrow * self._narrow

    def doubt(self, history: list[float]) -> str | None:
        """Why an optimiser that claims to have reached the ELBO's peak has not."""
        logs, size = self._log_weights, self.points.shape[1]
        # Unlike the standard error, this spread does not grow with the outliers that it must catch.
        spread = (logs.quantile(0.84) - logs.quantile(0.16)).item() / 2
        if not any(abs(self.elbo - seen) < 1 + size / 100 + spread for seen in history[-3:]):
            return f"it was {history[-1]:.6g} in training, but is {self.elbo:.6g} on fresh draws"
        # At the peak, the log weights are uncorrelated with every coordinate.
        offsets = _centred(self.points)
        slopes = _centred(logs[-len(offsets) :, None]) * offsets / offsets.std(0)
        errors = slopes.std(0) / math.sqrt(len(slopes))
        if (slopes.mean(0).abs() > _MOST_SLOPE + 5 * errors).any():
            return "it still rises steeply where the optimiser stopped"
        return None
