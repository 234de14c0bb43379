"""`python -m tests.stored.auto_lr FILE` writes a file like tests/stored/v2/sghmc_auto.pt."""

import copy
import sys

import torch

import bdl
from tests.helpers import small_net, train

if __name__ == "__main__":
    model = small_net()
    options = {"tune_steps": 200, "num_data": 50, "prior_std": 1.0, "seed": 0}
    sampler = bdl.optim.SGHMC(model.parameters(), "auto", **options)
    train(model, sampler, 205)
    saved = copy.deepcopy({"model": model.state_dict(), "sampler": sampler.state_dict()})
    torch.save(saved | {"continued": train(model, sampler, 12)}, sys.argv[1])
