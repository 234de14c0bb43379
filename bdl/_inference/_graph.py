"""Records a function's torch operations once, and replays them without its Python.

On a small model, building distributions, vmap and autograd cost ten times the arithmetic.
"""

import functools
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, fx

from bdl._inference.tracing import Trace, trace

aten = torch.ops.aten

_METHODS = """
    add.Tensor sub.Tensor mul.Tensor div.Tensor mul.Scalar div.Scalar neg.default exp.default
    log.default log1p.default sigmoid.default tanh.default sqrt.default reciprocal.default
    abs.default pow.Tensor_Scalar sum.dim_IntList reshape.default expand.default unsqueeze.default
    squeeze.dim permute.default transpose.int t.default select.int mm.default bmm.default
    ge.Scalar gt.Scalar le.Scalar lt.Scalar cumsum.default flip.default tril.default
    clamp.default logsumexp.default logical_and.default split_with_sizes.default
"""
_FAST_CALLS = {operator.attrgetter(name)(aten): name.partition(".")[0] for name in _METHODS.split()}
_FUNCTIONS: dict[Any, Any] = {
    aten.cat.default: torch.cat,
    aten.stack.default: torch.stack,
    aten.where.self: torch.where,
}
_FULL_PRECISION = torch.float32, torch.float64


def _cheapen_call(traced: Trace, node: fx.Node) -> None:
    """Spell an operation in the way that torch takes least time to read. The result is the same."""
    if (name := _FAST_CALLS.get(node.target)) is None:
        node.target = _FUNCTIONS.get(node.target, node.target)
        return
    # Tensor.add is called in half the time that torch.ops.aten.add.Tensor is.
    node.op, node.target = "call_method", name
    args: Any = node.args
    if name in ("reshape", "expand", "permute") and args[1]:
        node.args = args[0], *args[1]
    elif name in ("add", "sub", "mul", "div") and type(args[1]) in (int, float):
        # torch would make this tensor at every call. Half precision and GPUs round otherwise.
        source = traced.values.get(args[0])
        if isinstance(source, Tensor) and source.is_cpu and source.dtype in _FULL_PRECISION:
            with traced.graph.inserting_before(node):
                node.update_arg(1, traced.constant(source.new_tensor(args[1])))


def record(function: Callable[..., Any], *inputs: Tensor) -> Callable[..., Any]:
    """A fast copy of a pure function whose operations do not depend on its inputs' values."""
    traced = trace(function, *inputs)
    for node in traced.operations:
        _cheapen_call(traced, node)
    code = traced.graph.python_code("self")
    exec(code.src, code.globals)
    nodes = (node for node in traced.graph.nodes if node.op == "get_attr")
    constants = SimpleNamespace(**{str(n.target): traced.values[n].detach() for n in nodes})
    return functools.partial(code.globals["forward"], constants)
