"""The activations other than ReLU, which `_layers` applies while the sums are in registers."""

import math
from typing import Any

from bdl.sampling._mlp._format import GELU, GELU_TANH, LEAKY_RELU, ROWS, SIGMOID, SILU, STRIP, TANH
from bdl.sampling._mlp._functions import normal_cdf_and_density, sigmoid, tanh
from bdl.sampling._mlp._vectors import compiled, if_less, inlined, lanes, load, store

# GELU's approximation with tanh is x·σ(linear·x + cubic·x³).
_LINEAR = 2 * math.sqrt(2 / math.pi)
_CUBIC = 0.044715 * _LINEAR


@inlined
def _value_and_slope(activation: int, x: Any, leak: Any) -> tuple[Any, Any]:
    if activation == TANH:
        value = tanh(x)
        return value, 1.0 - value * value
    if activation == SIGMOID:
        gate, rest = sigmoid(x)
        return gate, gate * rest
    if activation == SILU:
        gate, rest = sigmoid(x)
        return x * gate, gate + x * gate * rest
    if activation == GELU:
        gate, density = normal_cdf_and_density(x)
        return x * gate, gate + x * density
    if activation == GELU_TANH:
        gate, rest = sigmoid(x * (_LINEAR + _CUBIC * x * x))
        return x * gate, gate + x * gate * rest * (_LINEAR + 3 * _CUBIC * x * x)
    slope = if_less(0.0, x, 1.0, leak if activation == LEAKY_RELU else 1.0)
    return x * slope, slope


@compiled
def activate(activation: int, leak: Any, values: Any, slopes: Any, units: int, rows: int) -> None:
    """Apply the activation in place, and keep its derivative for the way back."""
    for unit in range(units):
        for at in range(unit * ROWS, unit * ROWS + rows, STRIP * lanes(values)):
            value, slope = _value_and_slope(activation, load(values, at), leak)
            store(values, at, value)
            store(slopes, at, slope)
