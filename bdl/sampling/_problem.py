"""The model, the likelihood and the data of one call to `sample`."""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from bdl import _outputs, likelihoods
from bdl._batches import Forward, Reader, check_forward
from bdl._borrowing import borrow
from bdl._modules import refuse_lazy, unwrap
from bdl._outputs import LikelihoodLike
from bdl._rows import Rows, read_rows
from bdl._tables import Layout, TableReader
from bdl.ensemble import Ensemble
from bdl.likelihoods import Likelihood
from bdl.sampling._modes import BatchNorm, enter_sampling_mode, training_norms

_FEWEST_NORMED_ROWS = 4


@dataclass(frozen=True)
class Problem:
    """The model is borrowed: its tensors may be written to, and are put back afterwards.

    It is in eval mode, since dropout would change the distribution sampled. Only its `norms` use
    each batch's statistics.
    """

    model: nn.Module
    likelihood: Likelihood
    reader: Reader
    weights: dict[str, nn.Parameter]  # the model's trainable parameters
    noise: dict[str, nn.Parameter]  # the likelihood's, such as a Gaussian's log_std
    norms: list[BatchNorm]
    rows: Rows
    validation: Rows | None
    given_statistics: Sequence[tuple[Tensor, Tensor]] = ()  # the norms' buffers, and their values
    layout: Layout | None = None

    noise_prior_std = 10.0  # a prior meant for weights would be far too narrow for a log sd

    @property
    def params(self) -> dict[str, nn.Parameter]:
        return self.weights | self.noise

    @property
    def device(self) -> torch.device:
        return next(iter(self.weights.values())).device

    def log_probs(self, batch: Any) -> Tensor:
        """The log-likelihood of each target of the batch, under the model's present weights."""
        output, targets = self.reader(batch)
        assert targets is not None
        distribution = self.likelihood(output, targets)
        return _outputs.log_prob(distribution, targets, self.likelihood.ignore_index)

    def set_statistics(self, batches: Iterable[Any]) -> None:
        """Give each norm the statistics of the present weights. Running means lag behind them."""
        for norm in self.norms:
            norm.reset_running_stats()
            norm.momentum = None  # the plain mean over the batches
        for batch in batches if self.norms else ():
            self.reader(batch)

    @contextlib.contextmanager
    def with_stored_statistics(self) -> Iterator[None]:
        """For a while, the norms use their stored statistics, and not each batch's."""
        try:
            for norm in self.norms:
                norm.training = False
            yield
        finally:
            for norm in self.norms:
                norm.training = True

    def with_given_statistics(self) -> contextlib.AbstractContextManager[None]:
        """For a while, the norms predict as they did when the model was handed over."""
        for buffer, value in self.given_statistics:
            buffer.copy_(value)
        return self.with_stored_statistics()

    def new_ensemble(self, max_samples: int | None = None) -> Ensemble:
        return Ensemble(
            self.model, max_samples, likelihood=self.likelihood, forward=self.reader.forward
        )


@contextlib.contextmanager
def borrowed_problem(
    model: nn.Module, data: Any, stated: LikelihoodLike, validation: Any, forward: Forward | None
) -> Iterator[Problem]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    check_forward(forward)
    model, likelihood = unwrap(model), likelihoods.resolve(stated)
    refuse_lazy(model.parameters())
    weights = _weights_of(model, likelihood)
    first = next(iter(weights.values()))
    if type(likelihood) is likelihoods.Gaussian and likelihood not in model.modules():
        wide = torch.promote_types(first.dtype, torch.float32)
        likelihood = copy.deepcopy(likelihood).to(first.device, wide)
    noise = {f"likelihood.{n}": p for n, p in likelihood.named_parameters() if p.requires_grad}
    norms = training_norms(model)
    given = [(buffer, buffer.clone()) for norm in norms for buffer in norm.buffers()]
    with _lent(model), _lent(likelihood):
        enter_sampling_mode(model, norms)
        reader = Reader(model, forward, likelihood.ignore_index)
        tables = TableReader(reader)
        has_classes = isinstance(likelihood, likelihoods.Categorical | likelihoods.Bernoulli)
        data = tables.training_data(data, has_classes=has_classes)
        rows = read_rows(data, reader, first.device, "data")
        if validation is not None:
            validation = tables.data(validation, "validation")
            validation = read_rows(validation, reader, first.device, "validation")
        for part in filter(None, (rows, validation)):
            if norms and (part.batch_size or _FEWEST_NORMED_ROWS) < _FEWEST_NORMED_ROWS:
                part.batch_size = _FEWEST_NORMED_ROWS
        yield Problem(
            model, likelihood, reader, weights, noise, norms, rows, validation, given, tables.layout
        )


def _weights_of(model: nn.Module, likelihood: Likelihood) -> dict[str, nn.Parameter]:
    noise = set(likelihood.parameters())
    weights = {
        name: param
        for name, param in model.named_parameters()
        if param.requires_grad and param.numel() and param not in noise
    }
    if not weights:
        raise ValueError(
            "the model has nothing to train: no parameter has requires_grad=True. Unfreeze the "
            "layers that should be sampled."
        )
    for name, param in weights.items():
        if param.is_inference():
            raise ValueError(
                f"{name!r} can have no gradient: build the model outside inference_mode"
            )
        if hasattr(param, "full_tensor") or not param.is_floating_point():
            raise ValueError(
                f"{name!r} is sharded or complex, and sample needs whole, real parameters: for "
                "FSDP, use a bdl.optim sampler in your own loop"
            )
    return weights


@contextlib.contextmanager
def _lent(module: nn.Module) -> Iterator[None]:
    gradients = {param: param.grad for param in module.parameters()}
    with borrow(module) as borrowed:
        # Loading its own state makes the backups that are put back at the end.
        borrowed.load(module.state_dict())
        try:
            module.zero_grad()
            yield
        finally:
            for param, gradient in gradients.items():
                param.grad = gradient
