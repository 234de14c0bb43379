"""The `pyro.param` statements of a program, kept apart from the user's parameter store."""

import contextlib
import dataclasses
import warnings
from collections.abc import Container, Iterator
from typing import Any

import pyro
import torch
from pyro.poutine.runtime import Message
from torch import Tensor, nn
from torch.distributions import constraints, transform_to
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from bdl._reading.frames import listed
from bdl._tensors import Tensors
from bdl.target._space import Layout

_VIEWS = Tensor.T, Tensor.mT  # other properties, such as requires_grad, are asked of the weight


@dataclasses.dataclass
class Params:
    """A parameter has its value in Pyro's store if it is there, and otherwise its first start.

    `seen` has each one's value and constraint at the last run. `chosen` values replace those.
    """

    seen: dict[str, tuple[Tensor, Any]] = dataclasses.field(default_factory=dict)
    chosen: Tensors = dataclasses.field(default_factory=dict)

    def answer(self, message: Message) -> None:
        if message["value"] is not None:  # a handler of the user's has fixed it
            return
        name = message["name"]
        self.seen[name] = value, _ = self._look_up(message)
        # A module ignores the answer, or checks that it is its own weight; see `in_modules`.
        answer: Any = value if isinstance(value, nn.Parameter) else self.chosen.get(name, value)
        if message["kwargs"].get("event_dim") is not None:  # a subsampled plate asks for this
            answer = answer.clone()
            answer._pyro_unconstrained_param = value.detach()
        message["value"] = answer

    def _look_up(self, message: Message) -> tuple[Tensor, Any]:
        name = message["name"]
        store: Any = pyro.get_param_store()
        start = message["args"][1] if len(message["args"]) > 1 else None
        constraint = message["kwargs"].get("constraint", constraints.real)
        if isinstance(start, nn.Parameter) and constraint is constraints.real:
            return start, constraint
        if message["fn"] != store.get_param:  # a module with a store of its own
            return message["fn"]().detach(), constraint
        if name in store:
            return store[name].detach(), store.get_state()["constraints"][name]
        if name in self.seen:
            return self.seen[name]
        if start is None:
            raise ValueError(f"pyro.param({name!r}) has no value in the store, and no start")
        return (start() if callable(start) else start).detach(), constraint

    def _unconstrained(self, latent: Container[str]) -> Tensors:
        # The centring that LocScaleReparam learns changes the coordinates, and not the posterior.
        return {
            name: transform_to(constraint).inv(value.detach())
            for name, (value, constraint) in self.seen.items()
            if f"{name.removesuffix('_centered')}_decentered" not in latent
        }

    def free(self, latent: Container[str], like: Tensor) -> Tensor:
        """All that shape the posterior of the `latent` sites, as one unconstrained vector."""
        parts = (value.flatten().to(like) for value in self._unconstrained(latent).values())
        return torch.cat([like.new_zeros(0), *parts])

    def at(self, free: Tensor, latent: Container[str]) -> "Params":
        parts = Layout(self._unconstrained(latent)).unpack(free)
        chosen = {name: transform_to(self.seen[name][1])(part) for name, part in parts.items()}
        return Params(dict(self.seen), chosen)

    def warn_of_holding(self, latent: Container[str], stacklevel: int) -> None:
        if names := self._unconstrained(latent):
            warnings.warn(
                f"the parameters {listed(names)} are held at their values, and not learned. To "
                "infer one, give it a prior with pyro.sample or PyroSample; bdl.vi.advi also "
                "learns up to 1,000 numbers as point estimates. To hold one without this warning, "
                "make it a constant, or call requires_grad_(False) and eval() on its module.",
                stacklevel=stacklevel + 1,
            )

    def in_modules(self) -> contextlib.AbstractContextManager[Any]:
        """Use the chosen values in place of the weights of modules, which stay as they are."""
        weights = {name: self.seen[name][0] for name in self.chosen}
        table = {id(w): self.chosen[n] for n, w in weights.items() if isinstance(w, nn.Parameter)}
        return _Substitute(table) if table else contextlib.nullcontext()


class _Substitute(TorchFunctionMode):
    def __init__(self, table: dict[int, Tensor]) -> None:
        super().__init__()
        self._table = table

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") != "__get__" or func.__self__ in _VIEWS:
            args, kwargs = tree_map_only(
                Tensor, lambda t: self._table.get(id(t), t), (args, kwargs)
            )
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def sparing_the_store() -> Iterator[None]:
    """Remove what a `PyroModule` writes straight into the store."""
    store = pyro.get_param_store()
    count = len(store)
    try:
        yield
    finally:
        if len(store) > count:
            for name in list(store.keys())[count:]:
                del store[name]
