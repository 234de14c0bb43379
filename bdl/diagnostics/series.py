"""R-hat, effective sample size, Monte Carlo error and autocorrelation (Vehtari et al. 2021).

The functions take draws [chain, draw, *shape] and give one value per element of `shape`. They agree
with ArviZ, whose import alone takes longer than most runs of HMC.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl import _checks

MIN_DRAWS = 8
_VALUES_AT_ONCE = 2**16  # ranks and spectra take several copies of them
_FFT_GRAIN = 64  # a length with small factors is quicker to transform


def _apply(compute: Callable[[np.ndarray], np.ndarray], draws: Any) -> Tensor:
    """`compute` takes [quantity, chain, draw], and gives something for each quantity."""
    draws = torch.as_tensor(draws).detach()
    if draws.ndim < 2 or draws.shape[0] == 0 or draws.shape[1] < MIN_DRAWS:
        raise ValueError(
            f"draws must be [chain, draw, ...] with at least {MIN_DRAWS} draws, got "
            f"{list(draws.shape)}; for one chain, pass draws[None]"
        )
    if not draws.isfinite().all():
        raise ValueError("the draws hold NaN or infinity, so the chain has diverged")
    series = draws.cpu().reshape(*draws.shape[:2], draws[0, 0].numel()).permute(2, 0, 1)
    blocks = series.split(max(_VALUES_AT_ONCE // draws.shape[:2].numel(), 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        result = np.concatenate([compute(block.double().contiguous().numpy()) for block in blocks])
    dtype = torch.promote_types(draws.dtype, torch.float32)
    result = result.reshape((*draws.shape[2:], *result.shape[1:]))
    return torch.as_tensor(result, dtype=dtype, device=draws.device)


def _standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # So that squares neither overflow nor vanish. Unlike a mean, a draw leaves no rounding error.
    scale, centred = np.ptp(values, (-2, -1), keepdims=True), values - values[..., :1, :1]
    return centred / np.where(scale > 0, scale, 1), scale[..., 0, 0]


def _halves(values: np.ndarray) -> np.ndarray:
    """Each chain as two. One of odd length loses its middle draw."""
    half = values.shape[-1] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], -2)


def _pooled(values: np.ndarray) -> np.ndarray:
    """[quantity, draw], with the chains end to end."""
    return values.reshape(-1, values.shape[-2] * values.shape[-1])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks over all chains, with Blom's offset. Ties share a rank."""
    count = (pooled := _pooled(values)).shape[1]
    ranks = torch.arange(2, 2 * count + 1, dtype=torch.float64, device="cpu") / 2
    quantiles = torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4)).numpy()
    scores = np.empty(pooled.shape)
    for row, series in zip(scores, pooled, strict=True):
        _, places, ties = np.unique(series, return_inverse=True, return_counts=True)
        row[:] = quantiles[2 * ties.cumsum() - ties - 1][places]
    return scores.reshape(values.shape)


def _autocovariance(values: np.ndarray) -> np.ndarray:
    count = values.shape[-1]
    length = _FFT_GRAIN * -(-2 * count // _FFT_GRAIN)
    spectrum = np.fft.rfft(values - values.mean(-1, keepdims=True), length)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, length)[..., :count] / count


def _effective_size(values: np.ndarray) -> np.ndarray:
    """Of chains that are already split, by Geyer's initial monotone sequence."""
    chains, count = values.shape[-2:]
    covariance = _autocovariance(values).mean(-2)
    within = covariance[..., :1] * count / (count - 1)
    overall = covariance[..., :1] + values.mean(-1).var(-1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / overall
    correlation[..., 0] = 1
    last = max((count - 3) // 2, 0)  # the pair of lags at which the sum ends at the latest
    even, odd = (correlation[..., first : 2 * last + 2 : 2] for first in (0, 1))
    pairs = even + odd
    is_counted = np.logical_and.accumulate(pairs > 0, -1) & (np.arange(last + 1) < last)
    total = (np.minimum.accumulate(pairs, -1) * is_counted).sum(-1)
    # The even lag after the last pair lowers the variance of the estimate for antithetic chains.
    after, pair = (np.take_along_axis(p, is_counted.sum(-1)[..., None], -1) for p in (even, pairs))
    extra = np.where((after > 0) | (pair >= 0), after, 0)[..., 0]
    time = np.maximum(2 * total - 1 + extra, 1 / np.log10(chains * count))
    return chains * count / np.where(np.ptp(values, (-2, -1)) > 0, time, 1)


def _tail_size(values: np.ndarray) -> np.ndarray:
    edges = np.quantile(_pooled(values), (0.05, 0.95), axis=-1)[..., None, None]
    return _effective_size(_halves((values <= edges).astype(float))).min(0)


def _classic_r_hat(values: np.ndarray) -> np.ndarray:
    values, count = _standardised(values)[0], values.shape[-1]
    between, within = count * values.mean(-1).var(-1, ddof=1), values.var(-1, ddof=1).mean(-1)
    return np.sqrt((between / within + count - 1) / count)


def _rank_r_hat(values: np.ndarray) -> np.ndarray:
    halves = _halves(values)
    folded = abs(halves - np.median(_pooled(halves), -1).reshape(*values.shape[:-2], 1, 1))
    bulk, tail = (_classic_r_hat(_normal_scores(part)) for part in (halves, folded))
    return np.where(tail > bulk, tail, bulk)


def r_hat(draws: Any, *, method: str = "rank") -> Tensor:
    """R-hat, which is near 1 if the chains agree with each other and larger if they do not.

    A single chain is compared with itself, by taking its halves for two chains. A quantity that
    never varies gets 1.

    Args:
        draws: Values with the shape `[chain, draw, ...]`, and at least eight draws in a chain.
        method: `"rank"` for the rank-normalised split R-hat of Vehtari et al. (2021), or
            `"classic"` for that of Gelman and Rubin (1992).

    Example:
        ```python
        import torch
        import bdl

        draws = torch.randn(4, 500)
        assert bdl.diagnostics.r_hat(draws) < 1.01
        draws[0] += 2  # one chain is somewhere else
        assert bdl.diagnostics.r_hat(draws) > 1.1
        ```
    """
    _checks.choice("method", method, ("rank", "classic"))

    def compute(values: np.ndarray) -> np.ndarray:
        if values.shape[-2] == 1:
            values = values[..., values.shape[-1] % 2 :].reshape(*values.shape[:-2], 2, -1)
        result = _rank_r_hat(values) if method == "rank" else _classic_r_hat(values)
        # 0/0 arises where every chain is constant: either they all agree or they never will.
        return np.where(np.isnan(result), np.where(np.ptp(values, (-2, -1)) > 0, np.inf, 1), result)

    return _apply(compute, draws)


def ess(draws: Any, *, method: str = "bulk") -> Tensor:
    """The effective sample size: how many independent draws these are worth.

    Args:
        draws: Values with the shape `[chain, draw, ...]`, and at least eight draws in a chain.
        method: What the draws are to estimate. `"bulk"` is the middle of the distribution, `"tail"`
            the worse of its 5% and 95% quantiles, and `"mean"` its mean.

    Example:
        ```python
        import torch
        import bdl

        independent = torch.randn(4, 500)
        assert bdl.diagnostics.ess(independent) > 1000
        assert bdl.diagnostics.ess(independent.cumsum(1)) < 50  # random walks
        ```
    """
    _checks.choice("method", method, ("bulk", "tail", "mean"))

    def compute(values: np.ndarray) -> np.ndarray:
        if method == "tail":
            return _tail_size(values)
        halves = _halves(values)
        scores = _normal_scores(halves) if method == "bulk" else _standardised(halves)[0]
        return _effective_size(scores)

    return _apply(compute, draws)


def mcse(draws: Any) -> Tensor:
    """The Monte Carlo standard error: how far the draws' mean may be from the true mean.

    Args:
        draws: Values with the shape `[chain, draw, ...]`, and at least eight draws in a chain.

    Example:
        ```python
        import torch
        import bdl

        error = bdl.diagnostics.mcse(torch.randn(4, 625))
        assert 0.015 < error < 0.025  # about 1 / √2500
        ```
    """

    def compute(values: np.ndarray) -> np.ndarray:
        standard, scale = _standardised(values)
        return scale * standard.std((-2, -1), ddof=1) / np.sqrt(_effective_size(_halves(standard)))

    return _apply(compute, draws)


def autocorrelation(draws: Any) -> Tensor:
    """The correlation of each draw with later ones, with the shape `[lag, ...]`.

    It is averaged over the chains. A constant chain gets 1 at every lag.

    Args:
        draws: Values with the shape `[chain, draw, ...]`, and at least eight draws in a chain.

    Example:
        ```python
        import torch
        import bdl

        random_walks = torch.randn(4, 500).cumsum(1)
        assert bdl.diagnostics.autocorrelation(random_walks)[1] > 0.9
        ```
    """

    def compute(values: np.ndarray) -> np.ndarray:
        covariance = _autocovariance(_standardised(values - values[..., :1])[0])
        return np.nan_to_num(covariance / covariance[..., :1], nan=1.0).mean(-2)

    return _apply(compute, draws).movedim(-1, 0)
