"""Runs a linear rule as one fused step of SGD, to which the noise is then added."""

import math

from bdl.optim._batch import Batch
from bdl.optim._generic._program import GRAD, MOMENTUM, NOISE, PRIOR_MEAN, WEIGHT, Operation
from bdl.optim._generic._terms import as_term, linear_form, symbol

_DEVICES = ("cpu", "cuda", "mps")  # those on which torch itself provides the operation
# The operation takes 1 minus the gradient's factor, in float32 on some devices.
_SMALLEST_FACTOR = 0.01


def program(batch: Batch) -> list[Operation] | None:
    """The step in this form, or None if the rule or the device does not allow it.

    With g the gradient plus `weight_decay`·x, the operation computes
    u ← momentum·u + (1 - dampening)·g and x ← x - lr·u, or without momentum x ← x - lr·g.
    """
    rule, k = batch.rule, batch.coefficients
    if rule.scaled or rule.thermostat or batch.metrics or batch.metric_slopes:
        return None
    if batch.weights[0].device.type not in _DEVICES or not batch.is_plain:
        return None
    x, g, u = symbol(WEIGHT), symbol(GRAD), symbol(MOMENTUM, rule.momentum)
    zero = as_term(0)
    new_x, new_u, _ = rule.update(x, g, u, zero, zero, symbol(NOISE, k.noise != 0), k)
    to_x, to_u = linear_form(as_term(new_x)), linear_form(as_term(new_u) if rule.momentum else g)
    if to_x is None or to_u is None or to_x[WEIGHT] != 1 or to_u[WEIGHT] != 0:
        return None
    if to_u[GRAD] < _SMALLEST_FACTOR or (rule.momentum and to_u[MOMENTUM] <= 0):
        return None
    lr = -to_x[GRAD] / to_u[GRAD]
    if not math.isclose(-lr * to_u[MOMENTUM], to_x[MOMENTUM], rel_tol=1e-14):
        return None

    operations, grad = [], GRAD
    if rule.centred and k.weight_decay:  # the operation itself can only pull towards zero
        grad = "scratch"
        operations.append(Operation("add", grad, (GRAD, PRIOR_MEAN), {"alpha": -k.weight_decay}))
    options = {
        "weight_decay": k.weight_decay,
        "momentum": to_u[MOMENTUM],
        "dampening": 1 - to_u[GRAD],
        "lr": lr,
        "nesterov": False,
        "maximize": False,
        "is_first_step": False,
    }
    operands = (grad, MOMENTUM) if rule.momentum else (grad,)
    operations.append(Operation("sgd", WEIGHT, operands, options))
    for target, form in ((MOMENTUM, to_u), (WEIGHT, to_x)):
        if form[NOISE]:
            operations.append(Operation("add", target, (target, NOISE), {"alpha": form[NOISE]}))
    return operations
