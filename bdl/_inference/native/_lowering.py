"""Writes a traced graph into a program."""

import operator
from collections import ChainMap
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves

from bdl._inference import tracing

# Importing them registers their rules.
from bdl._inference.native import _elimination, _indexing, _pointwise  # noqa: F401
from bdl._inference.native._arrays import Array
from bdl._inference.native._code import Unsupported
from bdl._inference.native._decompositions import decomposition_of
from bdl._inference.native._program import Program
from bdl._inference.native._rules import rule_for
from bdl._inference.tracing import Trace

# The operations for an element up to which a result is computed where it is used, and not stored.
_COST_IF_REUSED, _COST_IF_USED_ONCE = 2, 60
_MOST_MADE_DENSE = 2**22


def _settled(program: Program, array: Array, traced: Tensor, uses: int) -> Array:
    if (array.shape, array.dtype) != (tuple(traced.shape), traced.dtype):
        raise Unsupported(f"a result of shape {list(traced.shape)} in {traced.dtype}")
    most = _COST_IF_REUSED if uses > 1 else _COST_IF_USED_ONCE
    return program.stored(array) if array.cost > most else array


def _decomposed(program: Program, trace: Trace, node: Any, args: Any, kwargs: Any) -> Any:
    """An operation that has no rule, as the simpler ones that it can be written in."""
    if (decomposition := decomposition_of(node.target)) is None:
        raise Unsupported(str(node.target))
    given = node.args, node.kwargs
    sources = [n for n in node.all_input_nodes if n.op != "get_attr"]
    arrays = dict(zip(tree_leaves(given), tree_leaves((args, kwargs)), strict=True))

    def function(*inputs: Tensor) -> Any:
        values = ChainMap(dict(zip(sources, inputs, strict=True)), trace.values)
        own_args, own_kwargs = fx.node.map_arg(given, values.__getitem__)
        return decomposition(*own_args, **own_kwargs)

    simpler = tracing.trace(function, *(trace.values[source] for source in sources))
    if any(part.target is node.target for part in simpler.operations):
        raise Unsupported(str(node.target))
    try:
        return apply(program, simpler, *(arrays[source] for source in sources))
    except Unsupported as error:
        raise Unsupported(str(node.target)) from error


def apply(program: Program, trace: Trace, *inputs: Array) -> Any:
    """What the traced function returns for these inputs, with arrays in place of tensors."""

    def constant(value: Tensor) -> Array:
        if not value.is_cpu:
            raise Unsupported("a tensor that is not on the CPU")
        if value.layout is not torch.strided and value.numel() > _MOST_MADE_DENSE:
            raise Unsupported("a large sparse tensor")
        return program.constant(value.to_dense())

    def lower(node: fx.Node, args: Any, kwargs: Any) -> Any:
        traced = trace.values[node]
        if node.target is operator.getitem:
            result = args[0][args[1]]
        elif node.target is tracing.guard:
            condition, expected = args
            return program.require(program.map(lambda x: x.equals(expected), condition))
        elif rule := rule_for(node.target):
            result = rule(program, traced, *args, **kwargs)
        else:
            result = _decomposed(program, trace, node, args, kwargs)
        is_array = isinstance(result, Array)
        return _settled(program, result, traced, len(node.users)) if is_array else result

    return trace.run(inputs, lower, constant)
