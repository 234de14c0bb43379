"""Damped Newton steps to the mode of log p(y | θ) - θᵀK⁻¹θ/2, carrying a = K⁻¹θ beside θ."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bdl._errors import ConvergenceError, ConvergenceWarning
from bdl._inference.failures import Failures
from bdl.laplace._likelihood import Expansion
from bdl.laplace._solvers import Covariance, Indefinite, Solver, factorise, positive_part

_HALVINGS = 60
_NEAR = 0.01  # the decrement below which negative curvature is trusted
_GOOD_SHRINKAGE = 0.02  # an old factorisation serves while it shrinks the decrement this much

Expand = Callable[[Tensor], Expansion]


class Point(NamedTuple):
    theta: Tensor
    weights: Tensor  # a
    expansion: Expansion
    objective: float


def _point(expand: Expand, theta: Tensor, weights: Tensor) -> Point:
    expansion = expand(theta)
    return Point(theta, weights, expansion, expansion.value - (theta @ weights).item() / 2)


def _trial(expand: Expand, theta: Tensor, weights: Tensor, failures: Failures) -> Point | None:
    with failures.counting():  # a distribution refuses a rate that has overflowed
        if math.isfinite((point := _point(expand, theta, weights)).objective):
            return point
    return None


def _first_point(
    expand: Expand, cov: Covariance, name: str, start: Tensor | None, failures: Failures
) -> Point:
    zeros = torch.zeros_like(cov.matrix[0])
    advice = "Look for NaN, and for data that the likelihood cannot give, such as negative counts."
    try:
        point = _point(expand, zeros if start is None else start, zeros)
    except ValueError as error:
        if not str(error).startswith("Expected"):
            raise
        cause = " ".join(str(error).partition(", but found")[0].split())
        raise ValueError(f"log_likelihood fails at the start. {advice} {cause}.") from error
    if not math.isfinite(point.objective):
        raise ValueError(f"log_likelihood is {point.objective} at the start. {advice}")
    if start is None:
        return point
    # The weights of `start` are unknown, but one whole step from it has known ones.
    blocks = positive_part(point.expansion.curvature)
    pull = point.expansion.gradient + (blocks @ start.view(len(blocks), -1, 1)).flatten()
    weights, theta = factorise(name, cov, blocks).step(pull)
    trials = _trial(expand, theta, weights, failures), _trial(expand, zeros, zeros, failures)
    if not (found := [trial for trial in trials if trial]):
        raise ConvergenceError("log_likelihood is not finite one step from start: try another")
    return max(found, key=lambda p: p.objective)


def _fresh_solver(point: Point, cov: Covariance, name: str, near: bool) -> Solver:
    blocks = point.expansion.curvature
    if not blocks.isfinite().all():
        raise ConvergenceError("log_likelihood has no finite second derivative: give a start")
    if near:
        with contextlib.suppress(Indefinite):
            return factorise(name, cov, blocks)
    return factorise(name, cov, positive_part(blocks))  # its step always leads uphill


def find_mode(
    expand: Expand, cov: Covariance, name: str, start: Tensor | None, max_steps: int
) -> Point:
    """A step at which the likelihood raises an exception is shortened, and that is reported."""
    failures = Failures()

    def report(only_bugs: bool) -> str:
        found = failures.sentences(only_bugs=only_bugs)
        return " ".join(f"{text.replace('log_prob', 'log_likelihood', 1)}." for text in found)

    try:
        point = _first_point(expand, cov, name, start, failures)
        point = _climb(point, expand, cov, name, max_steps, failures)
    except ConvergenceError as error:
        if not failures.counts:
            raise
        raise ConvergenceError(f"{report(only_bugs=False)} {error}") from None
    if bugs := report(only_bugs=True):
        warnings.warn(bugs, ConvergenceWarning, stacklevel=3)
    return point


def _climb(
    point: Point, expand: Expand, cov: Covariance, name: str, max_steps: int, failures: Failures
) -> Point:
    eps = torch.finfo(cov.matrix.dtype).eps
    solver, previous, decrement, steps = None, math.inf, math.inf, 0
    while steps < max_steps:
        if fresh := solver is None:
            steps += 1
        solver = solver or _fresh_solver(point, cov, name, 0 < previous < _NEAR)
        residual = point.expansion.gradient - point.weights
        change, move = solver.step(residual)
        decrement = (residual @ move).item()  # twice the gain that the step predicts
        slack = math.sqrt(eps) * (1 + abs(point.objective))
        at_rounding_error = fresh and abs(previous) / 2 < abs(decrement) < slack * math.sqrt(eps)
        if abs(decrement) < eps**1.4 or at_rounding_error:
            return point
        if decrement < 0 or not (fresh or decrement < _GOOD_SHRINKAGE * previous):
            solver, previous = None, decrement if fresh else previous
            continue
        for halvings in range(_HALVINGS):
            size = 0.5**halvings
            theta, weights = point.theta + size * move, point.weights + size * change
            trial = _trial(expand, theta, weights, failures)
            if trial and trial.objective > point.objective + 1e-4 * size * decrement - slack:
                break
        else:
            break
        point, previous = trial, decrement
    point.expansion.check_blocks()  # the likelier cause
    raise ConvergenceError(
        f"Newton's method had not found the mode after {steps} steps (about {decrement / 2:.3g} "
        "nats were still to gain). Check that the likelihood is smooth and bounded; then use "
        "float64, give a start, or raise max_steps."
    )
