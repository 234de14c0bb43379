"""One sample of an ensemble, and a list of them in a form that any container can hold."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from bdl._tensors import Tensors
from bdl.ensemble._snapshot import Base, Record, Snapshot

FORMAT_VERSION = 2
Entry = tuple[Snapshot, int, int | None]  # weights, chain, step


@dataclass(frozen=True, eq=False)
class Sample:
    number: int  # counts every sample offered, from 1
    chain: int
    step: int | None
    source: Snapshot | Path
    seed: int | None = None  # of the sampler, which tells one run from another
    writer: str | None = None  # who wrote its file
    base: int | None = None  # the number of its base's file

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["source"], dict):  # pickled in version 1
            vars(self)["source"] = Snapshot(Base(state["source"]))


def to_record(entries: Iterable[Entry]) -> Record:
    """All the samples together. A tensor that several bases share is there once."""
    tensors: Tensors = {}
    keys: dict[int, str] = {}
    bases: dict[Base, dict[str, Any]] = {}
    samples = []

    def key_of(tensor: Tensor, key: str) -> str:
        tensors[keys.setdefault(id(tensor), key)] = tensor
        return keys[id(tensor)]

    for index, (snapshot, chain, step) in enumerate(entries):
        if (base := snapshot.base) not in bases:
            own, info = base.record()
            prefix = f"base{len(bases)}/"
            found = {name: key_of(tensor, prefix + name) for name, tensor in own.items()}
            shared = {name: key for name, key in found.items() if key != prefix + name}
            bases[base] = info | {"shared": shared, "index": len(bases)}
        packed, info = snapshot.record()
        for dtype, vector in packed.items():  # merging can put a sample in twice
            key_of(vector.clone() if id(vector) in keys else vector, f"{index}/{dtype}")
        samples.append(info | {"base": bases[base]["index"], "chain": chain, "step": step})
    return tensors, {"bases": list(bases.values()), "samples": samples}


def _by_prefix(tensors: Tensors) -> dict[str, Tensors]:
    groups: dict[str, Tensors] = {}
    for key, tensor in tensors.items():
        prefix, name = key.split("/", 1)
        groups.setdefault(prefix, {})[name] = tensor
    return groups


def from_record(tensors: Tensors, info: Mapping[str, Any], source: str) -> list[Entry]:
    try:
        groups = _by_prefix(tensors)
        if "samples" not in info:  # version 1: every sample is whole
            whole = (Base(groups.pop(str(index), {})) for index in range(len(info["chains"])))
            entries = [*zip(map(Snapshot, whole), info["chains"], info["steps"], strict=True)]
        else:
            bases = []
            for index, fields in enumerate(info["bases"]):
                shared = {name: tensors[key] for name, key in fields["shared"].items()}
                bases.append(Base.from_record(groups.pop(f"base{index}", {}) | shared, fields))
            entries = []
            for index, fields in enumerate(info["samples"]):
                packed = groups.pop(str(index), {})
                snapshot = Snapshot.from_record(bases[fields["base"]], packed, fields)
                entries.append((snapshot, fields["chain"], fields["step"]))
        if groups:
            raise ValueError
        return [(snapshot, int(chain), step) for snapshot, chain, step in entries]
    except (KeyError, IndexError, TypeError, ValueError, AttributeError):
        raise ValueError(f"{source} is damaged: its index does not match its tensors") from None
