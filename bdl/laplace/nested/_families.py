"""The likelihoods. Each takes linear predictors [row, batch]."""

import math

import numpy as np
from scipy.special import expit, gammaln
from torch.distributions import transforms

from bdl.laplace.nested._hyper import Hyper, Setting, standard_deviation


class Family:
    y: np.ndarray
    hypers: tuple[Hyper, ...] = ()
    inverse_link: transforms.Transform = transforms.identity_transform
    spread = size = 1.0  # the scales of the default priors, for sds and for coefficients

    def log_likelihood(self, eta: np.ndarray, *hypers: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def derivatives(self, eta: np.ndarray, *hypers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first, and minus the second."""
        raise NotImplementedError

    def third_derivative(self, eta: np.ndarray) -> np.ndarray:
        return np.zeros_like(eta)

    def fourth_derivative(self, eta: np.ndarray) -> np.ndarray:
        return np.zeros_like(eta)


class Gaussian(Family):
    def __init__(self, y: np.ndarray, noise_sd: Setting) -> None:
        self.y, self.size = y, math.sqrt(np.mean(y**2)) or 1.0
        self.spread = float(y.std()) or self.size
        self.hypers = (standard_deviation("noise.sd", noise_sd, self.spread),)

    def log_likelihood(self, eta: np.ndarray, *hypers: np.ndarray) -> np.ndarray:
        variance = hypers[0] ** 2
        return (
            -(((self.y - eta) ** 2).sum(0) / variance + len(eta) * np.log(2 * np.pi * variance)) / 2
        )

    def derivatives(self, eta: np.ndarray, *hypers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = np.broadcast_to(hypers[0] ** -2, eta.shape)
        return (self.y - eta) * precision, precision


class Poisson(Family):
    inverse_link = transforms.ExpTransform()

    def __init__(self, y: np.ndarray, exposure: np.ndarray) -> None:
        self.y, self._exposure = y, exposure
        self._constant = (y * np.log(self._exposure) - gammaln(y + 1)).sum()

    def log_likelihood(self, eta: np.ndarray, *hypers: np.ndarray) -> np.ndarray:
        return (self.y * eta - self._exposure * np.exp(eta)).sum(0) + self._constant

    def derivatives(self, eta: np.ndarray, *hypers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._exposure * np.exp(eta)
        return self.y - mean, mean

    def third_derivative(self, eta: np.ndarray) -> np.ndarray:
        return -self._exposure * np.exp(eta)

    fourth_derivative = third_derivative


class Binomial(Family):
    inverse_link = transforms.SigmoidTransform()

    def __init__(self, y: np.ndarray, trials: np.ndarray) -> None:
        self.y, self._trials = y, trials
        ways = gammaln(self._trials + 1) - gammaln(y + 1) - gammaln(self._trials - y + 1)
        self._constant = ways.sum()

    def log_likelihood(self, eta: np.ndarray, *hypers: np.ndarray) -> np.ndarray:
        softplus = eta.clip(0) + np.log1p(np.exp(-np.abs(eta)))
        return (self.y * eta - self._trials * softplus).sum(0) + self._constant

    def derivatives(self, eta: np.ndarray, *hypers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._trials * (chance := expit(eta))
        return self.y - mean, mean * (1 - chance)

    def third_derivative(self, eta: np.ndarray) -> np.ndarray:
        return self.derivatives(eta)[1] * np.tanh(eta / 2)

    def fourth_derivative(self, eta: np.ndarray) -> np.ndarray:
        return self.derivatives(eta)[1] * (1 - 3 * np.tanh(eta / 2) ** 2) / 2
