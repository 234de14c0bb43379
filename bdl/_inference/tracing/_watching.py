"""Watches a function run, and writes its operations into a graph in which nothing is overwritten.

torch's `make_fx` and `functionalize` do the same, but take seconds to import and to run.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from bdl._inference.tracing._trace import Trace

aten = torch.ops.aten
_RESHAPES = aten.view.default, aten._unsafe_view.default
_Layout = tuple[list[int], list[int], int]  # sizes, strides and offset


def _layout(value: Tensor) -> _Layout:
    return list(value.shape), list(value.stride()), int(value.storage_offset())


def _out_of_place(operation: Any, changed: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return operation(changed, *args, **kwargs).to(changed.dtype)


class _Memory:
    """What a tensor and its views share: the writes that gave it its present content."""

    def __init__(self, owner: Tensor, node: fx.Node, is_users: bool) -> None:
        self.is_users, self.version = is_users, 0
        self._writes = [(node, _layout(owner))]
        self._size = 1 + sum((n - 1) * s for n, s in zip(owner.shape, owner.stride(), strict=True))
        self._flat: fx.Node | None = None  # the content before those writes, as a vector

    def write(self, value: Tensor, node: fx.Node) -> None:
        if self.is_users:
            raise ValueError("the function changes a tensor that it did not make")
        if value.numel() == self._size:
            self._writes, self._flat = [], None
        self._writes.append((node, _layout(value)))
        self.version += 1

    def read(self, value: Tensor, graph: fx.Graph) -> fx.Node:
        for node, layout in self._writes:
            flat = self._flat or graph.call_function(aten.new_zeros.default, (node, [self._size]))
            self._flat = graph.call_function(aten.as_strided_scatter.default, (flat, node, *layout))
        self._writes = []
        return graph.call_function(aten.as_strided.default, (self._flat, *_layout(value)))


@dataclass
class _Seen:
    value: Tensor  # held, so that its id is not given to another
    node: fx.Node
    memory: _Memory
    version: int


def _is_safe(strided: fx.Node, memory: _Memory) -> bool:
    """Whether `as_strided` will find the same layout when the graph is run."""
    return memory.is_users or strided.target is aten.as_strided_scatter.default


class _Tracer(TorchDispatchMode):
    def __init__(self, inputs: tuple[Tensor, ...]) -> None:
        super().__init__()
        self.trace, self.saw_writes = Trace(), False
        self._seen: dict[int, _Seen] = {}
        for index, value in enumerate(inputs):
            self._remember(value, self.trace.graph.placeholder(f"input_{index}"))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import it

    def _remember(self, value: Any, node: fx.Node, memory: _Memory | None = None) -> None:
        self.trace.values[node] = value
        if isinstance(value, Tensor):
            memory = memory or _Memory(value, node, is_users=node.op == "get_attr")
            self._seen[id(value)] = _Seen(value, node, memory, memory.version)
        elif isinstance(value, tuple | list):
            for index, part in enumerate(value):
                item = self.trace.graph.call_function(operator.getitem, (node, index))
                self._remember(part, item, memory)

    def node_of(self, value: Tensor) -> fx.Node:
        if id(value) not in self._seen:
            self._remember(value, self.trace.constant(value))
        seen = self._seen[id(value)]
        if seen.version != seen.memory.version:  # it was changed through another view
            self._remember(value, seen.memory.read(value, self.trace.graph), seen.memory)
        return self._seen[id(value)].node

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        graph, kwargs = self.trace.graph, kwargs or {}
        if func is aten.lift_fresh.default:  # from torch.tensor(...), which may then be written to
            copy = graph.call_function(aten.clone.default, (self.trace.constant(args[0].clone()),))
            self._remember(result := func(*args), copy)
            return result
        nodes, named = tree_map_only(Tensor, self.node_of, (args, kwargs))
        result = func(*args, **kwargs)
        # vmap has refused any branch on the inputs, so a number that is read belongs to the data.
        if isinstance(result, bool | int | float):
            return result
        shares = func.is_view or func in _RESHAPES or func._schema.is_mutable
        memory = self._seen[id(args[0])].memory if shares else None
        if memory and func._schema.is_mutable:
            node = self._changed(func, result, memory, nodes, named)
        elif memory and func is aten.as_strided.default and not _is_safe(nodes[0], memory):
            node, self.saw_writes = memory.read(result, graph), True
        else:
            # A reshape works whatever the strides, which a rewritten graph does not keep.
            target = aten.reshape.default if func in _RESHAPES else func
            node = graph.call_function(target, nodes, named)
        self._remember(result, node, memory)
        return result

    def _changed(self, func: Any, result: Any, memory: _Memory, args: Any, kwargs: Any) -> fx.Node:
        if not (name := func.overloadpacket.__name__).endswith("_"):
            raise ValueError(f"{func} writes into an argument")
        self.saw_writes, plain = True, getattr(aten, name[:-1])
        node = self.trace.graph.call_function(
            functools.partial(_out_of_place, plain), args, kwargs, name=name
        )
        if torch.Tag.inplace_view not in func.tags:
            memory.write(result, node)
        return node


def _watch(function: Callable[..., Any], inputs: tuple[Tensor, ...]) -> _Tracer:
    inputs = tuple(value.detach().clone() for value in inputs)
    with _Tracer(inputs) as tracer:
        results = function(*inputs)
    tracer.trace.graph.output(tree_map_only(Tensor, tracer.node_of, results))
    return tracer


def watch(function: Callable[..., Any], inputs: tuple[Tensor, ...]) -> Trace:
    if (tracer := _watch(function, inputs)).saw_writes:
        # Values were overwritten after they were noted. The graph writes nothing, so watch it.
        with torch.no_grad():
            tracer = _watch(tracer.trace.replay, inputs)
    return tracer.trace
