"""The unit of work that a sampler hands to either path."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from bdl.optim._layout import PLAIN_TYPES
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
    momenta: list[Tensor] = field(default_factory=list)
    metrics: list[Tensor] = field(default_factory=list)
    metric_slopes: list[Tensor] = field(default_factory=list)
    # One value for each tensor: floats on the fused path, a tensor on the generic one.
    damping: Any = None  # the thermostat's
    energy: Any = None  # result: the mean squared momentum

    @property
    def on_cpu(self) -> bool:
        """Whether the host can read the weights directly, without waiting."""
        return all(weight.is_cpu and type(weight) in PLAIN_TYPES for weight in self.weights)
