"""The one reading of a batch: which part the model gets, and which part is the targets."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from bdl import _next_tokens, _outputs
from bdl._nested import moves_itself, tensors_in

Forward = Callable[[Any, Any], tuple[Any, Tensor | None]]  # (model, batch) to (output, targets)

_FORMS = (
    'A batch is a tensor, (inputs, targets), or a dict of keyword arguments whose "labels" are the '
    "targets. For anything else, give forward=lambda model, batch: (output, targets)."
)


class Call(NamedTuple):
    """A batch, split into the model's arguments and the targets."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    targets: Tensor | None
    labelled: bool = False  # the targets were a dict's "labels"
    guessed: bool = False  # a dict's keys are not the model's arguments, so it gets the whole dict


class Reader:
    """Runs a model on batches, by the usual reading or by the user's `forward`."""

    def __init__(
        self, model: nn.Module, forward: Forward | None = None, ignore_index: int | None = None
    ) -> None:
        self.model, self.forward = model, forward
        self._ignore_index = _outputs.IGNORED_LABEL if ignore_index is None else ignore_index
        self._loss_shifts: bool | None = None
        try:
            self._signature: inspect.Signature | None = inspect.signature(model.forward)
        except (TypeError, ValueError, AttributeError):  # TorchScript has none
            self._signature = None
        parameters = self._signature.parameters.values() if self._signature else ()
        self.positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
        self.required = [p.name for p in self.positional if p.default is p.empty]

    def __call__(self, batch: Any) -> tuple[Any, Tensor | None]:
        """The model's output for a batch, and the batch's targets."""
        if self.forward is not None:
            return self._run_forward(self.forward, batch)
        call = self.split(batch)
        try:
            output = self.model(*call.args, **call.kwargs)
        except Exception as error:
            if call.guessed or not self._accepts(call.args, call.kwargs):
                raise self._misfit(batch, call) from error
            raise
        targets = call.targets
        if targets is not None and _next_tokens.is_causal(output) and self._shifts(call, targets):
            targets = _next_tokens.shifted(targets, output.logits, self._ignore_index)
        return _outputs.without_wrapping(output), targets

    def _shifts(self, call: Call, labels: Tensor) -> bool:
        inputs = call.args, {key: value for key, value in call.kwargs.items() if key != "labels"}
        if call.guessed or _next_tokens.repeat_inputs(labels, inputs):
            return True
        if not call.labelled:
            return False
        if not self._accepts((), call.kwargs | {"labels": labels}):
            return True
        if self._loss_shifts is None:
            with torch.no_grad():
                output = self.model(**call.kwargs | {"labels": labels})
                self._loss_shifts = _next_tokens.loss_shifts(output, labels)
        return self._loss_shifts

    def _run_forward(self, forward: Forward, batch: Any) -> tuple[Any, Tensor | None]:
        result = forward(self.model, batch)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if not (is_pair and isinstance(result[1], Tensor | None)):
            raise TypeError(
                "forward must return (output, targets), where targets is a tensor or None; it "
                f"returned a {type(result).__name__}"
            )
        if result[1] is not None:
            _next_tokens.refuse_if_causal(result[0], "let forward return ")
        return _outputs.without_wrapping(result[0]), result[1]

    def split(self, batch: Any) -> Call:
        if isinstance(batch, Tensor):
            return Call((batch,), {}, None)
        if isinstance(batch, Mapping):
            return self._split_dict(batch)
        if is_sequence(batch) and batch:
            return self._split_sequence(batch)
        if moves_itself(batch):  # a graph keeps its targets in y
            targets = getattr(batch, "y", None)
            return Call((batch,), {}, targets if isinstance(targets, Tensor) else None)
        raise TypeError(f"cannot read a batch of type {type(batch).__name__}. {_FORMS}")

    def _split_dict(self, batch: Mapping[str, Any]) -> Call:
        kwargs = dict(batch)
        targets = kwargs.pop("labels", None)
        if targets is not None and self._needs_labels():
            kwargs["labels"] = targets
        if self._takes_whole(batch):
            return Call((dict(batch),), {}, _checked_targets(targets), labelled=True, guessed=True)
        return Call((), kwargs, _checked_targets(targets), labelled=True)

    def _needs_labels(self) -> bool:
        # An encoder-decoder makes its decoder's inputs from them.
        configs = (getattr(m, "config", None) for m in (self.model, *self.model.children()))
        decodes = any(getattr(config, "is_encoder_decoder", False) for config in configs)
        return decodes or "labels" in self.required

    def has_targets(self, batch: Sequence[Any]) -> bool:
        """Whether the last item is the targets, and not an argument that the model needs."""
        is_flat = not isinstance(batch[0], tuple | list | Mapping)
        return len(batch) > 1 and not (is_flat and len(batch) == len(self.required))

    def _split_sequence(self, batch: Sequence[Any]) -> Call:
        if len(batch) > 1 and not self.has_targets(batch):
            return Call(tuple(batch), {}, None)
        inputs, targets = (batch, None) if len(batch) == 1 else (batch[:-1], batch[-1])
        if len(inputs) == 1 and not self._takes_whole(inputs[0]):
            if isinstance(inputs[0], Mapping):
                return Call((), dict(inputs[0]), _checked_targets(targets))
            inputs = inputs[0]
        return Call(tuple(inputs), {}, _checked_targets(targets))

    def _takes_whole(self, inputs: Any) -> bool:
        """Whether the inputs are one argument, and not a tuple or a dict of arguments."""
        if isinstance(inputs, Mapping):
            return len(self.required) == 1 and self.required[0] not in inputs
        if is_sequence(inputs):
            if not tensors_in(inputs):  # a list of strings, say
                return True
            return len(inputs) > 1 and len(self.required) == 1 and not self._accepts(inputs, {})
        return True

    def _accepts(self, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
        try:
            if self._signature is not None:
                self._signature.bind(*args, **kwargs)
        except TypeError:
            return False
        return True

    def _misfit(self, batch: Any, call: Call) -> TypeError:
        keys = list(batch if isinstance(batch, Mapping) else call.kwargs)
        given = f"the keys {keys}" if keys else f"{len(call.args)} inputs"
        names = ", ".join(self._signature.parameters if self._signature else ())
        return TypeError(
            f"a batch has {given}, which {type(self.model).__name__}.forward({names}) cannot "
            f"take. {_FORMS}"
        )

    def takes_arguments(self, arguments: Sequence[Any]) -> bool:
        return self._signature is not None and self._accepts(arguments, {})


def check_forward(forward: Any) -> None:
    if not (forward is None or callable(forward)):
        raise TypeError(f"forward must be a function of (model, batch), got {forward!r}")


def is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) and not isinstance(value, PackedSequence)


def _checked_targets(targets: Any) -> Tensor | None:
    if not isinstance(targets, Tensor | None):
        raise TypeError(f"a batch's targets are a {type(targets).__name__}, not a tensor. {_FORMS}")
    return targets
