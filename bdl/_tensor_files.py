"""Versioned safetensors files: named tensors and a JSON description, with no pickle."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from bdl import _checks
from bdl._files import StrPath, atomic_path


def write(
    path: StrPath, kind: str, version: int, tensors: Mapping[str, Tensor], info: dict[str, Any]
) -> None:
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
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != f"bdl.{kind}":
                found = metadata.get("format", "some other")
                raise ValueError(f"{path} is not a bdl.{kind} file; its format is {found}")
            _checks.version(str(path), metadata.get("version"), newest)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        return tensors, json.loads(metadata["info"])
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a safetensors file ({error}); "
            f"give a complete bdl.{kind} file"
        ) from None
