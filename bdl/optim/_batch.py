"""The unit of work that a sampler hands to a path, and what a path does with it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from bdl.optim._layout import PLAIN_TYPES
from bdl.optim._options import Group, Settings
from bdl.optim._rules import Coefficients, Rule


@dataclass(slots=True)
class Batch:
    """Tensors of one device and dtype that take the same update.

    The lists run in parallel, or are empty where the rule has no use for them. Every weight is
    dense, and its companions have its shape and strides.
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
    scales: Any = None  # of a scaled rule: a contiguous vector, in the weights' dtype
    # One value for each tensor: floats on the fused path, a tensor on the generic one.
    damping: Any = None  # the thermostat's
    energy: Any = None  # result: the mean squared momentum

    @property
    def on_cpu(self) -> bool:
        """Whether the host can read the weights directly, without waiting."""
        return all(weight.is_cpu and type(weight) in PLAIN_TYPES for weight in self.weights)


class Move(NamedTuple):
    """One group's part of a step."""

    group: Group
    now: Settings
    batches: list[Batch]


class Path(Protocol):
    """A back end: the two passes over a batch's elements. All else is arithmetic on their sums."""

    def reduce(self, batch: Batch, metrics: list[Tensor]) -> Tensor:
        """A row for each tensor: Σ m·g², Σ m·(g - previous)² and Σ x². Then g becomes `previous`.

        g includes the prior's gradient, x is measured from the prior's mean, and m is 1 if
        `metrics` is empty.
        """

    def apply(self, batch: Batch) -> list[Tensor]:
        """Update the batch in place. Return the parameters seen to be no longer finite."""
