"""What a method predicted for each row and what that cost, kept in one file."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from experiments import _runs

PARTS = ("held_out", "familiar", "unfamiliar")
_TENSORS = ("log_probs", "information", "labels")


class Prediction(NamedTuple):
    """For the rows of one of a task's loaders."""

    log_probs: Tensor
    information: Tensor  # the mutual information, which is zero for one network
    labels: Tensor
    seconds: float


class Result(NamedTuple):
    parts: dict[str, Prediction]
    fit_seconds: float  # beyond the training of one network
    chosen: dict[str, object]  # what the method chose, for whoever reads the file


Results = dict[str, Result]  # "raw", and "scaled" on the held-out rows


def kept(path: Path, compute: Callable[[], Results]) -> Results:
    tensors, info = _runs.kept_tensors(path, lambda: _flattened(compute()))
    results = {}
    for stage, found in info.items():
        parts = {
            part: Prediction(*(tensors[f"{stage}/{part}/{name}"] for name in _TENSORS), seconds)
            for part, seconds in found["seconds"].items()
        }
        results[stage] = Result(parts, found["fit_seconds"], found["chosen"])
    return results


def _flattened(results: Results) -> _runs.TensorsAndInfo:
    tensors, info = {}, {}
    for stage, (parts, fit_seconds, chosen) in results.items():
        seconds = {part: prediction.seconds for part, prediction in parts.items()}
        info[stage] = {"seconds": seconds, "fit_seconds": fit_seconds, "chosen": chosen}
        for part, prediction in parts.items():
            for name in _TENSORS:
                tensors[f"{stage}/{part}/{name}"] = getattr(prediction, name).contiguous().clone()
    return tensors, info
