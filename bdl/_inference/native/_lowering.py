"""Writes a traced graph into a program."""

import operator
from typing import Any

from torch import Tensor, fx

# Importing them registers their rules.
from bdl._inference.native import _indexing, _linear_algebra, _pointwise, _views  # noqa: F401
from bdl._inference.native._arrays import Array
from bdl._inference.native._code import Unsupported
from bdl._inference.native._program import Program
from bdl._inference.native._rules import rule_for
from bdl._inference.tracing import Trace

# The operations for an element up to which a result is computed where it is used, and not stored.
_COST_IF_REUSED, _COST_IF_USED_ONCE = 2, 60


def _settled(program: Program, array: Array, traced: Tensor, uses: int) -> Array:
    if (array.shape, array.dtype) != (tuple(traced.shape), traced.dtype):
        raise Unsupported(f"a result of shape {list(traced.shape)} in {traced.dtype}")
    most = _COST_IF_REUSED if uses > 1 else _COST_IF_USED_ONCE
    return program.stored(array) if array.cost > most else array


def apply(program: Program, trace: Trace, *inputs: Array) -> Any:
    """What the traced function returns for these inputs, with arrays in place of tensors."""

    def constant(value: Tensor) -> Array:
        if not value.is_cpu or value.is_sparse or value.is_sparse_csr:
            raise Unsupported("a tensor that is sparse, or not on the CPU")
        return program.constant(value)

    def lower(node: fx.Node, args: Any, kwargs: Any) -> Any:
        traced = trace.values[node]
        if node.target is operator.getitem:
            result = args[0][args[1]]
        elif (rule := rule_for(node.target)) is None:
            raise Unsupported(str(node.target))
        else:
            result = rule(program, traced, *args, **kwargs)
        is_array = isinstance(result, Array)
        return _settled(program, result, traced, len(node.users)) if is_array else result

    return trace.run(inputs, lower, constant)
