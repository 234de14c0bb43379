"""The back end for any device: batched torch operations that work in place and read nothing back.

The rule is evaluated on symbols (`_terms`, `_passes`). Its record becomes a short program, around
torch's fused SGD where the rule is linear (`_sgd`) and otherwise operation by operation
(`_compiler`). The program runs (`_program`) on one piece of the batch after another (`_pieces`).
"""

import torch
from torch import Tensor

from bdl.optim._batch import Batch
from bdl.optim._generic import _passes, _sgd
from bdl.optim._generic._pieces import pieces
from bdl.optim._generic._program import Name, Operation, run


def reduce(batch: Batch, metrics: list[Tensor]) -> Tensor:
    has = bool(metrics), batch.learning is not None
    program = _passes.sums(batch.rule.centred, batch.coefficients.weight_decay, *has)
    return torch.cat(_run(program, batch, metrics))


def track_squares(batch: Batch, decay: float) -> Tensor:
    return torch.cat(_run(_passes.squares(decay), batch, batch.metrics)).sum()


def apply(batch: Batch) -> list[Tensor]:
    has = bool(batch.metrics), batch.learning is not None, bool(batch.metric_slopes)
    program = _passes.update(batch.rule, batch.coefficients, *has, _sgd.is_available(batch))
    sums = _run(program, batch, batch.metrics)
    if batch.rule.thermostat:
        batch.energy = torch.cat(sums).mean(1)
        # Sizes go to the device as a kernel's arguments. A copy from the host would wait.
        torch._foreach_div_(batch.energy.unbind(), [weight.numel() for weight in batch.weights])
    return batch.diverged()


def _run(program: list[Operation], batch: Batch, metrics: list[Tensor]) -> list[Tensor]:
    """Run `program` on the batch. Its squared norms come in tables with a row for each tensor."""
    inputs = {
        Name.WEIGHT: batch.weights,
        Name.GRAD: batch.grads,
        Name.PRIOR_MEAN: batch.prior_means,
        Name.MOMENTUM: batch.momenta,
        Name.METRIC: metrics,
        Name.METRIC_SLOPE: batch.metric_slopes,
        Name.PREVIOUS_GRAD: batch.previous_grads,
        Name.DAMPING: batch.damping,
        Name.SCALE: batch.scales,
    }
    if batch.learning is not None:
        inputs[Name.GAIN], inputs[Name.FLOOR] = batch.learning[:, None].expand(
            2, len(batch.weights)
        )
    tables: list[Tensor] = []
    for piece in pieces(batch):
        if norms := run(program, piece, inputs):
            table = torch.stack(norms, 1).square_()
            if piece.segments[0].start:  # the piece before holds the beginning of this tensor
                table[0].add_(tables[-1][-1])
                tables[-1] = tables[-1][:-1]
            tables.append(table)
    return tables
