"""What a traced function costs. It counts and does not time, so a seed fixes the route too."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor, fx

from bdl._inference.native._functions import SIMPLE_POWERS
from bdl._inference.native._pointwise import IN_C
from bdl._inference.tracing import Trace

_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "_sparse_addmm", "addmv", "baddbmm"}
_SOLVERS = {"linalg_cholesky_ex", "linalg_solve_triangular", "cholesky_solve", "cholesky_inverse"}
_SOLVERS |= {"linalg_lu_factor_ex", "linalg_lu_solve", "_linalg_solve_ex", "linalg_inv_ex"}
_SOLVERS |= {"_linalg_det", "_linalg_slogdet"}
# The C library takes one number at a time, where torch takes a vector of them.
_ONE_AT_A_TIME = {*IN_C, "pow", "remainder", "erfinv", "special_ndtri", "special_log_ndtr"}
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
    elements = products = calls = comparisons = 0
    for node in trace.operations:
        sizes = [value.numel() for value in _tensors(trace, [node, *node.all_input_nodes])]
        args: Any = node.args
        family = getattr(getattr(node.target, "overloadpacket", None), "__name__", None)
        if family in _PRODUCTS:
            right = trace.values[args[-1]]
            products += sizes[0] * right.shape[max(right.ndim - 2, 0)]
        elif family in _SOLVERS:
            products += min(sizes) * trace.values[args[0]].shape[-2]
        elif family == "sort":
            comparisons += sizes[0] * max(trace.values[args[0]].shape, default=1)
        elif family == "_cdist_forward":
            elements += 4 * sizes[0] * trace.values[args[0]].shape[-1]  # with its gradients
        elif family == "convolution":
            products += 3 * sizes[0] * trace.values[args[1]][0].numel()  # with its gradients
        elif not getattr(node.target, "is_view", True) and family != "reshape":
            elements += max(sizes, default=0)
            if family in _ONE_AT_A_TIME and not (family == "pow" and args[1] in SIMPLE_POWERS):
                calls += sizes[0]
    count = len(trace.operations)
    compiled = rows * (1.5 * count + 0.2 * elements + 0.11 * products) * 1e-9
    compiled += rows * (15 * calls + 0.5 * comparisons) * 1e-9
    recorded = 2.5e-6 * count + rows * (0.7 * elements + 0.07 * products + 4 * calls) * 1e-9
    return Estimate(
        0.1 + 4e-4 * count, compiled if elements < _MOST_ELEMENTS else math.inf, recorded
    )
