"""The local reparameterisation of linear layers.

A layer may draw its outputs only if that is the one use of its weights in the call, on one row per
example. No earlier call can vouch for that, so each call decides as it goes: the weights of a
candidate are not drawn until something other than the layer's own `forward` asks for them.
"""

import functools
from collections import Counter, UserDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._python_dispatch import _disable_current_modes

from bdl._seeds import generator_from, resolve_seed
from bdl.vi._call import Change
from bdl.vi._rows import RowWatcher
from bdl.vi._weights import Gaussian, is_transformed, variance_of

# With no bias, a tiny variance keeps the gradient finite at an input of zero.
_LEAST_VARIANCE = 1e-20


def _uses_batch_statistics(module: nn.Module) -> bool:
    return isinstance(module, _BatchNorm) and (module.training or module.running_mean is None)


def candidates(
    model: nn.Module, gaussians: dict[int, Gaussian], shared: set[int]
) -> dict[str, nn.Module]:
    """The plain linear layers whose weights are all random, and are held by nothing else."""
    holders = Counter(id(p) for inner in model.modules() for p in inner._parameters.values())

    def is_free(param: Tensor | None) -> bool:
        if id(param) not in gaussians:
            return True
        is_whole = gaussians[id(param)].is_random is None
        return is_whole and holders[id(param)] == 1 and id(param) not in shared

    found: dict[str, nn.Module] = {}
    for name, layer in model.named_modules():
        if _uses_batch_statistics(layer):
            found.clear()  # they probably run before it, which would cost a second pass to learn
        elif (
            type(layer).forward is nn.Linear.forward
            and "forward" not in vars(layer)
            and layer._parameters.keys() == {"weight", "bias"}
            and id(layer._parameters["weight"]) in gaussians
            and all(map(is_free, layer._parameters.values()))
        ):
            found[name] = layer
    return found


def _squares_and_std(x: Tensor, variance: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    x = x.to(variance.dtype)
    with torch.autocast(x.device.type, enabled=False):
        return (squares := x * x), torch.addmm(bias, squares, variance.T).sqrt()


class _Noise(torch.autograd.Function):
    """Adds N(0, x²·variancesᵀ + bias variances) to a layer's output.

    The gradient is written out because autograd would make several passes over the weights.
    """

    never_recomputes = True

    @staticmethod
    def forward(
        context: Any,
        recent: dict[int, Any],
        noise: Tensor,
        variance: Tensor,
        bias: Tensor,
        mean: Tensor,
        x: Tensor,
        *log_variances: Tensor | None,
    ) -> Tensor:
        squares, std = _squares_and_std(x, variance, bias)
        context.save_for_backward(x, noise, squares, std, variance, bias, *log_variances)
        context.recent = recent
        return mean.addcmul(std, noise).to(mean.dtype)

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        x, noise, squares, std, variance, bias, log_variance, log_bias = context.saved_tensors
        context.recent.clear()  # they expire now, since fused optimizers leave versions unchanged
        if torch.is_grad_enabled():  # a second derivative needs these as functions of the inputs
            variance = variance_of(log_variance)
            bias = bias if log_bias is None else variance_of(log_bias)
            squares, std = _squares_and_std(x, variance, bias)
        needs_x, needs_weight, needs_bias = context.needs_input_grad[-3:]
        twice = (noise * incoming).div_(std)  # twice the gradient of the output's variance
        by_x = (twice @ variance).mul_(x) if needs_x else None
        by_variance = twice * 0.5
        by_weight = (by_variance.T @ squares).mul_(variance) if needs_weight else None
        by_bias = by_variance.sum(0) * bias if needs_bias else None
        return None, None, None, None, incoming, by_x, by_weight, by_bias


class LocalNoise:
    """What the candidates draw in one call. A recomputation gets the same again.

    The `barred` among the `layers` always draw their weights.
    `conflicts` holds the layers that drew their outputs and then proved to need their weights.
    `recent` receives the variances that are computed on the way.
    """

    def __init__(
        self,
        gaussians: dict[int, Gaussian],
        layers: Iterable[nn.Module],
        barred: set[nn.Module],
        batch: int,
        recent: dict[int, tuple[int, Tensor]],
    ) -> None:
        self.layers = list(layers)
        self._gaussians, self._batch, self._barred, self._recent = gaussians, batch, barred, recent
        self._needs_gradient = torch.is_grad_enabled()
        # The global generator would shift the dropout masks between a pass and its recomputation.
        self._seed, self._generators = resolve_seed(None), dict[torch.device, torch.Generator]()
        self._weights: dict[nn.Module, dict[str, Any]] = {}
        self.outputs: dict[nn.Module, tuple[Tensor, Tensor, Tensor]] = {}
        self.conflicts = set[nn.Module]()
        self._recomputing = False
        self._rows: RowWatcher | None = None

    def watching_rows(self) -> RowWatcher:
        """A context that finds combined rows in the model's own code. It slows every operation."""
        outputs, conflicts = self.outputs, self.conflicts  # a cycle would keep the draw alive
        self._rows = RowWatcher(self._batch, lambda: conflicts.update(outputs))
        return self._rows

    def while_recomputing(self) -> Change:
        return vars(self), "_recomputing", True

    def _generator(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            seed = self._seed + len(self._generators)
            self._generators[device] = generator_from(seed, device)
        return self._generators[device]

    @torch._disable_dynamo
    def weights(self, layer: nn.Module, own: dict[str, Any]) -> dict[str, Any]:
        """The layer's `own` table of parameters, with those drawn that are random."""
        if layer not in self._weights:
            if layer in self.outputs:
                self.conflicts.add(layer)
            # Step out of the model's own transforms, checkpoints and `no_grad` blocks.
            with (
                temporarily_clear_interpreter_stack(),
                _disable_current_modes(),
                torch.set_grad_enabled(self._needs_gradient),
            ):
                self._weights[layer] = own | {
                    key: self._gaussians[id(param)].draw(self._generator(param.device))
                    for key, param in own.items()
                    if id(param) in self._gaussians
                }
        return self._weights[layer]

    def _variance(self, log_variance: Tensor) -> Tensor:
        variance = variance_of(log_variance.detach())
        if self._needs_gradient:
            self._recent[id(log_variance)] = log_variance._version, variance
        return variance

    def _draws_outputs(self, layer: nn.Module, x: Tensor) -> bool:
        if is_transformed():
            return False
        if layer in self.outputs:
            return self._recomputing
        per_example = x.ndim == 2 and len(x) == self._batch and x.layout == torch.strided
        return per_example and layer not in self._weights and layer not in self._barred

    @torch._disable_dynamo
    def _linear(self, layer: Any, own: dict[str, Any], input: Tensor) -> Tensor:
        if not self._draws_outputs(layer, input):
            return nn.Linear.forward(layer, input)
        mean, of_bias = F.linear(input, own["weight"], own["bias"]), None
        of_weight = self._gaussians[id(own["weight"])].log_variance
        if id(own["bias"]) in self._gaussians:
            of_bias = self._gaussians[id(own["bias"])].log_variance
        if layer not in self.outputs:
            with _disable_current_modes():  # a selective checkpoint counts the operations
                variance = self._variance(of_weight)
                noise = variance.new_empty(mean.shape)
                self.outputs[layer] = (
                    noise.normal_(generator=self._generator(noise.device)),
                    variance,
                    variance.new_full((), _LEAST_VARIANCE)
                    if of_bias is None
                    else self._variance(of_bias),
                )
        output = _Noise.apply(self._recent, *self.outputs[layer], mean, input, of_weight, of_bias)
        if self._rows is not None:
            self._rows.follow(output)
        return output

    def _combining(self, module: nn.Module, forward: Any, /, *inputs: Any, **keywords: Any) -> Any:
        """Rows must share weights if they give batch statistics, or are one sequence's steps."""
        x = next(iter((*inputs, *keywords.values())), None)
        if isinstance(module, _BatchNorm) or (isinstance(x, Tensor) and x.ndim == 2):
            self.conflicts.update(self.outputs)
        return forward(*inputs, **keywords)

    def changes(self, model: nn.Module) -> Iterator[Change]:
        """What the model needs to draw from here."""
        for layer in self.layers:
            yield vars(layer), "forward", functools.partial(self._linear, layer, layer._parameters)
            yield vars(layer), "_parameters", _DrawnOnReading(layer, self)
        for module in model.modules() if self.layers else ():
            is_sequential = isinstance(module, nn.RNNBase | nn.MultiheadAttention)
            if is_sequential or _uses_batch_statistics(module):
                yield (
                    vars(module),
                    "forward",
                    functools.partial(self._combining, module, module.forward),
                )


class _DrawnOnReading(UserDict[str, Any]):
    """Stands in for a candidate's table of parameters."""

    def __init__(self, layer: nn.Module, noise: LocalNoise) -> None:
        self._own, self._layer, self._noise = layer._parameters, layer, noise

    def __contains__(self, key: object) -> bool:
        return key in self._own

    @property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        return self._noise.weights(self._layer, self._own)


def rewinder(device: torch.device) -> Callable[[], None]:
    """A function that puts the global generators back as they are now."""
    on_cpu, module = torch.get_rng_state(), getattr(torch, device.type, torch.cpu)
    on_device = module.get_rng_state(device) if hasattr(module, "get_rng_state") else None

    def rewind() -> None:
        torch.set_rng_state(on_cpu)
        if on_device is not None:
            module.set_rng_state(on_device, device)

    return rewind
