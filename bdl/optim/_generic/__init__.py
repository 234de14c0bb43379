"""The back end for any device: batched torch operations that work in place and read nothing back.

The rule is evaluated on symbols (`_terms`). Its record becomes a short program, around torch's
fused SGD where the rule is linear (`_sgd`) and otherwise operation by operation (`_compiler`). The
program runs (`_program`) on one piece of the batch after another (`_pieces`).
"""

import math

import torch
from torch import Tensor

from bdl.optim._batch import Batch
from bdl.optim._generic import _sgd
from bdl.optim._generic._compiler import compile_terms
from bdl.optim._generic._pieces import pieces
from bdl.optim._generic._program import (
    GRAD,
    MOMENTUM,
    NOISE,
    PRIOR_MEAN,
    WEIGHT,
    Inputs,
    Operation,
    run,
)
from bdl.optim._generic._terms import Term, as_term, symbol


def reduce(batch: Batch, metrics: list[Tensor]) -> Tensor:
    offset, g = _with_prior(batch, symbol(WEIGHT))
    speed = symbol("m").sqrt() if metrics else 1.0
    measured = [g * speed, (symbol("previous") - g) * speed, offset]
    program = compile_terms({"previous": g}, measured)
    return torch.cat(_run(program, batch, {"m": metrics, "previous": batch.previous_grads}))


def apply(batch: Batch) -> list[Tensor]:
    inputs = {
        MOMENTUM: batch.momenta,
        "m": batch.metrics,
        "dm": batch.metric_slopes,
        "damping": batch.damping,
        "scale": batch.scales,
    }
    sums = _run(_sgd.program(batch) or _update_program(batch), batch, inputs)
    if batch.rule.thermostat:
        batch.energy = torch.cat(sums).mean(1)
        # Sizes go to the device as a kernel's arguments. A copy from the host would wait.
        torch._foreach_div_(batch.energy.unbind(), [weight.numel() for weight in batch.weights])
    return _diverged(batch) if batch.on_cpu else []  # looking would make the host wait for a device


def _with_prior(batch: Batch, x: Term) -> tuple[Term, Term]:
    """The weight's offset from the prior's mean, and the gradient with the prior's included."""
    offset = x - symbol(PRIOR_MEAN, batch.rule.centred)
    return offset, symbol(GRAD) + offset * batch.coefficients.weight_decay


def _update_program(batch: Batch) -> list[Operation]:
    rule, k = batch.rule, batch.coefficients
    x, u, xi = symbol(WEIGHT), symbol(MOMENTUM, rule.momentum), symbol(NOISE, k.noise != 0)
    m, dm = symbol("m", bool(batch.metrics)), symbol("dm", bool(batch.metric_slopes))
    _, g = _with_prior(batch, x)
    if rule.thermostat:
        k = k._replace(damping=symbol("damping"))
    if rule.scaled:
        scale = symbol("scale")
        move, u, kicked = rule.update(as_term(0), g * scale, u, m, dm * scale, xi, k)
        x = x + move * scale
    else:
        x, u, kicked = rule.update(x, g, u, m, dm, xi, k)
    stored = {MOMENTUM: as_term(u)} if rule.momentum else {}
    measured = [as_term(kicked), as_term(u)] if rule.thermostat else []
    return compile_terms(stored | {WEIGHT: as_term(x)}, measured)


def _run(program: list[Operation], batch: Batch, companions: Inputs) -> list[Tensor]:
    """Run `program` on the batch. Its squared norms come in tables with a row for each tensor."""
    inputs = {WEIGHT: batch.weights, GRAD: batch.grads, PRIOR_MEAN: batch.prior_means, **companions}
    tables: list[Tensor] = []
    for piece in pieces(batch):
        if norms := run(program, piece, inputs):
            table = torch.stack(norms, 1).square_()
            if piece.segments[0].start:  # the piece before holds the beginning of this tensor
                table[0].add_(tables[-1][-1])
                tables[-1] = tables[-1][:-1]
            tables.append(table)
    return tables


def _diverged(batch: Batch) -> list[Tensor]:
    # Norms need no temporary. The Euclidean one is by far the faster, but may overflow.
    norms = torch.stack(torch._foreach_norm(batch.weights)).tolist()
    return [
        param
        for param, weight, norm in zip(batch.params, batch.weights, norms, strict=True)
        if not math.isfinite(norm) and not torch.linalg.vector_norm(weight, math.inf).isfinite()
    ]
