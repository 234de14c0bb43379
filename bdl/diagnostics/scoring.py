"""Scores of a `Predictive`, for any likelihood."""

import contextlib
from collections.abc import Iterable

import torch
from torch import Tensor

from bdl import _checks
from bdl.ensemble import Predictive

_LEVELS = 21  # of the coverage curve, from 0 to 1


class Scorecard:
    """Scores that are added up one prediction at a time, so that memory does not grow.

    Args:
        results: A `Predictive` with targets, or several, such as `predictive_batches` gives. `add`
            counts more.
        level: The level of the intervals whose coverage is scored.
        bins: The number of equal bins of confidence over which `ece` is computed.

    Attributes:
        kind: The `kind` of the predictions, or `None` before the first.

    Example:
        ```python
        import torch
        import bdl

        ensemble = bdl.Ensemble(torch.nn.Linear(4, 3), likelihood="categorical")
        ensemble.add()

        card = bdl.diagnostics.Scorecard()
        for _ in range(3):
            batch = torch.randn(50, 4), torch.randint(3, (50,))
            card.add(ensemble.predictive(batch))
        print(card.scores()["accuracy"])
        ```
    """

    def __init__(
        self,
        results: "Predictive | Iterable[Predictive | Scorecard]" = (),
        *,
        level: float = 0.9,
        bins: int = 15,
    ) -> None:
        self._level = _checks.proportion("level", level)
        self._bins = _checks.integer("bins", bins, 1)
        self.kind: str | None = None
        self._tallies: dict[str, Tensor] = {}
        for result in [results] if isinstance(results, Predictive) else results:
            self.add(result)

    @torch.no_grad()
    def add(self, result: "Predictive | Scorecard") -> None:
        """Count one more prediction against its targets.

        Args:
            result: A `Predictive` with targets, or another scorecard with the same `level` and
                `bins`, whose counts are then added to these.
        """
        if isinstance(result, Scorecard):
            if (result._level, result._bins) != (self._level, self._bins):
                raise ValueError("scorecards can only be added if their level and bins are equal")
            self._tally(result.kind, result._tallies)
        elif isinstance(result, Predictive):
            for batch in result.batches():
                self._tally(batch.kind, self._sums_of(batch))
        else:
            raise TypeError(f"expected the result of predictive, got {type(result).__name__}")

    def _sums_of(self, batch: Predictive) -> dict[str, Tensor]:
        if batch.targets is None:
            raise ValueError("scores need targets: predict at (inputs, targets), or such a loader")
        if batch.kind in ("values", "counts"):
            return _value_sums(batch, batch.targets, self._level)
        return _class_sums(batch, batch.targets, self._bins)

    def _tally(self, kind: str | None, sums: dict[str, Tensor]) -> None:
        if self.kind and kind not in (None, self.kind):
            raise ValueError(f"cannot score {kind} together with {self.kind}")
        self.kind = self.kind or kind
        for name, value in sums.items():
            self._tallies[name] = self._tallies.get(name, 0) + value.cpu().double()

    def _count(self) -> Tensor:
        if not self._tallies or self._tallies["count"] == 0:
            raise ValueError("there is nothing to score: no targets came, or all are ignored")
        return self._tallies["count"]

    def scores(self) -> dict[str, float]:
        """The scores so far, as `bdl.diagnostics.scores` describes them."""
        count, sums = self._count(), self._tallies
        found = {}
        if self.kind in ("values", "counts"):
            found["log_likelihood"] = sums["log_prob"] / sums["terms"]
            found["nll"] = -found["log_likelihood"]
            if "crps" in sums:
                found |= {
                    "rmse": (sums["squared_error"] / count).sqrt(),
                    "crps": sums["crps"] / count,
                }
            found |= {name: sums[name] / count for name in ("coverage", "interval_width")}
        else:
            found["accuracy"] = sums["hits"].sum() / count
            found["nll"] = -sums["log_prob"] / count
            found["ece"] = (sums["hits"] - sums["confidence"]).abs().sum() / count
            found["brier"] = sums["brier"] / count
        if self.kind == "tokens":
            found["perplexity"] = found["nll"].exp()
        elif self.kind == "pixels":
            union = sums["predicted"] + sums["true"] - sums["both"]
            found["mean_iou"] = (sums["both"] / union)[union > 0].mean()
        elif self.kind == "labels":
            positives = sums["predicted"][1] + sums["true"][1]
            found["f1"] = 2 * sums["both"][1] / positives.clamp(min=1)
            found["exact_match"] = sums["exact"] / sums["examples"]
        return {name: value.item() for name, value in found.items()}

    def calibration(self) -> tuple[Tensor, Tensor, Tensor]:
        """The calibration curve: what was claimed, what was observed, and on how many targets.

        For classes and labels, the first two are each bin's mean confidence and its accuracy. For
        values and counts, they are levels from 0 to 1, and the share of the targets that lie in the
        central interval of each level.
        """
        count, sums = self._count(), self._tallies
        if self.kind in ("values", "counts"):
            return _levels(count), sums["inside"] / count, count.repeat(_LEVELS)
        filled = sums["binned"].clamp(min=1)
        return sums["confidence"] / filled, sums["hits"] / filled, sums["binned"]


def _levels(like: Tensor) -> Tensor:
    return torch.linspace(0, 1, _LEVELS, dtype=like.dtype, device=like.device)


def _number(value: int) -> Tensor:
    return torch.tensor(value, device="cpu")


def _class_sums(result: Predictive, targets: Tensor, bins: int) -> dict[str, Tensor]:
    probs, log_prob, labels = result.probs, result.log_prob(targets), targets.long()
    sums = {"log_prob": log_prob.sum()}
    if result.kind == "labels":
        classes, guess, confidence = 2, (probs > 0.5).long(), torch.maximum(probs, 1 - probs)
        brier = (probs - labels).square()
        right = (guess == labels).reshape(len(labels), -1).all(1)
        sums |= {"exact": right.sum(), "examples": _number(len(right))}
    else:
        classes, (confidence, guess) = probs.shape[-1], probs.max(-1)
        brier = probs.square().sum(-1) - 2 * log_prob.exp() + 1
    ignored = -1 if result.ignore_index is None else result.ignore_index
    counted = labels != ignored
    labels, guess, confidence = (part[counted].cpu() for part in (labels, guess, confidence))
    hits, place = guess == labels, (confidence * bins).long().clamp(max=bins - 1)
    return sums | {
        "count": _number(len(labels)),
        "brier": brier[counted].sum(),
        "binned": place.bincount(minlength=bins),
        "hits": place[hits].bincount(minlength=bins),
        "confidence": place.bincount(confidence.double(), minlength=bins),
        "predicted": guess[guess != ignored].bincount(minlength=classes),
        "true": labels.bincount(minlength=classes),
        "both": labels[hits].bincount(minlength=classes),
    }


def _value_sums(result: Predictive, targets: Tensor, level: float) -> dict[str, Tensor]:
    log_prob, (lower, upper) = result.log_prob(targets), result.interval(level)
    up_to = result.cdf(targets)
    below = result.cdf(targets.to(up_to) - 1) if result.kind == "counts" else None
    inside = [_share_inside(below, up_to, level) for level in _levels(up_to).tolist()]
    sums = {}
    with contextlib.suppress(ValueError):  # a Cauchy has no mean, and so neither of these scores
        sums["squared_error"] = (result.mean - targets).square().sum()
        sums["crps"] = result.crps(targets).sum()
    return sums | {
        "count": _number(targets.numel()),
        "terms": _number(log_prob.numel()),
        "log_prob": log_prob.sum(),
        "coverage": ((lower <= targets) & (targets <= upper)).sum(),
        "interval_width": (upper - lower).sum(),
        "inside": torch.stack(inside),
    }


def _share_inside(below: Tensor | None, up_to: Tensor, level: float) -> Tensor:
    """A count on an interval's edge lies partly inside it, or no level could be met exactly."""
    low, high = (1 - level) / 2, (1 + level) / 2
    inside = ((low <= up_to) & (up_to <= high)).to(up_to.dtype)
    if below is not None:
        overlap = up_to.clamp(low, high) - below.clamp(low, high)
        inside = torch.where(up_to > below, overlap / (up_to - below), inside)
    return inside.sum()


def scores(
    results: Predictive | Iterable[Predictive], *, level: float = 0.9, bins: int = 15
) -> dict[str, float]:
    """Score a prediction against its targets, and return a dict of numbers.

    Each score is a mean over the examples, tokens, pixels, labels or values that are not ignored.
    Which scores there are depends on the targets:

    - Classes get `accuracy`, `nll`, `ece` and `brier`, as in `classification_metrics`. Tokens add
      `perplexity`, and pixels add `mean_iou` over the classes that occur.
    - Yes-or-no labels get the same four, the micro-averaged `f1`, and `exact_match`, which is the
      share of examples whose labels are all right.
    - Values and counts get `log_likelihood`, its negative `nll`, `rmse`, `crps`, and the `coverage`
      and `interval_width` of the central intervals.

    Args:
        results: A `Predictive` with targets, or several, such as `predictive_batches` gives.
        level: The level of the intervals whose coverage is scored.
        bins: The number of equal bins of confidence over which `ece` is computed.

    Example:
        ```python
        import torch
        import bdl

        x, y = torch.randn(100, 4), torch.randint(3, (100,))
        ensemble = bdl.Ensemble(torch.nn.Linear(4, 3), likelihood="categorical")
        ensemble.add()

        scores = bdl.diagnostics.scores(ensemble.predictive((x, y)))
        assert set(scores) == {"accuracy", "nll", "ece", "brier"}
        ```
    """
    return Scorecard(results, level=level, bins=bins).scores()
