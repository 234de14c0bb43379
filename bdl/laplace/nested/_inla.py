"""The `inla` function."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from bdl import _checks
from bdl._errors import ConvergenceError
from bdl.laplace.nested import _integration, _warnings
from bdl.laplace.nested._conditionals import Conditionals
from bdl.laplace.nested._data import build_model
from bdl.laplace.nested._design import Design, Integrand
from bdl.laplace.nested._fit import InlaFit
from bdl.laplace.nested._hyper import Setting
from bdl.laplace.nested._marginal import Marginal, from_cloud, from_sample
from bdl.laplace.nested._model import Model
from bdl.laplace.nested._terms import Term

_MAX_LAPLACE_NODES = 2000
_SMALL_MODEL = 5000  # latents; a grid in three dimensions keeps them at thousands of points
_NEGLECTED = 5e-4  # the share of the weight that the lightest integration points may take away
_SAMPLING_CELLS, _STORED_CELLS = 2**28, 2**22  # limits on a refinement's time and memory


class _LogPosterior:
    """log p(y, φ) by Laplace's method. Each search starts from the best latents so far."""

    def __init__(self, model: Model) -> None:
        self._model, self._best = model, -np.inf
        self.latents = np.zeros((model.size, 1))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.empty(len(points))
        for batch in self._model.batches(len(points)):
            x, values[batch] = self._model.find_modes(
                self.latents, self._model.settings(points[batch])
            )
            if values[batch][top := values[batch].argmax()] > self._best:
                self._best, self.latents = values[batch][top], x[:, top : top + 1]
        if self._best == -np.inf:
            raise ConvergenceError(
                "Newton's method found no mode of the latents, which the data do not identify. Let "
                "random walks and Besag terms sum to zero, and keep at most one flat direction, "
                "such as a second-order walk's slope, for each thing that the data can tell."
            )
        return values


def _method(integration: str, count: int, size: int) -> str:
    if _checks.choice("integration", integration, ("auto", "grid", "ccd")) == "auto":
        integration = "grid" if count <= (3 if size <= _SMALL_MODEL else 2) else "ccd"
    if count > (limit := _integration.MAX_HYPERS[integration]):
        other = ", or use integration='ccd'" if integration == "grid" else ""
        raise ValueError(
            f"integration={integration!r} takes up to {limit} hyperparameters, and this model has "
            f"{count}: fix some{other}"
        )
    return integration


def _integrate(log_posterior: _LogPosterior, model: Model, method: str) -> Design:
    evaluations = int(np.clip(_SAMPLING_CELLS // model.cells, 2048, 2**16))
    kept = int(np.clip(_STORED_CELLS // model.cells, 16 * len(model.hypers), 512))
    integrand = Integrand(log_posterior, model.natural, evaluations, kept)
    return _integration.integrate(integrand, model.starts(), method)


def _points_that_matter(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The points and their weights. A refined design's light points were chosen for its tails."""
    order = np.argsort(weights := softmax(design.log_weights))
    kept = order[weights[order].cumsum() > (0 if design.is_refined else _NEGLECTED)]
    return design.points[kept], weights[kept] / weights[kept].sum()


@np.errstate(all="ignore")  # far points overflow, and are then given no weight
def inla(
    y: Any,
    terms: Mapping[str, Term],
    likelihood: str = "gaussian",
    *,
    exposure: Any = None,
    trials: Any = None,
    noise_sd: Setting = None,
    strategy: str = "corrected",
    integration: str = "auto",
    progress: bool = True,
) -> InlaFit:
    """Fit a regression with fixed, random, temporal and spatial effects, without sampling.

    The method is integrated nested Laplace approximations (Rue, Martino and Chopin 2009). The
    terms' effects are the latents, which Laplace's method integrates out. Their sds and other
    hyperparameters are then integrated out numerically. A `ConvergenceWarning` says when the result
    may be inaccurate. pandas objects are matched by their row labels.

    Args:
        y: The response, with one value for each row. A row whose value is missing is not fitted,
            but is predicted.
        terms: A name for each `Fixed`, `IID`, `AR1`, `RandomWalk` or `Besag` term. Their sum is the
            linear predictor η.
        likelihood: `"gaussian"` has the mean η, `"poisson"` has the mean exposure·exp(η), and
            `"binomial"` has the logit η.
        exposure: For the Poisson likelihood, one number or one for each row. The default is 1.
        trials: For the binomial likelihood, one number or one for each row. The default is 1.
        noise_sd: For the Gaussian likelihood, the sd of the noise, as a number or as a prior. The
            default is an exponential prior whose mean is the sd of `y`.
        strategy: How each latent's posterior is approximated for given hyperparameters.
            `"gaussian"` is centred on the mode, and `"corrected"` moves that to allow for the
            likelihood's skew. `"laplace"` also finds the skewed shape, for up to 2,000 latents.
        integration: The points at which the hyperparameters are first evaluated. `"grid"` takes up
            to 4 hyperparameters, and `"ccd"`, a central composite design, up to 10. `"auto"` uses
            the grid for up to 2, or for 3 with at most 5,000 latents. The result is checked, and is
            refined if it is inaccurate.
        progress: Whether `strategy="laplace"` shows a progress bar on a terminal.

    Example:
        ```python
        import bdl
        from bdl.laplace import IID, Fixed

        clinic = ["Ash", "Birch", "Cedar", "Elm"] * 2
        cases = [12, 30, 21, 9, 15, 26, 18, 11]
        terms = {"intercept": Fixed([1] * 8), "clinic": IID(clinic)}
        fit = bdl.laplace.inla(cases, terms, "poisson")
        print(fit.summary())
        print(fit["clinic"]["Birch"].mean, fit["clinic.sd"].quantile(0.95))
        ```
    """
    _checks.choice("strategy", strategy, ("gaussian", "corrected", "laplace"))
    model = build_model(y, terms, likelihood, exposure=exposure, trials=trials, noise_sd=noise_sd)
    device = y.device if torch.is_tensor(y) else torch.device("cpu")
    method, exact = _method(integration, len(model.hypers), model.size), likelihood == "gaussian"
    if (second := strategy == "laplace" and not exact) and model.size > _MAX_LAPLACE_NODES:
        raise ValueError(
            f"strategy='laplace' takes time quadratic in the latents, and at most "
            f"{_MAX_LAPLACE_NODES:,}; this model has {model.size:,}: use 'corrected'"
        )
    log_posterior = _LogPosterior(model)
    design = _integrate(log_posterior, model, method)
    _warnings.check_integration(design)
    points, weights = _points_that_matter(design)
    known = Conditionals(model, points, log_posterior.latents, strategy != "gaussian")
    if not exact:
        _warnings.check_laplace(known, weights)
    masses = known.laplace_masses(progress) if second else None
    from_points = from_sample if design.is_refined else from_cloud
    marginals = {
        hyper.name: from_points(cloud, design.cloud_weights, hyper.transform, device)
        for hyper, cloud in zip(model.hypers, design.cloud.T, strict=True)
    }
    for name, span in model.spans.items():
        own = None if masses is None else masses[:, span]
        moments, labels = (known.means[:, span], known.sds[:, span]), model.terms[name]._labels
        marginals[name] = Marginal(weights, *moments, device, own, labels=labels)
    return InlaFit(marginals, known, weights, design, device)
