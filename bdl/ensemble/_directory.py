"""Samples as files in a folder, which has one writer at a time."""

import contextlib
import json
import os
import re
import shutil
import time
import uuid
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from bdl import _checks, _tensor_files
from bdl._files import atomic_path, remove, write_text
from bdl.ensemble._sample import FORMAT_VERSION, Sample
from bdl.ensemble._snapshot import Base, Snapshot

_MANIFEST = "ensemble.json"
_SAMPLE_NAME = re.compile(r"sample-(\d+)\.safetensors")
_BASE_NAME = re.compile(r"base-(\d+)\.safetensors")
_WAIT_FOR_WRITER_SECONDS = 60


def _base_path(folder: Path, number: int) -> Path:
    return folder / f"base-{number:08d}.safetensors"


def _numbered(folder: Path, pattern: re.Pattern[str]) -> dict[int, Path]:
    matches = map(pattern.fullmatch, os.listdir(folder) if folder.is_dir() else ())
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))


def read_manifest(folder: Path) -> dict[str, Any]:
    """The stride that the folder has been thinned to, its latest writer, and its settings."""
    if not (path := folder / _MANIFEST).exists():
        return {"stride": 1}
    try:
        fields = json.loads(path.read_bytes())
        version, stride = fields["version"], _checks.integer("stride", fields["stride"], 1)
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or was not written by bdl") from None
    _checks.version(str(path), version, FORMAT_VERSION)
    return fields | {"stride": stride}


def scan(folder: Path) -> tuple[list[Sample], int]:
    """The samples in a folder, and the stride that it has been thinned to."""
    stride, samples = read_manifest(folder)["stride"], []
    for number, path in _numbered(folder, _SAMPLE_NAME).items():
        info = _tensor_files.read(path, "sample", FORMAT_VERSION)[1]
        try:
            fields = {key: info.get(key) for key in ("seed", "writer", "base")}
            samples.append(Sample(number, info["chain"], info["step"], path, **fields))
        except (KeyError, AttributeError):
            raise ValueError(f"{path} is damaged: it does not say which sample it is") from None
    return samples, stride


class FileReader:
    """Reads sample files. Samples with the same base get the same object for it."""

    def __init__(self) -> None:
        self._bases: weakref.WeakValueDictionary[Path, Base] = weakref.WeakValueDictionary()
        self._latest: Base | None = None  # keeps its entry alive

    def __reduce__(self) -> tuple[Any, ...]:
        return FileReader, ()

    def remember(self, path: Path, base: Base) -> None:
        self._bases[path] = self._latest = base

    def base(self, sample: Sample) -> Base:
        assert isinstance(sample.source, Path)
        if sample.base is None:
            return self.read(sample).base
        path = _base_path(sample.source.parent, sample.base)
        if (base := self._bases.get(path)) is None:
            tensors, info = _tensor_files.read(path, "base", FORMAT_VERSION)
            base = Base.from_record(_tensor_files.unlocked(tensors), info)
        self.remember(path, base)
        return base

    def read(self, sample: Sample) -> Snapshot:
        assert isinstance(sample.source, Path)
        tensors, info = _tensor_files.read(sample.source, "sample", FORMAT_VERSION)
        if sample.writer not in (None, info.get("writer")):
            raise FileNotFoundError(
                f"{sample.source} has been replaced by another run, or by this one after it was "
                "resumed; open the directory again to get what it holds now"
            )
        tensors = _tensor_files.unlocked(tensors)
        if "base" not in info:  # version 1: every sample is whole
            return Snapshot(Base(tensors))
        try:
            return Snapshot.from_record(
                self.base(replace(sample, base=info["base"])), tensors, info
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{sample.source} is damaged ({error})") from None


def wait_for(path: Path) -> None:
    deadline = time.monotonic() + _WAIT_FOR_WRITER_SECONDS
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.01)


class Writer:
    """Writes to a folder for as long as no one else has.

    A lock held for the whole run would keep a resumed run out while the old ensemble is still
    alive. So the manifest names the latest writer, and any other is refused from then on.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.name: str | None = None  # until the first write
        self._described: dict[str, Any] = {}
        self.look_again()

    def look_again(self) -> None:
        """Accept the folder as it is now. The next write is that of a new writer."""
        self.name, self._seen = None, self._look()

    def _latest_writer(self) -> str | None:
        return read_manifest(self.folder).get("writer")

    def _look(self) -> tuple[str | None, int]:
        return self._latest_writer(), max(_numbered(self.folder, _SAMPLE_NAME), default=0)

    def __getstate__(self) -> dict[str, Any]:
        # A copy is a second writer.
        if self.name is not None and (seen := self._look())[0] == self.name:
            return vars(self) | {"name": None, "_seen": seen}
        return vars(self)

    @contextlib.contextmanager
    def turn(self, description: dict[str, Any]) -> Iterator[None]:
        """The right to write, while the manifest holds this stride and these settings."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / ".lock", timeout=10 * _WAIT_FOR_WRITER_SECONDS):
            if self.name is None and self._look() == self._seen:
                self._write_manifest(description, name := uuid.uuid4().hex[:12])
                self.name = name
            elif self.name is None or self._latest_writer() != self.name:
                raise FileExistsError(
                    f"another ensemble has written to {self.folder}, or it has been emptied, so "
                    "nothing was added. Give each ensemble, and each chain, its own directory."
                )
            elif description != self._described:
                self._write_manifest(description, self.name)
            yield

    def _write_manifest(self, description: dict[str, Any], name: str | None) -> None:
        fields = {"format": "bdl.directory", "version": FORMAT_VERSION, "writer": name}
        write_text(self.folder / _MANIFEST, json.dumps(fields | description))
        self._described = description

    def set_stride(self, stride: int) -> None:
        self._write_manifest(self._described | {"stride": stride}, self.name)

    def write(self, sample: Sample, snapshot: Snapshot) -> None:
        if sample.base == sample.number:
            base_path = _base_path(self.folder, sample.number)
            _tensor_files.write(base_path, "base", FORMAT_VERSION, *snapshot.base.record())
        tensors, info = snapshot.record()
        for key in ("chain", "step", "seed", "writer", "base"):
            info[key] = getattr(sample, key)
        path = sample_path(self.folder, sample.number)
        _tensor_files.write(path, "sample", FORMAT_VERSION, tensors, info)

    def link(self, samples: Iterable[Sample]) -> None:
        """Put the files of samples from another folder into this one."""
        paths: dict[Path, None] = {}
        for sample in samples:
            assert isinstance(sample.source, Path)
            if sample.base is not None:
                paths[_base_path(sample.source.parent, sample.base)] = None
            paths[sample.source] = None
        for path in paths:
            with atomic_path(self.folder / path.name) as temporary:
                try:
                    os.link(path, temporary)
                except OSError:
                    shutil.copyfile(path, temporary)

    def keep_only(self, samples: list[Sample]) -> None:
        for pattern, wanted in (
            (_SAMPLE_NAME, {sample.number for sample in samples}),
            (_BASE_NAME, {sample.base for sample in samples}),
        ):
            # The latest go first, so that an interruption leaves no gap.
            for number, path in reversed(_numbered(self.folder, pattern).items()):
                if number not in wanted:
                    remove(path)


def place(sample: Sample, folder: Path, previous: Sample | None, reader: FileReader) -> Sample:
    """What a sample in memory will be as a file, which follows `previous` in the folder."""
    assert isinstance(sample.source, Snapshot)
    base, number = sample.source.base, sample.number
    if previous is not None and previous.base is not None and reader.base(previous) is base:
        number = previous.base
    reader.remember(_base_path(folder, number), base)
    return replace(sample, source=sample_path(folder, sample.number), base=number)


def sample_path(folder: Path, number: int) -> Path:
    return folder / f"sample-{number:08d}.safetensors"
