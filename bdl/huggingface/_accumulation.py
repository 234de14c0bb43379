"""Keeps the loss a mean when the Trainer accumulates gradients or runs on several devices.

The Trainer passes `num_items_in_batch` to any model that takes **kwargs, and trusts it to divide
by that. Many, such as BERT's classifiers, return their batch's mean instead. Those means are then
added up, so the data would count once for each accumulated batch and device.
"""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from bdl._next_tokens import is_causal
from bdl._outputs import IGNORED_LABEL

_ITEMS = "num_items_in_batch"


def _is_trusted_to_divide(model: Any) -> bool:
    base = model.get_base_model() if hasattr(model, "get_base_model") else model
    kinds = (parameter.kind for parameter in inspect.signature(base.forward).parameters.values())
    return getattr(base, "accepts_loss_kwargs", inspect.Parameter.VAR_KEYWORD in kinds)


class MeanOverWindow:
    """Scales the loss of a model that ignores `num_items_in_batch`, as the Trainer expects."""

    def __init__(self, model: nn.Module) -> None:
        self._ignores_items: bool | None = None
        self._expects_items = _is_trusted_to_divide(model)
        self._hooks = [
            model.register_forward_pre_hook(self._mark_items, with_kwargs=True),
            model.register_forward_hook(self._scale_loss, with_kwargs=True),
        ]

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()

    @staticmethod
    def _applies(module: nn.Module, kwargs: Mapping[str, Any]) -> bool:
        are_given = all(isinstance(kwargs.get(key), Tensor) for key in (_ITEMS, "labels"))
        return are_given and module.training and torch.is_grad_enabled()

    def _mark_items(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self._expects_items and module.training:
            self._expects_items = False
            if not self._applies(module, kwargs):
                warnings.warn(
                    "with a loss of your own, the Trainer adds up the accumulated batches and the "
                    "devices: divide the summed loss by num_items_in_batch, or set "
                    "trainer.model_accepts_loss_kwargs = False. check_chain(..., data=...) shows "
                    "whether its scale is right.",
                    stacklevel=2,
                )
        # The first loss's graph then shows whether the model has used the number.
        if self._ignores_items is None and self._applies(module, kwargs):
            return args, kwargs | {_ITEMS: kwargs[_ITEMS].float().requires_grad_()}
        return None

    def _scale_loss(
        self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any
    ) -> Any:
        if self._ignores_items is False or not self._applies(module, kwargs):
            return None
        loss, items = output["loss"] if isinstance(output, Mapping) else output[0], kwargs[_ITEMS]
        if self._ignores_items is None:
            (slope,) = torch.autograd.grad(loss.sum(), items, retain_graph=True, allow_unused=True)
            self._ignores_items = slope is None
        if not self._ignores_items:
            return None
        # For a causal model the Trainer leaves out each row's first label.
        labels = kwargs["labels"][..., 1:] if is_causal(output) else kwargs["labels"]
        loss = loss * ((labels != IGNORED_LABEL).sum() / items.detach().reshape(()))
        if isinstance(output, tuple):
            return (loss, *output[1:])
        output["loss"] = loss
        return output
