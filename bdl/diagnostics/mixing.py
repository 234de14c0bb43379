"""R-hat, effective sample size, Monte Carlo error and autocorrelation, as ArviZ defines them.

The functions take draws [chain, draw, *shape] and give one value per element of `shape`.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from bdl import _checks
from bdl._batches import Reader
from bdl._nested import tensors_in
from bdl._seeds import make_generator
from bdl.ensemble import Ensemble

MIN_DRAWS = 8
_MOST_VALUES = 2**14  # of one sample's output on one batch
_RANKED_AT_ONCE = 2**16  # values; ranking takes several copies of them
_ONLY_DATA = (Tensor, Mapping, Iterator, DataLoader, Dataset)


def _apply(compute: Callable[[Any, np.ndarray], Any], draws: Any) -> Tensor:
    from arviz_stats.base import array_stats

    draws = torch.as_tensor(draws).detach()
    if draws.ndim < 2 or draws.shape[0] == 0 or draws.shape[1] < MIN_DRAWS:
        raise ValueError(
            f"draws must be [chain, draw, ...] with at least {MIN_DRAWS} draws, got "
            f"{list(draws.shape)}; for one chain, pass draws[None]"
        )
    if not draws.isfinite().all():
        raise ValueError("the draws hold NaN or infinity, so the chain has diverged")
    with np.errstate(divide="ignore", invalid="ignore"):
        result = compute(array_stats, draws.cpu().double().movedim((0, 1), (-2, -1)).numpy())
    dtype = torch.promote_types(draws.dtype, torch.float32)
    return torch.as_tensor(np.array(result), dtype=dtype, device=draws.device)


def _standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # ArviZ takes any range below 1e-15 for a constant.
    scale = values.std((-2, -1), keepdims=True)
    centred = values - values.mean((-2, -1), keepdims=True)
    return centred / np.where(scale > 0, scale, 1), scale[..., 0, 0]


def _halves(values: np.ndarray) -> np.ndarray:
    """Each chain as two. One of odd length loses its middle draw."""
    half = values.shape[-1] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], -2)


def _pooled(values: np.ndarray) -> np.ndarray:
    """[quantity, draw], with the chains end to end."""
    return values.reshape(-1, values.shape[-2] * values.shape[-1])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks over all chains, with Blom's offset.

    ArviZ does the same for one quantity at a time, which takes several times as long.
    """
    from scipy import special, stats

    pooled = _pooled(values)
    count, scores = pooled.shape[1], np.empty(pooled.shape)
    step = max(_RANKED_AT_ONCE // count, 1)
    for start in range(0, len(pooled), step):
        ranks = stats.rankdata(pooled[start : start + step], axis=1)
        scores[start : start + step] = special.ndtri((ranks - 3 / 8) / (count + 1 / 4))
    return scores.reshape(values.shape)


def _classic_r_hat(values: np.ndarray) -> np.ndarray:
    count = values.shape[-1]
    between, within = count * values.mean(-1).var(-1, ddof=1), values.var(-1, ddof=1).mean(-1)
    return np.sqrt((between / within + count - 1) / count)


def _rank_r_hat(values: np.ndarray) -> np.ndarray:
    halves = _halves(values)
    folded = abs(halves - np.median(_pooled(halves), -1).reshape(*values.shape[:-2], 1, 1))
    bulk, tail = (_classic_r_hat(_normal_scores(part)) for part in (halves, folded))
    return np.where(tail > bulk, tail, bulk)


def r_hat(draws: Any, *, method: str = "rank") -> Tensor:
    """Rank-normalised split R-hat, or with `method="classic"` that of Gelman and Rubin (1992).

    A single chain is compared with itself, its halves standing in for two chains. A quantity that
    never varies gets 1.
    """
    _checks.choice("method", method, ("rank", "classic"))

    def compute(_: Any, values: np.ndarray) -> Any:
        if values.shape[-2] == 1:
            values = values[..., values.shape[-1] % 2 :].reshape(*values.shape[:-2], 2, -1)
        result = _rank_r_hat(values) if method == "rank" else _classic_r_hat(values)
        # 0/0 arises where every chain is constant: either they all agree or they never will.
        return np.where(np.isnan(result), np.where(np.ptp(values, (-2, -1)) > 0, np.inf, 1), result)

    return _apply(compute, draws)


def ess(draws: Any, *, method: str = "bulk") -> Tensor:
    """Effective sample size for the `"bulk"`, the `"tail"` (5% and 95%) or the `"mean"`."""
    _checks.choice("method", method, ("bulk", "tail", "mean"))
    options = {"prob": (0.05, 0.95)} if method == "tail" else {}

    def compute(stats: Any, values: np.ndarray) -> Any:
        standard = _standardised(values)[0]
        if method == "bulk":
            return stats.ess(_normal_scores(_halves(standard)), method="identity")
        return stats.ess(standard, method=method, **options)

    return _apply(compute, draws)


def mcse(draws: Any) -> Tensor:
    """Monte Carlo standard error of the mean."""

    def compute(stats: Any, values: np.ndarray) -> Any:
        standard, scale = _standardised(values)
        return stats.mcse(standard, method="mean") * scale

    return _apply(compute, draws)


def autocorrelation(draws: Any) -> Tensor:
    """Autocorrelation [lag, *shape], averaged over the chains. A constant chain gets 1."""

    def compute(stats: Any, values: np.ndarray) -> Any:
        per_chain = np.nan_to_num(stats.autocorr(values, axis=-1), nan=1.0)
        return np.moveaxis(per_chain.mean(-2), -1, 0)

    return _apply(compute, draws)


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

    def read(model: Any, batch: Tensor) -> tuple[Tensor, None]:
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
    """Diagnostics of each prediction; `autocorrelation` has the lag, in samples, in front."""

    r_hat: Tensor
    ess_bulk: Tensor
    ess_tail: Tensor
    mcse: Tensor
    autocorrelation: Tensor


def convergence(
    ensemble: Ensemble, inputs: Any, *, transform: Callable[[Any], Tensor] | None = None
) -> Convergence:
    """Diagnostics of an ensemble's predictions at `inputs`, a batch as `predictive` reads it.

    A network's weights are not identifiable, so they say little. `transform` maps the outputs
    [sample, batch, ...] to the quantities of interest, such as `lambda out: out.softmax(-1)`.
    """
    draws = predictions_by_chain(ensemble, inputs, transform, whole=True)
    if draws.shape[1] < MIN_DRAWS:
        raise ValueError(f"each chain needs {MIN_DRAWS} samples, and one has {draws.shape[1]}")
    tail = ess(draws, method="tail")
    return Convergence(r_hat(draws), ess(draws), tail, mcse(draws), autocorrelation(draws))
