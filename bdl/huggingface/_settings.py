"""The Trainer's settings that would make a sampler target something else."""

import contextlib
import math
import warnings
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle
from transformers import TrainingArguments

from bdl._optimizers import unwrap_optimizer
from bdl._outputs import IGNORED_LABEL
from bdl.optim import Sampler


def checked_sampler(optimizer: Optimizer, args: TrainingArguments) -> Sampler:
    if not isinstance(sampler := unwrap_optimizer(optimizer), Sampler):
        raise TypeError(
            "CollectSamples needs a bdl.optim sampler, and the Trainer has "
            f"{type(sampler).__name__}: give it optimizers=(sampler, None)"
        )
    if args.max_grad_norm and math.isfinite(args.max_grad_norm):
        warnings.warn(
            f"the Trainer clips gradients at norm {args.max_grad_norm:g}, which widens the "
            "posterior wherever it applies: set max_grad_norm=0",
            stacklevel=2,
        )
    if args.label_smoothing_factor:
        warnings.warn(
            "label smoothing changes the likelihood that is sampled: set label_smoothing_factor=0",
            stacklevel=2,
        )
    return sampler


def watch_num_data(model: nn.Module, sampler: Sampler, loader: Any) -> RemovableHandle:
    """Warn at the first batch if `num_data` does not count what the model's own loss averages.

    The model gets the labels only if its own loss is used.
    """

    def look(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if not module.training:
            return
        handle.remove()
        examples = 0
        with contextlib.suppress(TypeError, AttributeError):  # a stream has no length
            examples = len(loader.dataset)
        if not (examples and isinstance(labels := kwargs.get("labels"), Tensor)):
            return
        terms = int((labels != IGNORED_LABEL).sum()) / len(labels)
        num_data = sampler.param_groups[0]["num_data"]
        if terms > 1.5 and num_data < 1.2 * examples:
            warnings.warn(
                f"the model's loss is a mean over about {terms:.0f} labels an example, so with "
                f"num_data={num_data:g} the posterior is too wide. Count all the labels: they are "
                f"about {terms * examples:.0f}.",
                stacklevel=2,
            )
        elif labels.numel() == len(labels) and not math.isclose(num_data, examples, rel_tol=0.05):
            warnings.warn(
                f"num_data is {num_data:g}, but there are {examples} training examples, so the "
                "likelihood is tempered",
                stacklevel=2,
            )

    handle = model.register_forward_pre_hook(look, with_kwargs=True)
    return handle
