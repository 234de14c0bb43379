"""The results of `classify` and `regress`, which assume what the outputs mean."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import Any, TypeVar

import torch
from torch import Tensor

from bdl import _checks, _outputs, likelihoods
from bdl._tensors import as_tensor, widened
from bdl.ensemble._class_mixture import ClassAverage, check_not_nan
from bdl.ensemble._predictive import joined
from bdl.ensemble._value_mixture import bisect


@dataclass(frozen=True)
class ClassPrediction:
    """A classifier's prediction, as `Ensemble.classify` returns it.

    Attributes:
        probs: The class probabilities `[n, classes]`, averaged over the samples.
        entropy: All the uncertainty about each example's class, in nats.
        mutual_information: The part of the entropy that comes from the samples' disagreement.
        targets: The data's labels in the same order, or `None` if the data had none.
    """

    probs: Tensor  # [n, classes]: the mean over samples of the class probabilities
    entropy: Tensor  # [n]: all the uncertainty
    mutual_information: Tensor  # [n]: the part of it on which the samples disagree
    targets: Tensor | None = None  # the loader's labels, in the same order


@dataclass(frozen=True)
class RegressionPrediction:
    """A regression's prediction, as `Ensemble.regress` returns it.

    The first four attributes have the shape of the model's output.

    Attributes:
        mean: The mean of the samples' outputs.
        std: Their standard deviation, which includes the noise if `noise_std` was given.
        lower: The lower end of the central interval.
        upper: The upper end of the central interval.
        targets: The data's targets in the same order, or `None` if the data had none.
    """

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor
    targets: Tensor | None = None


Prediction = TypeVar("Prediction", ClassPrediction, RegressionPrediction)


def concatenate(parts: Sequence[Prediction]) -> Prediction:
    *names, _ = (field.name for field in fields(parts[0]))
    shapes = [getattr(part, names[-1]).shape for part in parts]
    values: list[Any] = [joined([getattr(part, name) for part in parts], shapes) for name in names]
    targets = [part.targets for part in parts if part.targets is not None]
    values.append(
        joined(targets, [t.shape for t in targets]) if len(targets) == len(parts) else None
    )
    return type(parts[0])(*values)


class Doubts:
    """Warns once for each call, however many batches raise the same doubt."""

    def __init__(self) -> None:
        self._raised = False

    def warn(self, doubt: str | None) -> None:
        if doubt is not None and not self._raised:
            self._raised = True
            warnings.warn(doubt, stacklevel=2)


def doubt_about(likelihood: likelihoods.Likelihood | None, method: str) -> str | None:
    suited = likelihoods.Categorical if method == "classify" else likelihoods.Gaussian
    if likelihood is None or isinstance(likelihood, suited):
        return None
    return (
        f"{method} assumes a {suited.__name__} likelihood and ignores this ensemble's own: "
        "use predictive"
    )


def _doubt_about_classes(logits: Tensor, targets: Tensor | None) -> str | None:
    """Why these are probably not logits with the classes last, if they are not."""
    is_binary = _outputs.is_one_logit(logits)
    if _outputs.looks_like_probabilities(logits, None if is_binary else -1):
        return _outputs.SQUASHED_TWICE
    assumed = f"classify reads the last dimension of the output {list(logits.shape)} as the classes"
    if targets is None:
        advice = ": for a segmentation, use predictive with Categorical(dim=1)"
        return assumed + advice if logits.ndim > 3 else None
    if _outputs.same_elements(_outputs.two_classes(logits).shape[:-1], targets.shape):
        if targets.is_floating_point() and (targets != targets.round()).any():
            return (
                f"{assumed}, but the targets are not whole numbers: for a regression, use regress"
            )
        if logits.ndim > 3 and not is_binary and len(set(logits.shape[1:])) == 1:
            return f"{assumed}: for a segmentation, use predictive with Categorical(dim=1)"
        return None
    if targets.shape != logits.shape:
        return (
            f"{assumed}, but the targets have shape {list(targets.shape)}: predictive finds the "
            "class dimension from the targets"
        )
    if (targets >= 0).all() and ((targets.sum(-1) - 1).abs() < 0.01).all():  # one-hot or soft
        return None
    return (
        f"{assumed}, of which one is true, but the targets have a value for each: for several "
        'labels at once, use predictive with likelihood="bernoulli"'
    )


class Classes:
    """One batch of `classify`."""

    def __init__(self, doubts: Doubts, class_dim: int | None) -> None:
        self._doubts: Doubts | None = doubts
        self._class_dim, self._average = class_dim, ClassAverage()

    def reduce(self, output: Any, targets: Tensor | None) -> Tensor:
        logits = _outputs.main_tensor(output)
        if self._class_dim is not None:
            return logits.movedim(self._class_dim, -1)
        if self._doubts is not None:
            self._doubts.warn(_doubt_about_classes(logits, targets))
            self._doubts = None
        return _outputs.two_classes(logits)

    def add(self, reduced: Tensor) -> None:
        self._average.add(reduced)

    def result(self, targets: Tensor | None) -> ClassPrediction:
        mixture = self._average.result()
        information = mixture.mutual_information()
        return ClassPrediction(mixture.mean(), mixture.entropy(), information, targets)


def _quantile(outputs: Tensor, noise: Tensor, probability: float) -> Tensor:
    """A quantile of the equal mixture of N(output, noise²) over the first dimension."""
    if not noise.any():
        return outputs.quantile(probability, 0)
    noise = noise.clamp(min=torch.finfo(noise.dtype).tiny)
    each = outputs + noise * NormalDist().inv_cdf(probability)
    return bisect(
        lambda value: torch.special.ndtr((value - outputs) / noise).mean(0) < probability,
        *each.aminmax(dim=0),
    )


class Regression:
    """Summarises the batches of `regress`, which must come in order."""

    def __init__(self, level: float, noise_std: float | Tensor) -> None:
        self._tail = (1 - _checks.proportion("level", level)) / 2
        if not hasattr(noise_std, "__len__"):
            noise_std = _checks.non_negative("noise_std", noise_std)
        dtype = None if isinstance(noise_std, Tensor) else torch.float64
        self._noise = as_tensor("noise_std", noise_std, dtype)
        if (self._noise < 0).any():
            raise ValueError("noise_std must be zero or positive")
        self._rows, self._noise_rows, self.doubts = 0, 1, Doubts()

    def _noise_for(self, outputs: Tensor) -> Tensor:
        noise = self._noise
        if outputs.ndim > 1 and noise.ndim >= outputs.ndim - 1:
            self._noise_rows = noise.shape[dim := noise.ndim - outputs.ndim + 1]
            rows = slice(self._rows, self._rows + outputs.shape[1])
            noise = noise[(slice(None),) * dim + (rows,)] if self._noise_rows > 1 else noise
            self._rows = rows.stop
        try:
            return noise.to(outputs.dtype).to(outputs.device).expand_as(outputs)
        except RuntimeError:
            raise self._misfit() from None

    def _misfit(self) -> ValueError:
        return ValueError(
            f"noise_std has shape {list(self._noise.shape)}, which does not broadcast against the "
            "outputs [sample, row, ...]"
        )

    def summarise(self, outputs: Tensor, targets: Tensor | None) -> RegressionPrediction:
        if targets is not None and not _outputs.same_elements(outputs.shape[1:], targets.shape):
            self.doubts.warn(
                f"regress reads each output as a target's mean, but the output has shape "
                f"{list(outputs.shape[1:])} and the targets {list(targets.shape)}: for classes or "
                "a predicted variance, use predictive with the model's likelihood"
            )
        outputs = widened(outputs)
        noise = self._noise_for(outputs)
        variance, mean = torch.var_mean(outputs, 0, correction=0)
        check_not_nan(variance)
        lower, upper = (_quantile(outputs, noise, p) for p in (self._tail, 1 - self._tail))
        std = (variance + noise.square().mean(0)).sqrt()
        return RegressionPrediction(mean, std, lower, upper, targets)

    def check_all_rows_came(self) -> None:
        if self._noise_rows not in (1, self._rows):
            raise self._misfit()
