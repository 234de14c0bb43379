"""The unit of work that a sampler hands to either path."""

from dataclasses import dataclass, field

from torch import Tensor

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
    damping: Tensor | None = None  # a thermostat's value for each tensor
    energy: Tensor | None = None  # result: each tensor's mean squared momentum
