"""The plain network and the deep ensemble, and temperature scaling on the held-out rows."""

import math

import scipy.optimize
import torch
from torch import Tensor
from torch.nn import functional as F

from experiments.results.trained.bench import Bench, timed
from experiments.results.trained.results import PARTS, Prediction, Result, Results
from experiments.results.trained.task import head_of


def entropy(log_probs: Tensor) -> Tensor:
    return torch.special.entr(log_probs.exp()).sum(-1)


def best_temperature(log_probs: Tensor, labels: Tensor) -> float:
    def loss(log_temperature: float) -> float:
        return F.cross_entropy(log_probs.double() / math.exp(log_temperature), labels).item()

    return math.exp(scipy.optimize.minimize_scalar(loss, bounds=(-5, 5)).x)


def with_temperature(raw: Result) -> Results:
    held_out = raw.parts["held_out"]
    temperature, seconds = timed(lambda: best_temperature(held_out.log_probs, held_out.labels))
    parts = {
        part: found._replace(log_probs=(found.log_probs / temperature).log_softmax(1))
        for part, found in raw.parts.items()
    }
    fit_seconds = raw.fit_seconds + held_out.seconds + seconds
    chosen = raw.chosen | {"scaling_temperature": temperature}
    return {"raw": raw, "scaled": Result(parts, fit_seconds, chosen)}


def pooled(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The mixture of [samples, rows, classes], and its mutual information."""
    log_probs = logits.log_softmax(-1)
    mixture = log_probs.logsumexp(0) - math.log(len(log_probs))
    return mixture, (entropy(mixture) - entropy(log_probs).mean(0)).clamp(min=0)


def networks(bench: Bench, count: int) -> Results:
    """The plain network, or a deep ensemble of which it is the first member."""
    heads, parts = [head_of(bench.network(seed)) for seed in range(count)], {}
    for part in PARTS:
        members = [bench.features(part, seed) for seed in range(count)]
        logits = [head(found.inputs).detach() for head, found in zip(heads, members, strict=True)]
        seconds = sum(found.seconds for found in members)
        parts[part] = Prediction(*pooled(torch.stack(logits)), members[0].labels, seconds)
    fit_seconds = sum(bench.training_seconds(seed) for seed in range(1, count))
    return with_temperature(Result(parts, fit_seconds, {}))
