"""A Bayesian mixture of Gaussians with unit variance and equal weights."""

from bdl.models.mixture._mixture import GaussianMixture, MixtureFit

__all__ = ["GaussianMixture", "MixtureFit"]
