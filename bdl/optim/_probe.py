"""A read-only view of one parameter just before it moves, for diagnostics."""

from typing import Any, NamedTuple

from torch import Tensor

from bdl._padding import Row
from bdl.optim import _layout, _options, _prior
from bdl.optim._fixed import free_part
from bdl.optim._momentum import momentum_variance
from bdl.optim._options import Group, Settings


class _Fields(NamedTuple):
    name: str
    param: Tensor
    weight: Tensor
    gradient: Tensor
    kinetic: Tensor | None
    num_data: float
    temperature: float


class Probe(_Fields):
    """One parameter just before it moves, as `Sampler.probes` gives it. Do not write to it.

    Elements that the sampler holds fixed, such as a padding row, are left out of every tensor
    except `param`.

    Attributes:
        name: The parameter's name, or its place in the groups if the name is not known.
        param: The parameter itself.
        weight: This process's part of the parameter, flat and in at least float32. It may be a
            view.
        gradient: The gradient of the mean loss plus the prior's term at `weight`, also flat.
        kinetic: The kinetic temperature, or `None` where there is no momentum.
        num_data: The `num_data` of the parameter's group.
        temperature: The group's temperature at this step.
        prior_mean: The prior's centre, flat like `weight`, or `None` if that is zero.
    """

    prior_mean: Tensor | None = None  # no item of the tuple, which programs may unpack


def probe(name: str, param: Any, group: Group, state: dict[str, Any], fixed: Row | None) -> Probe:
    dtype, num_data = _layout.state_dtype(param), float(group["num_data"])
    weight, gradient = (free_part(t, param, fixed).to(dtype) for t in (param, param.grad))
    kinetic = None
    if "momentum_buffer" in state and state["last_lr"] > 0:
        at_one = Settings(state["last_lr"], state["last_momentum"], 1 / num_data)
        variance = momentum_variance(at_one, group.get("integrator", "baoab"))
        momentum = free_part(state["momentum_buffer"], param, fixed).to(weight)
        kinetic = momentum.dot(momentum) / (len(momentum) * variance)
    mean, offset = None, weight
    if _options.is_centred(group):
        mean = free_part(_prior.peek_centre(param, state), param, fixed).to(weight)
        offset = weight - mean
    gradient = gradient.add(offset, alpha=_options.weight_decay(group))
    found = Probe(name, param, weight, gradient, kinetic, num_data, float(group["temperature"]))
    found.prior_mean = mean
    return found
