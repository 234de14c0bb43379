"""Takes out of a graph what need not be done at every call."""

from typing import Any

import torch
from torch import Tensor, fx

from bdl._inference.tracing._trace import Trace, guard

aten = torch.ops.aten
_VIEWS = {aten.reshape.default, aten.expand.default, aten.detach.default}
_VIEWS |= {aten.alias.default, aten.clone.default, aten.sum.dim_IntList}
_NEUTRAL = {aten.mul.Tensor: 1, aten.mul.Scalar: 1, aten.div.Tensor: 1, aten.add.Tensor: 0}
_NEUTRAL |= {aten.pow.Tensor_Scalar: 1}
_CHECKS = {guard, aten._linalg_check_errors.default}  # they raise errors, and have no result
_SHAPE_ONLY = {aten.ones_like.default, aten.zeros_like.default, aten.full_like.default}
_SHAPE_ONLY |= {aten.new_zeros.default, aten.new_ones.default, aten.new_full.default}
_SHAPE_ONLY |= {aten.empty_like.default, aten.new_empty.default, aten.new_empty_strided.default}


def _is_identity(node: fx.Node, values: dict[fx.Node, Any]) -> bool:
    source = node.args[0] if node.args else None
    before, after = values.get(source) if isinstance(source, fx.Node) else None, values[node]
    if not (isinstance(before, Tensor) and isinstance(after, Tensor)):
        return False
    if (before.shape, before.dtype) != (after.shape, after.dtype):
        return False
    if node.target in _NEUTRAL:
        return isinstance(node.args[1], int | float) and node.args[1] == _NEUTRAL[node.target]
    return node.target in _VIEWS


def simplify(trace: Trace) -> None:
    """Compute once what does not depend on the inputs, and drop repeats and idle steps."""
    graph, values = trace.graph, trace.values
    constants = {node for node in graph.nodes if node.op == "get_attr"}
    seen: dict[Any, fx.Node] = {}
    for node in trace.operations:
        if node.target in _SHAPE_ONLY or constants.issuperset(node.all_input_nodes):
            constants.add(node)
            if not isinstance(values[node], Tensor):
                continue
            with graph.inserting_before(node):
                constants.add(same := trace.constant(values[node]))
        elif _is_identity(node, values):
            same = node.all_input_nodes[0]
        else:
            same = seen.setdefault((node.target, repr((node.args, node.kwargs))), node)
        if same is not node:
            node.replace_all_uses_with(same)
            graph.erase_node(node)
    for node in reversed(graph.nodes):
        is_check = node.target in _CHECKS and node not in constants
        if node.op in ("call_function", "get_attr") and not node.users and not is_check:
            graph.erase_node(node)
