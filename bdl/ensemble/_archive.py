"""The single file that holds a whole ensemble."""

from collections.abc import Iterable

from bdl import _tensor_files
from bdl._files import StrPath
from bdl.ensemble._network import Weights

FORMAT_VERSION = 1
Entry = tuple[Weights, int, int | None]  # weights, chain, step


def write(path: StrPath, entries: Iterable[Entry]) -> None:
    tensors, chains, steps = {}, [], []
    for index, (weights, chain, step) in enumerate(entries):
        tensors.update({f"{index}/{name}": tensor for name, tensor in weights.items()})
        chains.append(chain)
        steps.append(step)
    info = {"chains": chains, "steps": steps}
    _tensor_files.write(path, "ensemble", FORMAT_VERSION, tensors, info)


def read(path: StrPath) -> list[Entry]:
    tensors, info = _tensor_files.read(path, "ensemble", FORMAT_VERSION)
    try:
        samples: list[Weights] = [{} for _ in info["chains"]]
        for key, tensor in tensors.items():
            index, name = key.split("/", 1)
            samples[int(index)][name] = tensor
        return list(zip(samples, map(int, info["chains"]), info["steps"], strict=True))
    except (KeyError, IndexError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged: its index does not match its tensors") from None
