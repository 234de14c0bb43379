"""Versioned safetensors files: named tensors and a JSON description, with no pickle."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from bdl import _checks, _files
from bdl._files import StrPath, atomic_path

_INNER = "inner/"


@dataclass(frozen=True)
class Enclosed(os.PathLike[str]):
    """The place inside a file of another kind, which has tensors and a description of its own.

    Given to `write` or `read` as the path, it lets one object's `save` and `load` serve as a part
    of another's.
    """

    path: StrPath
    kind: str
    version: int
    tensors: Mapping[str, Tensor]
    info: dict[str, Any]

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    __str__ = __fspath__


def write(
    path: StrPath, kind: str, version: int, tensors: Mapping[str, Tensor], info: dict[str, Any]
) -> None:
    if isinstance(path, Enclosed):
        tensors = {**path.tensors, **{_INNER + name: tensor for name, tensor in tensors.items()}}
        info = path.info | {"inner": {"kind": kind, "version": version, "info": info}}
        kind, version = path.kind, path.version
    metadata = {"format": f"bdl.{kind}", "version": str(version), "info": json.dumps(info)}
    with atomic_path(path) as temporary:
        temporary.touch()
        mode = temporary.stat().st_mode  # safetensors makes files that only their owner can read
        try:
            safetensors.torch.save_file(dict(tensors), temporary, metadata)
        except safetensors.SafetensorError as error:
            raise OSError(f"could not write {path}: {error}") from None
        temporary.chmod(mode)


def read(path: StrPath, kind: str, newest: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The file's tensors, mapped rather than read into memory, and its description."""
    if isinstance(path, Enclosed):
        tensors, info = read(path.path, path.kind, path.version)
        _checks.version(f"the {kind} in {path}", info["inner"]["version"], newest)
        inner = {n.removeprefix(_INNER): t for n, t in tensors.items() if n.startswith(_INNER)}
        return inner, info["inner"]["info"]
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != f"bdl.{kind}":
                found = metadata.get("format", "some other")
                hint = ". Open it with bdl.Calibrated.load." if found == "bdl.calibrated" else ""
                raise ValueError(f"{path} is not a bdl.{kind} file; its format is {found}{hint}")
            _checks.version(str(path), metadata.get("version"), newest)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        return tensors, json.loads(metadata["info"])
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a safetensors file ({error}); "
            f"give a complete bdl.{kind} file"
        ) from None


def unlocked(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors of `read` in a form that may be kept: copies, where a mapping locks its file."""
    is_copied = _files.OPEN_FILES_ARE_LOCKED
    return {name: tensor.clone() if is_copied else tensor for name, tensor in tensors.items()}


def open_enclosed(path: StrPath, kind: str, newest: int) -> tuple[Enclosed, str]:
    """The place inside such a file, and the kind of what it holds."""
    tensors, info = read(path, kind, newest)
    inner = info.get("inner") if isinstance(info, dict) else None
    if not (isinstance(inner, dict) and inner.keys() >= {"kind", "version", "info"}):
        raise ValueError(f"{path} is damaged: it does not say what it holds")
    own = {name: tensor for name, tensor in tensors.items() if not name.startswith(_INNER)}
    return Enclosed(path, kind, newest, unlocked(own), info), inner["kind"]
