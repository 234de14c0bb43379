import gzip
import shutil
import struct
from pathlib import Path

import pytest
import torch

import bdl
from tests.data.conftest import NAMES


def load(root):
    return bdl.data.load("mnist", root, download=False)


def test_sample_is_balanced():
    train, test = bdl.data.load_sample()
    assert train.pixels.shape == (5000, 1, 28, 28)
    assert train.labels.bincount().tolist() == [500] * 10
    assert test.labels.bincount().tolist() == [100] * 10


@pytest.mark.parametrize("place", ["", "raw", "MNIST", "MNIST/raw"])
@pytest.mark.parametrize("form", ["gzipped", "plain", "dotted", "plain but named gz"])
def test_every_layout_reads_the_same(folder, tmp_path, place, form):
    target = tmp_path / "root" / place
    target.mkdir(parents=True)
    for name in NAMES:
        content = (folder / f"{name}.gz").read_bytes()
        file = {"plain": name, "dotted": name.replace("-idx", ".idx")}.get(form, f"{name}.gz")
        (target / file).write_bytes(content if form == "gzipped" else gzip.decompress(content))
    torch.testing.assert_close(load(tmp_path / "root"), load(folder))


@pytest.mark.parametrize(
    ("index", "spoil", "message"),
    [
        (0, lambda raw: gzip.compress(raw)[:-200], "truncated or damaged"),
        (0, lambda raw: raw[:-1], "is truncated"),
        (0, lambda raw: raw[:9], "truncated or damaged"),
        (0, lambda raw: raw + b"0", "longer than its header"),
        (0, lambda raw: b"", "not an idx file of images"),
        (1, lambda raw: b"<html>Not found</html>", "not an idx file of labels"),
        (0, lambda raw: raw[:4] + struct.pack(">3I", 2**31, 28, 28), "the limit"),
        (0, lambda raw: raw[:4] + struct.pack(">3I", 12, 14, 56) + raw[16:], r"\(14, 56\)"),
        (1, lambda raw: raw[:-1] + b"\x1a", "the label 26"),
        (3, lambda raw: raw[:4] + struct.pack(">I", 11) + raw[8:-1], "12 images but .* 11 labels"),
    ],
)
def test_bad_files_are_named(folder, index, spoil, message):
    path = folder / f"{NAMES[index]}.gz"
    path.write_bytes(spoil(gzip.decompress(path.read_bytes())))
    with pytest.raises(ValueError, match=message) as caught:
        load(folder)
    assert NAMES[index] in str(caught.value)


def test_missing_files(folder, tmp_path):
    with pytest.raises(FileNotFoundError, match="no MNIST files"):
        load(tmp_path / "empty")
    (folder / f"{NAMES[2]}.gz").unlink()
    with pytest.raises(FileNotFoundError, match=f"lacks {NAMES[2]}"):
        load(folder)
    with pytest.raises(ValueError, match="'mnist', 'fashion'"):
        bdl.data.load("cifar", folder)


def test_full_data_and_a_mix_up(full_data, tmp_path):
    train, test = bdl.data.load("fashion", full_data, download=False)
    assert (len(train.labels), len(test.labels)) == (60_000, 10_000)
    sample, _ = bdl.data.load_sample()
    assert sample.pixels[:1000].equal(train.pixels[:1000])
    shutil.copytree(Path(full_data, "MNIST/raw"), tmp_path / "flat", copy_function=shutil.copyfile)
    (tmp_path / "flat").chmod(0o700)
    with pytest.raises(ValueError, match=r"is MNIST's .*, not Fashion-MNIST's"):
        bdl.data.load("fashion", tmp_path / "flat", download=False)
