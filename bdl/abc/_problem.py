"""The distance between simulated and observed data, in bounded memory."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl import _checks, _labels
from bdl._devices import finest_dtype, moved
from bdl._errors import ConvergenceError
from bdl._inference import driver
from bdl._reading import loses_precision
from bdl._seeds import seeded, seeded_beyond_torch
from bdl._tensors import as_tensor, device_of_distribution, widened
from bdl.abc._calls import Call, Function
from bdl.abc._failures import FailedSimulations
from bdl.abc._observed import Observed
from bdl.abc._simulator import simulator
from bdl.abc._summary import cast, data_types, summariser
from bdl.draws import Draws

_CHUNK_CELLS = 2**20
_SCALE_ROWS = 2000
_MAD_TO_SD = 1.4826
_GAP_TRIALS = 50
_TIE_DIGITS = 10
_LARGE_COUNT = 2**20  # float32 holds whole numbers up to 16 times this


@contextlib.contextmanager
def simulating(prior: object, seed: int | None) -> Iterator[None]:
    """Seed every global generator that a simulator might use, and put them back afterwards."""
    if not isinstance(prior, Distribution):
        raise ValueError(f"prior must be a torch distribution, got {type(prior).__name__}")
    device = device_of_distribution(prior)
    with seeded(seed, device) as seed, seeded_beyond_torch(seed), torch.no_grad():
        yield


def _spread(statistics: Tensor) -> Tensor:
    """The median absolute deviation, or the sd where most values are equal."""
    rows = statistics[statistics.isfinite().all(1)][:_SCALE_ROWS]
    if len(rows) < 2:
        return statistics.new_ones(statistics.shape[1])
    spread = _MAD_TO_SD * (rows - rows.quantile(0.5, 0)).abs().quantile(0.5, 0)
    spread = spread.where(spread > 0, rows.std(0))
    return spread.where(spread > 0, 1)


def _labels_of(prior: Distribution) -> _labels.Labels:
    """The prior's `labels`, as Draws takes them, checked before any time is spent."""
    shape, labels = prior.batch_shape + prior.event_shape, getattr(prior, "labels", None)
    if labels is not None and not isinstance(labels, Mapping):
        labels = {"theta": [labels] if len(shape) == 1 else labels}
    return _labels.checked(labels, {"theta": shape})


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
        self.prior, self.simulations, self._failures = prior, 0, FailedSimulations()
        self.labels, self._observed = _labels_of(prior), Observed(observed)
        values = self._observed.values
        self.chunk_size = _checks.optional_count("chunk_size", chunk_size) or max(
            1, _CHUNK_CELLS // max(values.numel(), 16)
        )
        # Once glibc has seen a large block freed, it stops returning each chunk's memory to the
        # system, which would slow a fast simulator with page faults.
        torch.empty(24 * _CHUNK_CELLS, dtype=torch.uint8, device="cpu")
        self._simulate, data = simulator(simulate, batched, prior, self._observed, self.chunk_size)
        if data.is_floating_point() and loses_precision(values, data.dtype):
            warnings.warn(
                f"simulate gives {data.dtype}, which is too coarse for observed: give the prior "
                "and the simulator float64, or subtract a round number from the data",
                stacklevel=3,
            )
        values = self._observed.values = moved(values, data.device)
        self._simulates_gaps = self._observed.has_gaps and self._makes_gaps()
        dtypes = data_types(values, data)
        self._dtype, self._summary = dtypes[0], None
        if summary is None:
            target = self._observed.compared(values.to(self._dtype)[None])
        else:
            trial = torch.cat([values.to(self._dtype)[None], self._matched(data)])
            found = summariser(summary, self._observed, trial, dtypes, self.chunk_size)
            self._summary, self._dtype, target = found.call, found.dtype, found.target
        if not target.is_floating_point() and target.long().abs().max() > _LARGE_COUNT:
            target = target.to(finest_dtype(target.device))
        self._target = widened(target).reshape(1, -1)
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

    def _makes_gaps(self) -> bool:
        """Whether gaps are part of the model, since most of its data sets have some."""
        data = self._simulate(self.prior.sample((min(_GAP_TRIALS, self.chunk_size),))).values
        gaps = data.isnan().reshape(len(data), self._observed.values.numel())
        gaps = gaps[~gaps.all(1)]
        return 2 * int(gaps.any(1).sum()) > len(gaps)

    def _matched(self, data: Tensor) -> Tensor:
        """Simulated data in the type of the observed ones, and with their gaps."""
        data = cast(data, self._dtype)
        if self._observed.has_gaps and not self._simulates_gaps:
            return data.masked_fill(self._observed.values.isnan(), math.nan)
        return data

    def _sound(self, data: Tensor) -> Tensor:
        """Which data sets are no failures. A summary such as a count could hide a NaN."""
        data = data.reshape(len(data), -1)
        if self._simulates_gaps:
            return data.isfinite().any(1) & ~data.isinf().any(1)
        return (data.isfinite() | self._observed.values.isnan().flatten()).all(1)

    def _called(
        self, name: str, call: Call, inputs: Tensor, theta: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The results that `call` gave, and their `rows` in `theta`. What it raised is noted."""
        if not len(rows):
            return inputs, rows
        results = call(inputs)
        self._failures.note_errors(name, results, theta, rows)
        if results.errors:
            rows = rows[[index for index in range(len(rows)) if index not in results.errors]]
        return results.values, rows

    def _simulated(self, theta: Tensor) -> Tensor:
        """The statistics of one simulation for each θ, with NaN for those that failed."""
        rows = torch.arange(len(theta), device=theta.device)
        data, rows = self._called("simulate", self._simulate, theta, theta, rows)
        if data.is_floating_point() and not math.isfinite(data.sum()):
            sound = self._sound(data)
            self._failures.note_not_finite("simulate", theta[rows[~sound]])
            data, rows = data[sound], rows[sound]
        if len(rows) and self._summary is None:
            data = self._observed.compared(self._matched(data))
        elif len(rows) and self._summary is not None:
            data, rows = self._called("summary", self._summary, self._matched(data), theta, rows)
        found = data.reshape(len(rows), self._target.shape[1]).to(self._target.dtype)
        if not math.isfinite(found.sum()):
            name = "simulate" if self._summary is None else "summary"
            self._failures.note_not_finite(name, theta[rows[~found.isfinite().all(1)]])
        if len(rows) == len(theta):
            return found
        statistics = found.new_full((len(theta), found.shape[1]), math.nan)
        statistics[rows] = found
        return statistics

    def _distance(self, statistics: Tensor) -> Tensor:
        assert self._scale is not None
        # A product sums a few columns several times as fast as a reduction does.
        gaps = (statistics - self._target).div_(self._scale).square_()
        distance = (gaps @ torch.ones_like(gaps[0])).sqrt_()
        if self._dtype.is_floating_point or distance.dtype != torch.float64:
            return distance
        # Means of counts tie, as 2.05 and 1.95 do around 2, and rounding errors must not part them.
        unit = 10 ** (_TIE_DIGITS - distance.log10().ceil().clamp(min=-_TIE_DIGITS))
        return (distance * unit).round() / unit

    def distances(self, theta: Tensor) -> Tensor:
        """One simulation for each θ. A failed one is infinitely far away.

        The first call sets the scale, so it must be given draws of the prior.
        """
        chunks: Iterable[Tensor] = map(self._simulated, theta.split(self.chunk_size))
        if self._scale is None:
            chunks = list(chunks)
            self._scale = _spread(torch.cat(chunks))
        found = torch.cat([self._distance(part) for part in chunks])
        self.simulations += len(theta)
        if self.simulations >= 100:
            self._failures.refuse_if_all(self.simulations)
        return found.nan_to_num_(math.inf, math.inf)

    def prior_batches(self, count: int) -> list[int]:
        """Sizes that add up to `count`. The first is large enough to set the scale."""
        first = min(count, max(self.chunk_size, _SCALE_ROWS))
        rest = range(first, count, self.chunk_size)
        return [first, *(min(self.chunk_size, count - done) for done in rest)]

    def nothing_accepted(self, epsilon: float, smallest: float, what: str) -> ConvergenceError:
        self._failures.refuse_if_all(self.simulations)
        failed = f" Also, {self._failures.told(self.simulations)}" if self._failures.count else ""
        return ConvergenceError(
            f"{what} within epsilon={epsilon:g}; the smallest distance in {self.simulations:,} "
            f"simulations was {smallest:.4g}. Raise epsilon, simulate more, or use fewer summaries."
            f"{failed}"
        )

    def draws(
        self,
        theta: Tensor,
        distance: Tensor,
        epsilon: float,
        info: Mapping[str, Any] | None = None,
        **stats: Tensor,
    ) -> Draws:
        info = {"failed_simulations": self._failures.count, **(info or {})}
        stats |= {
            "distance": distance,
            "epsilon": torch.full_like(distance, epsilon),
            "simulations": torch.full_like(distance, self.simulations, dtype=torch.int64),
        }
        draws = Draws({"theta": theta}, stats=stats, labels=self.labels, info=info)
        if self._failures.count:
            message = (
                f"{self._failures.told(self.simulations)} They were rejected, which counts against "
                "their theta: mend simulate, summary or the prior"
            )
            driver.warn(message, draws, UserWarning)
        return draws


def tolerance(epsilon: float | None, quantile: float | None) -> tuple[float | None, float]:
    """A checked `epsilon`, and the quantile to use if that is `None`."""
    if epsilon is not None and quantile is not None:
        raise ValueError("give epsilon or quantile, not both")
    if epsilon is not None:
        return _checks.non_negative("epsilon", epsilon), 1.0
    return None, _checks.proportion("quantile", 0.01 if quantile is None else quantile)
