from unittest import mock

import torch

from bdl.optim import _fused
from bdl.optim._bundle import Bundle
from bdl.optim._generic import _pieces
from bdl.optim._rules import Coefficients, Rule, langevin


def kernel_noise(weights, key, streams):
    """The noise that the fused path gives these tensors."""
    outputs = [torch.zeros_like(weight, device="cpu") for weight in weights]
    zeros = [output.clone() for output in outputs]
    bundle = Bundle(Rule(langevin), Coefficients(0.0, 1.0), key, outputs, streams, outputs, zeros)
    _fused.apply(bundle)
    return [output.to(weight.device) for output, weight in zip(outputs, weights, strict=True)]


def generic_noise(draw):
    """Make the generic path take its noise from `draw(weights, key, streams)`."""

    def normal_source(bundle, tensors):
        weights = [torch.empty_like(bundle.weights[i], dtype=bundle.dtype) for i in tensors]
        noise = draw(weights, bundle.key, [bundle.streams[i] for i in tensors])
        rest = torch.cat([part.as_strided((part.numel(),), (1,)) for part in noise])

        def take(size):
            nonlocal rest
            taken, rest = rest[:size], rest[size:]
            return taken

        return take

    return mock.patch.object(_pieces, "normal_source", normal_source)
