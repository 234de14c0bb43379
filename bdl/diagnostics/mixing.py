"""The convergence of an ensemble, judged by its predictions."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from bdl._batches import Reader
from bdl._nested import tensors_in
from bdl._seeds import make_generator
from bdl.diagnostics.series import MIN_DRAWS, autocorrelation, ess, mcse, r_hat
from bdl.ensemble import Ensemble

_MOST_VALUES = 2**14  # of one sample's output on one batch
_ONLY_DATA = (Tensor, Mapping, Iterator, DataLoader, Dataset)


def _outputs_for_arguments(ensemble: Ensemble, inputs: Any) -> Any:
    """The outputs if `inputs` is what the model takes, and `None` if it is a batch or a loader.

    With no likelihood there is no use for targets, so the model's own reading comes first.
    """
    if ensemble.likelihood or ensemble.forward or isinstance(inputs, _ONLY_DATA):
        return None
    if not isinstance(inputs, tuple):
        with contextlib.suppress(TypeError, AttributeError, ValueError):
            return ensemble.predict(inputs)
        return None
    reader = Reader(ensemble.model)
    if not reader.takes_arguments(inputs) or (len(inputs) == 2 and inputs[1] is None):
        return None
    if len(inputs) > max(len(reader.required), 1):
        warnings.warn(
            "the whole tuple is passed to the model, since it can take that many arguments. Write "
            "((a, b), None) to say so; for (inputs, targets), give the ensemble a likelihood.",
            stacklevel=4,
        )
    return ensemble.predict(*inputs)


def _as_one_tensor(outputs: Any, first_dim: int) -> Tensor:
    """A structure's floating-point tensors side by side, flattened from `first_dim` on."""
    if isinstance(outputs, Tensor):
        return outputs
    floats = [tensor for tensor in tensors_in(outputs) if tensor.is_floating_point()]
    return torch.cat([t.reshape(*t.shape[:first_dim], -1) for t in floats], first_dim)


def _spread_of_values(output: Any) -> Tensor:
    output = _as_one_tensor(output, 0)
    if output.numel() <= _MOST_VALUES:
        return output
    generator = make_generator("values")  # a fixed stride could hit one class only
    places = torch.randint(output.numel(), (_MOST_VALUES,), generator=generator, device="cpu")
    return output.reshape(-1)[places.to(output.device)]


def predictions_by_chain(
    ensemble: Ensemble, inputs: Any, transform: Callable[[Any], Tensor] | None, *, whole: bool
) -> Tensor:
    """The ensemble's outputs as [chain, draw, ...]. Longer chains lose their first samples.

    Unless `whole` or a `transform` asks for all of a large output, only a part is kept.
    """
    if (outputs := _outputs_for_arguments(ensemble, inputs)) is not None:
        batches = [outputs]
    else:
        reduce = None if whole or transform else _spread_of_values
        pairs = ensemble.predict_batches(inputs, progress=False, transform=reduce)
        batches = [outputs for outputs, _ in pairs]
    batches = [_as_one_tensor(transform(b) if transform else b, 1) for b in batches]
    if len(batches) > 1 and (batches[0].ndim < 2 or len({b.shape[2:] for b in batches}) > 1):
        batches = [batch.reshape(len(batch), -1) for batch in batches]
    outputs = batches[0] if len(batches) == 1 else torch.cat(batches, 1)
    return _by_chain(outputs, ensemble)


def likelihood_by_chain(ensemble: Ensemble) -> Tensor | None:
    """The likelihood's own parameters as [chain, draw, value], if it has any."""
    params = [] if ensemble.likelihood is None else list(ensemble.likelihood.parameters())
    if not params:
        return None
    values = []

    def read(model: nn.Module, batch: Tensor) -> tuple[Tensor, None]:
        values.append(torch.cat([param.reshape(-1) for param in params]))
        return batch, None

    # The outputs do not show them, so they are read while the likelihood holds each sample's.
    ensemble.predictive(torch.zeros(1), forward=read, likelihood="bernoulli", progress=False)
    return _by_chain(torch.stack(values), ensemble)


def _by_chain(outputs: Tensor, ensemble: Ensemble) -> Tensor:
    chains = torch.tensor(ensemble.chains, device=outputs.device)
    parts = [outputs[chains == chain] for chain in chains.unique()]
    shortest = min(map(len, parts))
    return torch.stack([part[len(part) - shortest :] for part in parts])


@dataclass(frozen=True)
class Convergence:
    """How well each of an ensemble's predictions has converged, as `convergence` returns it.

    Attributes:
        r_hat: Each prediction's R-hat, which is near 1 if the chains agree.
        ess_bulk: The effective sample size for the middle of its distribution.
        ess_tail: The effective sample size for its 5% and 95% quantiles, whichever is less.
        mcse: The Monte Carlo standard error of its mean.
        autocorrelation: Its autocorrelation. The first dimension is the lag, counted in samples.
    """

    r_hat: Tensor
    ess_bulk: Tensor
    ess_tail: Tensor
    mcse: Tensor
    autocorrelation: Tensor


def convergence(
    ensemble: Ensemble, inputs: Any, *, transform: Callable[[Any], Tensor] | None = None
) -> Convergence:
    """R-hat, effective sample size and more, for each of an ensemble's predictions.

    Many different weights give the same network, so diagnostics of the weights would say little.

    Args:
        ensemble: An ensemble with at least eight samples in each chain. Longer chains lose their
            first samples, so that all are as long as the shortest.
        inputs: Where to predict: a batch, as `Ensemble.predictive` reads it.
        transform: A function from the outputs `[sample, batch, ...]` to the quantities of interest,
            such as `lambda out: out.softmax(-1)`.

    Example:
        ```python
        import torch
        import bdl

        model = torch.nn.Linear(3, 1)
        ensemble = bdl.Ensemble(model)
        for _ in range(100):
            model.reset_parameters()  # independent samples, in place of a sampler's
            ensemble.add()

        report = bdl.diagnostics.convergence(ensemble, torch.randn(5, 3))
        assert report.r_hat.shape == (5, 1)
        assert report.r_hat.max() < 1.2
        ```
    """
    draws = predictions_by_chain(ensemble, inputs, transform, whole=True)
    if draws.shape[1] < MIN_DRAWS:
        raise ValueError(f"each chain needs {MIN_DRAWS} samples, and one has {draws.shape[1]}")
    tail = ess(draws, method="tail")
    return Convergence(r_hat(draws), ess(draws), tail, mcse(draws), autocorrelation(draws))
