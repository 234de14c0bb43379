"""Windows' rule that a file in use can be neither replaced nor deleted, played on Linux."""

import os
import time
from pathlib import Path

import pytest
import torch
from torch import nn

import bdl
from bdl import Ensemble, _files
from tests.ensemble.test_ensemble import filled, held, offer
from tests.helpers import needs_linux

pytestmark = needs_linux


def is_in_use(path):
    path = os.path.realpath(path)
    opened = map(os.path.realpath, Path("/proc/self/fd").iterdir())
    return path in opened or f" {path}\n" in Path("/proc/self/maps").read_text()


@pytest.fixture(autouse=True)
def _as_on_windows(monkeypatch):
    def refusing(change):
        def guarded(*paths, **options):
            if any(map(is_in_use, paths)):
                raise PermissionError("Access is denied")
            change(*paths, **options)

        return guarded

    monkeypatch.setattr(_files, "OPEN_FILES_ARE_LOCKED", True)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))


def test_a_write_waits_for_a_reader(tmp_path, monkeypatch):
    _files.write_text(path := tmp_path / "file", "old")
    with path.open() as reader:
        with pytest.raises(PermissionError, match="file is open in another program"):
            _files.write_text(path, "new")
        assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
        monkeypatch.setattr(time, "sleep", lambda seconds: reader.close())
        _files.write_text(path, "new")
    assert path.read_text() == "new"


def test_a_failed_writers_error_is_not_hidden_by_its_open_file(tmp_path):
    def write():
        with _files.atomic_path(tmp_path / "file") as temporary:
            files.append(temporary.open("w"))
            raise OSError("No space left on device")

    files = []
    with pytest.raises(OSError, match="No space"):
        write()
    files[0].close()


def test_a_directory_is_thinned_and_rewound_while_its_samples_are_in_use(tmp_path):
    model = nn.Linear(1, 1)
    ensemble = Ensemble(model, directory=tmp_path, max_samples=4)
    empty = ensemble.state_dict()
    offer(ensemble, model, [1, 2, 3])
    reader = Ensemble(model, directory=tmp_path)
    reader.predict(torch.ones(1, 1))
    kept = list(reader._store.entries())
    offer(ensemble, model, [4, 5, 6])
    assert held(ensemble) == [2, 4, 6]
    ensemble.load_state_dict(empty)
    offer(ensemble, model, [7, 8])
    assert held(ensemble) == [8]
    assert [int(snapshot.tensors()["bias"]) for snapshot, *_ in kept] == [1, 2, 3]


@pytest.mark.parametrize("kind", ["ensemble", "directory", "calibrated", "laplace", "draws"])
def test_a_loaded_file_can_be_saved_over(kind, tmp_path):
    model, x = nn.Linear(2, 3), torch.randn(60, 2)
    ensemble, _ = filled(model, likelihood="categorical")
    data = x, ensemble.predictive(x).sample(1)[0]
    original = {
        "calibrated": lambda: bdl.calibrate(ensemble, data),
        "laplace": lambda: bdl.laplace.network(model, data, "categorical", prior_std=1.0),
        "draws": lambda: bdl.Draws({"x": torch.randn(2, 5)}),
    }.get(kind, lambda: ensemble)()
    original.save(path := tmp_path / "file")
    options = {"directory": tmp_path / "samples"} if kind == "directory" else {}
    loaded = type(original).load(path, *([] if kind == "draws" else [model]), **options)
    assert not is_in_use(path)
    loaded.save(path)
