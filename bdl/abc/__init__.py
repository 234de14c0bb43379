"""Approximate Bayesian computation, for models that can be simulated but have no likelihood.

Each method simulates data for many values of the parameters θ, and keeps the values whose data come
within a distance `epsilon` of the observed data. `rejection` describes the arguments that they
share.

They return `Draws` of `"theta"`. The `stats` hold each draw's `distance`, and the run's `epsilon`
and number of `simulations`. The `info` holds the number of `failed_simulations`.
"""

from bdl.abc._mcmc import mcmc
from bdl.abc._rejection import rejection
from bdl.abc._smc import smc

__all__ = ["mcmc", "rejection", "smc"]
