"""What must hold between an ensemble and the sampler that moves its model."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from torch import nn

from bdl.ensemble._store import Store

if TYPE_CHECKING:
    from bdl.optim import Sampler


def seed_of(sampler: "Sampler") -> int:
    return sampler.param_groups[0]["seed"]


def check_sampler(sampler: "Sampler", model: nn.Module, likelihood: nn.Module | None) -> None:
    if not hasattr(sampler, "exploring"):
        raise TypeError(
            f"follow needs a bdl.optim sampler, got {type(sampler).__name__}; with any other "
            "optimizer, call ensemble.add() where you want a snapshot"
        )
    moved = {id(param) for group in sampler.param_groups for param in group["params"]}
    if moved.isdisjoint(map(id, model.parameters())):
        raise ValueError(
            "the sampler moves none of this model's parameters; build the sampler and the "
            "ensemble from the same model"
        )
    for name, param in () if likelihood is None else likelihood.named_parameters():
        if param.requires_grad and id(param) not in moved:
            raise ValueError(
                f"the sampler does not move the likelihood's {name!r}. Build the likelihood first, "
                "give the sampler [*model.parameters(), *likelihood.parameters()] and train on "
                "likelihood.loss; or fix the noise, as in Gaussian(std=0.1)."
            )


def warn_of_unstored(sampler: "Sampler", parts: Iterable[nn.Module]) -> None:
    """A likelihood or a `forward` function may use parameters that belong to no module of ours."""
    stored = {id(param) for part in parts for param in part.parameters()}
    moved = (param for group in sampler.param_groups for param in group["params"])
    if outside := [param for param in moved if param.requires_grad and id(param) not in stored]:
        warnings.warn(
            f"the sampler moves {len(outside)} parameters that are in neither the model nor the "
            "likelihood, so every sample will use their current values: if predictions depend on "
            "them, make them attributes of the model",
            stacklevel=3,
        )


def check_same_run(sampler: "Sampler", store: Store) -> None:
    """Samples found in a directory may only be continued by the sampler that made them."""
    if not store.reopened:
        return
    last = store.samples[-1]
    if last.step is None or last.seed not in (None, seed_of(sampler)):
        problem = "the samples of another run"
    elif last.step > sampler.num_steps:
        problem = f"samples up to step {last.step}, but the sampler is at step {sampler.num_steps}"
    else:
        return
    raise FileExistsError(
        f"{store.directory} holds {problem}. Choose an empty directory for a new run, or resume "
        "from a checkpoint that includes ensemble.state_dict()."
    )


def fit_burn_in(sampler: "Sampler", burn_in: int, thin: int) -> int:
    """Offer the sampler the burn-in for its tuning. Return the last step that gives no sample."""
    last = sampler.tune_during(burn_in)
    if sampler.tuning and 0 < burn_in < last:
        warnings.warn(
            f'lr="auto" sets its steps until step {last}, so no sample is kept before then, '
            f"although burn_in is {burn_in}",
            stacklevel=3,
        )
    if max(last + thin, sampler.num_steps) < sampler.adapts_until:
        warnings.warn(
            f"the metric adapts until step {sampler.adapts_until}, and samples taken before then "
            "are biased: raise burn_in or lower adapt_steps",
            stacklevel=3,
        )
    return last


class PaddingRows:
    """Warns if a padding row has left zero, as it does under a sampler that no one has told."""

    def __init__(self, model: nn.Module) -> None:
        tables = (m for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
        self._tables = [table for table in tables if self._row_is_zero(table)]

    @staticmethod
    def _row_is_zero(table: nn.Embedding | nn.EmbeddingBag) -> bool:
        weight = table._parameters.get("weight")
        if type(weight) is not nn.Parameter or not weight.requires_grad or weight.is_meta:
            return False
        return table.padding_idx is not None and not weight[table.padding_idx].any()

    def check(self) -> None:
        for table in self._tables:
            grad = table.weight.grad
            # A row with a gradient is tied to another layer, which is meant to move it.
            if grad is None or grad.is_sparse or grad[table.padding_idx].any():
                continue
            if table.weight[table.padding_idx].any():
                self._tables = []
                warnings.warn(
                    "an embedding's padding row is no longer zero: call sampler.attach(model) "
                    "before the first step, and the sampler will keep it fixed",
                    stacklevel=3,
                )
                return
