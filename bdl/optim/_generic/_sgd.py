"""Runs a linear rule as one fused step of SGD, to which the noise is then added."""

import math

from bdl.optim._bundle import Bundle
from bdl.optim._generic._program import Name, Operation
from bdl.optim._generic._terms import as_term, linear_form, symbol
from bdl.optim._rules import Coefficients, Rule

_DEVICES = ("cpu", "cuda", "mps")  # those on which torch itself provides the operation
# The operation takes 1 minus the gradient's factor, in float32 on some devices.
_SMALLEST_FACTOR = 0.01


def is_available(bundle: Bundle) -> bool:
    """Whether torch can run the operation on these tensors. A subclass may well lack it."""
    return bundle.weights[0].device.type in _DEVICES and bundle.is_plain


def program(rule: Rule, k: Coefficients) -> list[Operation] | None:
    """The step of a rule without a metric, or None if it does not have this form.

    With g the gradient plus `weight_decay`·x, the operation computes
    u ← momentum·u + (1 - dampening)·g and x ← x - lr·u, or without momentum x ← x - lr·g.
    """
    if rule.scaled or rule.thermostat:
        return None
    x, g, u = symbol(Name.WEIGHT), symbol(Name.GRAD), symbol(Name.MOMENTUM, rule.momentum)
    zero = as_term(0)
    new_x, new_u, _ = rule.update(x, g, u, zero, zero, symbol(Name.NOISE, k.noise != 0), k)
    to_x, to_u = linear_form(as_term(new_x)), linear_form(as_term(new_u) if rule.momentum else g)
    if to_x is None or to_u is None or to_x[Name.WEIGHT] != 1 or to_u[Name.WEIGHT] != 0:
        return None
    # With a list of momenta, the operation insists on a positive `momentum`.
    if to_u[Name.GRAD] < _SMALLEST_FACTOR or (rule.momentum and to_u[Name.MOMENTUM] <= 0):
        return None
    lr = -to_x[Name.GRAD] / to_u[Name.GRAD]
    if not math.isclose(-lr * to_u[Name.MOMENTUM], to_x[Name.MOMENTUM], rel_tol=1e-14):
        return None

    operations, grad = [], Name.GRAD
    if rule.centred and k.weight_decay:  # the operation itself can only pull towards zero
        grad = "scratch"
        operations.append(
            Operation("add", grad, (Name.GRAD, Name.PRIOR_MEAN), {"alpha": -k.weight_decay})
        )
    operands = (grad, Name.MOMENTUM) if rule.momentum else (grad,)
    dampening = 1 - to_u[Name.GRAD]
    operations.append(
        _step(Name.WEIGHT, operands, lr, k.weight_decay, to_u[Name.MOMENTUM], dampening)
    )
    for target, form in ((Name.MOMENTUM, to_u), (Name.WEIGHT, to_x)):
        if form[Name.NOISE]:
            # A bare step is an addition that takes many tensors at once on Apple GPUs too.
            operations.append(_step(target, (Name.NOISE,), -form[Name.NOISE]))
    return operations


def _step(
    target: str,
    operands: tuple[str, ...],
    lr: float,
    weight_decay: float = 0.0,
    momentum: float = 0.0,
    dampening: float = 0.0,
) -> Operation:
    numbers = {"lr": lr, "weight_decay": weight_decay, "momentum": momentum, "dampening": dampening}
    flags = dict.fromkeys(["nesterov", "maximize", "is_first_step"], False)
    return Operation("sgd", target, operands, numbers | flags)
