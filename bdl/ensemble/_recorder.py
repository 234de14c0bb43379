"""Takes snapshots of a model, copying only what differs from the first."""

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from bdl._collectives import unsharded
from bdl._errors import DivergenceError
from bdl._modules import refuse_lazy
from bdl._tensors import Tensors
from bdl.ensemble._frozen import FrozenWatch, can_watch
from bdl.ensemble._network import Network, is_finite
from bdl.ensemble._snapshot import Base, Snapshot, dtype_name, fingerprint, identical

_LARGE_BUFFER = 2**16  # values; up to here, buffers are compared whole for every sample
# The frozen twin of a new head: it is unused, and random at every load of the base model.
_REPLACED_BY_PEFT = ".original_module."


def _is_frozen(tensor: Tensor) -> bool:
    return isinstance(tensor, nn.Parameter) and not tensor.requires_grad


def _refuse_change(name: str) -> ValueError:
    return ValueError(
        f'the samples keep only a fingerprint of {name!r} (store="trainable"), and the model\'s '
        "differs from it. Load the frozen weights that the samples were taken with, in the same "
        "dtype, and seed any that are newly initialised. For weights that change during a run, "
        'use store="all".'
    )


class _Comparison:
    """Which of the live tensors differ from a base. One that has differed once always counts."""

    def __init__(self, base: Base, live: Tensors) -> None:
        self.base, self.live = base, live
        self.changed: set[str] = set()
        self._watched = [
            name
            for name, tensor in live.items()
            if can_watch(tensor)
            and not tensor.requires_grad
            and (_is_frozen(tensor) or tensor.numel() > _LARGE_BUFFER)
        ]
        self._compared = sorted(live.keys() - set(self._watched))
        self._watch: FrozenWatch | None = None

    def _differing(self, names: Iterable[str]) -> set[str]:
        found = set()
        for name in names:
            tensor = unsharded(self.live[name])
            if name in self.base.fingerprints:
                if fingerprint(tensor) != self.base.fingerprints[name]:
                    raise _refuse_change(name)
            elif not identical(self.base.tensors[name], tensor):
                found.add(name)
        return found

    def start_watching(self) -> None:
        self._watch = FrozenWatch([self.live[name] for name in self._watched])

    def update(self) -> None:
        found = self._differing(self._compared)
        disturbed = self._watch is None or not self._watch.is_undisturbed()
        if disturbed:
            found |= self._differing(self._watched)
        self._note(found)
        if disturbed:
            self.start_watching()

    def _note(self, found: set[str]) -> None:
        if found:
            self.changed |= found
            self._compared = [name for name in self._compared if name not in found]
            self._watched = [name for name in self._watched if name not in found]

    def find_unnoticed(self) -> set[str]:
        """Compare every watched value, and return the changes that the watch has missed."""
        if self._watch is None or not self._watch.is_undisturbed():
            return set()
        self._note(found := self._differing(self._watched))
        return found


class Recorder:
    def __init__(self, network: Network, keep_frozen: bool) -> None:
        self._network, self._keep_frozen = network, keep_frozen
        self._comparison: _Comparison | None = None
        self._positions: tuple[int, ...] = ()
        self._audited = True

    @torch.no_grad()
    def take(self, base: Base | None, when: str) -> Snapshot:
        """The model as it is now, against `base` if that still fits it."""
        live, objects = self._network.tensors_and_objects()
        if base is None or (changed := self._changed(base, live)) is None:
            return Snapshot(self._new_base(live, objects, when))
        if len(self._positions) != len(changed):
            self._positions = tuple(i for i, name in enumerate(base.names) if name in changed)
        parts: dict[torch.dtype, list[Tensor]] = {}
        for position in self._positions:
            tensor, like = unsharded(live[name := base.names[position]]), base.tensors[name]
            if tensor.dtype != like.dtype or tensor.shape != like.shape:
                return Snapshot(self._new_base(live, objects, when))
            parts.setdefault(tensor.dtype, []).append(tensor)
        packed = {dtype_name(group[0]): _joined_on_cpu(group) for group in parts.values()}
        objects = {name: text for name, text in objects.items() if base.objects.get(name) != text}
        snapshot = Snapshot(base, self._positions, packed, objects)
        if not all(map(is_finite, packed.values())):
            self._check_finite(snapshot.changed_tensors(), when)
        self._audited = False
        return snapshot

    def _changed(self, base: Base, live: Tensors) -> set[str] | None:
        """The names of the tensors that differ from the base, or `None` if it is of no use."""
        comparison = self._comparison
        if not (comparison and comparison.base is base and _same_tensors(comparison.live, live)):
            same_names = live.keys() == base.tensors.keys() | base.fingerprints.keys()
            if not same_names or (self._keep_frozen and base.fingerprints):
                return None
            comparison = self._comparison = _Comparison(base, live)
            self._positions = ()
        comparison.update()
        return comparison.changed

    def _new_base(self, live: Tensors, objects: dict[str, str], when: str) -> Base:
        refuse_lazy(live.values())
        tensors, fingerprints = {}, {}
        for name, tensor in live.items():
            if self._keep_frozen or not _is_frozen(tensor) or _REPLACED_BY_PEFT in name:
                copy = unsharded(tensor).to("cpu", copy=True, memory_format=torch.contiguous_format)
                tensors[name] = copy.data
            else:
                fingerprints[name] = fingerprint(unsharded(tensor))
        self._check_finite(tensors, when)
        base = Base(tensors, fingerprints, objects)
        self._comparison, self._positions = _Comparison(base, live), ()
        self._comparison.start_watching()
        return base

    def _check_finite(self, tensors: Tensors, when: str) -> None:
        for name in self._network.unusable(tensors):
            raise DivergenceError(
                f"the chain diverged {when}: {name!r} is no longer finite, so this sample was "
                "not added. The earlier ones are kept. Use a smaller lr."
            )

    def audit(self) -> None:
        """Warn if samples may have missed a change to a frozen tensor. It reads them all."""
        if self._audited or self._comparison is None:
            return
        missed = self._comparison.find_unnoticed()
        self._audited = True
        if missed:
            warnings.warn(
                f"the frozen tensor {min(missed)!r} was changed through .data or NumPy, and the "
                "samples hold its first value. If that happened while sampling, sample again and "
                "write to it under torch.no_grad().",
                stacklevel=4,
            )


class FingerprintCheck:
    """Refuses a model whose frozen tensors are not those that a base was taken with."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._passed: tuple[dict[str, str], Tensors, FrozenWatch] | None = None

    def __call__(self, base: Base) -> None:
        if not base.fingerprints:
            return
        everything = self._network.tensors()
        live = {name: everything[name] for name in base.fingerprints}
        if self._passed is not None:
            prints, tensors, watch = self._passed
            same = prints == base.fingerprints and _same_tensors(tensors, live)
            if same and watch.is_undisturbed():
                return
        for name, tensor in live.items():
            if fingerprint(unsharded(tensor)) != base.fingerprints[name]:
                raise _refuse_change(name)
        if all(map(can_watch, live.values())):
            self._passed = base.fingerprints, live, FrozenWatch(list(live.values()))


def _same_tensors(first: Tensors, second: Tensors) -> bool:
    return first is second or (
        first.keys() == second.keys() and all(first[name] is second[name] for name in first)
    )


def _joined_on_cpu(tensors: list[Tensor]) -> Tensor:
    vectors = list(map(torch.flatten, tensors))
    if all(vector.is_cpu for vector in vectors):
        return torch.cat(vectors)
    # One at a time, since the device may have no room for a second copy of the weights.
    joined = torch.empty(sum(map(len, vectors)), dtype=vectors[0].dtype, device="cpu")
    for part, vector in zip(joined.split(list(map(len, vectors))), vectors, strict=True):
        part.copy_(vector)
    return joined
