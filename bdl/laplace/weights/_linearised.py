"""The linearised network f(θ) ± J·offset, for many offsets from one forward pass.

The backward pass u → Jᵀu is linear in u, so its own backward pass is offset → J·offset. Each
offset costs one sweep from the chosen layers to the output, and no Jacobian is formed.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.attention import SDPBackend, sdpa_kernel

from bdl._batches import Reader
from bdl._modules import substituted, tensor_slots
from bdl._nested import own_copy, tensors_in, with_tensors
from bdl._outputs import Several
from bdl._seeds import make_generator
from bdl._tensors import widened
from bdl.laplace.weights._draws import DrawnOffsets, Offsets
from bdl.laplace.weights._graph import differentiating, parameters_of, recordable
from bdl.laplace.weights._logits import MOST_CLASSES, logit_draws
from bdl.laplace.weights._ranges import checked
from bdl.likelihoods import Categorical, Likelihood

_ADVICE = (
    "Choose layers that come after that operation, such as the last, or predict with the network "
    "itself, through fit.ensemble(n)."
)


class _Expansion:
    """One batch's output, and its change along any offset."""

    def __init__(self, reader: Reader, chosen: dict[str, nn.Parameter], batch: Any) -> None:
        self._for_inputs = torch.is_grad_enabled()  # whether gradients must reach the inputs
        with differentiating(reader.model, chosen.values()):
            self._output, self.targets = reader(own_copy(recordable(batch)))
            self._tensors = tensors_in(self._output)
            moving = [tensor for tensor in self._tensors if tensor.requires_grad]
            self._cotangents = [_random_like(tensor).requires_grad_() for tensor in moving]
            found = (
                torch.autograd.grad(
                    moving,
                    list(chosen.values()),
                    self._cotangents,
                    create_graph=True,
                    allow_unused=True,
                )
                if moving
                else [None] * len(chosen)
            )
            pairs = zip(chosen, found, strict=True)
            self._gradients = {name: g.to_dense() for name, g in pairs if g is not None}

    def change(self, offsets: Offsets) -> list[Tensor]:
        linked = {name: g for name, g in self._gradients.items() if g.requires_grad}
        if not linked:
            return [torch.zeros_like(cotangent) for cotangent in self._cotangents]
        with torch.inference_mode(False):
            changes = torch.autograd.grad(
                list(linked.values()),
                self._cotangents,
                [offsets[name].to(gradient) for name, gradient in linked.items()],
                retain_graph=True,
                create_graph=self._for_inputs,
                materialize_grads=True,
            )
        return list(changes)

    @torch.no_grad()
    def check(self, offsets: Offsets) -> None:
        """u·(J offset) must be (Jᵀu)·offset. A hand-written backward pass can hide a part of J."""
        changes = self.change(offsets)
        left = [widened(u) * change for u, change in zip(self._cotangents, changes, strict=True)]
        right = [offsets[name].to(g.device) * g for name, g in self._gradients.items()]
        error = abs(float(sum(t.sum() for t in left) - sum(t.sum() for t in right)))
        size = float(sum(term.norm() for term in (*left, *right)))
        is_rough = any(change.element_size() < 4 for change in changes)
        if error > (0.1 if is_rough else 0.01) * size:
            raise RuntimeError("an operation's backward pass cannot be differentiated")

    def outputs(self, draws: DrawnOffsets, likelihood: Likelihood) -> Several:
        output = self._output
        is_classifier = type(likelihood) is Categorical and likelihood.dim in (None, 1, -1)
        is_table = isinstance(output, Tensor) and output.ndim == 2 and output.requires_grad
        if not (is_classifier and is_table and 1 < output.shape[1] <= MOST_CLASSES):
            return Several(checked(one, likelihood, self.targets) for one in self._in_turn(draws))
        changes = widened(torch.stack([self.change(offsets)[0] for offsets in draws]))
        return Several(logit_draws(widened(output), changes, draws.seed), stacked=True)

    def _in_turn(self, draws: DrawnOffsets) -> Iterator[Any]:
        """Two for each offset, on either side of the network's own output."""
        for offsets in draws:
            changes = self.change(offsets)
            for sign in (1, -1):
                remaining = iter(changes)
                tensors = (
                    widened(tensor).add(next(remaining), alpha=sign)
                    if tensor.requires_grad
                    else tensor
                    for tensor in self._tensors
                )
                yield with_tensors(self._output, tensors)


class _ForwardMode(_Expansion):
    """For an operation with no second derivative. It runs the whole network for each offset."""

    def __init__(self, reader: Reader, chosen: dict[str, nn.Parameter], batch: Any) -> None:
        super().__init__(reader, chosen, batch)
        self._reader, self._chosen, self._batch = reader, chosen, batch

    def change(self, offsets: Offsets) -> list[Tensor]:
        model = self._reader.model
        with differentiating(model, ()), sdpa_kernel(SDPBackend.MATH), forward_ad.dual_level():
            duals = {
                id(param): forward_ad.make_dual(param.detach(), offsets[name].to(param))
                for name, param in self._chosen.items()
            }
            with substituted(tensor_slots(model), duals):
                output, _ = self._reader(own_copy(recordable(self._batch)))
            pairs = zip(self._tensors, tensors_in(output), strict=True)
            found = [forward_ad.unpack_dual(dual) for plain, dual in pairs if plain.requires_grad]
        return [torch.zeros_like(value) if change is None else change for value, change in found]


def _with_plain_attention(*arguments: Any) -> _Expansion:
    """The fused attention kernels have no second derivative."""
    with sdpa_kernel(SDPBackend.MATH):
        return _Expansion(*arguments)


def _random_like(tensor: Tensor) -> Tensor:
    generator = make_generator("cotangent", device=tensor.device)
    return tensor.new_empty(tensor.shape).uniform_(-1, 1, generator=generator)


class Linearised:
    """A `forward` function for an ensemble whose only sample is the mode."""

    def __init__(
        self,
        reader: Reader,
        likelihood: Likelihood,
        names: list[str],
        draws: DrawnOffsets,
        ticks: Iterator[Any],
    ) -> None:
        parameters = parameters_of(reader.model)
        self._reader, self._chosen = reader, {name: parameters[name] for name in names}
        self._likelihood, self._draws, self._ticks = likelihood, draws, ticks
        self._expand: Callable[..., _Expansion] | None = None

    def __call__(self, model: nn.Module, batch: Any) -> tuple[Several, Tensor | None]:
        next(self._ticks, None)
        if self._expand is None:
            expansion = self._first_expansion(batch)
        else:
            expansion = self._expand(self._reader, self._chosen, batch)
        return expansion.outputs(self._draws, self._likelihood), expansion.targets

    def _first_expansion(self, batch: Any) -> _Expansion:
        """Find the quickest way that is right for this network."""
        offsets, causes = next(iter(self._draws)), []
        for expand in (_Expansion, _with_plain_attention, _ForwardMode):
            expansion = expand(self._reader, self._chosen, batch)
            try:
                expansion.check(offsets)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                causes.append(str(error))
            else:
                self._expand = expand
                return expansion
        raise RuntimeError(f"this network cannot be linearised: {causes[1]}. {_ADVICE}")
