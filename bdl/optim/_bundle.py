"""The unit of work that a sampler hands to a back end, and what a back end does with it."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from bdl.optim import _layout
from bdl.optim._options import Group, Settings
from bdl.optim._rules import Coefficients, Rule


@dataclass(slots=True)
class Bundle:
    """Tensors of one device and working dtype that take the same update.

    The lists run in parallel, or are empty where the rule has no use for them. Every weight is
    dense, and its companions lie in memory as it does. A half-precision weight has a gradient of
    its own dtype and a rounding error; everything else has the working dtype.
    """

    rule: Rule
    coefficients: Coefficients
    key: int  # the noise of this seed and step
    params: list[Tensor] = field(default_factory=list)
    streams: list[int] = field(default_factory=list)  # each tensor's own part of that noise
    weights: list[Tensor] = field(default_factory=list)
    grads: list[Tensor] = field(default_factory=list)
    prior_means: list[Tensor] = field(default_factory=list)
    momenta: list[Tensor] = field(default_factory=list)
    metrics: list[Tensor] = field(default_factory=list)
    metric_slopes: list[Tensor] = field(default_factory=list)
    previous_grads: list[Tensor] = field(default_factory=list)  # the prior's included
    # A full-precision weight has None here.
    rounding_errors: list[Tensor | None] = field(default_factory=list)
    states: list[dict[str, Any]] = field(default_factory=list)
    # Contiguous vectors with one value for each tensor.
    scales: Any = None  # of a scaled rule
    damping: Any = None  # the thermostat's
    energy: Any = None  # result: the mean squared momentum
    thermostats: tuple[Any, tuple[Tensor, ...]] = (None, ())  # the frictions, and the states' views
    # While a GPU's back end learns a metric, `metrics` are squares s, and m = 1 / (a·√s + b).
    learning: Tensor | None = None  # a and b
    whole_draws: bool = False  # see `_state.has_earlier_noise`
    backend: Any = None
    job: Any = None  # what the back end keeps between steps, while the tensors keep their sizes

    @property
    def dtype(self) -> torch.dtype:
        """The working dtype: float32 or float64."""
        return _layout.state_dtype(self.weights[0])

    @property
    def is_plain(self) -> bool:
        """Whether the weights are ordinary tensors, whose memory a kernel can be pointed at."""
        return all(type(weight) in _layout.PLAIN_TYPES for weight in self.weights)

    @property
    def on_cpu(self) -> bool:
        """Whether the host can read the weights directly, without waiting."""
        return self.weights[0].is_cpu and self.is_plain

    def exact_weight(self, index: int) -> Tensor:
        """A weight in the working dtype. It is a copy only if the weight has half precision."""
        error = self.rounding_errors[index] if self.rounding_errors else None
        return self.weights[index] if error is None else error + self.weights[index]

    @contextlib.contextmanager
    def widened(self, *, write_back: bool) -> Iterator[None]:
        """For a while, put copies in the working dtype in place of half-precision tensors."""
        weights, grads, errors = self.weights, self.grads, self.rounding_errors
        if errors:
            self.weights = [self.exact_weight(index) for index in range(len(weights))]
            self.grads, self.rounding_errors = [grad.to(self.dtype) for grad in grads], []
        yield
        for weight, exact, error in zip(weights, self.weights, errors, strict=False):
            if write_back and error is not None:
                _layout.store(exact, weight, error)
        self.weights, self.grads, self.rounding_errors = weights, grads, errors

    def diverged(self) -> list[Tensor]:
        """The parameters that are no longer finite. On a GPU none, since looking would wait."""
        if not self.on_cpu:
            return []
        # Norms need no temporary. The Euclidean one is by far the faster, but may overflow.
        norms = torch.stack(torch._foreach_norm(self.weights)).tolist()
        return [
            param
            for param, weight, norm in zip(self.params, self.weights, norms, strict=True)
            if not math.isfinite(norm) and not torch.linalg.vector_norm(weight, math.inf).isfinite()
        ]

    def release(self) -> None:
        """Let go of all that is as large as a weight, so that its owner can free or move it."""
        self.weights, self.grads, self.prior_means, self.momenta = [], [], [], []
        self.metrics, self.metric_slopes, self.states = [], [], []
        self.previous_grads, self.rounding_errors, self.learning = [], [], None


class Move(NamedTuple):
    """One group's part of a step."""

    group: Group
    now: Settings
    bundles: list[Bundle]


class Backend(Protocol):
    """The passes over a bundle's elements. All else is arithmetic on their sums."""

    def reduce(self, bundle: Bundle, metrics: list[Tensor]) -> Tensor:
        """A row for each tensor: Σ m·g², Σ m·(g - previous)² and Σ x². Then g becomes `previous`.

        g includes the prior's gradient, x is measured from the prior's mean, and m is 1 if
        `metrics` is empty.
        """

    def apply(self, bundle: Bundle) -> list[Tensor]:
        """Update the bundle in place. Return the parameters seen to be no longer finite."""


class GpuBackend(Backend, Protocol):
    """One that can also learn a metric without a copy of it, since a GPU's memory is scarce."""

    def track_squares(self, bundle: Bundle, decay: float) -> Tensor:
        """Renew the mean squared gradients in `bundle.metrics`. Return the sum of their roots."""
