"""Tests that a sampler's loss and `num_data` together give the stated likelihood.

At any weights, num_data times a batch's gradient must average to the gradient of the whole data's
negative log-likelihood. Regressing the one on the other shows how many times the data count.
"""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from bdl import _checks, _outputs, likelihoods
from bdl._batches import Reader
from bdl._borrowing import borrow
from bdl._loaders import batches_in
from bdl._nested import own_copy, tensors_in, to_device
from bdl._seeds import seeded
from bdl._tensors import widened
from bdl.ensemble import Ensemble

if TYPE_CHECKING:
    from bdl.optim import Sampler

# Early steps, when the gradient still stands out from the minibatch noise.
_FIRST_STEPS, _THEN_EVERY = 24, 32
_FEWEST, _MOST = 4, 32
_USUAL_BYTES, _MOST_BYTES = 2**27, 2**29
_AT_A_TIME = 8  # witnesses looked at before deciding whether to go on
_WRONG = 1.2  # a fault is a scale known to be further from 1 than this factor
_NEAR = 1.5  # a pass is one known to be nearer than this
_GRADIENT_VALUES = 2**12  # kept of each tensor


def _sketch(gradient: Tensor) -> Tensor:
    # An odd stride does not keep to the same few columns of a layer whose width is a power of two.
    return widened(gradient.reshape(-1)[:: (gradient.numel() // _GRADIENT_VALUES) | 1])


def _to_cpu(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True, non_blocking=True)


class _Witness(NamedTuple):
    """The weights at one step, and what the sampler took for the whole data's gradient there."""

    weights: dict[Tensor, Tensor]
    gradients: dict[Tensor, Tensor]
    modes: list[tuple[nn.Module, bool]]
    num_data: float


class Scale(NamedTuple):
    ratio: float  # 1 if all is well
    error: float
    num_data: float
    examples: int
    witnesses: int

    @property
    def is_wrong(self) -> bool:
        from scipy import stats

        margin = stats.t.ppf(0.998, self.witnesses - 1) * self.error
        return self.ratio - margin > _WRONG or self.ratio + margin < 1 / _WRONG

    @property
    def is_right(self) -> bool:
        return self.ratio - 2 * self.error > 1 / _NEAR and self.ratio + 2 * self.error < _NEAR

    def explain(self) -> str:
        if self.ratio < 2 * self.error:
            return (
                "the loss does not follow this likelihood on these data: train on likelihood.loss"
            )
        cause = (
            "a summed loss, or too little noise"
            if self.ratio > 1
            else "a mean over tokens, pixels or outputs, or clipped gradients"
        )
        if not math.isclose(self.num_data, self.examples, rel_tol=0.1):
            cause += f", or num_data={self.num_data:g} for {self.examples} examples"
        return (
            f"the sampler counts the data {self.ratio:.3g} times, not once ({cause}): train on "
            f"likelihood.loss with num_data={self.examples}, or keep this loss and set num_data "
            f"to about {self.num_data / self.ratio:.3g}"
        )


class Witnesses:
    def __init__(self, model: nn.Module | None, count: int | None) -> None:
        self._model = model
        self._count = None if count is None else _checks.integer("witnesses", count, 0)
        self._steps_seen, self._kept = 0, list[_Witness]()

    def observe(self, sampler: "Sampler") -> None:
        self._steps_seen += 1
        if self._steps_seen > _FIRST_STEPS and self._steps_seen % _THEN_EVERY:
            return
        if self._count is not None and len(self._kept) >= self._count:
            return
        probes = [(probe.param, probe.num_data) for probe in sampler.probes()]
        if not probes or any(hasattr(param, "full_tensor") for param, _ in probes):
            return
        # Also the weights that got no gradient from this batch, since a later step may move them.
        params = [p for group in sampler.param_groups for p in group["params"] if p.requires_grad]
        params = [param for param in params if not nn.parameter.is_lazy(param)]
        if self._count is None:
            size = sum(param.nbytes for param in params)
            count = min(max(_USUAL_BYTES // size, _FEWEST), _MOST)
            self._count = count if count * size <= _MOST_BYTES else 0
        if self._count:
            modules = () if self._model is None else self._model.modules()
            gradients = {p: _to_cpu(_sketch(p.grad) * n) for p, n in probes if p.grad is not None}
            weights = {param: _to_cpu(param) for param in params}
            modes = [(module, module.training) for module in modules]
            self._kept.append(_Witness(weights, gradients, modes, probes[0][1]))

    def are_enough(self) -> bool:
        return len(self._kept) >= _FEWEST

    def scale(self, ensemble: Ensemble, data: Any) -> Scale:
        whole = _WholeGradient(ensemble, data)
        sums = []
        with seeded(0, whole.device), torch.inference_mode(False), torch.enable_grad():
            for count, witness in enumerate(self._kept, 1):
                first, second = whole.at(witness)
                product = sum(witness.gradients[p].double() @ first[p] for p in first)
                sums.append((float(product), float(sum(second[p] @ first[p] for p in first))))
                if count % _AT_A_TIME == 0 or count == len(self._kept):
                    scale = Scale(*_ratio_and_error(sums), witness.num_data, whole.examples, count)
                    if scale.is_wrong or scale.is_right:
                        break
        return scale


def _ratio_and_error(sums: list[tuple[float, float]]) -> tuple[float, float]:
    above, below = torch.tensor(sums, dtype=torch.float64, device="cpu").T
    # The jackknife stays honest when one step's gradient is far larger than the others'.
    leaving_one_out = (above.sum() - above) / (below.sum() - below)
    error = leaving_one_out.std(correction=0) * math.sqrt(len(sums) - 1)
    return float(above.sum() / below.sum()), float(error)


class _WholeGradient:
    """The gradient of the negative log-likelihood of all the data."""

    def __init__(self, ensemble: Ensemble, data: Any) -> None:
        if isinstance(data, Iterator):
            raise ValueError("data is read several times, so it cannot be an iterator")
        sampler = getattr(data, "sampler", None)
        batcher: Any = getattr(data, "batch_sampler", None)  # accelerate shares out the rows there
        if max(getattr(sampler, "num_replicas", 1), getattr(batcher, "num_processes", 1)) > 1:
            raise ValueError("data must hold all the training rows, not one rank's share of them")
        # A loader that drops its last batch shows only some of the rows in each pass.
        self._all_rows = len(batcher.sampler) if getattr(batcher, "drop_last", False) else None
        self._likelihood = likelihoods.resolve(ensemble.likelihood or "categorical")
        self._reader = Reader(ensemble.model, ensemble.forward, self._likelihood.ignore_index)
        self._both = nn.ModuleList([ensemble.model, self._likelihood])
        self._batches: Iterable[Any] = batches_in(data, self._reader, layout=ensemble.layout)
        self.device, self.examples = next(ensemble.model.parameters()).device, 0

    def at(self, witness: _Witness) -> tuple[dict[Tensor, Tensor], dict[Tensor, Tensor]]:
        """Two evaluations, whose product is free of the noise that dropout adds to each."""
        entries = self._both.state_dict(keep_vars=True)
        own = {
            key: p for key, p in entries.items() if isinstance(p, Tensor) and p in witness.weights
        }
        params = [p for p in dict.fromkeys(own.values()) if p in witness.gradients]
        params = [param for param in params if param.requires_grad]
        if not params:
            raise ValueError("the Thermometer watched another model than this ensemble's")
        modes = witness.modes or [(m, m.training) for m in self._reader.model.modules()]
        with borrow(self._both, training=modes[0][1]) as borrowed:
            borrowed.load({key: witness.weights[param] for key, param in own.items()})
            for module, training in modes:
                module.training = training
            first, is_random = self._pass(params)
            return first, self._pass(params)[0] if is_random else first

    def _run(self, batch: Any) -> tuple[Any, Tensor | None]:
        return self._reader(own_copy(to_device(batch, self.device)))

    def _pass(self, params: list[Tensor]) -> tuple[dict[Tensor, Tensor], bool]:
        totals: list[Any] = [0.0] * len(params)
        is_random, self.examples = False, 0
        for batch in self._batches:
            output, targets = self._run(batch)
            if targets is None:
                raise ValueError("data needs targets: give the training set, as (inputs, targets)")
            distribution = self._likelihood(output, targets)
            loss = -_outputs.log_prob(distribution, targets, self._likelihood.ignore_index).sum()
            gradients = torch.autograd.grad(loss, params, materialize_grads=True)
            totals = [total + _sketch(g) for total, g in zip(totals, gradients, strict=True)]
            if self.examples == 0:
                again = tensors_in(self._run(batch)[0])
                is_random = not all(map(torch.equal, tensors_in(output), again))
            self.examples += targets.shape[:1].numel()
        if self.examples == 0:
            raise ValueError("data gave no batches")
        share, self.examples = self.examples / (rows := self._all_rows or self.examples), rows
        gradient = {p: t.cpu().double() / share for p, t in zip(params, totals, strict=True)}
        return gradient, is_random or share < 1
