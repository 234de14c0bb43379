"""The prior, the regression function, and the density that HMC samples."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.distributions import constraints

from bdl import _checks
from bdl._tensors import Tensors
from bdl.target import Target


@dataclass(frozen=True, kw_only=True)
class ShallowPrior:
    """The priors on the parameters of a `ShallowNet`'s prior. The defaults suit standardised data.

    The output weights are βⱼ ~ N(μ_β, σ_β²), the input weights are γⱼ ~ N(μ_γ, S_γ), and the noise
    has the variance σ². With c = in_features + 1 + gamma_extra_df, these have the priors:

        μ_β ~ N(beta_mean, beta_mean_var)      σ_β⁻² ~ Gamma(beta_df / 2, beta_df · beta_var / 2)
        μ_γ ~ N(gamma_mean, gamma_mean_var·I)  S_γ⁻¹ ~ Wishart(c, (c · gamma_var·I)⁻¹)
        σ⁻² ~ Gamma(noise_df / 2, noise_df · noise_var / 2)

    So `beta_var`, `gamma_var` and `noise_var` are guesses at variances, and more degrees of freedom
    hold a variance closer to its guess.

    Args:
        beta_mean: The prior mean of μ_β.
        beta_mean_var: The prior variance of μ_β.
        beta_df: The degrees of freedom for σ_β².
        beta_var: The guess at σ_β².
        gamma_mean: The prior mean of each element of μ_γ.
        gamma_mean_var: The prior variance of each element of μ_γ.
        gamma_extra_df: The degrees of freedom for S_γ, beyond its number of rows.
        gamma_var: The guess at each diagonal element of S_γ.
        noise_df: The degrees of freedom for σ².
        noise_var: The guess at σ².
    """

    beta_mean: float = 0.0
    beta_mean_var: float = 1.0
    beta_df: float = 6.0
    beta_var: float = 4.0
    gamma_mean: float = 0.0
    gamma_mean_var: float = 1.0
    gamma_extra_df: float = 5.0
    gamma_var: float = 6.0
    noise_df: float = 1.0
    noise_var: float = 0.01

    def __post_init__(self) -> None:
        for field in fields(self):
            check = _checks.finite if field.name.endswith("mean") else _checks.positive
            object.__setattr__(self, field.name, check(field.name, getattr(self, field.name)))


def regression(design: Tensor, beta: Tensor, gamma: Tensor) -> Tensor:
    """Σⱼ βⱼ·ψ(xᵀγⱼ), [..., point], from beta [..., unit] and gamma [..., unit, p]."""
    return (beta.unsqueeze(-2) @ (gamma @ design.T).sigmoid()).squeeze(-2)


def _scale_density(sigma: Tensor, df: float, variance: float) -> Tensor:
    """The log density of σ when σ⁻² ~ Gamma(df / 2, df · variance / 2)."""
    return -(df + 1) * sigma.log() - df * variance / 2 / sigma.square()


def _normal_density(deviations: Tensor, sigma: Tensor) -> Tensor:
    return -deviations.numel() * sigma.log() - deviations.square().sum() / 2 / sigma.square()


def precision_root(values: Tensors) -> Tensor:
    """The lower-triangular L with S_γ⁻¹ = LLᵀ."""
    diagonal, below = values["root_diagonal"], values["root_below"]
    size = diagonal.shape[-1]
    rows, columns = torch.tril_indices(size, size, -1, device=diagonal.device)
    # A product with a fixed matrix of zeros and ones, which vmap handles and indexing would not.
    places = torch.nn.functional.one_hot(rows * size + columns, size * size).to(below)
    return torch.diag_embed(diagonal) + (below @ places).unflatten(-1, (size, size))


def hierarchy_target(design: Tensor, y: Tensor, hidden: int, prior: ShallowPrior) -> Target:
    size = design.shape[1]
    df = size + prior.gamma_extra_df
    # Powers of L's diagonal: from the γⱼ, from the Wishart, and from the Jacobian of LLᵀ.
    powers = hidden + (df - size - 1) + torch.arange(size, 0, -1).to(y)

    def log_prob(v: Tensors) -> Tensor:
        root = precision_root(v)
        return (
            _normal_density(y - regression(design, v["beta"], v["gamma"]), v["sigma"])
            + _scale_density(v["sigma"], prior.noise_df, prior.noise_var)
            + _normal_density(v["beta"] - v["mu_beta"], v["sigma_beta"])
            + _scale_density(v["sigma_beta"], prior.beta_df, prior.beta_var)
            - (v["mu_beta"] - prior.beta_mean).square() / (2 * prior.beta_mean_var)
            - (v["mu_gamma"] - prior.gamma_mean).square().sum() / (2 * prior.gamma_mean_var)
            - ((v["gamma"] - v["mu_gamma"]) @ root).square().sum() / 2
            - df * prior.gamma_var / 2 * root.square().sum()
            + powers @ v["root_diagonal"].log()
        )

    init = {
        "beta": y.new_zeros(hidden),
        "gamma": y.new_zeros(hidden, size),
        "sigma": y.new_ones(()),
        "mu_beta": y.new_full((), prior.beta_mean),
        "sigma_beta": y.new_full((), prior.beta_var**0.5),
        "mu_gamma": y.new_full((size,), prior.gamma_mean),
        "root_diagonal": y.new_full((size,), prior.gamma_var**-0.5),
        "root_below": y.new_zeros(size * (size - 1) // 2),
    }
    positive = dict.fromkeys(("sigma", "sigma_beta", "root_diagonal"), constraints.positive)
    return Target(log_prob, init, positive)


def fixed_target(design: Tensor, y: Tensor, hidden: int, precisions: list[float]) -> Target:
    def log_prob(v: Tensors) -> Tensor:
        terms = v["beta"], v["gamma"], y - regression(design, v["beta"], v["gamma"])
        squares = [term.square().sum() * tau for term, tau in zip(terms, precisions, strict=True)]
        return -torch.stack(squares).sum() / 2

    return Target(
        log_prob, {"beta": y.new_zeros(hidden), "gamma": y.new_zeros(hidden, design.shape[1])}
    )
