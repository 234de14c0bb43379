"""Keeps an ensemble's samples, in memory or in a directory, and thins them."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from bdl import _checks
from bdl._tensors import Tensors
from bdl.ensemble import _directory, _sample
from bdl.ensemble._sample import FORMAT_VERSION, Sample
from bdl.ensemble._snapshot import Base, Snapshot

# Gives what a directory's manifest holds beside its stride.
GetSettings = Callable[[], dict[str, Any]]


class Store:
    """Holds at most `max_samples` samples, spread evenly over all that it was offered.

    The offered samples are numbered from 1, and those whose number is a multiple of `stride` are
    kept. The stride starts at 1, and doubles whenever a new sample would not fit. With room for
    four, the store holds 1 2 3 4, later 2 4 6 8, and later still 4 8 12 16.

    Files that are no longer wanted go at the next write, so that looking never deletes.
    """

    def __init__(self, max_samples: int | None, directory: Path | None, writes: bool) -> None:
        self.max_samples, self.directory, self.writes = max_samples, directory, writes
        self.samples: list[Sample] = []
        self.offered, self.stride = 0, 1
        if directory is not None and directory.is_file():
            raise NotADirectoryError(f"{directory} is a file; directory must name a folder")
        self._open_files()
        if directory is not None:
            found, self.stride = _directory.scan(directory)
            self.samples = _on_stride(found, self.stride)
            self.offered = self.samples[-1].number if self.samples else 0
        self.reopened = bool(self.samples)  # until it is known whose samples they are

    @property
    def found_settings(self) -> dict[str, Any]:
        return _directory.read_manifest(self.directory) if self.directory and self.reopened else {}

    def _open_files(self) -> None:
        self._reader = _directory.FileReader()
        self._writer = _directory.Writer(self.directory) if self.directory and self.writes else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_reader" not in state:  # pickled in version 1
            self._open_files()

    def read(self, sample: Sample) -> Snapshot:
        if isinstance(sample.source, Snapshot):
            return sample.source
        if not self.writes:
            _directory.wait_for(sample.source)
        return self._reader.read(sample)

    def latest_base(self) -> Base | None:
        return self._base_of(self.samples[-1]) if self.samples else None

    def _base_of(self, sample: Sample) -> Base:
        return self.read(sample).base if sample.base is None else self._reader.base(sample)

    def bases(self) -> Iterator[Base]:
        """Each base once. Of whole samples in files, the first stands for all."""

        def key(sample: Sample) -> Base | int | None:
            return sample.source.base if isinstance(sample.source, Snapshot) else sample.base

        return (self._base_of(next(run)) for _, run in itertools.groupby(self.samples, key))

    def next_chain(self, step: int | None, seed: int | None, is_new: bool) -> int:
        """The chain of the next sample. Another sampler, or an earlier step, starts a new one."""
        if not self.samples:
            return 0
        last = self.samples[-1]
        went_back = step is not None and last.step is not None and step <= last.step
        other_sampler = None not in (seed, last.seed) and seed != last.seed
        return last.chain + (is_new or went_back or other_sampler)

    def offer(
        self,
        snapshot: Snapshot,
        chain: int,
        step: int | None,
        seed: int | None,
        settings: GetSettings,
    ) -> None:
        """Number a sample, keep it if it falls on the stride, and thin the others to make room."""
        sample = Sample(self.offered + 1, chain, step, snapshot, seed)
        stride = self._stride_with_room_for(sample)
        with self._turn(settings):
            added = [self._place(sample)] if sample.number % stride == 0 else []
            if stride > self.stride:
                self._thin(self.samples + added, stride)
            else:
                self.samples += added
            self.offered, self.reopened = sample.number, False

    def _stride_with_room_for(self, sample: Sample) -> int:
        stride = self.stride
        while (
            self.max_samples and len(_on_stride([*self.samples, sample], stride)) > self.max_samples
        ):
            stride *= 2
        return stride

    def _thin(self, samples: list[Sample], stride: int) -> None:
        # The manifest changes before any file goes, so that an interruption leaves a whole
        # ensemble: a reader skips the files that are not on the manifest's stride.
        if self._writer is not None:
            self._writer.set_stride(stride)
        self.samples, self.stride = _on_stride(samples, stride), stride
        if self._writer is not None:
            self._writer.keep_only(self.samples)

    @contextlib.contextmanager
    def _turn(self, settings: GetSettings) -> Iterator[None]:
        """The right to write to the directory, if this store writes to one."""
        if self._writer is None:
            yield
            return
        is_first = self._writer.name is None
        with self._writer.turn(settings() | {"stride": self.stride}):
            if is_first:
                self._writer.keep_only(self.samples)
            yield

    def _place(self, sample: Sample) -> Sample:
        """The sample as it is kept: in memory as it is, or else as a file in the directory."""
        if self.directory is None:
            return sample
        previous = self.samples[-1] if self.samples else None
        placed = _directory.place(sample, self.directory, previous, self._reader)
        if self._writer is not None:
            placed = replace(placed, writer=self._writer.name)
            self._writer.write(placed, self.read(sample))
        return placed

    def entries(self) -> Iterator[_sample.Entry]:
        return ((self.read(sample), sample.chain, sample.step) for sample in self.samples)

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "version": FORMAT_VERSION,
            "offered": self.offered,
            "stride": self.stride,
        }
        if self.directory is not None:
            runs = itertools.groupby(self.samples, lambda sample: sample.writer)
            writers = [[next(samples).number, writer] for writer, samples in runs]
            return state | {"directory": str(self.directory), "writers": writers}
        tensors, info = _sample.to_record(self.entries())
        labels = [[sample.number, sample.seed] for sample in self.samples]
        return state | {"tensors": tensors, "index": info, "labels": labels}

    def restore(
        self, samples: list[Sample], stride: int, state: dict[str, Any], settings: GetSettings
    ) -> None:
        same_folder = "directory" in state and Path(state["directory"]) == self.directory
        if self.directory is not None and not same_folder and self.reopened:
            raise FileExistsError(
                f"{self.directory} holds the samples of another run; choose an empty directory"
            )
        self._reader = _directory.FileReader()
        if self.directory is None or same_folder:
            self.samples, self.stride = samples, stride
            if self._writer is not None:
                self._writer.look_again()
        else:
            with self._turn(settings):
                self._move_in(samples, stride, self.directory, "directory" in state)
        self.offered, self.reopened = state["offered"], False

    def _move_in(self, samples: list[Sample], stride: int, folder: Path, are_files: bool) -> None:
        self.samples, self.stride = [], stride
        if self._writer is not None:
            self._writer.keep_only([])
            self._writer.set_stride(stride)
            self._writer.link(samples if are_files else [])
        for sample in samples:
            path = _directory.sample_path(folder, sample.number)
            self.samples.append(replace(sample, source=path) if are_files else self._place(sample))


def _on_stride(samples: list[Sample], stride: int) -> list[Sample]:
    return [sample for sample in samples if sample.number % stride == 0]


def base_of(sample: Sample) -> Base:
    if isinstance(sample.source, Snapshot):
        return sample.source.base
    return _directory.FileReader().base(sample)


def saved_samples(state: dict[str, Any]) -> tuple[list[Sample], int]:
    """The samples that a state stands for, and their stride."""
    _checks.version("this ensemble state", state.get("version"), FORMAT_VERSION)
    if "directory" in state:
        return _saved_files(state)
    if "samples" in state:  # version 1: every sample is whole
        samples, base = [], None
        for number, chain, step, tensors in state["samples"]:
            base = Base(_on_cpu(tensors)).sharing_with(base, copy=False)
            samples.append(Sample(number, chain, step, Snapshot(base)))
        return samples, state["stride"]
    entries = _sample.from_record(_on_cpu(state["tensors"]), state["index"], "this ensemble state")
    return [
        Sample(number, chain, step, snapshot, seed)
        for (snapshot, chain, step), (number, seed) in zip(entries, state["labels"], strict=True)
    ], state["stride"]


def _on_cpu(tensors: Tensors) -> Tensors:
    # A checkpoint may have been loaded with map_location.
    return {name: tensor.cpu() for name, tensor in tensors.items()}


def _saved_files(state: dict[str, Any]) -> tuple[list[Sample], int]:
    found, stride = _directory.scan(Path(state["directory"]))
    # If the run went on to thin itself, the resumed run will drop the same samples.
    stride = max(stride, state["stride"])
    numbers = range(stride, state["offered"] + 1, stride)
    samples = [sample for sample in found if sample.number in numbers]
    if len(samples) < len(numbers):
        raise FileNotFoundError(
            f"this state needs {len(numbers)} sample files in {state['directory']}, which "
            f"holds {len(samples)} of them; put the folder back"
        )
    for sample in samples:
        writers = [name for first, name in state.get("writers", []) if first <= sample.number]
        if writers and writers[-1] not in (None, sample.writer):
            raise FileNotFoundError(
                f"{sample.source} is not the sample that this state was saved with: another run, "
                "or one resumed from an earlier checkpoint, has replaced it. Use a checkpoint of "
                "the run that wrote the folder last."
            )
    return samples, stride
