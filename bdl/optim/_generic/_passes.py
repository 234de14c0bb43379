"""The programs for a back end's passes: the update, and the sums for tuning and for a metric."""

import functools

from bdl.optim._generic import _sgd
from bdl.optim._generic._compiler import compile_terms
from bdl.optim._generic._program import Name, Operation
from bdl.optim._generic._terms import Term, as_term, symbol
from bdl.optim._rules import Coefficients, Rule


def _with_prior(x: Term, is_centred: bool, weight_decay: float) -> tuple[Term, Term]:
    """The weight's offset from the prior's mean, and the gradient with the prior's included."""
    offset = x - symbol(Name.PRIOR_MEAN, is_centred)
    return offset, symbol(Name.GRAD) + offset * weight_decay


def _metric(has_metric: bool, is_learning: bool) -> Term:
    stored = symbol(Name.METRIC, has_metric)
    return 1 / (stored.sqrt() * symbol(Name.GAIN) + symbol(Name.FLOOR)) if is_learning else stored


@functools.lru_cache
def squares(decay: float) -> list[Operation]:
    """Renews the mean squared gradient. The squared norm that it takes is the sum of its roots."""
    g = symbol(Name.GRAD)
    square = Term((symbol(Name.METRIC) * decay + g * g * (1 - decay)).as_node())
    return compile_terms({Name.METRIC: square}, [square.sqrt().sqrt()])


@functools.lru_cache
def sums(
    is_centred: bool, weight_decay: float, has_metric: bool, is_learning: bool
) -> list[Operation]:
    """Measures what `Backend.reduce` returns, and stores the gradient."""
    offset, g = _with_prior(symbol(Name.WEIGHT), is_centred, weight_decay)
    speed = _metric(has_metric, is_learning).sqrt() if has_metric else 1.0
    measured = [g * speed, (symbol(Name.PREVIOUS_GRAD) - g) * speed, offset]
    return compile_terms({Name.PREVIOUS_GRAD: g}, measured)


@functools.lru_cache
def update(
    rule: Rule, k: Coefficients, has_metric: bool, is_learning: bool, has_slope: bool, has_sgd: bool
) -> list[Operation]:
    """Applies the rule. For a thermostat, it measures the momentum before and after friction."""
    if has_sgd and not has_metric and (program := _sgd.program(rule, k)):
        return program
    x, u = symbol(Name.WEIGHT), symbol(Name.MOMENTUM, rule.momentum)
    m, dm = _metric(has_metric, is_learning), symbol(Name.METRIC_SLOPE, has_slope)
    xi = symbol(Name.NOISE, k.noise != 0)
    _, g = _with_prior(x, rule.centred, k.weight_decay)
    if rule.thermostat:
        k = k._replace(damping=symbol(Name.DAMPING))
    if rule.scaled:
        scale = symbol(Name.SCALE)
        move, u, kicked = rule.update(as_term(0), g * scale, u, m, dm * scale, xi, k)
        x = x + move * scale
    else:
        x, u, kicked = rule.update(x, g, u, m, dm, xi, k)
    stored = {Name.MOMENTUM: as_term(u)} if rule.momentum else {}
    measured = [as_term(kicked), as_term(u)] if rule.thermostat else []
    return compile_terms(stored | {Name.WEIGHT: as_term(x)}, measured)
