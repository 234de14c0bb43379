"""`python -m tests.stored.prior_means FOLDER` writes the files of tests/stored/prior_mean."""

import copy
import sys
from pathlib import Path

import torch

import bdl
from tests.helpers import small_loss, small_net, train

OPTIONS = {"num_data": 50, "prior_std": 0.1, "prior_mean": "initial", "seed": 0}

if __name__ == "__main__":
    folder, model = Path(sys.argv[1]), small_net()
    sampler = bdl.optim.SGHMC(model.parameters(), 0.02, **OPTIONS)
    train(model, sampler, 5)
    saved = copy.deepcopy({"model": model.state_dict(), "sampler": sampler.state_dict()})
    torch.save(saved | {"continued": train(model, sampler, 5)}, folder / "sghmc.pt")

    torch.manual_seed(0)
    net = bdl.vi.MeanField(small_net(), 0.1, prior_mean="initial")
    (small_loss(net) + net.kl()).backward()
    torch.optim.Adam(net.parameters(), 0.1).step()
    net.zero_grad()
    saved = {"state": net.state_dict(), "pickled": net, "kl": net.kl().item()}
    torch.save(saved, folder / "mean_field.pt")
