import torch
from torch import distributions as dist

PRIOR = dist.Normal(0.0, 0.5)
OBSERVED = torch.tensor([0.2, 1.9, 0.7, 1.2])


def simulate(theta):
    return theta[:, None] + torch.randn(len(theta), 4, device=theta.device)


def mean(y):
    return y.mean(1)
