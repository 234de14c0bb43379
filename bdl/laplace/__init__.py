"""Laplace approximations: of a trained network, a target, a latent Gaussian model, and INLA."""

from bdl.laplace._approximate import Approximation, approximate
from bdl.laplace._latent import LatentFit, latent_gaussian
from bdl.laplace.nested._fit import InlaFit
from bdl.laplace.nested._inla import inla
from bdl.laplace.nested._marginal import Marginal
from bdl.laplace.nested._terms import AR1, IID, Besag, Fixed, RandomWalk
from bdl.laplace.weights._fit import NetworkFit
from bdl.laplace.weights._network import network

__all__ = [
    "AR1",
    "IID",
    "Approximation",
    "Besag",
    "Fixed",
    "InlaFit",
    "LatentFit",
    "Marginal",
    "NetworkFit",
    "RandomWalk",
    "approximate",
    "inla",
    "latent_gaussian",
    "network",
]
