"""`python -m tests.stored.layout FOLDER` writes tests/stored/laplace/layout.safetensors."""

import sys
from pathlib import Path

import pandas as pd
import torch

import bdl

if __name__ == "__main__":
    model = torch.nn.Linear(3, 2)
    model.load_state_dict({"weight": torch.arange(6.0).view(2, 3) ** 2, "bias": torch.zeros(2)})
    frame = pd.DataFrame({"dose": [0.0, 1.0], "site": ["north", "Zürich"]})
    fit = bdl.laplace.network(model, (frame, ["well", "ill"]), "categorical", prior_std=1, seed=0)
    fit.save(Path(sys.argv[1]) / "layout.safetensors")
