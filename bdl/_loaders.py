"""Tells one batch from a loader of batches."""

import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset

from bdl import _outputs
from bdl._batches import Reader, is_sequence
from bdl._borrowing import borrow
from bdl._nested import moves_itself, tensors_in
from bdl._tables import Layout, TableReader

_DATASET_BATCH_SIZE = 256


def batches_in(
    data: Any, reader: Reader, *, any_iterable: bool = False, layout: Layout | None = None
) -> Iterable[Any]:
    """The batches in `data`, which is one batch, a loader or a data set.

    `any_iterable` is for the methods that have always taken any iterable as a loader. They go on
    doing so wherever it cannot be a batch. Arrays and data frames are read by the `layout`.
    """
    data = TableReader(reader, layout).data(data)
    if isinstance(data, np.ndarray):
        raise TypeError("the data are a NumPy array: convert them with torch.as_tensor")
    is_data_set = isinstance(data, Dataset) and not isinstance(data, IterableDataset)
    if is_data_set and (not any_iterable or _holds_rows(data)):
        return DataLoader(data, _DATASET_BATCH_SIZE)
    if is_sequence(data):
        return [data] if _is_one_batch(data, reader, any_iterable) else data
    is_loader = isinstance(data, Iterable) or hasattr(data, "__getitem__")
    is_batch = isinstance(data, Tensor | Mapping) or moves_itself(data)
    return [data] if is_batch or not is_loader else data


def _holds_rows(data: Any) -> bool:
    """Whether its items are known to be single examples, and not whole batches."""
    if isinstance(data, Subset):
        return _holds_rows(data.dataset)
    if isinstance(data, TensorDataset) or isinstance(item := data[0], Mapping):
        return True
    parts = item if is_sequence(item) else [item]
    lengths = {part.shape[:1] if isinstance(part, Tensor) else () for part in parts}
    return len(lengths) > 1 or () in lengths


def _is_one_batch(data: Sequence[Any], reader: Reader, any_iterable: bool) -> bool:
    """A tuple is a batch and a list is a loader, unless the contents rule that out.

    They can, because a DataLoader's batch is a list and `x.split(n)` is a tuple.
    """
    if len(data) < 2:
        return False
    if not all(isinstance(part, Tensor) for part in data):
        return len({tuple if is_sequence(part) else type(part) for part in data}) > 1
    if len({(part.dtype, part.ndim) for part in data}) > 1 or len(reader.required) > 1:
        return True
    if _are_pieces(data) and not _are_unbound(data):
        return False
    is_tuple = isinstance(data, tuple)
    if reader.forward is not None or (is_tuple and not any_iterable):
        return is_tuple
    if len({part.shape[:1] for part in data}) > 1:
        return False
    if len(data) > 2:
        return is_tuple and len(data) - 1 <= len(reader.positional)
    fits = _could_be_targets(data[1], _output_for(data[0], reader))
    if fits and (is_tuple or data[0].shape != data[1].shape):
        return True
    if fits or is_tuple:
        problem = "pass a tuple" if fits else "the targets do not fit the output"
        warnings.warn(
            "these two tensors are read as two batches of inputs. If they are (inputs, targets), "
            f"{problem}; to silence this, pass iter(batches).",
            stacklevel=2,
        )
    return False


def _output_for(inputs: Tensor, reader: Reader) -> Any:
    device = next((param.device for param in reader.model.parameters()), None)
    with borrow(reader.model) as borrowed, torch.no_grad():
        borrowed.load({})
        return reader(inputs.to(device, copy=True))[0]


def _are_pieces(tensors: Sequence[Tensor]) -> bool:
    """Whether they are consecutive rows of one tensor, as `split` and `chunk` give them."""
    return all(
        first.layout is torch.strided
        and first.ndim > 0
        and first.untyped_storage() is second.untyped_storage()
        and first.stride() == second.stride()
        and second.storage_offset() == first.storage_offset() + len(first) * first.stride(0)
        for first, second in itertools.pairwise(tensors)
    )


def _are_unbound(tensors: Sequence[Tensor]) -> bool:
    """Whether they seem to come from `x, y = tensor`, which lays them out as `split` does."""
    whole = tensors[0]._base
    return whole is not None and whole.shape == (len(tensors), *tensors[0].shape)


def _could_be_targets(candidate: Tensor, output: Any) -> bool:
    """Whether it has an output's shape, or that of its classes' labels or of half of it."""
    for tensor in tensors_in(output):
        shapes = [tensor.shape]
        for dim, size in enumerate(tensor.shape[1:], 1):
            if not candidate.is_floating_point():
                shapes.append(tensor.shape[:dim] + tensor.shape[dim + 1 :])
            elif size % 2 == 0:
                shapes.append(
                    torch.Size([*tensor.shape[:dim], size // 2, *tensor.shape[dim + 1 :]])
                )
        if any(_outputs.same_elements(candidate.shape, shape) for shape in shapes):
            return True
    return False
