"""The collapsed Gibbs-Metropolis sweep, for all chains at once."""

import torch
from torch import Tensor

from bdl._inference.acceptance import acceptance_of
from bdl._tensors import Tensors
from bdl.models.shallow._model import ShallowPrior, regression

_TARGET_ACCEPTANCE = 0.3


def _chi_squared(df: Tensor) -> Tensor:
    return 2 * torch._standard_gamma(df / 2)


def _cholesky(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrix).L  # no check, which would wait for the device


def _solve(root: Tensor, columns: Tensor, *, upper: bool = False) -> Tensor:
    return torch.linalg.solve_triangular(root, columns, upper=upper)


def _gaussian(root: Tensor, whitened: Tensor) -> Tensor:
    """A draw from N(A⁻¹b, A⁻¹), given A = root·rootᵀ and whitened = root⁻¹b."""
    return _solve(root.mT, whitened + torch.randn_like(whitened), upper=True)[..., 0]


def _scale(df: float, squares: Tensor) -> Tensor:
    """A draw of σ, where σ⁻² ~ Gamma(df / 2, squares / 2)."""
    return (squares / _chi_squared(torch.full_like(squares, df))).sqrt()


class Sweep:
    """`y` is [chain, point], so that each chain can have data of its own."""

    def __init__(self, design: Tensor, y: Tensor, hidden: int, prior: ShallowPrior) -> None:
        self.design, self.y, self.prior = design, y, prior
        chains, size = len(y), design.shape[1]
        self._units, self._inputs = (torch.diag(y.new_ones(count)) for count in (hidden, size))
        self._is_unit = self._units.bool()[..., None]
        self.state = {
            "gamma": prior.gamma_mean + y.new_empty(chains, hidden, size).normal_(),
            "sigma": y.new_ones(chains),
            "mu_beta": y.new_full((chains,), prior.beta_mean),
            "sigma_beta": y.new_full((chains,), prior.beta_var**0.5),
            "mu_gamma": y.new_full((chains, size), prior.gamma_mean),
            "gamma_root": (self._inputs * prior.gamma_var**-0.5).expand(chains, size, size),
        }
        self._log_size, self._count = y.new_full((chains, hidden), -1.0), 0

    def _move_units(self, s: Tensors) -> tuple[Tensor, Tensor]:
        """Update each γⱼ with β integrated out, then draw β. Return γ's acceptance and β."""
        noise_precision = s["sigma"].pow(-2)[:, None, None]
        beta_precision = s["sigma_beta"].pow(-2)[:, None, None]
        ridge, pull = beta_precision * self._units, beta_precision * s["mu_beta"][:, None, None]
        weighted_y = self.y[..., None] * noise_precision

        def collapsed(features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """log p(y | γ, ν) up to a constant, at O(nm²), and the factors of β's conditional."""
            root = _cholesky(ridge.addcmul(features @ features.mT, noise_precision))
            whitened = _solve(root, pull.baddbmm(features, weighted_y))
            log_det = root.diagonal(dim1=1, dim2=2).log().sum(1)
            return whitened.square().sum((1, 2)) / 2 - log_det, root, whitened

        # Steps follow S_γ, at sizes spread over two decades: a unit that the data pin down and one
        # that they ignore need very different ones, and units swap these roles.
        gamma, root = s["gamma"], s["gamma_root"]
        sizes = (self._log_size + 1.2 * torch.randn_like(self._log_size)).exp()[..., None]
        proposed = gamma + sizes * _solve(root.mT, torch.randn_like(gamma).mT, upper=True).mT
        old, new = (
            ((g - s["mu_gamma"][:, None]) @ root).square().sum(2) for g in (gamma, proposed)
        )
        log_prior_ratios, uniforms = (old - new) / 2, torch.rand_like(old)
        features, proposed_features = ((g @ self.design.T).sigmoid() for g in (gamma, proposed))
        current, acceptances = collapsed(features)[0], []
        for unit, is_unit in enumerate(self._is_unit):
            trial = torch.where(is_unit, proposed_features, features)
            candidate = collapsed(trial)[0]
            acceptances.append(acceptance_of(candidate - current + log_prior_ratios[:, unit]))
            accepted = uniforms[:, unit] < acceptances[-1]
            features = torch.where(accepted[:, None, None], trial, features)
            current = torch.where(accepted, candidate, current)
        acceptance = torch.stack(acceptances, 1)
        s["gamma"] = torch.where((uniforms < acceptance)[..., None], proposed, gamma)
        return acceptance, _gaussian(*collapsed(features)[1:])

    def _draw_hyperparameters(self, s: Tensors) -> None:
        prior, beta, gamma = self.prior, s["beta"], s["gamma"]
        hidden, size = gamma.shape[1:]
        residuals = self.y - regression(self.design, beta, gamma)
        squares = prior.noise_df * prior.noise_var + residuals.square().sum(1)
        s["sigma"] = _scale(prior.noise_df + residuals.shape[1], squares)

        each = s["sigma_beta"].pow(-2)
        variance = 1 / (1 / prior.beta_mean_var + hidden * each)
        mean = variance * (prior.beta_mean / prior.beta_mean_var + beta.sum(1) * each)
        s["mu_beta"] = mean + variance.sqrt() * torch.randn_like(mean)
        squares = prior.beta_df * prior.beta_var + (beta - s["mu_beta"][:, None]).square().sum(1)
        s["sigma_beta"] = _scale(prior.beta_df + hidden, squares)

        each = s["gamma_root"] @ s["gamma_root"].mT
        root = _cholesky(self._inputs / prior.gamma_mean_var + hidden * each)
        pull = prior.gamma_mean / prior.gamma_mean_var + each @ gamma.sum(1)[..., None]
        s["mu_gamma"] = _gaussian(root, _solve(root, pull))

        # Bartlett's decomposition gives a root of the Wishart draw S_γ⁻¹ directly.
        df, deviations = size + prior.gamma_extra_df, gamma - s["mu_gamma"][:, None]
        scatter = df * prior.gamma_var * self._inputs + deviations.mT @ deviations
        degrees = df + 1 + hidden - self._inputs.diagonal().cumsum(0).expand_as(s["mu_gamma"])
        bartlett = torch.randn_like(scatter).tril(-1) + _chi_squared(degrees).sqrt().diag_embed()
        s["gamma_root"] = _cholesky(torch.linalg.inv_ex(scatter).inverse) @ bartlett

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        self.state = state = dict(self.state)
        # β comes after the γⱼ, which moved without it, and before everything that depends on it.
        acceptance, state["beta"] = self._move_units(state)
        self._draw_hyperparameters(state)
        if warming_up:
            self._count += 1
            self._log_size = self._log_size + (acceptance - _TARGET_ACCEPTANCE) / self._count**0.5
        return state, {"acceptance_rate": acceptance.mean(1)}
