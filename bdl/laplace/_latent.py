"""The Laplace approximation of a latent Gaussian model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from bdl import _checks, _reading
from bdl._errors import ConvergenceError
from bdl._tensors import as_float, as_tensor, widened
from bdl.laplace import _solvers
from bdl.laplace._gaussian import Gaussian
from bdl.laplace._likelihood import Expansion, LogLikelihood
from bdl.laplace._newton import Point, find_mode
from bdl.laplace._solvers import Covariance, Indefinite, Solver


class _Implicit(torch.autograd.Function):
    """A known `value`, whose derivatives in the inputs are computed only if asked for."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, pull_back: Callable[..., Any], *inputs: Tensor) -> Tensor:
        ctx.pull_back = pull_back
        return value.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "latent_gaussian has first derivatives only: take differences of its gradient"
            )
        return None, None, *ctx.pull_back(outer)


def _tracked(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """A checked tensor that keeps its gradient."""
    checked = as_tensor(name, value)
    tensor = value if isinstance(value, Tensor) else checked
    return widened(as_float(tensor)) if like is None else tensor.to(like)


def _posterior_blocks(cov: Tensor, r: Tensor, size: int) -> Tensor:
    """The diagonal blocks of K - KRK."""
    rows = cov.view(-1, size, len(cov))
    prior = cov.view(len(rows), size, len(rows), size).diagonal(0, 0, 2).permute(2, 0, 1)
    return prior - (cov @ r).view(rows.shape) @ rows.mT


class LatentFit:
    """The Gaussian approximation to the latents' posterior, as `latent_gaussian` returns it.

    `mode` and `log_marginal` have first derivatives with respect to whatever `cov` and the
    likelihood were computed from.

    Attributes:
        mode: The most probable latents, `[n]`.
        log_marginal: An estimate of log p(y), with the latents integrated out.
        solver: The name of the factorisation that was used.
    """

    _rows = None  # the labels of `cov`, if it was a data frame

    def __init__(
        self, cov: Tensor, log_likelihood: LogLikelihood, point: Point, solver: Solver
    ) -> None:
        self._cov, self._solver, self.solver = cov, solver, solver.name
        self._log_likelihood = log_likelihood
        self._weights, self._blocks = point.weights, point.expansion.curvature
        self.mode, self.log_marginal = point.theta, point.objective - solver.log_det / 2
        if torch.is_grad_enabled():
            value = log_likelihood(point.theta)
            if cov.requires_grad or value.requires_grad:
                self._attach_gradients(value)

    def _attach_gradients(self, value: Tensor) -> None:
        """By the implicit function theorem on θ = K∇log p(y | θ); no Newton step is revisited."""
        cov, solver, weights, size = self._cov, self._solver, self._weights, self._blocks.shape[1]
        gradient = weights
        if value.requires_grad:
            gradient = Expansion(self._log_likelihood, self.mode, size, tracked=True).gradient
        self.mode = _Implicit.apply(self.mode, lambda v: solver.step(v)[:1], cov @ gradient)
        moving = Expansion(self._log_likelihood, self.mode, size, tracked=True)
        self._weights = weights + (moving.gradient - moving.gradient.detach())
        self._blocks = moving.curvature

        def pull_back(outer: Tensor) -> tuple[Tensor, ...]:
            for_blocks = _posterior_blocks(solver.cov, r := solver.dense_r(), size) * (-outer / 2)
            return outer, r.addr_(weights, weights, beta=-0.5, alpha=0.5).mul_(outer), for_blocks

        self.log_marginal = _Implicit.apply(self.log_marginal, pull_back, value, cov, self._blocks)

    def __repr__(self) -> str:
        return f"LatentFit(log_marginal={self.log_marginal:.2f}, solver={self.solver!r})"

    def _skew_weights(self) -> Tensor:
        """K⁻¹ times the mean's distance from the mode, to first order in the third derivative."""
        solver, size = self._solver, self._blocks.shape[1]
        with torch.enable_grad():
            theta = self.mode.detach().requires_grad_()
            blocks = Expansion(self._log_likelihood, theta, size, tracked=True).curvature
            trace = (blocks * _posterior_blocks(solver.cov, solver.dense_r(), size)).sum()
            (slope,) = torch.autograd.grad(trace + 0 * theta.sum(), theta)
        return solver.step(-slope / 2)[0]

    def predict(self, cross_cov: Any, new_cov: Any, *, corrected: bool = False) -> Distribution:
        """The distribution of the latents at `m` new points.

        With K for `cov`, C for `cross_cov` and D for `new_cov`, it is the normal distribution with
        the mean CᵀK⁻¹·mode and the covariance D - Cᵀ(K + W⁻¹)⁻¹C. So `predict(cov, cov)` gives the
        posterior at the old points.

        Args:
            cross_cov: The prior covariance between the old points and the new, `[n, m]`.
            new_cov: The prior covariance of the new points, `[m, m]`. The result then has `mean`,
                `stddev`, `covariance_matrix` and `sample(shape, seed=)`. If you give only the
                diagonal, `[m]`, the result is a `Normal` for each point by itself.
            corrected: Whether to move the mean to allow for the likelihood's skew, which helps with
                small counts. That shift has no gradient.
        """
        cross_cov = _reading.in_order("cross_cov", cross_cov, "cov", self._rows)
        if _reading.row_labels(cross_cov) is not None and _reading.is_frame(cross_cov):
            new_cov = _reading.in_order("new_cov", new_cov, "cross_cov.T", cross_cov.columns)
        cross = _tracked("cross_cov", cross_cov, self._cov)
        new = _tracked("new_cov", _reading.squared_up(new_cov), self._cov)
        if cross.ndim != 2 or len(cross) != len(self._cov):
            raise ValueError(
                f"cross_cov must be [{len(self._cov)}, m], with a row for each old point; got "
                f"{list(cross.shape)}"
            )
        if new.shape not in ((count := cross.shape[1],), (count, count)):
            raise ValueError(
                f"new_cov must be [{count}, {count}] or [{count}], got {list(new.shape)}"
            )
        solver = self._solver
        if torch.is_grad_enabled() and self.mode.requires_grad:
            solver = _solvers.LU(self._cov, self._blocks)
        weights = self._weights + self._skew_weights() if corrected else self._weights
        mean, solved = cross.T @ weights, solver.times_r(cross)
        prior = new if new.ndim == 1 else new.diagonal()
        variance = prior - (cross * solved).sum(0)
        if (variance < -(torch.finfo(new.dtype).eps ** 0.4) * prior.abs()).any():
            raise ValueError(
                "a predicted variance is negative: cov, cross_cov and new_cov must come from one "
                "kernel; if they do, use float64"
            )
        if new.ndim == 1:
            return Normal(mean, variance.clamp(min=torch.finfo(new.dtype).tiny).sqrt())
        covariance = new - cross.T @ solved
        return Gaussian(mean, (covariance + covariance.T) / 2)


def latent_gaussian(
    cov: Any,
    log_likelihood: LogLikelihood,
    solver: str = "auto",
    *,
    block_size: int = 1,
    start: Any = None,
    max_steps: int = 100,
) -> LatentFit:
    """Laplace's approximation for latents θ with the prior N(0, `cov`), as in a Gaussian process.

    It needs W, which is minus the Hessian of the log likelihood, and gets it from autograd. W must
    be diagonal, as it is when each observation depends on one latent, or be made of blocks.

    Args:
        cov: The prior covariance of the latents, `[n, n]`. It may be singular.
        log_likelihood: A function from the latents, `[n]`, to a scalar. It must be written in
            torch, and have two derivatives.
        solver: How to factorise the curvature: `"cholesky_w"`, which needs W ≥ 0, `"cholesky_k"` or
            `"lu"`. `"auto"` takes the first of these that applies.
        block_size: The number of neighbouring latents in each block of W.
        start: The latents at which the search for the mode begins. The default is zero.
        max_steps: The most Newton steps in that search.

    Example:
        ```python
        import torch
        from torch.distributions import Poisson
        import bdl

        def kernel(a, b):
            return (-(a[:, None] - b[None]).square() / 2).exp()

        x = torch.linspace(0, 4, 5, dtype=torch.float64)
        counts = torch.tensor([1.0, 3.0, 6.0, 4.0, 2.0])
        fit = bdl.laplace.latent_gaussian(
            kernel(x, x), lambda f: Poisson(f.exp()).log_prob(counts).sum()
        )

        new = x[:-1] + 0.5
        log_rates = fit.predict(kernel(x, new), kernel(new, new))
        print(log_rates.mean, log_rates.stddev)
        ```
    """
    solver = _checks.choice("solver", solver, ("auto", *_solvers.SOLVERS))
    max_steps, rows = _checks.integer("max_steps", max_steps, 1), _reading.row_labels(cov)
    start = _reading.in_order("start", start, "cov", rows)
    cov = _tracked("cov", _reading.squared_up(cov))
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not len(cov):
        raise ValueError(f"cov must be a square matrix, got shape {list(cov.shape)}")
    if len(cov) % (size := _checks.integer("block_size", block_size, 1)):
        raise ValueError(f"block_size must divide the {len(cov)} latents, got {size}")
    if start is not None and (start := as_tensor("start", start).to(cov)).shape != cov.shape[:1]:
        raise ValueError(f"start must have shape [{len(cov)}], got {list(start.shape)}")
    with torch.no_grad():
        prior = Covariance(cov.detach().contiguous())
        try:
            point = find_mode(
                lambda theta: Expansion(log_likelihood, theta, size),
                prior,
                solver,
                start,
                max_steps,
            )
            point.expansion.check_blocks()
            blocks = point.expansion.curvature
            if solver == "cholesky_w" and not _solvers.is_positive(blocks):
                raise ValueError(
                    "solver='cholesky_w' needs a log-concave likelihood, and this one curves "
                    "upward at the mode: use solver='auto'"
                )
            factorised = _solvers.factorise(solver, prior, blocks)
        except Indefinite:
            raise ConvergenceError(
                "Newton's method stopped at a point that is not a maximum, or lost it in rounding "
                "error: give another start, or use float64"
            ) from None
    fit = LatentFit(cov, log_likelihood, point, factorised)
    fit._rows = rows
    return fit
