"""bdl's methods with their defaults, before and after calibration on the held-out rows."""

from typing import Any

import torch

import bdl
from experiments.results.trained.bench import Bench, timed
from experiments.results.trained.results import PARTS, Prediction, Result, Results


def laplace(bench: Bench, layers: str) -> Results:
    network, train = bench.network(), bench.task.train
    torch.manual_seed(0)  # for the loader's order
    fit, seconds = timed(
        lambda: bdl.laplace.network(network, train, "categorical", layers=layers, seed=0)
    )
    return _predict(bench, fit, seconds, {"prior_std": str(fit.prior_std)})


def sample(bench: Bench) -> Results:
    network, task = bench.network(), bench.task
    ensemble, seconds = timed(
        lambda: bdl.sample(
            network,
            task.train,
            "categorical",
            prior_mean="initial",
            validation=task.held_out,
            epochs=task.sampling_epochs,
            seed=0,
        )
    )
    chosen = {"settings": str(ensemble.settings), "verdict": str(ensemble.verdict)}
    return _predict(bench, ensemble, seconds, chosen)


def _predict(bench: Bench, posterior: Any, fit_seconds: float, chosen: dict[str, Any]) -> Results:
    predictives, raw, scaled = {}, {}, {}
    for part in PARTS:
        predictives[part], seconds = timed(posterior.predictive, getattr(bench.task, part))
        raw[part] = _prediction(predictives[part], seconds)

    # This is what bdl.calibrate learns. Used directly, it saves a second pass over every row.
    calibration, seconds = timed(bdl.ensemble.Calibration, predictives["held_out"], seed=0)
    scaled_fit_seconds = fit_seconds + raw["held_out"].seconds + seconds
    for part in PARTS:
        predictive, seconds = timed(calibration, predictives[part])
        scaled[part] = _prediction(predictive, raw[part].seconds + seconds)
    return {
        "raw": Result(raw, fit_seconds, chosen),
        "scaled": Result(scaled, scaled_fit_seconds, chosen | {"factor": calibration.factor}),
    }


def _prediction(predictive: bdl.Predictive, seconds: float) -> Prediction:
    log_probs = predictive.probs.log()
    return Prediction(log_probs, predictive.mutual_information, predictive.targets, seconds)
