import torch

from bdl.optim import _fused
from bdl.optim._batch import Batch
from bdl.optim._rules import Coefficients, Rule, langevin


def kernel_noise(weights, key, streams):
    """The noise that the fused path gives these tensors."""
    outputs = [torch.zeros_like(weight, device="cpu") for weight in weights]
    zeros = [output.clone() for output in outputs]
    batch = Batch(Rule(langevin), Coefficients(0.0, 1.0), key, outputs, streams, outputs, zeros)
    _fused.apply(batch)
    return [output.to(weight.device) for output, weight in zip(outputs, weights, strict=True)]
