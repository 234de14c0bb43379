"""Operations on named buffers, and how a list of them runs on one piece of a bundle."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdl.optim._generic import _half
from bdl.optim._generic._pieces import Buffer, Piece

# A list of tensors laid out like the weights, or a vector with one value for each tensor.
Inputs = Mapping[str, list[Tensor] | Tensor]


class Name:
    """The buffers that a program is given. Any other name stands for scratch memory."""

    WEIGHT, GRAD, PRIOR_MEAN, PREVIOUS_GRAD = "x", "g", "mean", "previous"
    MOMENTUM, METRIC, METRIC_SLOPE, NOISE = "u", "m", "dm", "xi"
    DAMPING, SCALE = "damping", "scale"
    GAIN, FLOOR = "gain", "floor"  # of a metric that is being learned


class Operation(NamedTuple):
    """`target = torch.<name>(*operands, **options)`, where a string stands for a buffer.

    No operand but the first may be the target. "copy" and "fill" set the target to their operand,
    "norm" measures it, and "sgd" moves it by a gradient and perhaps a momentum.
    """

    name: str
    target: str
    operands: tuple[str | float, ...] = ()
    options: Mapping[str, Any] = {}


class _Buffers(dict[str, Buffer]):
    """A piece's buffers, each made on first use."""

    def __init__(self, piece: Piece, inputs: Inputs) -> None:
        self.piece, self.inputs = piece, inputs

    def __missing__(self, name: str) -> Buffer:
        piece, source = self.piece, self.inputs.get(name)
        if source is None:
            self[name] = piece.noise() if name == Name.NOISE else piece.empty()
        elif isinstance(source, Tensor):
            self[name] = piece.spread(source)
        elif name in (Name.WEIGHT, Name.GRAD) and piece.bundle.rounding_errors:
            self[name] = _half.widened(piece, source, with_errors=name == Name.WEIGHT)
        else:
            self[name] = piece.of(source)
        return self[name]


def run(program: list[Operation], piece: Piece, inputs: Inputs) -> list[Tensor]:
    """Run the program. Return the norms that it takes, each as a vector over the segments."""
    buffers, norms = _Buffers(piece, inputs), []
    for name, target, operands, options in program:
        arguments = [buffers[each] if isinstance(each, str) else each for each in operands]
        if name == "norm":
            norms.append(torch.stack(torch._foreach_norm(buffers[target].parts)))
        else:
            _execute(name, buffers[target], arguments, options)
    if piece.bundle.rounding_errors and any(_writes_weight(operation) for operation in program):
        _half.store(piece, buffers[Name.WEIGHT])
    return norms


def _writes_weight(operation: Operation) -> bool:
    return operation.target == Name.WEIGHT and operation.name != "norm"


def _execute(name: str, target: Buffer, operands: list[Any], options: Mapping[str, Any]) -> None:
    if name == "sgd":
        momenta = operands[1].parts if len(operands) > 1 else []
        # Never on half precision, where some releases of the CPU kernel skip most of the weights.
        torch._fused_sgd_(target.parts, operands[0].parts, momenta, **options)
        # Unlike other operations, this one does not tell autograd that it has written.
        torch.autograd.graph.increment_version(target.parts)
        return
    if name == "fill":  # always of scratch memory
        target.flat.fill_(*operands)
        return
    if operands[0] is not target and (name == "copy" or not _are_flat(target, *operands)):
        # A `foreach` operation has no `out`, and would allocate a result for every tensor.
        torch._foreach_copy_(target.parts, operands[0].parts)
        operands = [target, *operands[1:]]
    if name == "copy":
        return
    if _are_flat(target, *operands):
        vectors = (each.flat if isinstance(each, Buffer) else each for each in operands)
        getattr(torch, name)(*vectors, **options, out=target.flat)
    else:
        lists = (each.parts if isinstance(each, Buffer) else each for each in operands)
        getattr(torch, f"_foreach_{name}_")(*lists, **options)


def _are_flat(*operands: Any) -> bool:
    return all(each.flat is not None for each in operands if isinstance(each, Buffer))
