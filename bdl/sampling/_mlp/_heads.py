"""The likelihoods, less their constants.

Each head takes pointers to a strip of rows in the first line of the outputs and of the targets. It
returns those rows' log-likelihood, and overwrites the outputs with its derivatives. `weight` is 0
in the rows that only pad a block.
"""

from typing import Any

from bdl._pointers import advance
from bdl.sampling._mlp._format import (
    BERNOULLI,
    CATEGORICAL,
    GAUSSIAN,
    HETEROSCEDASTIC,
    ROWS,
    STRIP,
    Plan,
)
from bdl.sampling._mlp._functions import at_least, exp, exp_or_zero, expm1, log, sigmoid
from bdl.sampling._mlp._layers import Memory
from bdl.sampling._mlp._vectors import (
    compiled,
    if_equal,
    inlined,
    lanes,
    load,
    store,
    total,
    zeros_like,
)


@inlined
def _normal(outputs: Any, targets: Any, at: int, log_std: Any, weight: Any) -> tuple[float, Any]:
    """One target's log-likelihood, and the derivative by `log_std`."""
    inverse_std = exp(0.0 - log_std)
    z = (load(targets, at) - load(outputs, at)) * inverse_std
    store(outputs, at, weight * z * inverse_std)
    return total(weight * (-0.5 * z * z - log_std)), weight * (z * z - 1.0)


@inlined
def _gaussian(outputs: Any, targets: Any, weight: Any, plan: Plan, memory: Memory) -> float:
    result = 0.0
    for output in range(plan.outputs):
        slot = plan.noise + output * plan.noise_stride
        log_std = zeros_like(outputs) + memory.weights[slot]
        value, by_log_std = _normal(outputs, targets, output * ROWS, log_std, weight)
        memory.sums[slot * lanes(outputs)] += total(by_log_std)
        result += value
    return result


@inlined
def _heteroscedastic(outputs: Any, targets: Any, weight: Any, count: int) -> float:
    result, half = 0.0, count // 2 * ROWS
    for at in range(0, half, ROWS):
        value, by_log_std = _normal(outputs, targets, at, load(outputs, half + at), weight)
        store(outputs, half + at, by_log_std)
        result += value
    return result


@inlined
def _categorical(outputs: Any, targets: Any, weight: Any, count: int) -> float:
    labels, peak = load(targets, 0), load(outputs, 0)
    for output in range(1, count):
        peak = at_least(load(outputs, output * ROWS), peak)
    chosen = normaliser = zeros_like(outputs)
    for output in range(count):
        logit = load(outputs, output * ROWS) - peak
        chosen = if_equal(labels, output, logit, chosen)
        odds = exp_or_zero(logit)
        normaliser += odds
        store(outputs, output * ROWS, odds)
    scale = weight / normaliser
    for output in range(count):
        observed = if_equal(labels, output, weight, 0.0)
        store(outputs, output * ROWS, observed - scale * load(outputs, output * ROWS))
    return total(weight * (chosen - log(normaliser)))


@inlined
def _bernoulli(outputs: Any, targets: Any, weight: Any, count: int) -> float:
    result = 0.0
    for at in range(0, count * ROWS, ROWS):
        logit, label = load(outputs, at), load(targets, at)
        yes, no = sigmoid(logit)
        store(outputs, at, weight * (label * no - (1.0 - label) * yes))
        value = label * logit - at_least(logit, 0.0) - log(1.0 / at_least(yes, no))
        result += total(weight * value)
    return result


@inlined
def _poisson(outputs: Any, targets: Any, weight: Any, count: int) -> float:
    """The targets are the counts, then the logarithms of reference rates, then those rates."""
    result, size = 0.0, count * ROWS
    for at in range(0, size, ROWS):
        observed, reference = load(targets, at), load(targets, 2 * size + at)
        log_ratio = load(outputs, at) - load(targets, size + at)
        excess = reference * expm1(log_ratio)
        store(outputs, at, weight * (observed - reference - excess))
        result += total(weight * (observed * log_ratio - excess))
    return result


@compiled
def apply_head(memory: Memory, plan: Plan, output_line: int, rows: int) -> float:
    result = 0.0
    for row in range(0, rows, STRIP * lanes(memory.lines)):
        outputs = advance(memory.lines, output_line * ROWS + row)
        targets = advance(memory.lines, (plan.weight_line + 1) * ROWS + row)
        weight = load(memory.lines, plan.weight_line * ROWS + row)
        if plan.head == GAUSSIAN:
            result += _gaussian(outputs, targets, weight, plan, memory)
        elif plan.head == HETEROSCEDASTIC:
            result += _heteroscedastic(outputs, targets, weight, plan.outputs)
        elif plan.head == CATEGORICAL:
            result += _categorical(outputs, targets, weight, plan.outputs)
        elif plan.head == BERNOULLI:
            result += _bernoulli(outputs, targets, weight, plan.outputs)
        else:
            result += _poisson(outputs, targets, weight, plan.outputs)
    return result
