"""Finds, checks and loads the image data sets."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from bdl import _checks
from bdl._files import StrPath
from bdl.data import _download
from bdl.data._idx import read_idx


class Images(NamedTuple):
    """One split of a data set.

    Attributes:
        pixels: The images, as `uint8` values from 0 to 255 with the shape `[n, 1, 28, 28]`.
        labels: Their classes, as `int64` values from 0 to 9 with the shape `[n]`.
    """

    pixels: Tensor  # uint8, [n, 1, 28, 28]
    labels: Tensor  # int64, [n]


class _DataSet(NamedTuple):
    title: str
    torchvision_name: str
    class_names: tuple[str, ...]
    # MD5 of the published pixels and labels of each split, without the idx headers.
    digests: tuple[str, ...]


DATA_SETS = {
    "mnist": _DataSet(
        "MNIST",
        "MNIST",
        tuple("0123456789"),
        (
            "6510e85a72c3e9475c492d559d3770d2",
            "e86ee40d66677c011a9abda399ec8c4d",
            "240610fa99e73bfa49df8e7fc24d3206",
            "073c3904dfbd3e141ff8aa01cfde6b15",
        ),
    ),
    "fashion": _DataSet(
        "Fashion-MNIST",
        "FashionMNIST",
        (
            *("T-shirt", "Trouser", "Pullover", "Dress", "Coat"),
            *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
        ),
        (
            "f209073e486d5113ebe2cc431d4df862",
            "3236f6424fc25388b2834cb19942cf7e",
            "b7656a891b218fc13e45205c48a92cae",
            "8dea97a4e78c1bd1b5a6e8efbb870b6e",
        ),
    ),
}
_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)


def load(name: str, root: StrPath = "data", *, download: bool = True) -> tuple[Images, Images]:
    """Load MNIST or Fashion-MNIST, and return its training split and its test split.

    `load_sample` returns a small part of Fashion-MNIST in the same form, with no download.

    Args:
        name: `"mnist"` or `"fashion"`.
        root: A torchvision data root, or a folder that itself holds the four idx files, gzipped or
            not.
        download: Whether to download the files into `root` if it holds none of them.
    """
    data_set = DATA_SETS[_checks.choice("the data set", name, tuple(DATA_SETS))]
    root = Path(root).expanduser()
    if root.is_file():
        raise NotADirectoryError(f"the data root {root} is a file; give the folder that holds it")
    own = root / data_set.torchvision_name
    for folder in (own / "raw", own, root / "raw", root):
        if any(_find(folder, file) for file in _FILES):
            return _read_folder(folder, data_set)
    if not download:
        raise FileNotFoundError(
            f"there are no {data_set.title} files in {root}; give the folder that holds "
            f"{_FILES[0]} and the other three, or allow the download"
        )
    _download.download(data_set.torchvision_name, own / "raw")
    return _read_folder(own / "raw", data_set)


def load_sample() -> tuple[Images, Images]:
    """Load the sample of Fashion-MNIST that comes inside the package.

    It returns a training split of 5,000 images and a test split of 1,000. In each, all classes are
    equally common.

    Example:
        ```python
        import bdl

        train, test = bdl.data.load_sample()
        inputs = train.pixels / 255
        assert inputs.shape == (5000, 1, 28, 28) and len(test.labels) == 1000
        ```
    """
    return _read_folder(Path(__file__).with_name("sample"), DATA_SETS["fashion"])


def _find(folder: Path, file: str) -> Path | None:
    # Some unpackers write train-images.idx3-ubyte.
    names = (stem + end for stem in (file, file.replace("-idx", ".idx")) for end in ("", ".gz"))
    return next((folder / name for name in names if (folder / name).is_file()), None)


def _read_file(folder: Path, file: str, data_set: _DataSet) -> Tensor:
    if (path := _find(folder, file)) is None:
        raise FileNotFoundError(
            f"{folder} lacks {file} (gzipped or not). Add it, or delete the data set's other "
            "files to download all four."
        )
    values = read_idx(path, (28, 28) if "images" in file else ())
    # Both data sets use the same file names, so a mix-up would otherwise train without complaint.
    digest = hashlib.md5(values.data, usedforsecurity=False).hexdigest()
    for known in DATA_SETS.values():
        for known_file, known_digest in zip(_FILES, known.digests, strict=True):
            if digest == known_digest and (known, known_file) != (data_set, file):
                raise ValueError(
                    f"{path} is {known.title}'s {known_file}, not {data_set.title}'s {file}. "
                    "Check the data root and the name of the data set."
                )
    if values.ndim == 1 and values.max() >= len(data_set.class_names):
        raise ValueError(f"{path} holds the label {values.max()}; {data_set.title} has 0 to 9.")
    return torch.from_numpy(values.copy())


def _read_folder(folder: Path, data_set: _DataSet) -> tuple[Images, Images]:
    splits = []
    for files in (_FILES[:2], _FILES[2:]):
        pixels, labels = (_read_file(folder, file, data_set) for file in files)
        if len(pixels) != len(labels):
            raise ValueError(
                f"in {folder}, {files[0]} holds {len(pixels):,} images but {files[1]} holds "
                f"{len(labels):,} labels. Replace them with a matching pair."
            )
        splits.append(Images(pixels.unsqueeze(1), labels.long()))
    return splits[0], splits[1]
