"""The built wheel, run from outside the checkout."""

import os
import shutil
import zipfile

from tests.cli.support import metrics
from tests.helpers import ROOT, python


def test_demo_runs_from_the_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "bdl", source / "bdl", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-c", "from setuptools import build_meta; build_meta.build_wheel('.')", cwd=source)
    with zipfile.ZipFile(next(source.glob("*.whl"))) as wheel:
        assert {"bdl/py.typed", "bdl/data/sample/LICENSE"} <= set(wheel.namelist())
        wheel.extractall(site)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert python("-c", "import bdl; print(bdl.__file__)", **options).stdout.startswith(str(site))
    result = python("-m", "bdl", "demo", "--out", "my runs", **options)
    assert result.stderr == ""
    for words in (
        "sample inside the package",
        "ensemble of",
        "single network",
        "'--logdir=my runs'",
    ):
        assert words in result.stdout
    assert metrics(tmp_path / "my runs/demo_0")["accuracy"] >= 0.82
