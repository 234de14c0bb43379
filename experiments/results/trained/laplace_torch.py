"""laplace-torch's Kronecker approximation of the last layer, then temperature scaling.

It gets the last layer alone, with features that are computed once. Their time is counted once.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from experiments.results.trained.baselines import best_temperature, pooled, with_temperature
from experiments.results.trained.bench import Bench, Features, timed
from experiments.results.trained.results import PARTS, Prediction, Result, Results
from experiments.results.trained.task import Loader, head_of

BATCH, DRAWS, GRID_DRAWS, TIMED_ROWS = 1000, 300, 100, 8
GRID = {"log_prior_prec_min": -2, "log_prior_prec_max": 4, "grid_size": 19}

Predict = Callable[[Any, Features], Prediction]


def by_evidence(bench: Bench, predict: Predict) -> Results:
    fit, seconds = _fit(bench)
    seconds += _choose_prior(fit, pred_type="glm", prior_structure="scalar")
    return with_temperature(_result(bench, fit, seconds, predict))


def by_grid_search(bench: Bench) -> Results:
    """Each stage has the prior that is best for it: by the NLL before scaling, or after."""
    fit, fit_seconds = _fit(bench)
    held_out = bench.features("held_out")
    search = {"method": "gridsearch", "val_loader": _loader(held_out), **GRID}
    search |= {"pred_type": "nn", "link_approx": "mc", "n_samples": GRID_DRAWS}

    seconds = fit_seconds + held_out.seconds + _choose_prior(fit, **search)
    raw = _result(bench, fit, seconds, sampled)
    # The scaling counts the time of the held-out features.
    seconds = fit_seconds + _choose_prior(fit, **search, loss=_scaled_nll)
    return with_temperature(_result(bench, fit, seconds, sampled)) | {"raw": raw}


def _scaled_nll(probs: Tensor, labels: Tensor) -> Tensor:
    log_probs = _log(probs)
    return F.cross_entropy(log_probs / best_temperature(log_probs, labels), labels)


def _log(probs: Tensor) -> Tensor:
    return probs.clamp(min=torch.finfo(probs.dtype).tiny).log()


def _loader(features: Features) -> Loader:
    return DataLoader(TensorDataset(features.inputs, features.labels), BATCH)


def _fit(bench: Bench) -> tuple[Any, float]:
    from laplace import Laplace

    head, train = nn.Sequential(head_of(bench.network())), bench.features("train")
    torch.manual_seed(0)
    fit = Laplace(head, "classification", "last_layer", "kron", last_layer_name="0")
    return fit, train.seconds + timed(fit.fit, _loader(train))[1]


def _choose_prior(fit: Any, **options: Any) -> float:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "By default `link_approx`")  # given at every call
        return timed(fit.optimize_prior_precision, **options)[1]


def _result(bench: Bench, fit: Any, fit_seconds: float, predict: Predict) -> Result:
    parts = {part: predict(fit, bench.features(part)) for part in PARTS}
    return Result(parts, fit_seconds, {"prior_precision": fit.prior_precision.item()})


def sampled(fit: Any, features: Features) -> Prediction:
    """Its fastest prediction, by drawing the last layer's weights."""

    def predict(inputs: Tensor) -> tuple[Tensor, Tensor]:
        same_draws = torch.Generator().manual_seed(0)
        probs = fit.predictive_samples(inputs, "nn", n_samples=DRAWS, generator=same_draws)
        return pooled(_log(probs))

    batches, seconds = timed(lambda: [predict(rows) for rows in features.inputs.split(BATCH)])
    log_probs, information = map(torch.cat, zip(*batches, strict=True))
    return Prediction(log_probs, information, features.labels, features.seconds + seconds)


@torch.no_grad()
def probit(fit: Any, features: Features) -> Prediction:
    """Its default prediction, which would take an hour for CLINC150.

    So it predicts a few rows, which give its time. All the rows are computed here from its
    posterior, without the Jacobians that make it slow, and must agree with those few.
    """
    inputs = features.inputs
    scales = (1 + math.pi / 8 * _logit_variances(fit.posterior_precision, inputs)).rsqrt()
    log_probs = (fit.model(inputs) * scales).log_softmax(1)
    its_own, seconds = timed(fit, inputs[:TIMED_ROWS])
    torch.testing.assert_close(log_probs[:TIMED_ROWS].exp(), its_own, atol=1e-4, rtol=1e-3)
    seconds = features.seconds + seconds * len(inputs) / len(its_own)
    return Prediction(log_probs, torch.zeros(len(inputs)), features.labels, seconds)


def _logit_variances(precision: Any, inputs: Tensor) -> Tensor:
    (output_values, input_values), (bias_values,) = precision.eigenvalues
    (output_vectors, input_vectors), (bias_vectors,) = precision.eigenvectors
    weight_prior, bias_prior = precision.deltas
    weight_variances = 1 / (torch.outer(input_values, output_values) + weight_prior)
    of_weights = (inputs @ input_vectors).square() @ weight_variances @ output_vectors.square().T
    return of_weights + bias_vectors.square() @ (1 / (bias_values + bias_prior))
