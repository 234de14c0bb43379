"""Warnings that an INLA fit is less accurate than it looks."""

import warnings

import numpy as np

from bdl._errors import ConvergenceWarning
from bdl.laplace.nested._conditionals import Conditionals
from bdl.laplace.nested._design import Design, fixed_generator

_MAX_ERROR = 0.1
_MAX_PREDICTOR_SD = 3.0
_MAX_SHIFT = 0.3


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=5)


def check_integration(design: Design) -> None:
    if not design.error <= _MAX_ERROR:
        _warn(
            f"the integration over the hyperparameters may be {design.error:.2g} posterior sds off "
            f"after {len(design.cloud):,} points, as when a tail is very heavy or the data cannot "
            "tell two terms apart: use tighter priors, fix or drop some, or use bdl.mcmc.hmc"
        )


def laplace_shifts(known: Conditionals, weights: np.ndarray) -> np.ndarray:
    """How far the next order of Laplace's method would move each hyperparameter, in its sds."""
    model, centre = known.model, weights @ known.points
    offsets, start = known.points - centre, (weights @ known.modes)[:, None]
    covariance = offsets.T * weights @ offsets

    def next_term(point: np.ndarray) -> float:
        settings = model.settings(point[None])
        # The same draws at every point, so that their noise cancels.
        return model.next_term(
            model.find_modes(start, settings).x, settings, fixed_generator("next")
        )

    steps = covariance / np.sqrt(covariance.diagonal())[:, None]
    return np.array([next_term(centre + step) - next_term(centre - step) for step in steps]) / 2


def check_laplace(known: Conditionals, weights: np.ndarray) -> None:
    """Where the data say little, a count's likelihood is one-sided over the predictor's spread."""
    spread = (weights @ known.predictor_sds)[known.model.observed]
    if count := np.count_nonzero(spread > _MAX_PREDICTOR_SD):
        _warn(
            f"the linear predictor of {count} rows has a posterior sd above {_MAX_PREDICTOR_SD:g}, "
            "as when a group's counts are all zero, so the posterior is far from Gaussian: use "
            "tighter priors, or bdl.mcmc.hmc"
        )
    elif (shifts := np.abs(laplace_shifts(known, weights))).max(initial=0) > _MAX_SHIFT:
        _warn(
            f"Laplace's method biases {known.model.hypers[shifts.argmax()].name} by up to about "
            f"{shifts.max():.1f} posterior sds, as when each effect is seen through only a few "
            "binary outcomes or small counts: use bdl.mcmc.hmc"
        )
