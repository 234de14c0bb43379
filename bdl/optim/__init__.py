"""Stochastic-gradient MCMC samplers with the interface of `torch.optim`."""

from bdl.optim._probe import Probe
from bdl.optim.control_variates import SVRG, ControlVariate
from bdl.optim.recipe import Recipe
from bdl.optim.sampler import Sampler
from bdl.optim.schedules import CyclicalLR, PolynomialDecayLR
from bdl.optim.sghmc import SGHMC
from bdl.optim.sgld import SGLD
from bdl.optim.sgnht import SGNHT
from bdl.optim.sgrhmc import SGRHMC
from bdl.optim.sgrld import SGRLD

__all__ = [
    "SGHMC",
    "SGLD",
    "SGNHT",
    "SGRHMC",
    "SGRLD",
    "SVRG",
    "ControlVariate",
    "CyclicalLR",
    "PolynomialDecayLR",
    "Probe",
    "Recipe",
    "Sampler",
]
