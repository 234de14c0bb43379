"""Runs batches through a model with each sample's weights in turn."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from bdl._borrowing import Borrowed, borrow
from bdl._nested import map_tensors, own_copy, tensors_in, with_tensors
from bdl._progress import progress_bar
from bdl._seeds import resolve_seed, seeded
from bdl.ensemble._network import Network, stored_values
from bdl.ensemble._recompute import recomputed
from bdl.ensemble._recorder import FingerprintCheck
from bdl.ensemble._sample import Sample
from bdl.ensemble._snapshot import Snapshot, identical
from bdl.ensemble._store import Store
from bdl.likelihoods import Gaussian, Likelihood

_SHARE_OF_FREE_MEMORY = 0.25
_ASSUMED_FREE_BYTES = 2**30  # where a device does not tell


@dataclass
class Job:
    """One batch's work. `compute` maps the batch to a result, which `collect` receives."""

    batch: Any
    compute: Callable[[Any], Any]
    collect: Callable[[Any], None]
    done: set[Sample] = field(default_factory=set)
    alters_batch: bool | None = None  # whether the model writes to its inputs, once that is known

    def run(self) -> Any:
        # Every sample needs the batch as it came, also if a model pops a key or writes in place.
        copy = own_copy(self.batch, tensors=self.alters_batch is not False)
        given = tensors_in(copy) if self.alters_batch is None else []
        result = self.compute(copy)
        if self.alters_batch is None:
            pairs = zip(tensors_in(self.batch), given, strict=True)
            self.alters_batch = not all(
                a.layout is not torch.strided or a.equal(b) for a, b in pairs
            )
        return result


def _free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return _ASSUMED_FREE_BYTES


class _DeviceCopies:
    """Keeps as many samples on an accelerator as fit in a part of its free memory."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._room = device, _free_bytes(device) * _SHARE_OF_FREE_MEMORY
        self._snapshots: dict[Sample, Snapshot] = {}
        self._tensors: dict[int, tuple[Tensor, Tensor]] = {}  # the original keeps its id in use

    def get(self, sample: Sample, read: Callable[[Sample], Snapshot]) -> Snapshot:
        if sample not in self._snapshots:
            snapshot = read(sample)
            size = sum(vector.nbytes for vector in snapshot.packed.values())
            if size > self._room:
                return snapshot
            self._room -= size
            packed = {dtype: vector.to(self.device) for dtype, vector in snapshot.packed.items()}
            self._snapshots[sample] = replace(snapshot, packed=packed)
        return self._snapshots[sample]

    def of(self, value: Tensor) -> Tensor:
        """A tensor of a base, on the device if there is room."""
        if id(value) not in self._tensors and value.nbytes <= self._room:
            self._room -= value.nbytes
            self._tensors[id(value)] = value, value.to(self.device)
        return self._tensors.get(id(value), (None, value))[1]


class Runner:
    def __init__(self, network: Network, store: Store) -> None:
        self._network, self._store = network, store
        self.check_frozen = FingerprintCheck(network)
        self._copies: _DeviceCopies | None = None
        self._seen_spread = False

    def release(self) -> None:
        """Free the device's memory, which training may need."""
        self._copies = None

    def _values(self, sample: Sample, device: torch.device | None) -> dict[str, Any]:
        if device is None or device.type == "cpu":
            return stored_values(self._store.read(sample))
        if self._copies is None or self._copies.device != device:
            self._copies = _DeviceCopies(device)
        snapshot = self._copies.get(sample, self._store.read)
        values = stored_values(snapshot)
        for name, tensor in snapshot.base.tensors.items():
            if values[name] is tensor:
                values[name] = self._copies.of(tensor)
        return values

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[tuple[Callable[[Sample], None], list[Borrowed]]]:
        """A function that loads a sample into the model, and the modules that it loads."""
        keys, device = self._network.keys(), self._network.device
        with contextlib.ExitStack() as stack:
            parts = {p: stack.enter_context(borrow(m)) for p, m in self._network.parts().items()}

            def load(sample: Sample) -> None:
                values = self._values(sample, device)
                for prefix, borrowed in parts.items():
                    borrowed.load({key: values[n] for key, n in keys[prefix] if n in values})

            yield load, list(parts.values())

    def run(self, jobs: Sequence[Job], progress: bool, *, gradients: bool = False) -> None:
        """Give each job the result of every sample that it has not had."""
        samples = [s for s in self._store.samples if any(s not in job.done for job in jobs)]
        listed = progress_bar(samples, "predicting", progress)
        if gradients:
            for sample in listed:
                for job in jobs:
                    job.collect(self._differentiable(sample, job))
            return
        with self._borrowed() as (load, parts), torch.no_grad():
            for sample in listed:
                load(sample)
                for job in jobs:
                    if sample not in job.done:
                        result = job.run()
                        for borrowed in parts:
                            result = borrowed.released(result)
                        job.collect(result)
                        job.done.add(sample)

    def _differentiable(self, sample: Sample, job: Job) -> Any:
        device, batch = self._network.device or torch.device("cpu"), job.batch
        # The backward pass must repeat the forward pass, with its noise and its precision.
        seed, casts = resolve_seed(None), torch.is_autocast_enabled(device.type)
        dtype = torch.get_autocast_dtype(device.type)
        results: list[Any] = []  # the form of the result, without its values

        @contextlib.contextmanager
        def with_sample() -> Iterator[None]:
            with self._borrowed() as (load, _), seeded(seed, device):
                load(sample)
                with torch.autocast(device.type, dtype, casts):
                    yield

        def flat(inputs: Sequence[Tensor]) -> Sequence[Tensor]:
            result = job.compute(own_copy(with_tensors(batch, inputs)))
            results[:] = [map_tensors(lambda tensor: tensor.new_empty(0).detach(), result)]
            return tensors_in(result)

        outputs = recomputed(with_sample, flat, tensors_in(batch))
        return with_tensors(results[0], outputs)

    def check_ready(self) -> None:
        samples = self._store.samples
        if not samples:
            raise ValueError(
                "the ensemble has no samples: run the sampler past burn_in + thin, or call add()"
            )
        if self._network.is_sharded:
            raise ValueError(
                "a sharded model cannot predict from samples: save the ensemble, and load it with "
                "an unsharded copy of the model"
            )
        for base in self._store.bases():
            self._network.check_fits(base, "the ensemble")
            self.check_frozen(base)
        if not self._seen_spread and len(samples) > 1:
            first = self._store.read(samples[0])
            self._seen_spread = any(_differ(first, self._store.read(s)) for s in samples[1:])
            if not self._seen_spread:
                warnings.warn(
                    f"all {len(samples)} samples are the same, so predictions have no spread: "
                    "step the sampler between samples",
                    stacklevel=4,
                )

    def warn_if_not_sampled(self, likelihood: Likelihood) -> None:
        """A noise level that no loss has touched would pass for an estimate."""
        if not (isinstance(likelihood, Gaussian) and likelihood.std is None):
            return
        live = self._network.tensors()
        name = next((name for name in live if live[name] is likelihood.log_std), "")
        last = self._store.read(self._store.samples[-1]).tensors()
        if not last.get(name, likelihood.log_std).any():
            warnings.warn(
                "the Gaussian's noise was never sampled, so its std is still 1. Give it, as in "
                "Gaussian(std=0.1), or train on likelihood.loss with likelihood.parameters() in "
                "the sampler.",
                stacklevel=4,
            )


def _differ(first: Snapshot, second: Snapshot) -> bool:
    ours, theirs = first.tensors(), second.tensors()
    if first.base.objects | first.objects != second.base.objects | second.objects:
        return True
    return ours.keys() != theirs.keys() or any(
        tensor is not theirs[name] and not identical(tensor, theirs[name])
        for name, tensor in ours.items()
    )
