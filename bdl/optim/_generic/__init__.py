"""The back end for any device: batched torch operations that work in place and read nothing back.

The rule is evaluated on symbols (`_terms`, `_passes`). Its record becomes a short program, around
torch's fused SGD where the rule is linear (`_sgd`) and otherwise operation by operation
(`_compiler`). The program runs (`_program`) on one piece of the bundle after another (`_pieces`).
"""

import torch
from torch import Tensor

from bdl.optim._bundle import Bundle
from bdl.optim._generic import _passes, _sgd
from bdl.optim._generic._pieces import pieces
from bdl.optim._generic._program import Name, Operation, run


def reduce(bundle: Bundle, metrics: list[Tensor]) -> Tensor:
    has = bool(metrics), bundle.learning is not None
    program = _passes.sums(bundle.rule.centred, bundle.coefficients.weight_decay, *has)
    return torch.cat(_run(program, bundle, metrics))


def track_squares(bundle: Bundle, decay: float) -> Tensor:
    return torch.cat(_run(_passes.squares(decay), bundle, bundle.metrics)).sum()


def apply(bundle: Bundle) -> list[Tensor]:
    has = bool(bundle.metrics), bundle.learning is not None, bool(bundle.metric_slopes)
    program = _passes.update(bundle.rule, bundle.coefficients, *has, _sgd.is_available(bundle))
    sums = _run(program, bundle, bundle.metrics)
    if bundle.rule.thermostat:
        bundle.energy = torch.cat(sums).mean(1)
        # Sizes go to the device as a kernel's arguments. A copy from the host would wait.
        torch._foreach_div_(bundle.energy.unbind(), [weight.numel() for weight in bundle.weights])
    return bundle.diverged()


def _run(program: list[Operation], bundle: Bundle, metrics: list[Tensor]) -> list[Tensor]:
    """Run `program` on the bundle. Its squared norms come in tables with a row for each tensor."""
    inputs = {
        Name.WEIGHT: bundle.weights,
        Name.GRAD: bundle.grads,
        Name.PRIOR_MEAN: bundle.prior_means,
        Name.MOMENTUM: bundle.momenta,
        Name.METRIC: metrics,
        Name.METRIC_SLOPE: bundle.metric_slopes,
        Name.PREVIOUS_GRAD: bundle.previous_grads,
        Name.DAMPING: bundle.damping,
        Name.SCALE: bundle.scales,
    }
    if bundle.learning is not None:
        inputs[Name.GAIN], inputs[Name.FLOOR] = bundle.learning[:, None].expand(
            2, len(bundle.weights)
        )
    tables: list[Tensor] = []
    for piece in pieces(bundle):
        if norms := run(program, piece, inputs):
            table = torch.stack(norms, 1).square_()
            if piece.segments[0].start:  # the piece before holds the beginning of this tensor
                table[0].add_(tables[-1][-1])
                tables[-1] = tables[-1][:-1]
            tables.append(table)
    return tables
