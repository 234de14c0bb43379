"""The trained networks and their features, computed once and kept in a folder."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from experiments import _runs
from experiments.results.trained.task import Task, features_of

Value = TypeVar("Value")


class Features(NamedTuple):
    inputs: Tensor  # of the last layer
    labels: Tensor
    seconds: float


def timed(compute: Callable[..., Value], *args: Any, **kwargs: Any) -> tuple[Value, float]:
    """The result of a call, and its CPU seconds."""
    start = time.process_time()
    return compute(*args, **kwargs), time.process_time() - start


class Bench:
    """Networks go in `out`, and all that depends on the rows that are scored in `out/<rows>`."""

    def __init__(self, task: Task, out: Path) -> None:
        self.task, self._out, self.folder = task, out, out / task.rows

    def _weights(self, seed: int) -> _runs.TensorsAndInfo:
        def train() -> _runs.TensorsAndInfo:
            network, seconds = self.task.trained_network(seed)
            weights = {k: p.detach() for k, p in network.named_parameters() if p.requires_grad}
            return weights, {"seconds": seconds}

        return _runs.kept_tensors(self._out / f"network_{seed}.safetensors", train)

    def training_seconds(self, seed: int = 0) -> float:
        return self._weights(seed)[1]["seconds"]

    def network(self, seed: int = 0) -> nn.Module:
        weights, network = self._weights(seed)[0], self.task.network()
        network.load_state_dict(network.state_dict() | weights)
        return network.eval()

    def features(self, part: str, seed: int = 0) -> Features:
        """What the last layer gets from one of the task's loaders."""

        def compute() -> _runs.TensorsAndInfo:
            network, loader = self.network(seed), getattr(self.task, part)
            (inputs, labels), seconds = timed(features_of, network, loader)
            return {"inputs": inputs, "labels": labels}, {"seconds": seconds}

        path = self.folder / f"features/{part}_{seed}.safetensors"
        tensors, info = _runs.kept_tensors(path, compute)
        return Features(**tensors, **info)
