"""The scores of a method's predictions, and the table of them."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from bdl.diagnostics import classification_metrics, ood_auroc
from experiments import _runs
from experiments.results.trained.baselines import entropy
from experiments.results.trained.results import Prediction, Result

COVERAGE_PERCENT = 90
DOUBTS = {
    "largest probability": lambda found: -found.log_probs.amax(1),
    "entropy": lambda found: entropy(found.log_probs),
    "disagreement": lambda found: found.information,
}
HEADER = (
    *("", "Accuracy, %", "NLL", "ECE", *(f"AUROC, {name}" for name in DOUBTS)),
    *("Set size", "Coverage, %", "Fit", "Prediction, s"),
)
DIFFERENCES_HEADER = ("", "Accuracy, points", "NLL", "AUROC, entropy")


def losses(found: Prediction) -> Tensor:
    return F.nll_loss(found.log_probs, found.labels, reduction="none")


def is_right(found: Prediction) -> Tensor:
    return (found.log_probs.argmax(1) == found.labels).double()


def conformal_sets(held_out: Prediction, found: Prediction) -> Tensor:
    """The mask [rows, classes] of split-conformal sets. -log p orders them as 1 - p does."""
    rank = math.ceil((len(held_out.labels) + 1) * COVERAGE_PERCENT / 100)
    return -found.log_probs <= losses(held_out).kthvalue(rank).values


def cells(result: Result, training_seconds: float) -> list[str]:
    familiar, unfamiliar = result.parts["familiar"], result.parts["unfamiliar"]
    metrics = classification_metrics(familiar.log_probs.double().exp(), familiar.labels)
    aurocs = [
        f"{ood_auroc(doubt(familiar), doubt(unfamiliar)):.3f}" if doubt(familiar).any() else ""
        for doubt in DOUBTS.values()
    ]
    sets = conformal_sets(result.parts["held_out"], familiar).double()
    return [
        f"{100 * metrics['accuracy']:.2f}",
        f"{metrics['nll']:.4f}",
        f"{metrics['ece']:.3f}",
        *aurocs,
        f"{sets.sum(1).mean():.3f}",
        f"{100 * sets.gather(1, familiar.labels[:, None]).mean():.1f}",
        f"{result.fit_seconds / training_seconds:.2f}",
        f"{familiar.seconds + unfamiliar.seconds:,.1f}",
    ]


def _auroc_shares(result: Result) -> tuple[Tensor, Tensor]:
    """For each familiar row, and each unfamiliar one, the share of its pairs in the right order."""
    inside, outside = (entropy(result.parts[part].log_probs) for part in ("familiar", "unfamiliar"))
    in_order = ((outside - inside[:, None]).sign() + 1) / 2
    return in_order.mean(1), in_order.mean(0)


def _mean_and_error(*differences: Tensor, digits: int) -> str:
    """Independent sets of rows, whose means are one estimate, each add to its variance."""
    error = math.sqrt(sum(rows.var() / len(rows) for rows in differences))
    return f"{differences[0].mean():+.{digits}f} ± {error:.{digits}f}"


def differences(result: Result, reference: Result) -> list[str]:
    """Each with its standard error, paired by row. The AUROC's is DeLong's."""
    own, other = result.parts["familiar"], reference.parts["familiar"]
    shares = map(torch.sub, _auroc_shares(result), _auroc_shares(reference))
    return [
        _mean_and_error(100 * (is_right(own) - is_right(other)), digits=2),
        _mean_and_error(losses(own) - losses(other), digits=4),
        _mean_and_error(*shares, digits=4),
    ]


def table(results: dict[str, Result], training_seconds: float) -> str:
    rows = [[label, *cells(result, training_seconds)] for label, result in results.items()]
    return _runs.markdown(HEADER, rows)


def table_of_differences(results: dict[str, Result], reference: Result) -> str:
    rows = [
        [label, *differences(result, reference)]
        for label, result in results.items()
        if result is not reference
    ]
    return _runs.markdown(DIFFERENCES_HEADER, rows)
