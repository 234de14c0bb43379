"""The built wheel, run from outside the checkout."""

import contextlib
import os
import shutil
import zipfile

import bdl
from tests.cli.support import metrics
from tests.helpers import ROOT, python
from tests.test_docs import blocks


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

    # The manual's example of loading a run needs this one.
    (tmp_path / "my runs").rename(tmp_path / "runs")
    (example,) = blocks(ROOT / "docs/command-line.md", "py")
    with contextlib.chdir(tmp_path):
        exec(example, namespace := {"bdl": bdl})
    assert len(namespace["ensemble"]) == metrics(tmp_path / "runs/demo_0")["samples"]
