"""Puts a model's layers into the modes in which it is sampled."""

import warnings

from torch import nn

BatchNorm = nn.modules.batchnorm._BatchNorm


def training_norms(model: nn.Module) -> list[BatchNorm]:
    """The BatchNorm layers that use each batch's statistics. A frozen one keeps its own."""
    norms = []
    for name, module in model.named_modules():
        is_frozen = any(not param.requires_grad for param in module.parameters(recurse=False))
        if not module.training or is_frozen:
            continue
        if isinstance(module, BatchNorm):
            norms.append(module)
        elif "BatchNorm" in getattr(module, "original_name", ""):
            warnings.warn(
                f"{name!r} is a scripted BatchNorm, so it keeps its present statistics: to learn "
                "them, sample the model before it is scripted",
                stacklevel=2,
            )
        if any("SpectralNorm" in type(part).__name__ for part in _wrappers(module)):
            warnings.warn(
                f"the spectral norm of {name!r} is not kept at 1, since its running estimate would "
                "change the likelihood from step to step: let the prior bound the weights instead",
                stacklevel=2,
            )
    return norms


def _wrappers(module: nn.Module) -> list[object]:
    return [module, *module._forward_pre_hooks.values()]


def enter_sampling_mode(model: nn.Module, norms: list[BatchNorm]) -> None:
    """For a model that is borrowed, and so in eval mode."""
    for module in model.modules():
        if isinstance(module, nn.RNNBase):  # cuDNN has no backward pass in eval mode
            module.training, module.dropout = True, 0.0
    for norm in norms:
        norm.training = True
