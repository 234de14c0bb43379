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
from torch.fx.experimental.proxy_tensor import make_fx

aten = torch.ops.aten
_VIEWS = {aten.view.default, aten._unsafe_view.default, aten.expand.default, aten.detach.default}
_VIEWS |= {aten.alias.default, aten.clone.default, aten.sum.dim_IntList}
_NEUTRAL = {aten.mul.Tensor: 1, aten.mul.Scalar: 1, aten.div.Tensor: 1, aten.add.Tensor: 0}
_NEUTRAL |= {aten.pow.Tensor_Scalar: 1}
_SHAPE_ONLY = {aten.ones_like.default, aten.zeros_like.default, aten.new_zeros.default}

_METHODS = """
    add.Tensor sub.Tensor mul.Tensor div.Tensor mul.Scalar div.Scalar neg.default exp.default
    log.default log1p.default sigmoid.default tanh.default sqrt.default reciprocal.default
    abs.default pow.Tensor_Scalar sum.dim_IntList view.default expand.default unsqueeze.default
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

# vmap has already refused any branch on the inputs, so a value that is read belongs to the data.
_trace = functools.partial(make_fx, _error_on_data_dependent_ops=False)


def _mutates(node: fx.Node) -> bool:
    return isinstance(node.target, torch._ops.OpOverload) and node.target._schema.is_mutable


def _is_identity(node: fx.Node, values: dict[fx.Node, Any]) -> bool:
    source = node.args[0] if node.args else None
    before, after = values.get(source) if isinstance(source, fx.Node) else None, values[node]
    if not (isinstance(before, Tensor) and isinstance(after, Tensor)):
        return False
    if (before.shape, before.dtype, before.stride()) != (after.shape, after.dtype, after.stride()):
        return False
    if node.target in _NEUTRAL:
        return isinstance(node.args[1], int | float) and node.args[1] == _NEUTRAL[node.target]
    return node.target in _VIEWS


@torch.no_grad()
def _values(module: fx.GraphModule, inputs: tuple[Tensor, ...]) -> dict[fx.Node, Any]:
    interpreter = fx.Interpreter(module, garbage_collect_values=False)
    interpreter.run(*inputs)
    return interpreter.env


def _simplify(module: fx.GraphModule, values: dict[fx.Node, Any]) -> None:
    """Compute once what does not depend on the inputs, and drop repeats and idle steps."""
    graph = module.graph
    constants = {node for node in graph.nodes if node.op == "get_attr"}
    seen: dict[Any, fx.Node] = {}
    for node in [node for node in graph.nodes if node.op == "call_function"]:
        if node.target in _SHAPE_ONLY or constants.issuperset(node.all_input_nodes):
            constants.add(node)
            if not isinstance(values[node], Tensor):
                continue
            module.register_buffer(name := f"constant_{node.name}", values[node])
            with graph.inserting_before(node):
                constants.add(same := graph.get_attr(name))
            values[same] = values[node]
        elif _is_identity(node, values):
            same = node.args[0]
        else:
            same = seen.setdefault((node.target, repr((node.args, node.kwargs))), node)
        if same is not node:
            node.replace_all_uses_with(same)


def _cheapen_call(module: fx.GraphModule, node: fx.Node, values: dict[fx.Node, Any]) -> None:
    """Spell an operation in the way that torch takes least time to read. The result is the same."""
    if (name := _FAST_CALLS.get(node.target)) is None:
        node.target = _FUNCTIONS.get(node.target, node.target)
        return
    # Tensor.add is called in half the time that torch.ops.aten.add.Tensor is.
    node.op, node.target = "call_method", name
    args: Any = node.args
    if name in ("view", "expand", "permute") and args[1]:
        node.args = args[0], *args[1]
    elif name in ("add", "sub", "mul", "div") and type(args[1]) in (int, float):
        # torch would make this tensor at every call. Half precision and GPUs round otherwise.
        source = values.get(args[0])
        if isinstance(source, Tensor) and source.is_cpu and source.dtype in _FULL_PRECISION:
            module.register_buffer(number := f"number_{node.name}", source.new_tensor(args[1]))
            with module.graph.inserting_before(node):
                node.update_arg(1, module.graph.get_attr(number))


def record(function: Callable[..., Any], *inputs: Tensor) -> Callable[..., Any]:
    """A fast copy of a pure function whose operations do not depend on its inputs' values."""
    module = _trace(function)(*inputs)
    if any(map(_mutates, module.graph.nodes)):
        module = _trace(torch.func.functionalize(module))(*inputs)
    values: dict[fx.Node, Any] = {}
    if not any(map(_mutates, module.graph.nodes)):
        _simplify(module, values := _values(module, inputs))
        # A failed Cholesky factorisation is reported by an operation whose result nothing uses.
        check = aten._linalg_check_errors.default
        module.graph.eliminate_dead_code(lambda n: n.op != "call_function" or n.target is check)
    for node in list(module.graph.nodes):
        _cheapen_call(module, node, values)
    module.recompile()
    # Constants as plain attributes: finding a buffer goes through nn.Module's slow lookup.
    names = {str(node.target) for node in module.graph.nodes if node.op == "get_attr"}
    constants = SimpleNamespace(**{name: getattr(module, name).detach() for name in names})
    return functools.partial(type(module).forward, constants)
