"""Likelihoods: each turns a network's output into a distribution of the targets."""

from bdl.likelihoods._classes import Bernoulli, Categorical
from bdl.likelihoods._likelihood import Likelihood
from bdl.likelihoods._names import resolve
from bdl.likelihoods._values import Gaussian, Heteroscedastic, Poisson

__all__ = [
    "Bernoulli",
    "Categorical",
    "Gaussian",
    "Heteroscedastic",
    "Likelihood",
    "Poisson",
    "resolve",
]
