"""Rebuild the embedded Fashion-MNIST sample: the first 500 and 100 images of each class.

python -m tools.make_sample DATA_ROOT
"""

import gzip
import struct
import sys
from pathlib import Path

import torch

import bdl
from bdl._files import atomic_path


def write_idx(path: Path, values: torch.Tensor) -> None:
    header = struct.pack(f">HBB{values.ndim}I", 0, 8, values.ndim, *values.shape)
    with atomic_path(path) as temporary:
        temporary.write_bytes(gzip.compress(header + values.byte().numpy().tobytes(), mtime=0))


def main(root: str) -> None:
    folder = Path(bdl.data.__file__).with_name("sample")
    splits = bdl.data.load("fashion", root)
    for prefix, per_class, (pixels, labels) in zip(
        ("train", "t10k"), (500, 100), splits, strict=True
    ):
        rank_in_class = torch.nn.functional.one_hot(labels).cumsum(0).gather(1, labels[:, None])
        chosen = rank_in_class[:, 0] <= per_class
        write_idx(folder / f"{prefix}-images-idx3-ubyte.gz", pixels[chosen, 0])
        write_idx(folder / f"{prefix}-labels-idx1-ubyte.gz", labels[chosen])


if __name__ == "__main__":
    main(sys.argv[1])
