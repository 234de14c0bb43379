"""One pass over the data before sampling, which refuses bad input and learns what a run costs."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributions, nn
from torch.utils.flop_counter import FlopCounterMode

from bdl import _outputs, _vmap, likelihoods
from bdl._nested import own_copy, tensors_in
from bdl._rows import Rows
from bdl.sampling import _linearity
from bdl.sampling._problem import Problem
from bdl.sampling._ranges import Ranges

_BATCH_SIZE = 256


@dataclass(frozen=True)
class Survey:
    flops: float  # of one forward and backward pass over the data
    is_linear: bool  # a generalised linear model, whose posterior has one mode
    is_repeatable: bool  # neither the data nor the model draws random numbers
    learns_noise: bool  # the targets are real values whose noise level is not given
    wild_scale: str | None  # what is far from standardised
    digest: str  # of the data and the frozen weights
    log_likelihood: float  # at the initial weights

    def identity(self) -> dict[str, Any]:
        """What tells this problem from another."""
        return {
            "digest": self.digest,
            "log_likelihood": self.log_likelihood if self.is_repeatable else 0.0,
        }


def same_identity(first: dict[str, Any], second: dict[str, Any]) -> bool:
    # Another processor or number of threads rounds differently.
    close = math.isclose(first["log_likelihood"], second["log_likelihood"], rel_tol=1e-4)
    return close and first["digest"] == second["digest"]


def batches_of(rows: Rows) -> Iterator[Any]:
    return rows.batches(rows.batch_size or _BATCH_SIZE)


def survey(problem: Problem, *, keeps_start: bool = False) -> Survey:
    """Unless it `keeps_start`, a linear model's weights may be set to zero."""
    first, again = (next(batches_of(problem.rows)) for _ in range(2))
    is_linear = _linearity.is_linear(problem, first)
    if is_linear and not keeps_start:
        _linearity.start_at_zero_if_better(problem, first)
    _run_checked(problem, first, "data")
    _check_weights_matter(problem, first)
    with torch.no_grad():
        once, twice = (problem.log_probs(own_copy(batch)) for batch in (first, again))
    is_repeatable = torch.allclose(once, twice, rtol=1e-4, atol=1e-6)

    digest, ranges, total = hashlib.blake2b(digest_size=16), Ranges(), 0.0
    for batch in batches_of(problem.rows):
        distribution, targets, log_likelihood = _run_checked(problem, batch, "data")
        if is_repeatable:
            for tensor in tensors_in(batch):
                digest.update(_bytes_of(tensor))
        total += log_likelihood
        ranges.add(_first_input(problem, batch), targets, distribution, problem.likelihood)
    learns_noise = ranges.are_values and not _noise_is_given(problem.likelihood)
    ranges.refuse_constant_targets(learns_noise, _has_noise_by_column(problem.likelihood))
    for batch in batches_of(problem.validation) if problem.validation else ():
        _run_checked(problem, batch, "validation")

    shapes = [(name, list(param.shape)) for name, param in problem.params.items()]
    for param in problem.model.parameters():
        if not param.requires_grad:
            digest.update(_bytes_of(param.detach()))
    digest.update(repr((len(problem.rows), len(problem.validation or ()), shapes)).encode())
    size = problem.rows.batch_size or _BATCH_SIZE
    flops = 3 * _forward_flops(problem, first) * problem.rows.num_batches(size)
    return Survey(
        flops,
        is_linear and is_repeatable,
        is_repeatable,
        learns_noise,
        ranges.wild(),
        digest.hexdigest(),
        total,
    )


def _check_weights_matter(problem: Problem, batch: Any) -> None:
    total, weights = problem.log_probs(own_copy(batch)).sum(), [*problem.weights.values()]
    found = torch.autograd.grad(total, weights, allow_unused=True) if total.requires_grad else ()
    if all(gradient is None for gradient in found):
        raise ValueError(
            "the model has nothing to train: its output does not depend on any trainable weight. "
            "Look for a detach or a no_grad in its forward."
        )


def _noise_is_given(likelihood: likelihoods.Likelihood) -> bool:
    return isinstance(likelihood, likelihoods.Gaussian) and likelihood.std is not None


def _has_noise_by_column(likelihood: likelihoods.Likelihood) -> bool:
    if isinstance(likelihood, likelihoods.Gaussian):
        return likelihood.outputs > 1
    return isinstance(likelihood, likelihoods.Heteroscedastic)


def _bytes_of(tensor: Tensor) -> Any:
    return tensor.to_dense().cpu().reshape(-1).contiguous().view(torch.uint8).numpy()


def _first_input(problem: Problem, batch: Any) -> Tensor | None:
    if problem.reader.forward is not None:  # it may standardise them itself
        return None
    call = problem.reader.split(batch)
    return next((t for t in tensors_in((call.args, call.kwargs)) if t.is_floating_point()), None)


def _run_checked(
    problem: Problem, batch: Any, name: str
) -> tuple[distributions.Distribution, Tensor, float]:
    floats = (tensor for tensor in tensors_in(batch) if tensor.is_floating_point())
    # A model may handle missing values or infinite masks itself, so the gradient decides.
    is_suspect = not all(tensor.to_dense().isfinite().all() for tensor in floats)
    with torch.set_grad_enabled(is_suspect), _vmap.validation(not is_suspect):
        output, targets = _call(problem, own_copy(batch), name)
        problem.likelihood.check(output, targets)
        distribution = problem.likelihood(output, targets)
        total = _outputs.log_prob(distribution, targets, problem.likelihood.ignore_index).sum()
    if is_suspect:
        gradients = torch.autograd.grad(total, [*problem.params.values()], materialize_grads=True)
        if not all(value.to_dense().isfinite().all() for value in (total, *gradients)):
            raise ValueError(
                f"the inputs in {name} hold NaN or infinity: fill those values in, or leave "
                "their rows out"
            )
    if not total.isfinite():
        raise ValueError(
            f"the log-likelihood of {name} is {total.item()} before sampling has begun: "
            "standardise the inputs and the targets, and check that the weights are finite"
        )
    return distribution, targets, total.item()


def _call(problem: Problem, batch: Any, name: str) -> tuple[Any, Tensor]:
    try:
        output, targets = problem.reader(batch)
    except RuntimeError as error:
        dtype = next(iter(problem.weights.values())).dtype
        given = _first_input(problem, batch)
        if given is None or given.dtype == dtype:
            raise
        raise TypeError(
            f"the inputs in {name} are {given.dtype} and the model is {dtype}: convert one of "
            "them with .to(dtype)"
        ) from error
    if targets is None:
        raise ValueError(
            f'{name} has no targets: give (inputs, targets), a dict with "labels", or a data set '
            "or a loader of either"
        )
    return output, targets


def _forward_flops(problem: Problem, batch: Any) -> float:
    """Counted, not timed, so that a seed gives the same run on a busy machine.

    Gradients stay on, since without them attention takes a fused path that is not counted.
    """
    uncounted = [0.0]

    def count_recurrent(layer: Any, _: Any, output: Any) -> None:
        values = output[0] if isinstance(output[0], Tensor) else output[0].data
        uncounted[0] += 2 * values.shape[:-1].numel() * sum(p.numel() for p in layer.parameters())

    recurrent = (module for module in problem.model.modules() if isinstance(module, nn.RNNBase))
    hooks = [layer.register_forward_hook(count_recurrent) for layer in recurrent]
    counter, size = FlopCounterMode(display=False), 0
    try:
        size = problem.log_probs(own_copy(batch)).numel()
        with _vmap.trying(), counter:
            problem.reader(own_copy(batch))
    finally:
        for hook in hooks:
            hook.remove()
    per_target = 50  # the likelihood's own arithmetic
    return counter.get_total_flops() + uncounted[0] / 2 + per_target * size
