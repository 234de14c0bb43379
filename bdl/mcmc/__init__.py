"""Markov chain Monte Carlo on a `Target`. Every sampler returns `Draws`."""

from bdl.mcmc._custom import custom
from bdl.mcmc._gibbs import MetropolisStep, gibbs
from bdl.mcmc._hmc import hmc
from bdl.mcmc._mclmc import mclmc
from bdl.mcmc._metropolis import metropolis
from bdl.mcmc._nuts import nuts
from bdl.mcmc._sgmcmc import sgmcmc

__all__ = ["MetropolisStep", "custom", "gibbs", "hmc", "mclmc", "metropolis", "nuts", "sgmcmc"]
