"""What the estimators return."""

import math
import statistics
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bdl._devices import precise
from bdl._errors import ConvergenceWarning, DivergenceError
from bdl._inference.approximations import joined
from bdl._inference.pareto import MAX_PARETO_K, tail_index, tail_length

_MOST_STARVED = 0.1  # the share of the examples that may rest on almost one draw
_MOST_TAILS = 50


class Difference(NamedTuple):
    """The result of `Estimate.minus`.

    Attributes:
        mean: The difference between two estimates, averaged over their examples.
        error: Its standard error over the examples. With one example, it is the Monte Carlo error.
    """

    mean: float
    error: float


@dataclass(frozen=True, repr=False)
class Estimate:
    """Estimates of log p(x), one for each of n examples.

    Attributes:
        values: The estimates, with the shape `[n]`. Each comes from a mean of importance weights.
        errors: Their Monte Carlo standard errors. These leave out the bias, and are too small where
            `effective_draws` is near 1.
        effective_draws: For each example, how many exact draws its weighted draws are worth.
        bound: `"lower"` or `"upper"` if the values are such a bound in expectation, and otherwise
            `None`.
    """

    values: Tensor
    errors: Tensor
    effective_draws: Tensor
    bound: str | None

    @property
    def mean(self) -> float:
        """The mean over the examples."""
        return precise(self.values).mean().item()

    @property
    def error(self) -> float:
        """The Monte Carlo standard error of `mean`. It leaves out the choice of the examples."""
        return precise(self.errors).norm().item() / len(self.errors)

    def minus(self, other: "Estimate") -> Difference:
        """Subtract another estimate, example by example.

        Examples usually differ far more than estimates do, so this paired difference has a much
        smaller error than a difference of means over separate examples.

        Args:
            other: An estimate on the same examples, in the same order.
        """
        if self.values.shape != other.values.shape:
            raise ValueError(
                f"a paired difference needs the same examples, but one estimate has "
                f"{len(self.values)} and the other {len(other.values)}"
            )
        gaps = self.values.cpu().double() - other.values.cpu().double()
        if len(gaps) == 1:
            return Difference(gaps.item(), math.hypot(self.error, other.error))
        return Difference(gaps.mean().item(), gaps.std().item() / math.sqrt(len(gaps)))

    def __repr__(self) -> str:
        kind = f"{self.bound} bound" if self.bound else "not a bound"
        return f"Estimate({self.mean:.2f} ± {self.error:.2f}, {kind}, n={len(self.values)})"


class WeightSums:
    """Running sums of each row's weights and squared weights, so that no weight is kept."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._finished: list[Tensor] = []
        self._sums: Tensor | None = None

    def add(self, log_weights: Tensor) -> None:
        if self._sums is None:
            # Beside a large common offset, the sums would lose the digits that give their ratio.
            self._offset = log_weights.amax(0).nan_to_num(0, 0, 0)
        log_weights = log_weights - self._offset
        sums = torch.stack([log_weights.logsumexp(0), (2 * log_weights).logsumexp(0)])
        self._sums = sums if self._sums is None else self._sums.logaddexp(sums)

    def end_block(self, rows: slice) -> None:
        assert self._sums is not None
        if not (finite := self._sums.isfinite().all(0)).all():
            raise DivergenceError(
                f"the weights of example {rows.start + int((~finite).nonzero()[0])} are NaN, "
                "infinite or all zero: log_joint must be finite where the draws fall"
            )
        self._finished.append(torch.cat([self._sums, self._offset[None]]))
        self._sums = None

    def estimate(self, bound: str | None) -> Estimate:
        first, second, offset = torch.cat(self._finished, 1)
        effective = (2 * first - second).exp().clamp(1, self._count)
        errors = ((self._count / effective - 1) / (self._count - 1)).sqrt()
        values = first - math.log(self._count) + offset
        return Estimate(-values if bound == "upper" else values, errors, effective, bound)


class Tails:
    """The largest weights of some of the examples, which give a typical Pareto k."""

    def __init__(self, count: int, examples: int) -> None:
        self._length, self._stride = tail_length(count), math.ceil(examples / _MOST_TAILS)
        self._largest: dict[int, Tensor] = {}  # for each block, by its first row

    def add(self, log_weights: Tensor, rows: slice) -> None:
        logs = log_weights[:, -rows.start % self._stride :: self._stride]
        logs = torch.cat([self._largest.get(rows.start, logs[:0]), logs])
        self._largest[rows.start] = logs.topk(min(len(logs), self._length + 1), 0).values

    def typical_k(self) -> float:
        tails = torch.cat(list(self._largest.values()), 1).cpu().double().flip(0).T
        return statistics.median(tail_index(tail, self._length) for tail in tails)


def warned(
    estimate: Estimate, least_draws: float, advice: str, cause: str | None, pareto_k: float = 0.0
) -> Estimate:
    """`cause` is a sentence on noise in the model, which no effort would mend."""
    draws, sentences = estimate.effective_draws, [cause] if cause else []
    starved = int((draws < least_draws / 4).sum())
    problem = None
    if (typical := draws.median().item()) < least_draws:
        problem = f"a typical example has only {typical:.1f}"
    elif starved >= _MOST_STARVED * len(draws):
        problem = f"{starved} of the {len(draws)} examples have under {least_draws / 4:.2g}"
    elif pareto_k > MAX_PARETO_K:
        problem = f"a typical example has a Pareto k of {pareto_k:.2f} and {typical:.0f}"
    if problem:
        sentence = f"the bound may be loose, and its errors too small: {problem} effective draws"
        sentences.insert(0, sentence if cause else f"{sentence}. {advice}")
    if sentences:
        warnings.warn(joined(sentences), ConvergenceWarning, stacklevel=3)
    return estimate
