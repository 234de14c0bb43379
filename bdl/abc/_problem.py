"""The distance between simulated and observed data, in bounded memory."""

import contextlib
import math
import random
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl import _checks
from bdl._devices import moved
from bdl._errors import ConvergenceError
from bdl._seeds import derive_seed, seeded
from bdl._tensors import as_float, as_tensor, device_of_distribution, widened
from bdl.abc._calls import as_batched
from bdl.draws import Draws

Function = Callable[[Any], Any]

_CHUNK_CELLS = 2**20
_SCALE_ROWS = 2000
_MAD_TO_SD = 1.4826


@contextlib.contextmanager
def simulating(prior: Any, seed: int | None) -> Iterator[None]:
    """Seed every global generator that a simulator might use, and put them back afterwards."""
    if not isinstance(prior, Distribution):
        raise ValueError(f"prior must be a torch distribution, got {type(prior).__name__}")
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    with seeded(seed, device_of_distribution(prior)) as seed, torch.no_grad():
        try:
            np.random.seed(derive_seed(seed, "numpy") % 2**32)  # noqa: NPY002
            random.seed(derive_seed(seed, "python"))
            yield
        finally:
            np.random.set_state(states[0])  # noqa: NPY002
            random.setstate(states[1])


def _spread(statistics: Tensor) -> Tensor:
    """The median absolute deviation, or the sd where most values are equal."""
    rows = statistics[statistics.isfinite().all(1)][:_SCALE_ROWS]
    if len(rows) < 2:
        return statistics.new_ones(statistics.shape[1])
    spread = _MAD_TO_SD * (rows - rows.quantile(0.5, 0)).abs().quantile(0.5, 0)
    spread = spread.where(spread > 0, rows.std(0))
    return spread.where(spread > 0, 1)


class Problem:
    def __init__(
        self,
        prior: Distribution,
        simulate: Function,
        observed: Any,
        summary: Function | None,
        scale: Any,
        batched: bool | None,
        chunk_size: int | None,
    ) -> None:
        self.prior, self.simulations, self._failures = prior, 0, 0
        observed = as_float(as_tensor("observed", observed))
        self._shape = observed.shape
        self.chunk_size = _checks.optional_count("chunk_size", chunk_size) or max(
            1, _CHUNK_CELLS // max(observed.numel(), 16)
        )
        # Once glibc has seen a large block freed, it stops returning each chunk's memory to the
        # system, which would slow a fast simulator with page faults.
        torch.empty(24 * _CHUNK_CELLS, dtype=torch.uint8, device="cpu")
        # A size that no dimension has, so that nothing broadcasts by chance.
        taken = {*observed.shape, *prior.batch_shape, *prior.event_shape}
        trial = prior.sample((next(n for n in range(2, 99) if n not in taken),))
        self._simulate, data = as_batched("simulate", simulate, batched, trial, self._shape)
        observed = moved(observed, data.device).to(data.dtype)[None]
        self._summary: Callable[[Tensor], Tensor] = lambda batch: batch
        if summary is not None:
            self._summary = as_batched("summary", summary, None, observed.expand_as(data), None)[0]
        self._target = as_tensor("the summary of observed", self._statistics(observed))
        self._scale: Tensor | None = None
        if not isinstance(scale, str):
            divisors = moved(as_tensor("scale", scale), self._target.device)
            self._scale = divisors.to(self._target.dtype).flatten()
            if len(self._scale) not in (1, self._target.shape[1]) or (self._scale <= 0).any():
                raise ValueError(f"scale must be 1 or {self._target.shape[1]} positive numbers")
        else:
            _checks.choice("scale", scale, ("auto",))
            if summary is None or self._target.shape[1] == 1:
                self._scale = self._target.new_ones(1)

    def _statistics(self, data: Tensor) -> Tensor:
        return widened(self._summary(data).reshape(len(data), -1))

    def _simulated(self, theta: Tensor) -> Tensor:
        # A copy, since a simulator may work in place.
        if (data := self._simulate(theta.clone())).shape != (len(theta), *self._shape):
            raise ValueError(
                f"simulate must give shape {[len(theta), *self._shape]} for {len(theta)} values of "
                f"theta, got {list(data.shape)}"
            )
        statistics = self._statistics(data)
        if not math.isfinite(data.sum()):  # a summary such as a count can hide a NaN
            finite = data.reshape(len(data), -1).isfinite().all(1, keepdim=True)
            statistics = statistics.where(finite, math.nan)
        return statistics

    def _distance(self, statistics: Tensor) -> Tensor:
        assert self._scale is not None
        # A product sums a few columns several times as fast as a reduction does.
        gaps = (statistics - self._target).div_(self._scale).square_()
        return (gaps @ torch.ones_like(gaps[0])).sqrt_()

    def distances(self, theta: Tensor) -> Tensor:
        """One simulation for each θ. A failed one is infinitely far away.

        The first call sets the scale, so it must be given draws of the prior.
        """
        chunks: Any = map(self._simulated, theta.split(self.chunk_size))
        if self._scale is None:
            chunks = list(chunks)
            self._scale = _spread(torch.cat(chunks))
        found = torch.cat([self._distance(part) for part in chunks])
        self.simulations += len(theta)
        if not math.isfinite(found.sum()):
            self._failures += int((~found.isfinite()).sum())
            found = found.nan_to_num(math.inf, math.inf)
            if self._failures == self.simulations >= 100:
                self._refuse_failures()
        return found

    def _refuse_failures(self) -> None:
        raise ValueError(
            f"all {self.simulations:,} simulations gave NaN or infinity: check simulate "
            "and summary on a draw of the prior"
        )

    def prior_batches(self, count: int) -> list[int]:
        """Sizes that add up to `count`. The first is large enough to set the scale."""
        first = min(count, max(self.chunk_size, _SCALE_ROWS))
        rest = range(first, count, self.chunk_size)
        return [first, *(min(self.chunk_size, count - done) for done in rest)]

    def nothing_accepted(self, epsilon: float, smallest: float, what: str) -> ConvergenceError:
        if self._failures == self.simulations:
            self._refuse_failures()
        return ConvergenceError(
            f"{what} within epsilon={epsilon:g}; the smallest distance in {self.simulations:,} "
            f"simulations was {smallest:.4g}. Raise epsilon, simulate more, or use fewer summaries."
        )

    def draws(self, theta: Tensor, distance: Tensor, epsilon: float, **stats: Tensor) -> Draws:
        if self._failures:
            warnings.warn(
                f"{self._failures:,} of {self.simulations:,} simulations gave NaN or infinity and "
                "were rejected, which counts against their theta: mend simulate or the prior",
                stacklevel=3,
            )
        stats |= {
            "distance": distance,
            "epsilon": torch.full_like(distance, epsilon),
            "simulations": torch.full_like(distance, self.simulations, dtype=torch.int64),
        }
        return Draws({"theta": theta}, stats=stats)


def tolerance(epsilon: float | None, quantile: float | None) -> tuple[float | None, float]:
    """A checked `epsilon`, and the quantile to use if that is `None`."""
    if epsilon is not None and quantile is not None:
        raise ValueError("give epsilon or quantile, not both")
    if epsilon is not None:
        return _checks.non_negative("epsilon", epsilon), 1.0
    return None, _checks.proportion("quantile", 0.01 if quantile is None else quantile)
