"""A broken run, resumed, ends where the unbroken one does."""

import multiprocessing
import os
import signal
from pathlib import Path

import pytest
import safetensors.torch
import torch

import bdl
from tests.cli.support import TINY, bdl_run, final_weights, metrics

pytestmark = pytest.mark.usefixtures("_no_figures")

BOUNDED = TINY.replace("thin: 3", "thin: 2, max_samples: 5") + (
    "lr_scheduler: {class_path: bdl.optim.CyclicalLR, init_args: {cycle_steps: 8, explore: 0.25}}\n"
)
EVERY_FOUR_STEPS = [
    "--trainer.callbacks+=lightning.pytorch.callbacks.ModelCheckpoint",
    "--trainer.callbacks.every_n_train_steps=4",
    "--trainer.callbacks.save_top_k=-1",
    "--trainer.callbacks.filename={step}",
]


def samples(folder):
    with safetensors.safe_open(folder / "ensemble.safetensors", "pt") as file:
        return file.metadata()["info"], safetensors.torch.load_file(folder / "ensemble.safetensors")


def assert_same_samples(folder, other):
    assert samples(folder)[0] == samples(other)[0]
    torch.testing.assert_close(samples(folder)[1], samples(other)[1], rtol=0, atol=0)


def assert_same_run(folder, unbroken):
    assert_same_samples(folder, unbroken)
    torch.testing.assert_close(final_weights(folder), final_weights(unbroken), rtol=0, atol=0)
    assert metrics(folder).get("nll") == metrics(unbroken).get("nll")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return bdl_run(tmp_path_factory.mktemp("unbroken"), config=BOUNDED)[1]


@pytest.mark.parametrize(
    ("flags", "checkpoint"),
    [
        (["--trainer.max_epochs=1"], "checkpoints/last.ckpt"),
        ([], ""),
        (["--trainer.max_steps=13"], ""),
        (EVERY_FOUR_STEPS, "checkpoints/step=12.ckpt"),
        (EVERY_FOUR_STEPS, "checkpoints/step=20.ckpt"),
    ],
    ids=[
        "after an epoch",
        "when finished",
        "after max_steps",
        "within an epoch",
        "on an epoch's last step",
    ],
)
def test_resume(unbroken, tmp_path, flags, checkpoint):
    _, first = bdl_run(tmp_path, *flags, config=BOUNDED)
    # The new seed must change nothing: the checkpoint holds the chain's own.
    status, second = bdl_run(
        tmp_path, "--ckpt_path", first / checkpoint, "--seed_everything=9", config=BOUNDED
    )
    assert status == 0
    assert_same_run(second, unbroken)


@pytest.mark.parametrize("validation", [0, 1.0])
def test_resume_towards_max_steps(unbroken, tmp_path, validation):
    flags = ["--trainer.max_steps=30", f"--trainer.limit_val_batches={validation}"]
    _, first = bdl_run(tmp_path, *flags, "--trainer.max_epochs=1", config=BOUNDED)
    assert_same_run(bdl_run(tmp_path, *flags, "--ckpt_path", first, config=BOUNDED)[1], unbroken)


def run_until_killed(out, function, name, count):
    """SIGKILL the process at its `count`th rename to, or removal of, a file called `name`."""
    original, calls = getattr(Path, function), []

    def die_on_cue(path, *args, **kwargs):
        if name in Path(args[0] if function == "replace" else path).name:
            calls.append(path)
            if len(calls) == count:
                if function == "replace":  # as if killed halfway through writing
                    os.truncate(path, path.stat().st_size // 2)
                os.kill(os.getpid(), signal.SIGKILL)
        return original(path, *args, **kwargs)

    setattr(Path, function, die_on_cue)
    bdl_run(out, "--trainer.accelerator=cpu", config=BOUNDED)


@pytest.mark.skipif(torch.cuda.is_available() or not hasattr(os, "fork"), reason="needs to fork")
@pytest.mark.parametrize(
    "moment",
    [
        ("replace", "last.ckpt", 2),
        ("replace", "sample-", 4),
        ("replace", "ensemble.json", 2),
        ("unlink", "sample-", 2),
        ("replace", "ensemble.safetensors", 1),
    ],
    ids=["saving a checkpoint", "saving a sample", "before thinning", "thinning", "the last save"],
)
def test_sigkill(unbroken, tmp_path, moment):
    child = multiprocessing.get_context("fork").Process(
        target=run_until_killed, args=(tmp_path, *moment)
    )
    child.start()
    child.join(120)
    assert child.exitcode == -signal.SIGKILL
    killed = tmp_path / "tiny_0"
    for path in killed.rglob("*.safetensors"):
        safetensors.torch.load_file(path)  # none is cut short
    assert final_weights(killed)
    status, resumed = bdl_run(tmp_path, "--ckpt_path", killed, config=BOUNDED)
    assert status == 0
    assert_same_run(resumed, unbroken)


def test_ctrl_c_says_how_to_resume(unbroken, tmp_path, capsys, monkeypatch):
    def interrupt_in_the_second_epoch(module):
        if module.current_epoch == 1:
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)  # Lightning ignores the signal from then on
    with monkeypatch.context() as patch:
        patch.setattr(
            "bdl.lightning.Classifier.on_train_epoch_start", interrupt_in_the_second_epoch
        )
        status, folder = bdl_run(tmp_path, config=BOUNDED)
    signal.signal(signal.SIGINT, handler)
    assert status == 130
    assert f"To resume, add: --ckpt_path={folder}" in capsys.readouterr().err
    assert_same_run(bdl_run(tmp_path, f"--ckpt_path={folder}", config=BOUNDED)[1], unbroken)


def test_checkpoints_do_not_grow_with_the_ensemble(tmp_path):
    _, folder = bdl_run(tmp_path, *EVERY_FOUR_STEPS, "--collect.thin=1")
    early, late = ((folder / f"checkpoints/step={step}.ckpt").stat().st_size for step in (8, 28))
    assert abs(late - early) < 500  # a sample is 25,000 bytes


def test_chains_are_independent_merged_and_resumable(tmp_path, capsys):
    flags = ["--chains=2", "--optimizer.seed=5", "--collect.thin=1"]
    status, whole = bdl_run(tmp_path, *flags)
    assert status == 0
    assert "52 samples in 2 chains" in capsys.readouterr().out
    model = bdl.lightning.Classifier(hidden=[8])
    assert bdl.Ensemble.load(whole / "ensemble.safetensors", model).chains == [0] * 26 + [1] * 26
    assert metrics(whole)["chains"] == 2
    states = [torch.load(path, weights_only=True) for path in whole.glob("*/checkpoints/last.ckpt")]
    assert len({state["optimizer_states"][0]["param_groups"][0]["seed"] for state in states}) == 2

    _, short = bdl_run(tmp_path, *flags, "--trainer.max_epochs=1")
    (short / "chain_1/checkpoints/last.ckpt").unlink()  # as if killed before the second chain
    _, resumed = bdl_run(tmp_path, *flags, "--ckpt_path", short)
    torch.testing.assert_close(samples(resumed)[1], samples(whole)[1], rtol=0, atol=0)
    _, tested = bdl_run(tmp_path, *flags, "--ckpt_path", resumed, command="test")
    assert metrics(tested)["nll"] == metrics(whole)["nll"]
