"""The `Memory` class."""

import torch
from torch import Tensor, fx

aten = torch.ops.aten


def _layout(value: Tensor) -> tuple[list[int], list[int], int]:
    if value.layout is not torch.strided:
        return [], [], 0
    return list(value.shape), list(value.stride()), int(value.storage_offset())


class Memory:
    """What a tensor and its views share: the writes that gave it its present content.

    `varies` says whether that depends on the inputs, and `is_users` that the traced function did
    not make the tensor.
    """

    def __init__(self, owner: Tensor, node: fx.Node, *, varies: bool) -> None:
        self.varies, self.is_users, self.version = varies, node.op == "get_attr", 0
        shape, strides, _ = layout = _layout(owner)
        self._size = 1 + sum((n - 1) * s for n, s in zip(shape, strides, strict=True))
        self._writes = [(node, layout)]
        self._flat: fx.Node | None = None  # the content before those writes, as a vector

    def write(self, value: Tensor, node: fx.Node) -> None:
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
