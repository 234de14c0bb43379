"""The model behind tests/stored/v2. `python -m tests.stored.version_2 FOLDER` writes such files."""

import contextlib
import sys
from pathlib import Path

import torch
from torch import nn

import bdl
from tests.ensemble.modules import HasExtraState

TOKENS, TARGETS = torch.arange(4), torch.linspace(-1, 1, 16).view(4, 4)


def start():
    """A padding row, a frozen layer, buffers, extra state, sampled noise and a schedule."""
    frozen = nn.Linear(4, 4).requires_grad_(False)
    model = nn.Sequential(nn.Embedding(4, 4, 0), frozen, nn.BatchNorm1d(4), HasExtraState())
    for param in model.parameters():
        param.data = torch.arange(param.numel()).view_as(param) % 7 / 8 - 0.25
    likelihood = bdl.likelihoods.Gaussian()
    params = [*model.parameters(), *likelihood.parameters()]
    sampler = bdl.optim.SGHMC(params, 0.01, num_data=4, prior_std=1.0, seed=0)
    return model, likelihood, sampler, bdl.optim.CyclicalLR(sampler, 5, explore=0)


def train(model, likelihood, sampler, schedule):
    for _ in range(3):
        sampler.zero_grad()
        likelihood.loss(model(TOKENS), TARGETS).backward()
        model[-1].extra.gain += 0.125
        sampler.step()
        schedule.step()
    return model[0].weight.detach()


def write():
    model, likelihood, sampler, _ = parts = start()
    on_disk = bdl.Ensemble(model, directory="directory", likelihood=likelihood, store="trainable")
    in_memory = bdl.Ensemble(model, likelihood=likelihood)
    for ensemble in (on_disk, in_memory):
        ensemble.follow(sampler)
    train(*parts)
    Path("directory/.lock").unlink(missing_ok=True)
    bdl.Ensemble.merge([in_memory, on_disk]).save("ensemble.safetensors")
    saved = {
        "states": [part.state_dict() for part in parts],
        "in_memory": in_memory.state_dict(),
        "on_disk": on_disk.state_dict() | {"directory": "directory"},
        "log_prob": in_memory.predictive(TOKENS).log_prob(TARGETS),
    }
    torch.save(saved, "checkpoint.pt")
    in_memory.follow(sampler, burn_in=99)
    on_disk.follow(sampler, burn_in=99)
    torch.save(train(*parts), "continued.pt")


if __name__ == "__main__":
    (target := Path(sys.argv[1])).mkdir()
    with contextlib.chdir(target):
        write()
