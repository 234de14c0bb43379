import functools
import gzip
import hashlib
import http.server
import shutil
import socket
import struct
import threading
from pathlib import Path

import pytest
import torch

import bdl
from experiments.make_sample import write_idx

NAMES = [f"{s}-{k}-ubyte" for s in ("train", "t10k") for k in ("images-idx3", "labels-idx1")]


@pytest.fixture
def folder(tmp_path):
    for name in NAMES:
        values = torch.randint(256, (12, 28, 28)) if "images" in name else torch.arange(12) % 10
        write_idx(tmp_path / "source" / f"{name}.gz", values)
    return tmp_path / "source"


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


@pytest.fixture
def mirror(folder, monkeypatch):
    """Points torchvision at a port on this machine, and at the checksums of `folder`."""
    import torchvision

    def point_at(port):
        files = [(f.name, hashlib.md5(f.read_bytes()).hexdigest()) for f in folder.iterdir()]
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr(torchvision.datasets.MNIST, "resources", files)
        monkeypatch.setattr(torchvision.datasets.MNIST, "mirrors", [f"http://127.0.0.1:{port}/"])

    return point_at


def test_download_is_whole_or_nothing(folder, mirror, tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            mirror(server.server_port)
            torch.testing.assert_close(bdl.data.load("mnist", tmp_path / "good"), load(folder))
            (folder / f"{NAMES[3]}.gz").write_bytes(b"spoilt")
            with pytest.raises(ConnectionError, match="could not download MNIST"):
                bdl.data.load("mnist", tmp_path / "bad")
        finally:
            server.shutdown()
    assert not any((tmp_path / "bad/MNIST/raw").iterdir())


def test_no_network(mirror, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        mirror(closed.getsockname()[1])
        with pytest.raises(ConnectionError, match=r"refused.*Check the network, or put"):
            bdl.data.load("mnist", tmp_path / "root")


def test_full_data_and_a_mix_up(full_data, tmp_path):
    train, test = bdl.data.load("fashion", full_data, download=False)
    assert (len(train.labels), len(test.labels)) == (60_000, 10_000)
    sample, _ = bdl.data.load_sample()
    assert sample.pixels[:1000].equal(train.pixels[:1000])
    shutil.copytree(Path(full_data, "MNIST/raw"), tmp_path / "flat", copy_function=shutil.copyfile)
    (tmp_path / "flat").chmod(0o700)
    with pytest.raises(ValueError, match=r"is MNIST's .*, not Fashion-MNIST's"):
        bdl.data.load("fashion", tmp_path / "flat", download=False)
