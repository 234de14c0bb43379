"""What a traced function costs. It counts and does not time, so a seed fixes the route too."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx

from bdl._inference.tracing import Trace

aten = torch.ops.aten
_PRODUCTS = aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm, aten.addmv, aten.baddbmm
_SOLVERS = aten.linalg_cholesky_ex, aten.linalg_solve_triangular, aten.cholesky_solve
_MOST_ELEMENTS = 2**26  # each result keeps memory of its own, in each thread


@dataclass(frozen=True)
class Estimate:
    """Rough times in seconds: of compiling, and of one call by each route."""

    compiling: float
    compiled: float
    recorded: float


def _tensors(trace: Trace, nodes: list[fx.Node]) -> list[Tensor]:
    return [value for node in nodes if isinstance(value := trace.values[node], Tensor)]


def estimate(trace: Trace, rows: int) -> Estimate:
    """For `rows` inputs at a time, where the trace is that of one."""
    elements = products = 0
    for node in trace.operations:
        sizes = [value.numel() for value in _tensors(trace, [node, *node.all_input_nodes])]
        args: Any = node.args
        family = getattr(node.target, "overloadpacket", None)
        if family in _PRODUCTS:
            right = trace.values[args[-1]]
            products += sizes[0] * right.shape[max(right.ndim - 2, 0)]
        elif family in _SOLVERS:
            products += min(sizes) * trace.values[args[0]].shape[-2]
        elif not getattr(node.target, "is_view", True) and node.target is not aten.reshape.default:
            elements += max(sizes, default=0)
    count = len(trace.operations)
    compiled = rows * (1.5 * count + 0.2 * elements + 0.11 * products) * 1e-9
    recorded = 2.5e-6 * count + rows * (0.7 * elements + 0.07 * products) * 1e-9
    return Estimate(
        0.1 + 4e-4 * count, compiled if elements < _MOST_ELEMENTS else math.inf, recorded
    )
