"""The local reparameterisation of linear layers.

A layer may draw its outputs only if that is the one use of its weights in the call, on one row per
example. No earlier call can vouch for that, so each call decides as it goes: the weights of a
candidate are not drawn until something other than the layer's own `forward` asks for them.
"""

import contextlib
import functools
from collections import Counter, UserDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._python_dispatch import _disable_current_modes

from bdl._seeds import generator_from, resolve_seed
from bdl._tensors import is_autocasting, without_autocast
from bdl.vi import _passes
from bdl.vi._call import Change
from bdl.vi._moments import fused_moments
from bdl.vi._passes import is_transformed
from bdl.vi._rows import RowWatcher
from bdl.vi._weights import Gaussian, variance_of

# With no bias, a tiny variance keeps the gradient finite at an input of zero.
_LEAST_VARIANCE = 1e-20
_SEQUENTIAL = (nn.RNNBase, nn.MultiheadAttention)


def _uses_batch_statistics(module: nn.Module) -> bool:
    return isinstance(module, _BatchNorm) and (module.training or module.running_mean is None)


def candidates(
    modules: dict[str, nn.Module], gaussians: dict[int, Gaussian], shared: set[int]
) -> dict[str, nn.Module]:
    """The plain linear layers whose weights are all random, and are held by nothing else."""
    holders = Counter(id(p) for inner in modules.values() for p in inner._parameters.values())

    def is_free(param: Tensor | None) -> bool:
        if id(param) not in gaussians:
            return True
        is_whole = gaussians[id(param)].is_random is None
        return is_whole and holders[id(param)] == 1 and id(param) not in shared

    found: dict[str, nn.Module] = {}
    for name, layer in modules.items():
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


def _unseen() -> contextlib.AbstractContextManager[Any]:
    """Hides operations from dispatch modes. That is slow, so it is skipped if there are none."""
    has_modes = torch._C._len_torch_dispatch_stack() > 0
    return _disable_current_modes() if has_modes else contextlib.nullcontext()


def _bias_variance(log_variance: Tensor) -> Tensor:
    variance = variance_of(log_variance)
    return variance + torch.finfo(variance.dtype).tiny  # at zero the gradient would be NaN


def _squares_and_variance(x: Tensor, variance: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """The squares of the inputs, and the variance of the outputs."""
    if x.dtype == variance.dtype and not is_autocasting(x.device):
        return (squares := x * x), F.linear(squares, variance, bias)
    x = x.to(variance.dtype)
    with without_autocast(x.device):
        return (squares := x * x), F.linear(squares, variance, bias)


class _Outputs(NamedTuple):
    """What a layer draws its outputs from."""

    noise: Tensor
    weight_mean: Tensor
    weight_variance: Tensor
    bias_mean: Tensor | None
    bias_variance: Tensor


class _Noise(torch.autograd.Function):
    """Adds N(0, x²·variancesᵀ + bias variances) to a layer's output.

    The gradient is written out because autograd would make several passes over the weights. It
    goes to the variances if they ask for one, and otherwise to their logarithms.
    """

    never_recomputes = True

    @staticmethod
    def forward(
        context: Any,
        mean: Tensor,
        x: Tensor,
        noise: Tensor,
        variance: Tensor,
        bias: Tensor,
        *log_variances: Tensor | None,
    ) -> Tensor:
        squares, spread = _squares_and_variance(x, variance, bias)
        context.is_fused = variance.requires_grad
        if context.is_fused and _passes.fit([(mean, spread, noise)]):
            output, slope = torch.empty_like(mean), spread
            _passes.run("output", [(mean, spread, noise, output)])
        else:
            std = spread.sqrt()
            output, slope = mean.addcmul(std, noise).to(mean.dtype), (noise / std).mul_(0.5)
        context.save_for_backward(x, noise, squares, slope, variance, bias, *log_variances)
        return output

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        x, noise, squares, slope, variance, bias, log_variance, log_bias = context.saved_tensors
        _, needs_x, _, _, _, needs_weight, needs_bias = context.needs_input_grad
        if torch.is_grad_enabled():  # a second derivative needs these as functions of the inputs
            variance = variance_of(log_variance)
            bias = bias if log_bias is None else _bias_variance(log_bias)
            squares, spread = _squares_and_variance(x, variance, bias)
            slope = noise / spread.sqrt() / 2
        by_spread, by_x = slope * incoming, None
        if needs_x:  # beta=0 ignores the first operand, and alpha doubles at no cost
            by_x = torch.addmm(squares, by_spread, variance, beta=0, alpha=2).mul_(x)
        by_weight = by_spread.t().mm(squares) if needs_weight else None
        by_bias = by_spread.sum(0) if needs_bias else None
        if context.is_fused:
            return incoming, by_x, None, by_weight, by_bias, None, None
        by_weight = None if by_weight is None else by_weight.mul_(variance)
        by_bias = None if by_bias is None else by_bias * bias
        return incoming, by_x, None, None, None, by_weight, by_bias


class LocalNoise:
    """What the candidates draw in one call. A recomputation gets the same again.

    The `barred` among the `layers` always draw their weights. The `unlikely` are expected to, so
    their variances are not computed ahead.
    `conflicts` holds the layers that drew their outputs and then proved to need their weights.
    """

    def __init__(
        self,
        gaussians: dict[int, Gaussian],
        layers: Iterable[nn.Module],
        barred: set[nn.Module],
        batch: int,
        unlikely: set[nn.Module],
    ) -> None:
        self.layers = list(layers)
        self._gaussians, self._batch, self._barred = gaussians, batch, barred
        likely = [layer for layer in self.layers if layer not in unlikely and layer not in barred]
        keys = [id(param) for layer in likely for param in layer._parameters.values()]
        self._moments, self.shortcut = fused_moments([gaussians[k] for k in keys if k in gaussians])
        self._needs_gradient = torch.is_grad_enabled()
        # The global generator would shift the dropout masks between a pass and its recomputation.
        self._seed, self._generators = resolve_seed(None), dict[torch.device, torch.Generator]()
        self.drawn: dict[nn.Module, dict[str, Any]] = {}
        self.outputs: dict[nn.Module, _Outputs] = {}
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
        if layer not in self.drawn:
            if layer in self.outputs:
                self.conflicts.add(layer)
            # Step out of the model's own transforms, checkpoints and `no_grad` blocks.
            with (
                temporarily_clear_interpreter_stack(),
                _unseen(),
                torch.set_grad_enabled(self._needs_gradient),
            ):
                self.drawn[layer] = own | {
                    key: self._gaussians[id(param)].draw(self._generator(param.device))
                    for key, param in own.items()
                    if id(param) in self._gaussians
                }
        return self.drawn[layer]

    def _mean_and_variance(self, param: Tensor) -> tuple[Tensor, Tensor]:
        if id(param) in self._moments:
            return self._moments[id(param)]
        log_variance = self._gaussians[id(param)].log_variance.detach()
        return param, (_bias_variance if param.ndim == 1 else variance_of)(log_variance)

    def _new_outputs(self, weight: Tensor, bias: Tensor | None) -> _Outputs:
        mean, variance = self._mean_and_variance(weight)
        noise = variance.new_empty(self._batch, size := variance.size(0))
        noise.normal_(generator=self._generator(noise.device))
        if bias is not None and id(bias) in self._gaussians:
            return _Outputs(noise, mean, variance, *self._mean_and_variance(bias))
        return _Outputs(noise, mean, variance, bias, variance.new_full((size,), _LEAST_VARIANCE))

    def _draws_outputs(self, layer: nn.Module, x: Tensor) -> bool:
        if is_transformed():
            return False
        if layer in self.outputs:
            return self._recomputing
        per_example = x.ndim == 2 and x.size(0) == self._batch and x.layout == torch.strided
        return per_example and layer not in self.drawn and layer not in self._barred

    @torch._disable_dynamo
    def _linear(self, layer: Any, own: dict[str, Any], input: Tensor) -> Tensor:
        if not self._draws_outputs(layer, input):
            return nn.Linear.forward(layer, input)
        if layer not in self.outputs:
            with _unseen():  # a selective checkpoint counts the operations
                self.outputs[layer] = self._new_outputs(own["weight"], own["bias"])
        noise, weight_mean, variance, bias_mean, bias_variance = self.outputs[layer]
        weight, bias = self._gaussians[id(own["weight"])], self._gaussians.get(id(own["bias"]))
        log_variances = weight.log_variance, None if bias is None else bias.log_variance
        mean = F.linear(input, weight_mean, bias_mean)
        output = _Noise.apply(mean, input, noise, variance, bias_variance, *log_variances)
        if self._rows is not None:
            self._rows.follow(output)
        return output

    def _combining(
        self, module: nn.Module, forward: Callable[..., Any], /, *inputs: Any, **keywords: Any
    ) -> Any:
        """Rows must share weights if they give batch statistics, or are one sequence's steps."""
        x = next(iter((*inputs, *keywords.values())), None)
        if isinstance(module, _BatchNorm) or (isinstance(x, Tensor) and x.ndim == 2):
            self.conflicts.update(self.outputs)
        return forward(*inputs, **keywords)

    def changes(self, modules: Iterable[nn.Module]) -> Iterator[Change]:
        """What the model needs to draw from here."""
        for layer in self.layers:
            yield vars(layer), "forward", functools.partial(self._linear, layer, layer._parameters)
            yield vars(layer), "_parameters", _DrawnOnReading(layer, self)
        for module in modules if self.layers else ():
            is_sequential = isinstance(module, _SEQUENTIAL)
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
