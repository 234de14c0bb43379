"""`python -m tests.stored.labelled_draws FOLDER` writes tests/stored/draws/labelled.safetensors."""

import sys
from pathlib import Path

import torch

import bdl

if __name__ == "__main__":
    values = torch.arange(16.0).reshape(1, 8, 2)
    bdl.Draws(
        {"a": values[..., None], "t": values},
        labels={"a": [("north", "Zürich"), None], "t": [(1860, 1861.5)]},
        info={"route": "recorded", "steps": [3, 4]},
    ).save(Path(sys.argv[1]) / "labelled.safetensors")
