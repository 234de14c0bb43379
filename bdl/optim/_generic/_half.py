"""Half-precision weights: one piece is widened to the working dtype, and rounded back."""

from collections import defaultdict

import torch
from torch import Tensor

from bdl.optim._generic._pieces import Buffer, Piece, shaped_like


def _by_dtype(piece: Piece, parts: list[Tensor]) -> list[list[int]]:
    """The positions of the half-precision parts. `foreach` is fast on lists of one dtype only."""
    positions, working = defaultdict(list), piece.bundle.dtype
    for position, part in enumerate(parts):
        if part.dtype is not working:
            positions[part.dtype].append(position)
    return list(positions.values())


def _copies(piece: Piece, parts: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Copies of `parts` in the working dtype, and the vector that they lie in."""
    flat = parts[0].new_empty(sum(map(torch.numel, parts)), dtype=piece.bundle.dtype)
    copies = shaped_like(flat, parts)
    torch._foreach_copy_(copies, parts)
    return flat, copies


def widened(piece: Piece, tensors: list[Tensor], *, with_errors: bool) -> Buffer:
    """The piece of `tensors` in the working dtype. Parts that have it already are not copied."""
    parts = piece.parts_of(tensors)
    for positions in _by_dtype(piece, parts):
        flat, copies = _copies(piece, [parts[position] for position in positions])
        if with_errors:
            errors = piece.parts_of(piece.bundle.rounding_errors)
            torch._foreach_add_(copies, [errors[position] for position in positions])
        for position, copy in zip(positions, copies, strict=True):
            parts[position] = copy
        if len(copies) == len(parts):
            return Buffer(flat, lambda: parts)
    return piece.holding(parts)


def store(piece: Piece, exact: Buffer) -> None:
    """Round the widened weights into the bundle's own, and keep what was lost."""
    weights = piece.parts_of(piece.bundle.weights)
    columns = exact.parts, weights, piece.parts_of(piece.bundle.rounding_errors)
    for positions in _by_dtype(piece, weights):
        wide, narrow, errors = ([column[position] for position in positions] for column in columns)
        torch._foreach_copy_(narrow, wide)
        torch._foreach_sub_(wide, _copies(piece, narrow)[1])
        torch._foreach_copy_(errors, wide)
