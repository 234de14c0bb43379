"""The built wheel, run from outside the checkout."""

import os
import shutil
import zipfile

import pytest
import torch.nn.functional as F

import bdl
from tests.cli.support import metrics
from tests.helpers import ROOT, python


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder into which the wheel is unpacked."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    shutil.copytree(ROOT / "bdl", source / "bdl", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-c", "from setuptools import build_meta; build_meta.build_wheel('.')", cwd=source)
    with zipfile.ZipFile(next(source.glob("*.whl"))) as wheel:
        configs = {f"bdl/configs/{path.name}" for path in (ROOT / "bdl/configs").iterdir()}
        assert {"bdl/py.typed", "bdl/data/sample/LICENSE", *configs} <= set(wheel.namelist())
        wheel.extractall(site)
    # This file sorts last in its folder, so the others have compiled the demo's kernels by now.
    for compiled in (ROOT / "bdl").rglob("*.nb[ci]"):
        copy = site / compiled.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(compiled, copy)
    return site


# One process runs both commands, since its imports take longer than the second does.
COMMANDS = """
import contextlib, sys, bdl.cli

assert bdl.__file__.startswith(sys.argv[1])
with bdl.cli._importing():
    import bdl.cli._demo
bdl.cli._demo._SGD_EPOCHS = 1  # the baseline's scores are only printed
assert bdl.cli.main(["demo", "--out", "my runs"]) == 0
flags = ["--data.dataset=fashion_sample", "--data.val_size=0", "--trainer.max_steps=2"]
with contextlib.redirect_stderr(sys.stdout):
    assert bdl.cli.main(["fit", "--config", "fashion_sgd", *flags]) == 0
"""


def test_the_demo_and_a_shipped_config_run_from_the_wheel(installed, tmp_path):
    env = os.environ | {"PYTHONPATH": str(installed)}
    result = python("-c", COMMANDS, installed, env=env, cwd=tmp_path)
    assert metrics(tmp_path / "runs/fashion_sgd_0")["dataset"] == "fashion_sample"
    assert result.stderr == ""
    for words in (
        "sample inside the package",
        "ensemble of",
        "single network",
        "method=minibatch",
        "colder than the posterior",
        "The chain ",
        "'--logdir=my runs'",
    ):
        assert words in result.stdout

    # Without averaging, the demo's scores would be those of a typical sample.
    folder = tmp_path / "my runs/demo_0"
    model = bdl.lightning.Classifier.load_from_checkpoint(folder / "checkpoints/last.ckpt").cpu()
    pixels, labels = bdl.data.load_sample()[1]
    logits = bdl.Ensemble.load(folder / "ensemble.safetensors", model).predict(pixels / 255)
    typical = sum(F.cross_entropy(one, labels) for one in logits) / len(logits)
    assert metrics(folder)["nll"] < min(typical - 0.03, 0.44)
    assert metrics(folder)["accuracy"] >= 0.84
