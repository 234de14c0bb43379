"""Recognises a likelihood, and puts its targets in the form that its head in the kernel reads."""

import math
from dataclasses import dataclass
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from bdl._outputs import same_elements
from bdl.likelihoods import Bernoulli, Categorical, Gaussian, Heteroscedastic, Likelihood, Poisson
from bdl.sampling._mlp import _format

_LOG_NORMAL_PEAK = -0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Head:
    code: int
    columns: Tensor  # [rows, lines]
    constant: float = 0.0  # the part of the log-likelihood that no parameter changes
    counted: Tensor | EllipsisType = ...  # the rows that are not ignored
    log_std: Tensor | None = None  # a Gaussian's: its parameter, or fixed values


def prepare(
    likelihood: Likelihood, output_shape: tuple[int, ...], targets: Tensor, dtype: torch.dtype
) -> Head | None:
    """The head for outputs of this shape in each row, or `None` if there is none that fits."""
    if len(output_shape) > 1 or targets.is_complex():
        return None
    outputs = math.prod(output_shape)
    columns = targets.reshape(len(targets), -1)

    def has_columns(count: int) -> bool:
        return same_elements(targets.shape[1:], [count])

    if type(likelihood) is Categorical:
        fits = likelihood.dim in (None, 1, -1) and outputs > 1 and has_columns(1)
        return _categorical(columns, outputs, likelihood.ignore_index) if fits else None
    columns = columns.to(dtype)
    normal_constant = _LOG_NORMAL_PEAK * columns.numel()
    if type(likelihood) is Heteroscedastic:
        fits = likelihood.dim in (1, -1) and outputs % 2 == 0 and has_columns(outputs // 2)
        return Head(_format.HETEROSCEDASTIC, columns, normal_constant) if fits else None
    if not has_columns(outputs):
        return None
    if type(likelihood) is Gaussian:
        log_std = _log_std(likelihood)
        fits = log_std.shape in ((), (1,), output_shape)
        return Head(_format.GAUSSIAN, columns, normal_constant, log_std=log_std) if fits else None
    if type(likelihood) is Bernoulli:
        return Head(_format.BERNOULLI, columns)
    return _poisson(columns) if type(likelihood) is Poisson else None


def _log_std(likelihood: Gaussian) -> Tensor:
    if likelihood.std is None:
        return likelihood.log_std
    return torch.tensor(likelihood.std, dtype=torch.float64, device="cpu").log()


def _categorical(columns: Tensor, classes: int, ignore_index: Any) -> Head | None:
    labels = columns[:, 0].long()
    counted = labels.ne(ignore_index)
    valid = (labels == columns[:, 0]) & (labels >= 0) & (labels < classes)
    if not (counted.any() and valid[counted].all()):
        return None
    return Head(_format.CATEGORICAL, columns, counted=counted)


def _poisson(counts: Tensor) -> Head:
    # The terms of a large count nearly cancel. So the kernel gives only the change from a
    # reference rate near the count, and the log-likelihood at that rate is summed here.
    log_rate = counts.clamp(min=1).log().double()
    rate, counts = log_rate.exp(), counts.double()
    constant = (counts * log_rate - rate - (counts + 1).lgamma()).sum().item()
    return Head(_format.POISSON, torch.cat([counts, log_rate, rate], dim=1), constant)
