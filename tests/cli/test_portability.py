"""What Windows and macOS do differently, as far as it can be imitated."""

import io
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from bdl.cli import main
from tests.cli import own
from tests.cli.support import bdl_run
from tests.cli.test_own_modules import CONFIG


@pytest.fixture(autouse=True)
def _mine(workplace):
    shutil.copy(own.__file__, "mine.py")


def redirect_as_on_windows(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    return sys.stdout.buffer


def test_a_name_that_the_output_cannot_encode(monkeypatch):
    printed = redirect_as_on_windows(monkeypatch)
    assert bdl_run(Path("runs"), "--name=é数", "--trainer.max_epochs=1", config=CONFIG)[0] == 0
    assert "é\\u6570_0" in printed.getvalue().decode("cp1252")
    assert sys.stdout.errors == "strict"


def test_a_printed_config_can_be_read_back(monkeypatch):
    printed = redirect_as_on_windows(monkeypatch)
    with pytest.raises(SystemExit):
        main(["fit", "--name=é数", "--print_config"])
    assert yaml.safe_load(printed.getvalue())["name"] == "é数"


def test_a_loaders_process_can_be_spawned():
    assert bdl_run(Path("runs"), "--data=mine.Collating", config=CONFIG)[0] == 0


@pytest.mark.skipif(sys.platform != "linux", reason="asks Linux which files are mapped")
def test_merged_files_are_let_go_of_before_they_are_deleted(monkeypatch):
    mapped, remove = [], shutil.rmtree

    def rmtree(path, *args, **kwargs):
        mapped.append(Path(path).name in Path("/proc/self/maps").read_text())
        remove(path, *args, **kwargs)

    monkeypatch.setattr(shutil, "rmtree", rmtree)
    assert bdl_run(Path("runs"), "--chains=2", "--trainer.max_epochs=2", config=CONFIG)[0] == 0
    assert mapped == [False]
