"""The file of a fit: the mode, as an ensemble of one sample, and the curvature's blocks."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch

from bdl import _tensor_files
from bdl._files import StrPath
from bdl.laplace.weights._blocks import Block

_KIND, _VERSION = "laplace", 1
_MODE = "mode/"


@dataclass(frozen=True)
class Summary:
    curvature: str
    exact: bool
    prior_std: float
    log_evidence: float
    samples: int
    seed: int
    store: str
    divisible: bool  # whether a row is predicted the same in any batch


def write(path: StrPath, mode: dict[str, Any], blocks: list[Block], summary: Summary) -> None:
    mode = dict(mode)
    tensors = {_MODE + name: tensor for name, tensor in mode.pop("tensors").items()}
    for index, block in enumerate(blocks):
        tensors |= {f"{index}/{key}": t.cpu().contiguous() for key, t in block.tensors().items()}
    described = [
        {"shapes": list(b.shapes.items()), "tensors": list(b.tensors()), "transposed": b.transposed}
        for b in blocks
    ]
    info = {"mode": mode, "blocks": described, "summary": asdict(summary)}
    _tensor_files.write(path, _KIND, _VERSION, tensors, info)


def read(path: StrPath) -> tuple[dict[str, Any], list[Block], Summary]:
    mapped, info = _tensor_files.read(path, _KIND, _VERSION)
    tensors = {name: tensor.clone() for name, tensor in mapped.items()}  # to let go of the file
    try:
        weights = {n.removeprefix(_MODE): t for n, t in tensors.items() if n.startswith(_MODE)}
        blocks = [_block(index, fields, tensors) for index, fields in enumerate(info["blocks"])]
        summary = Summary(**info["summary"])
        is_sound = blocks and all(block.is_sound() for block in blocks)
        if not (is_sound and 0 < summary.prior_std < math.inf):
            raise ValueError
        return info["mode"] | {"tensors": weights}, blocks, summary
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged: its index does not match its tensors") from None


def _block(index: int, fields: dict[str, Any], tensors: dict[str, Any]) -> Block:
    found = {key: tensors[f"{index}/{key}"] for key in fields["tensors"]}
    shapes = {name: torch.Size(shape) for name, shape in fields["shapes"]}
    return Block(shapes, transposed=bool(fields["transposed"]), **found)
