import pytest
import torch

from tools.make_sample import write_idx

NAMES = [f"{s}-{k}-ubyte" for s in ("train", "t10k") for k in ("images-idx3", "labels-idx1")]


@pytest.fixture
def folder(tmp_path):
    for name in NAMES:
        values = torch.randint(256, (12, 28, 28)) if "images" in name else torch.arange(12) % 10
        write_idx(tmp_path / "source" / f"{name}.gz", values)
    return tmp_path / "source"
