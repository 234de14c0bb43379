"""Lays out a network's lines, the slots of its weights, and the data for the kernel.

The lines of a block are, in this order: each hidden layer's units with a line of ones between one
layer and the next, a line of ones, the data, and the outputs. So every layer finds ones beside its
inputs, and the last one gets a linear skip just by reading on into the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bdl.sampling._mlp._format import ROWS, STRIP, Plan, Step
from bdl.sampling._mlp._network import Layer, Network
from bdl.sampling._mlp._targets import Head


@dataclass(frozen=True, eq=False)
class Layout:
    plan: Plan
    dtype: torch.dtype
    constant: float
    tensors: tuple[Tensor, ...]  # keeps the memory that the plan points to


class _Slots:
    """The numbers that a chain's network is made of, and which parameter goes where among them."""

    def __init__(self) -> None:
        self.fixed: list[float] = []
        self.placed: list[tuple[Tensor, np.ndarray]] = []

    def add(self, values: list[float]) -> int:
        self.fixed += values
        return len(self.fixed) - len(values)

    def place(self, layer: Layer, step: Step, first_line: int, ones_line: int) -> None:
        units, inputs = layer.weight.shape
        starts = step.weights + step.stride * np.arange(units) - step.source
        self.placed.append((layer.weight, starts[:, None] + first_line + np.arange(inputs)))
        if layer.bias is not None:
            self.placed.append((layer.bias, starts + ones_line))

    def in_order_of(self, params: Sequence[Tensor]) -> Tensor | None:
        """Each element's slot, or `None` if a parameter is tied, frozen or unused."""
        slots = {id(param): where.ravel() for param, where in self.placed}
        if sorted(id(param) for param, _ in self.placed) != sorted(map(id, params)):
            return None
        if len(slots) != len(params):
            return None
        return torch.from_numpy(np.concatenate([slots[id(p)] for p in params], dtype=np.int64))


def _round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def _steps(network: Network, input_line: int, output_line: int, slots: _Slots) -> list[Step]:
    steps: list[Step] = []
    inputs_end = input_line + network.layers[0].weight.shape[1]
    for layer in network.layers:
        is_last = len(steps) == len(network.layers) - 1
        skip = network.skip if is_last else None
        if steps:
            source = first_line = steps[-1].target
            ones_line = source + steps[-1].units
            end = inputs_end if skip else ones_line + 1
        else:
            source = ones_line = input_line - 1
            first_line, end = input_line, inputs_end
        target = output_line if is_last else ones_line + 1 if steps else 0
        units, stride = _round_up(len(layer.weight), 2), _round_up(end - source, STRIP)
        weights, leak = slots.add([0.0] * (units * stride)), slots.add([layer.leak])
        step = Step(source, end - source, target, units, weights, stride, layer.activation, leak)
        slots.place(layer, step, first_line, ones_line)
        if skip:
            slots.place(skip, step, input_line, ones_line)
        steps.append(step)
    return steps


def _blocks(inputs: Tensor, targets: Tensor) -> Tensor:
    """[blocks, lines, ROWS]. The padding repeats a row, with weight 0, so it cannot overflow."""
    rows, features = inputs.shape
    blocks = inputs.new_empty(_round_up(rows, ROWS) // ROWS, features + 1 + targets.shape[1], ROWS)
    table = torch.cat([inputs, inputs.new_ones(rows, 1), targets.to(inputs.dtype)], dim=1)
    full, rest = divmod(rows, ROWS)
    blocks[:full] = table[: rows - rest].unflatten(0, (full, ROWS)).mT
    if rest:
        blocks[-1, :, :rest] = table[-rest:].T
        blocks[-1, :, rest:] = table[-1, :, None]
        blocks[-1, features, rest:] = 0
    return blocks


def arrange(
    network: Network, head: Head, params: Sequence[Tensor], inputs: Tensor
) -> Layout | None:
    """The layout, or `None` unless `params` are just the weights of the network and the head."""
    if any(param.dtype != inputs.dtype for param in params):
        return None
    inputs = inputs.reshape(len(inputs), -1)[head.counted]
    data = _blocks(inputs, head.columns[head.counted])
    input_line = max(1, sum(_round_up(len(layer.weight), 2) + 1 for layer in network.layers[:-1]))
    slots = _Slots()
    steps = _steps(network, input_line, input_line + data.shape[1], slots)

    noise, levels = 0, 0
    if (log_std := head.log_std) is not None:
        is_sampled, levels = any(log_std is param for param in params), log_std.numel()
        noise = slots.add([0.0] * levels if is_sampled else log_std.flatten().tolist())
        if is_sampled:
            slots.placed.append((log_std, noise + np.arange(levels)))
    if (order := slots.in_order_of(params)) is None:
        return None

    table, fixed = order.new_tensor(steps), data.new_tensor(slots.fixed)
    plan = Plan(
        data_address=data.data_ptr(),
        steps_address=table.data_ptr(),
        slots_address=order.data_ptr(),
        fixed_address=fixed.data_ptr(),
        num_rows=len(inputs),
        num_steps=len(steps),
        num_slots=len(fixed),
        num_lines=steps[-1].target + steps[-1].units,
        dimension=len(order),
        data_lines=data.shape[1],
        input_line=input_line,
        weight_line=input_line + inputs.shape[1],
        head=head.code,
        outputs=len(network.layers[-1].weight),
        noise=noise,
        noise_stride=int(levels > 1),
    )
    return Layout(plan, data.dtype, head.constant, (data, table, order, fixed))
