"""Runs the model of a `MeanField` on a new draw, and remembers what the next call can use."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdl._modules import substituted, tensor_slots
from bdl._nested import map_tensors, tensors_in
from bdl.vi import _local
from bdl.vi._call import Call, Change
from bdl.vi._kl import Shortcut
from bdl.vi._references import Redirection, attributes
from bdl.vi._weights import Gaussian

Arguments = tuple[tuple[Any, ...], dict[str, Any]]  # of a call: by position, and by keyword


class Parts(NamedTuple):
    """A model as one call finds it. Walking through its modules is slow, so that is done once."""

    model: nn.Module
    modules: dict[str, nn.Module]  # by name
    gaussians: dict[int, Gaussian]  # by the `id` of their means


class Aliases:
    """The plain attributes, such as lists and closures, that also hold a random parameter."""

    def __init__(self, model: nn.Module, means: list[Tensor]) -> None:
        redirect = Redirection(model, {id(mean): mean.detach() for mean in means})
        self.attributes = [
            (module, key)
            for module, key in attributes(model)
            if redirect(value := vars(module)[key]) is not value
        ]
        # By position, since a parameter can be replaced while its aliases keep the old one.
        self._held = {i: mean for i, mean in enumerate(means) if id(mean) in redirect.found}

    def held_ids(self, gaussians: dict[int, Gaussian]) -> list[int]:
        """The keys of the Gaussians that have an alias."""
        keys = list(gaussians)
        return [keys[i] for i in self._held]

    def changes(self, parts: Parts, drawn: dict[int, Tensor]) -> list[Change]:
        """What makes the aliases hold the `drawn` weights."""
        if not self.attributes:
            return []
        pairs = zip(self._held.values(), self.held_ids(parts.gaussians), strict=True)
        redirect = Redirection(parts.model, {id(held): drawn[key] for held, key in pairs})
        return [(vars(m), key, redirect(vars(m).get(key))) for m, key in self.attributes]


def _cloned_buffers(model: nn.Module) -> dict[int, Tensor]:
    return {id(buffer): buffer.clone() for buffer in model.buffers()}


def _versions(inputs: list[Tensor]) -> list[int]:
    return [x._version for x in inputs if not x.is_inference()]


def _has_rows(tensors: list[Tensor]) -> bool:
    return bool(tensors) and tensors[0].ndim > 0 and not tensors[0].is_nested


def _may_be_in_checkpoint() -> bool:
    return bool(torch._C._autograd._top_saved_tensors_default_hooks(True))


class Caller:
    """Holds all that a `MeanField` keeps from one call to the next.

    Nothing here is computed from the parameters' values, so an optimizer's step cannot outdate it.
    A pickle or a copy keeps `drew_outputs` and `barred`, and starts anew with the rest.

    Attributes:
        drew_outputs: The names of the layers that drew their outputs in the last call that allowed
            it, or `None` before the first such call.
        barred: The layers that once drew their outputs and then needed their weights after all.
            They draw weights from then on.
        aliases: The other places that hold a random parameter.
        shortcut: Left by the last call, so that the KL's gradient can join its backward pass.
        call: The call that is running now, if there is one.
    """

    def __init__(
        self, aliases: Aliases, drew_outputs: list[str] | None, barred: set[nn.Module]
    ) -> None:
        self.aliases, self.drew_outputs, self.barred = aliases, drew_outputs, barred
        self.shortcut: Shortcut | None = None
        self.call: Call | None = None
        self._drew_weights = set[nn.Module]()  # in the last call, so they probably will again
        self._has_watched_rows = False  # looking for combined rows is slow, so one call does it

    def run(self, parts: Parts, arguments: Arguments, may_draw_outputs: bool) -> Any:
        """The model's output on a new draw."""
        if may_draw_outputs and _has_rows(tensors := tensors_in(arguments)):
            return self._run_drawing_outputs(parts, arguments, tensors)
        with self._holding_draw(parts):
            return parts.model(*arguments[0], **arguments[1])

    def _run_drawing_outputs(
        self, parts: Parts, arguments: Arguments, tensors: list[Tensor]
    ) -> Any:
        """If a layer should not have drawn its outputs, it is barred and the call is repeated."""
        model, modules, gaussians = parts
        rewind = _local.rewinder(next(iter(gaussians.values())).mean.device)
        # The first call is the likeliest to be repeated, and a model may overwrite its inputs.
        is_first = self.drew_outputs is None
        spare = map_tensors(Tensor.clone, arguments) if is_first else None
        if spare and _may_be_in_checkpoint():
            self._rehearse(parts, spare)
            rewind()
        layers = _local.candidates(modules, gaussians, set(self.aliases.held_ids(gaussians)))
        versions, buffers, batch = _versions(tensors), dict[int, Tensor](), len(tensors[0])
        watches = batch > 1 and not self._has_watched_rows
        while True:
            noise = _local.LocalNoise(
                gaussians, layers.values(), self.barred, batch, self._drew_weights
            )
            rows = noise.watching_rows() if watches else contextlib.nullcontext()
            with self._holding_draw(parts, noise, buffers), rows:
                output = model(*arguments[0], **arguments[1])
            if not noise.conflicts:
                break
            del output
            rewind()
            self.barred |= noise.conflicts
            buffers = _cloned_buffers(model)  # running statistics have seen this batch already
            if _versions(tensors) != versions:
                if spare is None:
                    raise RuntimeError(
                        "the model changed its input in place, and shares a linear layer that it "
                        "did not share before: pass local_reparameterization=False"
                    )
                arguments = map_tensors(Tensor.clone, spare)
        self.drew_outputs = [name for name, layer in layers.items() if layer in noise.outputs]
        self._drew_weights, self.shortcut = set(noise.drawn), noise.shortcut
        self._has_watched_rows |= watches
        return output

    def _rehearse(self, parts: Parts, arguments: Arguments) -> None:
        """Find the layers to bar where a checkpoint cannot see it, since it recomputes one pass."""
        self.drew_outputs = []  # so that the rehearsal is not rehearsed in turn
        with (
            torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
            substituted(tensor_slots(parts.model), _cloned_buffers(parts.model)),
        ):
            self.run(parts, map_tensors(Tensor.clone, arguments), may_draw_outputs=True)

    @contextlib.contextmanager
    def _holding_draw(
        self,
        parts: Parts,
        noise: _local.LocalNoise | None = None,
        buffers: dict[int, Tensor] | None = None,
    ) -> Iterator[None]:
        """Put a draw of all that `noise` does not cover into the model."""
        modules, gaussians = parts.modules.values(), parts.gaussians
        later = {
            id(p) for layer in (noise.layers if noise else ()) for p in layer._parameters.values()
        }
        drawn = {key: gaussian.draw() for key, gaussian in gaussians.items() if key not in later}
        changes = self.aliases.changes(parts, drawn)
        if noise:
            changes += noise.changes(modules)
        recomputing = [noise.while_recomputing()] if noise else []
        call = Call(modules, drawn | (buffers or {}), changes, recomputing, gaussians)
        outer, self.call = self.call, call
        try:
            with call.running():
                yield
        finally:
            self.call = outer
