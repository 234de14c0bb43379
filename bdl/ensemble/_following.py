"""What must hold before an ensemble follows a sampler."""

import warnings
from typing import Any

from torch import nn

from bdl.ensemble._store import Store


def seed_of(sampler: Any) -> int:
    return sampler.param_groups[0]["seed"]


def check_sampler(sampler: Any, model: nn.Module, likelihood: nn.Module | None) -> None:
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


def check_same_run(sampler: Any, store: Store) -> None:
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


def warn_if_adapting(sampler: Any, first_step: int) -> None:
    if max(first_step, sampler.num_steps) < sampler.adapts_until:
        warnings.warn(
            f"the metric adapts until step {sampler.adapts_until}, and samples taken before then "
            "are biased: raise burn_in or lower adapt_steps",
            stacklevel=3,
        )
