"""The one reading of a batch: which part the model gets, and which part is the targets."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import DataLoader, Dataset, IterableDataset

from bdl import _outputs
from bdl._nested import map_tensors, tensors_in

Forward = Callable[[Any, Any], tuple[Any, Tensor | None]]  # (model, batch) to (output, targets)

_DATASET_BATCH_SIZE = 256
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

    def __init__(self, model: nn.Module, forward: Forward | None = None) -> None:
        self.model, self._forward = model, forward
        try:
            self._signature: inspect.Signature | None = inspect.signature(model.forward)
        except (TypeError, ValueError, AttributeError):  # TorchScript has none
            self._signature = None
        parameters = self._signature.parameters.values() if self._signature else ()
        self.positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
        self.required = [p.name for p in self.positional if p.default is p.empty]

    def __call__(self, batch: Any) -> tuple[Any, Tensor | None]:
        """The model's output for a batch, and the batch's targets."""
        if self._forward is not None:
            return self._run_forward(self._forward, batch)
        call = self.split(batch)
        try:
            output = self.model(*call.args, **call.kwargs)
        except Exception as error:
            if call.guessed or not self._accepts(call.args, call.kwargs):
                raise self._misfit(batch, call) from error
            raise
        targets = call.targets
        if targets is not None and _outputs.predicts_next_token(output) and _repeats_inputs(call):
            targets = _outputs.next_tokens(targets)
        return _outputs.without_wrapping(output), targets

    def _run_forward(self, forward: Forward, batch: Any) -> tuple[Any, Tensor | None]:
        # New containers, since a function may pop the labels and is called once for each sample.
        result = forward(self.model, map_tensors(lambda tensor: tensor, batch))
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if not (is_pair and isinstance(result[1], Tensor | None)):
            raise TypeError(
                "forward must return (output, targets), where targets is a tensor or None; it "
                f"returned a {type(result).__name__}"
            )
        return _outputs.without_wrapping(result[0]), result[1]

    def split(self, batch: Any) -> Call:
        if isinstance(batch, Tensor):
            return Call((batch,), {}, None)
        if isinstance(batch, Mapping):
            return self._split_dict(batch)
        if _is_sequence(batch) and batch:
            return self._split_sequence(batch)
        if callable(getattr(batch, "to", None)):  # a graph keeps its targets in y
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

    def _split_sequence(self, batch: Sequence[Any]) -> Call:
        is_flat = not isinstance(batch[0], tuple | list | Mapping)
        if is_flat and len(batch) == len(self.required) > 1:  # the model needs them all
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
        if _is_sequence(inputs):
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

    def batches(self, data: Any, output_of: Callable[[Tensor], Any] | None = None) -> Iterable[Any]:
        """The batches in `data`, which is one batch, a loader or a data set.

        `output_of` runs the model; it helps to tell (inputs, targets) from two batches of inputs.
        """
        if isinstance(data, np.ndarray):
            raise TypeError("the data are a NumPy array: convert them with torch.as_tensor")
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            return DataLoader(data, _DATASET_BATCH_SIZE)
        if _is_sequence(data):
            return [data] if self._is_one_batch(data, output_of) else data
        is_loader = isinstance(data, Iterable) or hasattr(data, "__getitem__")
        is_batch = isinstance(data, Tensor | Mapping) or callable(getattr(data, "to", None))
        return [data] if is_batch or not is_loader else data

    def _is_one_batch(self, data: Sequence[Any], output_of: Callable[[Tensor], Any] | None) -> bool:
        """A tuple is a batch and a list is a loader, unless the contents rule that out.

        They can, because a DataLoader's batch is a list and `x.split(n)` is a tuple.
        """
        if len(data) < 2:
            return False
        if not all(isinstance(part, Tensor) for part in data):
            return len(set(map(_form, data))) > 1
        if len({(part.dtype, part.ndim) for part in data}) > 1 or len(self.required) > 1:
            return True
        if len({part.shape[:1] for part in data}) > 1 or _are_pieces(data):
            return False
        if self._forward is not None or output_of is None:
            return isinstance(data, tuple)
        if len(data) > 2:
            return isinstance(data, tuple) and len(data) - 1 <= len(self.positional)
        if not _could_be_targets(data[1], output_of(data[0])):
            return False
        if isinstance(data, tuple) or data[0].shape != data[1].shape:
            return True
        warnings.warn(
            "a list of two tensors is read as two batches of inputs. If it is (inputs, targets), "
            "pass a tuple; to silence this, pass iter(batches).",
            stacklevel=2,
        )
        return False


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) and not isinstance(value, PackedSequence)


def _form(value: Any) -> type:
    return tuple if _is_sequence(value) else type(value)


def _checked_targets(targets: Any) -> Tensor | None:
    if not isinstance(targets, Tensor | None):
        raise TypeError(f"a batch's targets are a {type(targets).__name__}, not a tensor. {_FORMS}")
    return targets


def _repeats_inputs(call: Call) -> bool:
    """Whether the targets are the input tokens themselves, still to be shifted by one."""
    if call.labelled:
        return True
    tokens, targets = tensors_in((call.args, call.kwargs))[0], call.targets
    if targets is None or tokens.shape != targets.shape:
        return False
    return bool(((targets == tokens) | (targets == _outputs.IGNORED_LABEL)).all())


def _are_pieces(tensors: Sequence[Tensor]) -> bool:
    """Whether they are consecutive rows of one tensor, as `split` and `chunk` give them."""
    return all(
        first.layout is torch.strided
        and first.ndim > 0
        and first.untyped_storage() is second.untyped_storage()
        and first.stride() == second.stride()
        and second.storage_offset() == first.storage_offset() + len(first) * first.stride(0)
        for first, second in itertools.pairwise(tensors)
    )


def _could_be_targets(candidate: Tensor, output: Any) -> bool:
    """Whether it has an output's shape, or that of its classes' labels or of half of it."""
    for tensor in tensors_in(output):
        shapes = [tensor.shape]
        for dim, size in enumerate(tensor.shape[1:], 1):
            if not candidate.is_floating_point():
                shapes.append(tensor.shape[:dim] + tensor.shape[dim + 1 :])
            elif size % 2 == 0:
                shapes.append(
                    torch.Size([*tensor.shape[:dim], size // 2, *tensor.shape[dim + 1 :]])
                )
        if any(_outputs.same_elements(candidate.shape, shape) for shape in shapes):
            return True
    return False
