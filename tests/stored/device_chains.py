"""`TRITON_INTERPRET=1 python -m tests.stored.device_chains FOLDER` writes tests/stored/device."""

import copy
import sys
from pathlib import Path

import torch

from bdl.optim import SGHMC, _state
from tests.helpers import small_net, train

if __name__ == "__main__":
    for version, prior_mean in (4, None), (5, "initial"):
        model = small_net()
        options = {"num_data": 50, "prior_std": 1.0, "prior_mean": prior_mean, "seed": 0}
        sampler = SGHMC(model.parameters(), 0.02, fused="triton", **options)
        train(model, sampler, 5)
        saved = copy.deepcopy({"model": model.state_dict(), "sampler": sampler.state_dict()})
        # What a default sampler on a GPU would have written.
        (group,) = saved["sampler"]["param_groups"]
        _state.set_version(group, on_device=True)
        group["fused"] = True
        path = Path(sys.argv[1]) / f"sghmc_v{version}.pt"
        torch.save(saved | {"continued": train(model, sampler, 5)}, path)
