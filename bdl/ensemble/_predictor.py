"""The one pass over the data behind every kind of prediction."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from bdl import _outputs
from bdl._batches import Reader
from bdl._nested import map_tensors, own_copy, stacked, tensors_in, to_device
from bdl.ensemble._class_mixture import ClassAverage, check_not_nan
from bdl.ensemble._predictive import Mixture, Predictive
from bdl.ensemble._runner import Job, Runner
from bdl.ensemble._sample import Sample
from bdl.ensemble._snapshot import fingerprint
from bdl.ensemble._value_mixture import ValueMixture
from bdl.likelihoods import Likelihood

_CHUNK_BYTES, _CHUNK_ROWS = 2**25, 2**14
_OUTPUT_BYTES = 2**26  # of all samples on one chunk


class Summary(Protocol):
    """Gathers one batch's outputs from all the samples."""

    def reduce(self, output: Any, targets: Tensor | None) -> Any:
        """What is kept of an output. It runs while the model holds the sample's weights."""

    def add(self, reduced: Any) -> None: ...

    def result(self, targets: Tensor | None) -> Any: ...


class Outputs:
    """Every sample's output, stacked."""

    def __init__(self, transform: Callable[[Any], Any] | None = None) -> None:
        self._transform, self._outputs = transform, list[Any]()

    def reduce(self, output: Any, targets: Tensor | None) -> Any:
        return output if self._transform is None else self._transform(output)

    def add(self, reduced: Any) -> None:
        self._outputs.append(reduced)

    def result(self, targets: Tensor | None) -> tuple[Any, Tensor | None]:
        first = self._outputs[0]
        if not tensors_in(first) or isinstance(first, Distribution):
            raise TypeError(
                f"the model returned a {type(first).__name__}, which cannot be stacked: return "
                "tensors, alone or in a tuple, a dict or a dataclass, or use predictive"
            )
        outputs = stacked(self._outputs)
        for tensor in tensors_in(outputs):
            check_not_nan(tensor)
        return outputs, targets


class _Mixed(NamedTuple):
    """What is kept of several draws' outputs."""

    draws: int
    class_totals: tuple[Tensor, Tensor] | None
    values: list[Distribution]
    binary: bool


class Mixing:
    """The mixture of the samples' distributions."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._count = likelihood, 0
        self._classes, self._values = ClassAverage(), list[Distribution]()
        self._binary = self._checked = False

    def reduce(self, output: Any, targets: Tensor | None) -> Distribution | _Mixed:
        if isinstance(output, _outputs.Several):
            return Mixing(self._likelihood)._mix(output, targets)
        distribution = self._likelihood(output, targets)
        if not self._checked:
            self._checked = True
            self._likelihood.check(output, targets)
        return distribution

    def _mix(self, several: _outputs.Several, targets: Tensor | None) -> _Mixed:
        for item in several.outputs:
            if not several.stacked:
                self.add(self.reduce(item, targets))
                continue
            if not self._count:
                self._likelihood.check(item[0], targets)
            self._count += len(item)
            self._classes.add_stack(item)
        return _Mixed(self._count, self._classes.totals(), self._values, self._binary)

    def add(self, reduced: Distribution | _Mixed) -> None:
        if isinstance(reduced, _Mixed):
            self._count, self._binary = self._count + reduced.draws, reduced.binary
            self._values += reduced.values
            if reduced.class_totals is not None:
                self._classes.add_totals(*reduced.class_totals, reduced.draws)
            return
        self._count += 1
        if isinstance(reduced, Bernoulli):
            self._binary = True
            self._classes.add(_outputs.two_classes(reduced.logits[..., None]))
        elif isinstance(reduced, Categorical):
            self._classes.add(reduced.logits)
        else:
            self._values.append(reduced)

    def result(self, targets: Tensor | None) -> Predictive:
        mixture: Mixture
        if self._values:
            mixture = ValueMixture(self._values)
        else:
            ignored = self._likelihood.ignore_index
            if ignored is None and not self._binary:
                ignored = _outputs.IGNORED_LABEL
            mixture = self._classes.result(self._binary, ignored)
        targets = None if targets is None else _outputs.fitted(targets, mixture.shape)
        return Predictive([mixture], [targets], self._count)


class _Work:
    """One batch on its way through the samples."""

    def __init__(self, batch: Any, reader: Reader, summary: Summary) -> None:
        self.summary, self.output_bytes = summary, 0
        self.targets: Tensor | None = None
        self._reader = reader
        self.job = Job(batch, self._compute, self._collect)

    def _compute(self, batch: Any) -> tuple[Any, Tensor | None]:
        output, targets = self._reader(batch)
        return self.summary.reduce(output, targets), targets

    def _collect(self, result: tuple[Any, Tensor | None]) -> None:
        reduced, targets = result
        if not self.output_bytes:
            self.output_bytes = _bytes_in(reduced)
            self.targets = None if targets is None else targets.detach()
        self.summary.add(reduced)


def _bytes_in(value: Any) -> int:
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors_in(value))


def _digest(batch: Any) -> str | None:
    """It differs if any value in the batch does. `None` if the batch cannot be looked into."""
    opaque: list[Any] = []

    def describe(item: Any) -> Any:
        if not isinstance(item, str | int | float | None):
            opaque.append(item)
        return item

    described = map_tensors(
        lambda t: fingerprint(t) if t.layout is torch.strided else describe(t), batch, describe
    )
    return None if opaque else hashlib.sha256(repr(described).encode()).hexdigest()


class Predictor:
    def __init__(
        self, reader: Reader, runner: Runner, samples: list[Sample], device: torch.device | None
    ) -> None:
        self._reader, self._runner, self._samples, self._device = reader, runner, samples, device

    def summaries(
        self,
        loader: Iterable[Any],
        new_summary: Callable[[], Summary],
        progress: bool,
        *,
        gradients: bool = False,
        cache: dict[Any, Any] | None = None,
    ) -> Iterator[Any]:
        """The result for each batch. The data are read once, a bounded chunk at a time."""
        earlier = dict(cache or {})
        if cache is not None:
            cache.clear()
        chunks = _Chunks(len(self._samples))
        for batches in chunks.of(loader):
            needs_gradients = gradients and any(t.requires_grad for t in tensors_in(batches))
            keys = [None if cache is None or needs_gradients else _digest(b) for b in batches]
            works = [
                self._work(to_device(batch, self._device), new_summary, earlier.pop(key, None))
                for batch, key in zip(batches, keys, strict=True)
            ]
            self._runner.run([work.job for work in works], progress, gradients=needs_gradients)
            chunks.learn(batches, [work.output_bytes for work in works])
            for key in keys:
                work = works.pop(0)
                work.job.batch = None
                if cache is not None and key is not None:
                    cache[key] = work
                yield work.summary.result(work.targets)

    def _work(self, batch: Any, new_summary: Callable[[], Summary], earlier: _Work | None) -> _Work:
        # An ensemble that has thinned itself, or gone back to a checkpoint, starts again.
        if earlier is not None and earlier.job.done.issubset(self._samples):
            earlier.job.batch = batch
            return earlier
        return _Work(batch, self._reader, new_summary())


class _Chunks:
    """Runs of batches that are worth fetching every sample for, and whose outputs fit in memory.

    The first batch goes alone, and shows how large the outputs are for the size of the inputs.
    """

    def __init__(self, samples: int) -> None:
        self._samples, self._growth = samples, float("inf")

    def learn(self, batches: list[Any], output_bytes: list[int]) -> None:
        pairs = zip(batches, output_bytes, strict=True)
        self._growth = self._samples * max(size / self._size(batch) for batch, size in pairs)

    @staticmethod
    def _size(batch: Any) -> int:
        return _bytes_in(batch) or _CHUNK_BYTES // 16  # a graph does not show its tensors

    def of(self, batches: Iterable[Any]) -> Iterator[list[Any]]:
        chunk: list[Any] = []
        size = rows = count = 0
        for batch in batches:
            # A generator may fill the same tensors again for its next batch.
            chunk.append(own_copy(batch) if isinstance(batches, Iterator) else batch)
            size, count = size + self._size(batch), count + 1
            rows += next((tensor.shape[:1].numel() for tensor in tensors_in(batch)), 0)
            if size >= _CHUNK_BYTES or rows >= _CHUNK_ROWS or size * self._growth >= _OUTPUT_BYTES:
                yield chunk
                chunk, size, rows = [], 0, 0
        if count == 0:
            raise ValueError(
                "the loader gave no batches; is it an iterator that is already used up?"
            )
        if chunk:
            yield chunk
