"""Keeps an ensemble's samples, in memory or as one file each, and thins them."""

import json
import os
import re
import shutil
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bdl import _checks, _tensor_files
from bdl._files import atomic_path, write_text
from bdl.ensemble._network import Weights

FORMAT_VERSION = 1
_MANIFEST = "ensemble.json"
_SAMPLE_NAME = re.compile(r"sample-(\d+)\.safetensors")
_WAIT_FOR_WRITER_SECONDS = 60


@dataclass(frozen=True, eq=False)
class Sample:
    number: int  # counts every sample offered, from 1
    chain: int
    step: int | None
    source: Weights | Path

    def read(self) -> Weights:
        if isinstance(self.source, Path):
            return _tensor_files.read(self.source, "sample", FORMAT_VERSION)[0]
        return self.source


def _scan(directory: Path) -> tuple[list[Sample], int]:
    """The samples in a directory, and the stride that it has been thinned to."""
    stride, manifest = 1, directory / _MANIFEST
    if manifest.exists():
        try:
            fields = json.loads(manifest.read_bytes())
            version, stride = fields["version"], int(fields["stride"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{manifest} is damaged, or was not written by bdl") from None
        _checks.version(str(manifest), version, FORMAT_VERSION)
    samples = []
    for path in directory.glob("sample-*"):
        if match := _SAMPLE_NAME.fullmatch(path.name):
            info = _tensor_files.read(path, "sample", FORMAT_VERSION)[1]
            samples.append(Sample(int(match[1]), info["chain"], info["step"], path))
    return sorted(samples, key=lambda sample: sample.number), stride


class Store:
    """Holds the samples whose number is a multiple of `stride`, which doubles when it is full."""

    def __init__(self, max_samples: int | None, directory: Path | None, writes: bool) -> None:
        self.max_samples, self.directory, self.writes = max_samples, directory, writes
        self.samples: list[Sample] = []
        self.offered, self.stride = 0, 1
        # Files that are no longer wanted go at the next write, so that looking never deletes.
        self._unwanted: list[Sample] = []
        if directory is not None:
            if directory.is_file():
                raise NotADirectoryError(f"{directory} is a file; directory must name a folder")
            self._unwanted, self.stride = _scan(directory)
            self.samples = [s for s in self._unwanted if s.number % self.stride == 0]
            self.offered = self.samples[-1].number if self.samples else 0
        self.reopened = bool(self.samples)

    def read(self, sample: Sample) -> Weights:
        if not self.writes and isinstance(sample.source, Path):
            deadline = time.monotonic() + _WAIT_FOR_WRITER_SECONDS
            while not sample.source.exists() and time.monotonic() < deadline:
                time.sleep(0.01)
        return sample.read()

    def offer(self, weights: Weights, chain: int, step: int | None) -> None:
        sample = Sample(self.offered + 1, chain, step, weights)
        stride, kept = self.stride, self.samples
        while self.max_samples and len(kept) + (sample.number % stride == 0) > self.max_samples:
            stride *= 2
            kept = [other for other in kept if other.number % stride == 0]
        self._delete_unwanted()
        added = [self._place(sample)] if sample.number % stride == 0 else []
        if stride != self.stride or not self.samples:
            self._write_manifest(stride)
        self._unwanted = self.samples if stride != self.stride else []
        kept += added
        self.samples, self.stride, self.offered = kept, stride, sample.number
        self._delete_unwanted()

    def _place(self, sample: Sample) -> Sample:
        if self.directory is None:
            return sample
        path = self.directory / f"sample-{sample.number:08d}.safetensors"
        if not self.writes or sample.source == path:
            return replace(sample, source=path)
        if isinstance(sample.source, Path):
            with atomic_path(path) as temporary:
                try:
                    os.link(sample.source, temporary)
                except OSError:
                    shutil.copyfile(sample.source, temporary)
        else:
            info = {"chain": sample.chain, "step": sample.step}
            _tensor_files.write(path, "sample", FORMAT_VERSION, sample.source, info)
        return replace(sample, source=path)

    def _write_manifest(self, stride: int) -> None:
        if self.directory is not None and self.writes:
            fields = {"format": "bdl.directory", "version": FORMAT_VERSION, "stride": stride}
            write_text(self.directory / _MANIFEST, json.dumps(fields))

    def _delete_unwanted(self) -> None:
        if self._unwanted and self.writes:
            wanted = {sample.number for sample in self.samples}
            for sample in self._unwanted:
                path: Any = sample.source
                owned = isinstance(path, Path) and path.parent == self.directory
                if owned and sample.number not in wanted:
                    path.unlink(missing_ok=True)
        self._unwanted = []

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "version": FORMAT_VERSION,
            "offered": self.offered,
            "stride": self.stride,
        }
        if self.directory is not None:
            return state | {"directory": str(self.directory)}
        fields = [(s.number, s.chain, s.step, dict(s.read())) for s in self.samples]
        return state | {"samples": fields}

    @staticmethod
    def saved_samples(state: dict[str, Any]) -> tuple[list[Sample], int]:
        """The samples that a state stands for, and their stride."""
        _checks.version("this ensemble state", state.get("version"), FORMAT_VERSION)
        if "samples" in state:
            return [Sample(*fields) for fields in state["samples"]], state["stride"]
        found, stride = _scan(Path(state["directory"]))
        # If the run went on to thin itself, the resumed run will drop the same samples.
        stride = max(stride, state["stride"])
        numbers = range(stride, state["offered"] + 1, stride)
        samples = [sample for sample in found if sample.number in numbers]
        if len(samples) < len(numbers):
            raise FileNotFoundError(
                f"this state needs {len(numbers)} sample files in {state['directory']}, which "
                f"holds {len(samples)} of them; put the folder back"
            )
        return samples, stride

    def restore(self, samples: list[Sample], stride: int, offered: int, same_folder: bool) -> None:
        if self.directory is not None and not same_folder:
            if self.reopened:
                raise FileExistsError(
                    f"{self.directory} holds the samples of another run; choose an empty directory"
                )
            self._write_manifest(stride)
        self._unwanted = self._unwanted + self.samples
        self.samples = [self._place(sample) for sample in samples]
        self.stride, self.offered, self.reopened = stride, offered, False
