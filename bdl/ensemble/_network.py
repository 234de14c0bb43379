"""A model's state under the names that samples use, and what a sample must be to fit it."""

import operator
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from bdl._borrowing import saves_its_own_way
from bdl._modules import refuse_lazy, unwrap
from bdl._tensors import Tensors
from bdl.ensemble import _objects
from bdl.ensemble._snapshot import Base, Snapshot

LIKELIHOOD_PREFIX = "<likelihood>."  # no attribute of a model has such a name


class _Layout:
    """The entries of a state dict. Checking that they still hold is far quicker than a new one."""

    def __init__(self, parts: dict[str, nn.Module]) -> None:
        self.keys: dict[str, list[tuple[str, str]]] = {prefix: [] for prefix in parts}
        names: dict[int, str] = {}
        values: dict[str, Any] = {}
        for prefix, part in parts.items():
            for key, value in part.state_dict(keep_vars=True).items():
                name = prefix + key.replace("_orig_mod.", "")
                if isinstance(value, Tensor):  # tied tensors are stored under their first name
                    name = names.setdefault(id(value), name)
                self.keys[prefix].append((key, name))
                values[name] = value
        self.tensors = {n: v for n, v in values.items() if _objects.is_plain_tensor(v)}
        self.objects = {n: v for n, v in values.items() if n not in self.tensors}

        modules = [module for part in parts.values() for module in part.modules()]
        tables: list[Any] = [t for m in modules for t in (m._modules, m._parameters, m._buffers)]
        self._lasts = all(isinstance(table, dict) for table in tables)
        self._lasts = self._lasts and not any(map(saves_its_own_way, modules))
        self._tables = tables if self._lasts else []
        self._sizes = list(map(len, self._tables))
        self._values = [value for table in self._tables for value in table.values()]
        self._owners = [table for table in self._tables for _ in table]
        self._keys = [key for table in self._tables for key in table]

    def is_current(self) -> bool:
        return (
            self._lasts
            and list(map(len, self._tables)) == self._sizes
            and all(map(operator.is_, map(dict.get, self._owners, self._keys), self._values))
        )


class Network:
    """The model, and the likelihood if that has parameters of its own."""

    # Defaults, also for pickles from before they existed.
    likelihood: nn.Module | None = None
    _layout: _Layout | None = None
    _unstorable: frozenset[str] = frozenset()

    def __init__(self, model: nn.Module) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"an Ensemble needs a torch.nn.Module, got {type(model).__name__}")
        self.module = unwrap(model)
        # Masks and running minima are infinite by design.
        self._may_be_infinite = {
            name
            for name, tensor in self.tensors().items()
            if not (isinstance(tensor, nn.Parameter) or nn.parameter.is_lazy(tensor))
            and not tensor.is_meta
            and tensor.isinf().any()
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_layout": None}

    def include(self, likelihood: nn.Module | None) -> None:
        """Store its state too, unless it is a part of the model."""
        self.likelihood, self._layout = None, None
        if likelihood is not None and not any(m is likelihood for m in self.module.modules()):
            self.likelihood = likelihood if likelihood.state_dict() else None

    def parts(self) -> dict[str, nn.Module]:
        """The modules, by the prefix of their stored names."""
        extra = {} if self.likelihood is None else {LIKELIHOOD_PREFIX: self.likelihood}
        return {"": self.module} | extra

    def _current(self) -> _Layout:
        if self._layout is None or not self._layout.is_current():
            self._layout = _Layout(self.parts())
        return self._layout

    def tensors(self) -> Tensors:
        """The live parameters and buffers; tied ones appear once."""
        return self._current().tensors

    def tensors_and_objects(self) -> tuple[Tensors, dict[str, str]]:
        """Those, and all other entries as text."""
        layout, texts = self._current(), {}
        for name, value in layout.objects.items():
            try:
                texts[name] = _objects.to_text(value)
            except TypeError as error:
                if name not in self._unstorable:
                    self._unstorable |= {name}
                    warnings.warn(
                        f"{name!r} cannot be stored without a pickle ({error}), so every sample "
                        "will use the model's current value. Keep it to tensors, numbers, strings "
                        "and plain containers.",
                        stacklevel=2,
                    )
        return layout.tensors, texts

    def keys(self) -> dict[str, list[tuple[str, str]]]:
        """For each part, the keys of its state dict with the names that they are stored under."""
        return self._current().keys

    def state_dict(self, snapshot: Snapshot) -> dict[str, Any]:
        """A copy of a sample for the model alone. What it leaves out comes from the model."""
        layout, stored = self._current(), stored_values(snapshot)
        values = {}
        for name, value in (layout.tensors | layout.objects).items():
            if isinstance(value := stored.get(name, value), Tensor):
                value = value.detach().to("cpu", copy=True)
            values[name] = value
        return {key: values[name] for key, name in layout.keys[""]}

    @property
    def is_sharded(self) -> bool:
        return any(hasattr(param, "full_tensor") for param in self.module.parameters())

    @property
    def device(self) -> torch.device | None:
        return next((tensor.device for tensor in self.tensors().values()), None)

    def unusable(self, tensors: Tensors) -> Iterator[str]:
        """The names of the tensors that have stopped being finite."""
        for name, tensor in tensors.items():
            if not is_finite(tensor):
                excused = name in self._may_be_infinite and not tensor.isnan().any()
                if not excused:
                    yield name

    def check_fits(self, base: Base, source: str) -> None:
        live, stored = self.tensors(), base.tensors
        refuse_lazy(live.values())
        held: Mapping[str, Any] = {**stored, **base.fingerprints}
        problems = [f"it lacks {name!r}" for name in live if name not in held]
        problems += [f"the model has no {name!r}" for name in held if name not in live]
        if problems and all(LIKELIHOOD_PREFIX in problem for problem in problems):
            raise ValueError(
                f"{source} was sampled with another likelihood, which has other parameters: "
                "give the ensemble the likelihood that it had then"
            )
        problems += [
            f"{name!r} has shape {list(stored[name].shape)}, the model's {list(tensor.shape)}"
            for name, tensor in live.items()
            if name in stored and stored[name].shape != tensor.shape
        ]
        if problems:
            more = f" (and {len(problems) - 1} more differences)" if problems[1:] else ""
            raise ValueError(
                f"{source} comes from another architecture: {problems[0]}{more}. "
                "Build the model as it was when the samples were taken."
            )


def is_finite(tensor: Tensor) -> bool:
    if not tensor.is_floating_point() or tensor.element_size() == 1:
        return True
    # The sum is the quick test; only overflow or a bad value makes it fail.
    return bool(tensor.sum().isfinite() or tensor.isfinite().all())


def stored_values(snapshot: Snapshot) -> dict[str, Any]:
    texts = snapshot.base.objects | snapshot.objects
    return snapshot.tensors() | {name: _objects.from_text(text) for name, text in texts.items()}
