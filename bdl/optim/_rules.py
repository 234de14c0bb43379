"""The update rules, each written once.

A rule is plain arithmetic. The fused path compiles it for single numbers; the generic path runs it
on lists of tensors. It holds no numeric literal, because numba would promote float32 to float64.

Arguments: weight `x`, gradient `g` (prior included), momentum `u` in gradient units, inverse metric
`m` and its derivative `dm`, standard normal `xi`, coefficients `k`.
Results: the new weight, the new momentum, and the momentum before friction acted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

Stepped = tuple[Any, Any, Any]


class Coefficients(NamedTuple):
    step: float
    noise: float
    weight_decay: float = 0.0
    tau: float = 0.0  # temperature / num_data
    carry: float = 1.0  # converts the stored momentum to this step's lr and momentum
    damping: Any = 0.0  # share of the momentum that survives the step
    one: float = 1.0
    half: float = 0.5


class Rule(NamedTuple):
    update: Callable[..., Stepped]
    momentum: bool = False
    thermostat: bool = False  # damping is given per tensor, and kinetic energy is returned
    # Each tensor has a scale c, and the rule moves x / c: its step is c² times as large, and its
    # momentum keeps the same variance.
    scaled: bool = False
    centred: bool = False  # the prior has a mean other than zero


def sqrt(value: Any) -> Any:
    return value.sqrt()


def langevin(x: Any, g: Any, u: Any, m: Any, dm: Any, xi: Any, k: Coefficients) -> Stepped:
    return x - g * k.step + xi * k.noise, u, u


def riemann_langevin(x: Any, g: Any, u: Any, m: Any, dm: Any, xi: Any, k: Coefficients) -> Stepped:
    return x - (m * g - dm * k.tau) * k.step + sqrt(m) * xi * k.noise, u, u


def euler(x: Any, g: Any, u: Any, m: Any, dm: Any, xi: Any, k: Coefficients) -> Stepped:
    u = u * (k.carry * k.damping) + g + xi * k.noise
    return x - u * k.step, u, u


def baoab(x: Any, g: Any, u: Any, m: Any, dm: Any, xi: Any, k: Coefficients) -> Stepped:
    kicked = u * k.carry + g
    u = kicked * k.damping + xi * k.noise
    return x - (kicked + u) * k.step, u, kicked


def riemann_baoab(x: Any, g: Any, u: Any, m: Any, dm: Any, xi: Any, k: Coefficients) -> Stepped:
    # BAOAB in the coordinate q with dx = speed·dq, where the metric is flat. Friction is taken at
    # the midpoint and the move to second order: without either, a bias remains as lr → 0.
    speed = sqrt(m)
    slope = dm * k.half / speed
    kicked = u * k.carry + speed * g - slope * k.tau
    midway = speed - speed * slope * kicked * k.step
    friction = midway * midway * (k.one - k.damping)
    total = friction + k.damping
    # Damping is k.damping / total, and the noise scale is √(1 - damping²).
    u = (kicked * k.damping + sqrt(friction * (total + k.damping)) * xi * k.noise) / total
    move = (kicked + u) * k.step
    return x - speed * move * (k.one - slope * move * k.half), u, kicked


def fixed_metric_baoab(
    x: Any, g: Any, u: Any, m: Any, dm: Any, xi: Any, k: Coefficients
) -> Stepped:
    # `riemann_baoab` where dm is zero, in half the operations.
    speed, friction = sqrt(m), m * (k.one - k.damping)
    kicked, total = u * k.carry + speed * g, friction + k.damping
    u = (kicked * k.damping + sqrt(friction * (total + k.damping)) * xi * k.noise) / total
    return x - speed * (kicked + u) * k.step, u, kicked
