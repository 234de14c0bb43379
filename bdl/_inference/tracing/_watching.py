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
from torch.autograd.graph import get_gradient_edge
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from bdl._inference.tracing._memory import Memory
from bdl._inference.tracing._trace import Trace, Untraceable, guard

aten = torch.ops.aten
_RESHAPES = aten.view.default, aten._unsafe_view.default
_DETERMINANTS = aten._linalg_det.default, aten._linalg_slogdet.default
_EXITS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "apply_"}
_EXITS |= {"item", "__float__", "__int__", "__index__", "__repr__", "__format__", "__deepcopy__"}
_EXITS |= {"map_", "map2_"}
_FROM_LISTS = {"tensor", "as_tensor", "asarray", "new", "new_tensor", "sparse_coo_tensor"}
_LEAVES_TORCH = "it takes a variable's value out of torch, as with .item(), float() or NumPy"


def _out_of_place(operation: Any, changed: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return operation(changed, *args, **kwargs).to(changed.dtype)


@dataclass
class _Seen:
    value: Tensor  # held, so that its id is not given to another
    node: fx.Node
    memory: Memory
    version: int


def _is_safe(strided: fx.Node, memory: Memory) -> bool:
    """Whether `as_strided` will find the same layout when the graph is run."""
    return memory.is_users or strided.target is aten.as_strided_scatter.default


def _shapes_depend_on(func: Any, args: Any) -> list[Tensor]:
    """The arguments whose values decide the shape of the result."""
    if func is aten.index.Tensor:
        return [i for i in args[1] if i is not None and i.dtype in (torch.bool, torch.uint8)]
    if func is aten.masked_select.default:
        return [args[1]]
    is_dynamic = torch.Tag.dynamic_output_shape in func.tags
    return [arg for arg in args if is_dynamic and isinstance(arg, Tensor)]


def _storage(value: Tensor) -> int | None:
    with torch._C.DisableTorchFunction():  # or `_Exits` would take it for the function's call
        return id(value.untyped_storage()) if value.layout is torch.strided else None


class _Tracer(TorchDispatchMode):
    def __init__(self, inputs: tuple[Tensor, ...]) -> None:
        super().__init__()
        self.trace, self.saw_writes = Trace(), False
        self.refusal: str | None = None  # noted and not raised, since the function might catch it
        self._seen: dict[int, _Seen] = {}
        self._made: dict[
            int | None, Memory
        ] = {}  # by storage, for views that torch does not declare
        for index, value in enumerate(inputs):
            self._remember(value, self.trace.graph.placeholder(f"input_{index}"), varies=True)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import it

    def _remember(
        self, value: Any, node: fx.Node, memory: Memory | None = None, varies: bool = False
    ) -> None:
        self.trace.values[node] = value
        if isinstance(value, Tensor):
            memory = memory or self._memory_of(value) or Memory(value, node, varies=varies)
            if not memory.is_users and (storage := _storage(value)):
                self._made[storage] = memory
            memory.varies |= varies
            self._seen[id(value)] = _Seen(value, node, memory, memory.version)
        elif isinstance(value, tuple | list):
            for index, part in enumerate(value):
                item = self.trace.graph.call_function(operator.getitem, (node, index))
                self._remember(part, item, memory, varies)

    def _memory_of(self, value: Tensor) -> Memory | None:
        return self._made.get(_storage(value))

    def _reread(self, value: Tensor, memory: Memory) -> None:
        self.saw_writes = True
        self._remember(value, memory.read(value, self.trace.graph), memory)

    def node_of(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self._seen:
            if memory := self._memory_of(value):  # as from `as_subclass`, which runs no operation
                self._reread(value, memory)
            else:
                self._remember(value, self.trace.constant(value))
        seen = self._seen[id(value)]
        if seen.version != seen.memory.version:  # it was changed through another view
            self._reread(value, seen.memory)
        return self._seen[id(value)].node

    def varies(self, values: Any) -> bool:
        found: list[Any] = []
        map_aggregate(values, found.append)
        return any(self._seen[id(v)].memory.varies for v in found if id(v) in self._seen)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is aten.lift_fresh.default:  # from torch.tensor(...), which may then be written to
            original = self.trace.constant(args[0].clone())
            copy = self.trace.graph.call_function(aten.clone.default, (original,))
            self._remember(result := func(*args), copy)
            return result
        if func in _DETERMINANTS:
            # These hand the backward pass the LU factors of the matrix or, if it is contiguous, of
            # its transpose. The graph must say which, since it does not keep layouts.
            matrix = args[0]
            factored = (
                self._run(aten.transpose.int, matrix, -2, -1) if matrix.is_contiguous() else matrix
            )
            factors = self._run(aten.linalg_lu_factor_ex.default, factored)
            return *self._run(func, matrix)[:-2], *factors[:2]
        return self._run(func, *args, **(kwargs or {}))

    def _run(self, func: Any, /, *args: Any, **kwargs: Any) -> Any:
        graph = self.trace.graph
        nodes, named = map_aggregate((args, kwargs), self.node_of)
        varies = self.varies((args, kwargs))
        try:
            result = func(*args, **kwargs)
        except Exception as error:
            self.refusal = f"{func} failed with {error!r}"
            raise
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.refusal = "it draws random numbers"
        elif varies and self.varies(_shapes_depend_on(func, args)):
            self.refusal = "the shape of a tensor depends on the variables' values"
        if isinstance(result, bool | int | float | complex):
            if varies:
                self._note_reading(func, nodes[0], result)
            return result
        shares = func.is_view or func in _RESHAPES or func._schema.is_mutable
        memory = self._seen[id(args[0])].memory if shares and isinstance(args[0], Tensor) else None
        if memory and func._schema.is_mutable:
            node = self._changed(func, result, memory, nodes, named)
        elif memory and func is aten.as_strided.default and not _is_safe(nodes[0], memory):
            node, self.saw_writes = memory.read(result, graph), True
        else:
            # A reshape works whatever the strides, which a rewritten graph does not keep.
            target = aten.reshape.default if func in _RESHAPES else func
            node = graph.call_function(target, nodes, named)
        self._remember(result, node, memory, varies)
        return result

    def _note_reading(self, func: Any, source: fx.Node, result: Any) -> None:
        """The rest of the trace holds only while a condition comes out as it did now."""
        if func is aten._local_scalar_dense.default and isinstance(result, bool):
            self._remember(None, self.trace.graph.call_function(guard, (source, result)))
        else:
            self.refusal = _LEAVES_TORCH

    def _changed(self, func: Any, result: Any, memory: Memory, args: Any, kwargs: Any) -> fx.Node:
        name = func.overloadpacket.__name__
        if memory.is_users or not name.endswith("_"):
            self.refusal = "it changes a tensor that it did not make, or uses out="
        elif self.refusal is None:
            self.saw_writes, call = True, functools.partial(_out_of_place, getattr(aten, name[:-1]))
            node = self.trace.graph.call_function(call, args, kwargs, name=name)
            if torch.Tag.inplace_view not in func.tags:
                memory.write(result, node)
            return node
        return args[0]


def _read_directly(name: str, args: Any, kwargs: Any) -> Any:
    """The arguments whose values the torch function of this name reads without an operation."""
    if name in _EXITS:
        return args
    if name in _FROM_LISTS:
        return [arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)]
    if name in ("__getitem__", "__setitem__"):
        indices = args[1] if isinstance(args[1], tuple) else args[1:2]
        return [index for index in indices if isinstance(index, list | tuple)]
    return (args[1:], kwargs) if name == "tensor_split" else ()


class _Exits(TorchFunctionMode):
    """Sees the ways out of torch that run no operation."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if func is torch.autograd.grad:
            # Given tensors, torch would switch this mode off, and so hide the backward functions.
            outputs, inputs = ([get_gradient_edge(value) for value in part] for part in args)
            with self:
                return func(outputs, inputs, **kwargs)
        if self._tracer.varies(_read_directly(name, args, kwargs)):
            self._tracer.refusal = _LEAVES_TORCH
        elif name == "__set__" and func.__self__.__name__ == "data":
            self._tracer.refusal = "it assigns to .data"
        return func(*args, **kwargs)


def _watch(function: Callable[..., Any], inputs: tuple[Tensor, ...]) -> _Tracer:
    # In inference mode, torch would not break its composite operations into simple ones.
    with_gradients = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(with_gradients):
        inputs = tuple(value.detach().clone() for value in inputs)
        with _Tracer(inputs) as tracer, _Exits(tracer):
            results = function(*inputs)
    if tracer.refusal:
        raise Untraceable(tracer.refusal)
    tracer.trace.graph.output(map_aggregate(results, tracer.node_of))
    return tracer


def watch(function: Callable[..., Any], inputs: tuple[Tensor, ...]) -> Trace:
    if (tracer := _watch(function, inputs)).saw_writes:
        # Values were overwritten after they were noted. The graph writes nothing, so watch it.
        with torch.no_grad():
            tracer = _watch(tracer.trace.replay, inputs)
    return tracer.trace
