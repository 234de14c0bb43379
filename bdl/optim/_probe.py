"""A read-only view of one parameter just before it moves, for diagnostics."""

from typing import Any, NamedTuple

from torch import Tensor

from bdl.optim import _layout, _options
from bdl.optim._momentum import momentum_variance
from bdl.optim._options import Group, Settings


class Probe(NamedTuple):
    param: Tensor
    weight: Tensor  # flat, in full precision
    gradient: Tensor  # of the mean loss and the prior, at `weight`
    kinetic: Tensor | None  # the kinetic temperature
    num_data: float
    temperature: float


def probe(param: Tensor, group: Group, state: dict[str, Any]) -> Probe:
    dtype, num_data = _layout.state_dtype(param), float(group["num_data"])
    weight, gradient = (
        _layout.local(t).detach().reshape(-1).to(dtype) for t in (param, param.grad)
    )
    kinetic = None
    if "momentum_buffer" in state and state["last_lr"] > 0:
        at_one = Settings(state["last_lr"], state["last_momentum"], 1 / num_data)
        variance = momentum_variance(at_one, group.get("integrator", "baoab"))
        momentum = _layout.local(state["momentum_buffer"]).reshape(-1).to(weight)
        kinetic = momentum.dot(momentum) / (len(momentum) * variance)
    gradient = gradient.add(weight, alpha=_options.weight_decay(group))
    return Probe(param, weight, gradient, kinetic, num_data, float(group["temperature"]))
