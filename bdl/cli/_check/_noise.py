"""The injected noise by itself: with no gradient and no prior, it is all of an SGLD step."""

import math

import torch
from torch import Tensor

from bdl.cli._check._results import Measurement, average, standard_errors
from bdl.cli._check._setup import Setup, flat


def _draw(setup: Setup, label: str) -> Tensor:
    """The noise of two tensors of one shape in two steps, as [step, tensor, element]."""
    size = setup.size // 2 | 1
    weights = [torch.zeros(size, device=setup.device, requires_grad=True) for _ in range(2)]
    sampler = setup.sampler("SGLD", weights, label, lr=0.5, num_data=1)  # so √(2·lr·τ) is 1
    steps = []
    for _ in range(2):
        for weight in weights:
            weight.detach().zero_()
            weight.grad = torch.zeros_like(weight)
        setup.step(sampler)
        steps.append(flat(weights))
    return torch.stack(steps).view(2, 2, size)


def _largest_autocorrelation(noise: Tensor) -> Measurement:
    """Finds a block or a chunk of the noise that is used again, wherever that is."""
    count = len(noise)
    padded = 2 ** (2 * count).bit_length()
    spectrum = torch.fft.rfft(noise, padded).abs().square()
    largest = torch.fft.irfft(spectrum)[1:count].abs().max().item() / count
    tolerance = standard_errors(count - 1) / math.sqrt(count)
    return Measurement("largest correlation at any lag", largest, 0.0, tolerance)


def moments_and_independence(setup: Setup) -> list[Measurement]:
    noise, other_seed = _draw(setup, "noise"), _draw(setup, "other noise")
    tail = math.erfc(3 / math.sqrt(2))
    return [
        average("mean", noise, 0.0, 1.0),
        average("variance", noise**2, 1.0, 2.0),
        average("third moment", noise**3, 0.0, 15.0),
        average("fourth moment", noise**4, 3.0, 96.0),
        average("share beyond 3", (noise.abs() > 3).double(), tail, tail * (1 - tail)),
        average("correlation of tensors", noise[:, 0] * noise[:, 1], 0.0, 1.0),
        average("correlation of steps", noise[0] * noise[1], 0.0, 1.0),
        average("correlation of seeds", noise * other_seed, 0.0, 1.0),
        _largest_autocorrelation(noise.flatten()),
    ]
