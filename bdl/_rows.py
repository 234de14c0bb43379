"""The training data in any of its forms, as batches that can be made again from a seed."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset

from bdl._batches import Reader, is_sequence
from bdl._loaders import batches_in
from bdl._nested import map_tensors, own_copy, tensors_in, to_device
from bdl._seeds import make_generator

_MOST_STREAMED_BYTES, _MOST_STREAMED_BATCHES = 2**31, 10**5
# For the samplers that may visit any of the first n rows, the attribute whose length is n.
_POPULATIONS: dict[type, str] = {
    torch_data.SequentialSampler: "data_source",
    torch_data.RandomSampler: "data_source",
    torch_data.DistributedSampler: "dataset",
    torch_data.WeightedRandomSampler: "weights",
}


class Rows:
    """Examples that can be counted, split and shuffled. Each batch arrives on the device."""

    batch_size: int | None = None  # of the user's loader, which may be all that fits in memory

    def __init__(self, numbers: Tensor, device: torch.device) -> None:
        self._numbers, self._device = numbers, device

    def __len__(self) -> int:
        return len(self._numbers)

    def _fetch(self, groups: Sequence[Tensor]) -> Iterable[Any]:
        raise NotImplementedError

    def num_batches(self, size: int) -> int:
        return -(-len(self) // size)

    def batches(self, size: int, *, seed: int | None = None, start: int = 0) -> Iterator[Any]:
        """One pass, from batch `start` on, shuffled if there is a seed.

        The batches have at most `size` rows, and differ by at most one, so none is much noisier.
        """
        numbers = self._numbers if seed is None else self._shuffled(seed)
        groups = numbers.tensor_split(self.num_batches(size))[start:]
        return (to_device(batch, self._device) for batch in self._fetch(groups))

    def _shuffled(self, seed: int) -> Tensor:
        generator = make_generator(seed, "rows")
        return self._numbers[torch.randperm(len(self._numbers), generator=generator, device="cpu")]

    def split(self, share: float, seed: int) -> tuple[Self, Self]:
        """The rest, and a random `share` of the rows. Neither is empty."""
        if (total := len(self._numbers)) < 2:
            raise ValueError(
                "one row, or one batch that cannot be divided, leaves nothing to hold out: give "
                "validation data, or both prior_std and temperature"
            )
        count = min(max(round(share * total), 1), total - 1)
        numbers, rest, part = self._shuffled(seed), copy.copy(self), copy.copy(self)
        rest._numbers, part._numbers = numbers[count:].sort()[0], numbers[:count].sort()[0]
        return rest, part


class _TensorRows(Rows):
    def __init__(self, batch: Any, numbers: Tensor, device: torch.device) -> None:
        super().__init__(numbers, device)
        self._batch = map_tensors(Tensor.detach, batch)

    def _fetch(self, groups: Sequence[Tensor]) -> Iterator[Any]:
        for group in groups:
            yield map_tensors(lambda tensor, rows=group: _take(tensor, rows), self._batch)  # type: ignore[misc]


def _take(tensor: Tensor, rows: Tensor) -> Tensor:
    # Only CUDA is known to keep the source of a copy that it has not made yet.
    return tensor.index_select(0, rows.to(tensor.device, non_blocking=tensor.is_cuda))


class _DatasetRows(Rows):
    def __init__(self, loader: DataLoader[Any], numbers: Tensor, device: torch.device) -> None:
        super().__init__(numbers, device)
        self._loader = loader

    def _fetch(self, groups: Sequence[Tensor]) -> Iterable[Any]:
        like = self._loader
        workers = like.num_workers if len(groups) > 1 else 0
        return DataLoader(
            like.dataset,
            batch_sampler=[group.tolist() for group in groups],
            collate_fn=like.collate_fn,
            num_workers=workers,
            # A loader that has to fork, to avoid pickling, says so on macOS.
            multiprocessing_context=like.multiprocessing_context if workers else None,
            worker_init_fn=like.worker_init_fn,
            pin_memory=like.pin_memory,
            generator=make_generator(*groups[0][:8].tolist()) if groups else None,
        )


class _WholeBatches(Rows):
    """Batches that cannot be taken apart, so that only their order is shuffled."""

    def __init__(self, batches: list[Any], sizes: list[int], device: torch.device) -> None:
        super().__init__(torch.arange(len(batches), device="cpu"), device)
        self._batches, self._sizes = batches, torch.tensor(sizes, device="cpu")

    def __len__(self) -> int:
        return int(self._sizes[self._numbers].sum())

    def num_batches(self, size: int) -> int:
        return len(self._numbers)

    def _fetch(self, groups: Sequence[Tensor]) -> Iterator[Any]:
        return (own_copy(self._batches[int(group)]) for group in groups)


def read_rows(data: Any, reader: Reader, device: torch.device, name: str) -> Rows:
    """`data` is a batch of all the rows, a data set, a loader, or any iterable of batches.

    A `TableReader` must have read its arrays and data frames.
    """
    if is_sequence(data) and any(isinstance(part, np.ndarray) for part in data):
        raise TypeError(f"{name} holds NumPy arrays: convert them with torch.as_tensor")
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        rows = _rows_of_loader(DataLoader(data), device)
    elif _is_plain_loader(data):
        rows = _rows_of_loader(data, device)
        rows.batch_size = data.batch_size
    else:
        is_flat = is_sequence(data) and all(isinstance(part, Tensor) for part in data)
        batches = [data] if is_flat else batches_in(data, reader)
        if isinstance(batches, list) and batches and batches[0] is data and _is_divisible(data):
            rows = _TensorRows(data, torch.arange(_length(data, name), device="cpu"), device)
        else:
            rows = _rows_of_stream(batches, reader, device, name)
    if not len(rows):
        raise ValueError(f"{name} has no rows")
    return rows


def _is_divisible(batch: Any) -> bool:
    others: list[Any] = []
    map_tensors(lambda tensor: None, batch, others.append)
    dense = all(t.ndim and t.layout is torch.strided for t in tensors_in(batch))
    return dense and all(other is None for other in others)


def _length(batch: Any, name: str) -> int:
    lengths = [len(tensor) for tensor in tensors_in(batch)]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"the tensors in {name} differ in length, {lengths}: each needs one row for each "
            "example. If they are meant to, as in a graph, pass [batch], which is kept whole."
        )
    return lengths[0] if lengths else 0


def _is_plain_loader(data: Any) -> bool:
    is_loader = isinstance(data, DataLoader) and type(data).__iter__ is DataLoader.__iter__
    has_rows = is_loader and not isinstance(data.dataset, IterableDataset)
    return has_rows and data.batch_sampler is not None


def _rows_of_loader(loader: DataLoader[Any], device: torch.device) -> Rows:
    dataset: Any = loader.dataset
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        warnings.warn("the loader's weights are ignored: every row counts once", stacklevel=2)
    if population := _POPULATIONS.get(type(sampler)):
        numbers = torch.arange(len(getattr(sampler, population)), device="cpu")
    else:
        visited = {int(row) for group in loader.batch_sampler or () for row in group}
        numbers = torch.tensor(sorted(visited), dtype=torch.int64, device="cpu")
    if loader.collate_fn is torch_data.default_collate:
        inner = numbers
        while type(dataset) is Subset:
            inner = torch.as_tensor(dataset.indices, dtype=torch.int64, device="cpu")[inner]
            dataset = dataset.dataset
        if type(dataset) is TensorDataset:  # indexing all rows at once is many times faster
            return _TensorRows(list(dataset.tensors), inner, device)
    return _DatasetRows(loader, numbers, device)


def _rows_of_stream(stream: Iterable[Any], reader: Reader, device: torch.device, name: str) -> Rows:
    batches: list[Any] = []
    sizes, held = [], 0
    for batch in stream:
        held += sum(tensor.numel() * tensor.element_size() for tensor in tensors_in(batch))
        is_large = held > _MOST_STREAMED_BYTES or len(batches) >= _MOST_STREAMED_BATCHES
        if is_large and not isinstance(stream, Sequence):
            raise ValueError(
                f"{name} can only be read in order, so it is kept in memory, and it has more than "
                "2 GiB or 100,000 batches: give a Dataset with a length, or a DataLoader of one"
            )
        batches.append(map_tensors(Tensor.detach, own_copy(batch)))
        if reader.forward is None:
            targets = reader.split(batch).targets
        else:
            with torch.no_grad():
                targets = reader(to_device(own_copy(batch), device))[1]
        sizes.append(1 if targets is None or not targets.ndim else len(targets))
    return _WholeBatches(batches, sizes, device)


def length_of(batch: Any) -> int | None:
    """The number of rows, if all the batch's tensors have them first."""
    lengths = {len(tensor) for tensor in tensors_in(batch)} if _is_divisible(batch) else set()
    return lengths.pop() if len(lengths) == 1 else None


def pieces(batch: Any, size: int) -> Iterator[Any]:
    """A batch in parts of at most `size` rows, or whole if it has no rows to be seen."""
    if (length := length_of(batch)) is None or length <= size:
        yield batch
        return
    for start in range(0, length, size):
        rows = slice(start, start + size)
        yield map_tensors(lambda tensor, rows=rows: tensor[rows], batch)  # type: ignore[misc]
