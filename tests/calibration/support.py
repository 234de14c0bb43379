import torch
from torch import nn

import bdl


class Member(nn.Module):
    """Its output is its input plus an offset, so that a test states the prediction directly."""

    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return x + self.offset


def posterior(likelihood="categorical", offsets=(0.0,), device="cpu"):
    ensemble = bdl.Ensemble(model := Member().to(device), likelihood=likelihood)
    for offset in offsets:
        model.offset.data = torch.as_tensor(offset, device=device)
        ensemble.add()
    return ensemble


def classes(*shape, sharpness=1.0):
    """Logits whose best power is `sharpness`, and their targets."""
    logits = 2 * torch.randn(shape, dtype=torch.float64)
    return logits / sharpness, torch.distributions.Categorical(logits=logits).sample()


def holds(result, level):
    """Whether each target lies in its set or interval."""
    targets = result.targets
    if result.kind in ("values", "counts"):
        lower, upper = result.interval(level)
        return (lower <= targets) & (targets <= upper)
    return result.sets(level).gather(-1, targets.long().clamp(min=0)[..., None])[..., 0]
