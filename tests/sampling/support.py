import warnings

import torch
from torch import nn

import bdl


def regression(rows=60, inputs=3, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(rows, inputs, generator=generator, dtype=dtype)
    return x, x[:, 0].sin() + 0.2 * torch.randn(rows, generator=generator, dtype=dtype)


def network(inputs=3, outputs=1, hidden=4):
    return nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, outputs))


def quick(model, data, likelihood="gaussian", **options):
    """A run that is too short to pass, whose warning about that is of no interest."""
    with warnings.catch_warnings(action="ignore", category=bdl.ConvergenceWarning):
        return bdl.sample(
            model, data, likelihood, **{"epochs": 60, "chains": 2, "seed": 0} | options
        )


def weights(ensemble):
    """[sample, weight], in the order of the model's state dict."""
    samples = (ensemble[index].values() for index in range(len(ensemble)))
    return torch.stack([torch.cat([t.flatten().double() for t in sample]) for sample in samples])
