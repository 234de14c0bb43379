"""`bdl fit` with a user's own LightningModule and LightningDataModule."""

import importlib
import multiprocessing
import shutil
import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, SubsetRandomSampler, WeightedRandomSampler

import bdl
from bdl.cli._commands import configure
from bdl.lightning._factories import count_examples
from tests.cli import own
from tests.cli.support import TINY, bdl_run, metrics
from tests.cli.test_resume import assert_same_run, assert_same_samples
from tests.helpers import FORKS_WELL

CONFIG = """\
name: own
seed_everything: 1
model: {class_path: mine.Bare, init_args: {width: 5}}
data: {class_path: mine.Points}
likelihood: categorical
check_scale: false
optimizer: {class_path: bdl.optim.SGHMC, init_args: {lr: 0.05, prior_std: 1}}
collect: {burn_in: 2, thin: 2}
trainer: {max_epochs: 4, log_every_n_steps: 1}
"""
pytestmark = pytest.mark.filterwarnings("ignore:the config's optimizer is used")


@pytest.fixture(autouse=True)
def _mine(workplace):
    shutil.copy(own.__file__, "mine.py")


def run(*flags, command="fit", config=CONFIG):
    status, folder = bdl_run(Path("runs"), *flags, command=command, config=config)
    assert status == 0
    return folder


def checkpoint(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)


def sampler_settings(folder):
    return checkpoint(folder)["optimizer_states"][0]["param_groups"][0]


@pytest.mark.parametrize(
    "flags",
    [
        ["--model", "mine.Bare", "--model.width", "8"],
        ["--model.class_path=mine.Bare", "--model.init_args.width=8"],
        ["--model={class_path: mine.Bare, init_args: {width: 8}}"],
        ["--model=model.yaml"],
        ["--config=fashion_sghmc", "--model=mine.Bare", "--model.width=8"],
    ],
    ids=["short", "long", "mapping", "file", "over a shipped config"],
)
def test_ways_to_name_a_class(flags):
    Path("model.yaml").write_text("class_path: mine.Bare\ninit_args: {width: 8}")
    _, config = configure("fit", [*flags, "--trainer.max_epochs=1", "--data.val_size=7"])
    arguments = {"width": 8, "inputs": 2, "outputs": 3}
    assert config.model.as_dict() == {"class_path": "mine.Bare", "init_args": arguments}
    assert config.data.val_size == 7


def test_only_settings_that_were_given_carry_over_from_the_built_in_class():
    def batch_size(*flags):
        flags = [*flags, "--data=mine.Points", "--optimizer=Adam", "--trainer.max_epochs=1"]
        return configure("fit", flags)[1].data.init_args.batch_size

    assert (batch_size(), batch_size("--config=fashion_sgd")) == (20, 200)


@pytest.mark.paints
def test_a_run_is_sampled_scored_and_tested_again(capsys):
    folder = run()
    assert sampler_settings(folder)["num_data"] == 60
    assert "ensemble of 5 samples" in capsys.readouterr().out
    assert {"problems", "checked", "assumes"} == metrics(folder)["verdict"].keys()
    assert list(folder.glob("*.png"))
    saved = (folder / "config.yaml").read_text()
    tested = run("--ckpt_path", folder, "--seed_everything=9", command="test", config=saved)
    assert metrics(tested)["nll"] == metrics(folder)["nll"]


@pytest.mark.parametrize(
    "flags", [["--data=mine.TrainOnly"], ["--data.workers=1", "--trainer.max_steps=12"]], ids=len
)
def test_ctrl_c_and_an_exact_resume(flags, monkeypatch, capsys):
    flags = [*flags, "--model=mine.Full", "--model.act=torch.nn.Dropout"]
    unbroken = run(*flags)
    handler = signal.getsignal(signal.SIGINT)  # Lightning ignores the signal from then on
    with monkeypatch.context() as patch:
        patch.setenv("INTERRUPT_AT", "7")
        status, broken = bdl_run(Path("runs"), *flags, config=CONFIG)
    signal.signal(signal.SIGINT, handler)
    assert status == 130
    assert f"--ckpt_path={broken}" in capsys.readouterr().err
    assert_same_run(run(*flags, "--ckpt_path", broken, "--seed_everything=9"), unbroken)


def test_chains_in_workers_share_their_data_and_not_their_noise(monkeypatch):
    if FORKS_WELL:
        # A server's children inherit as little as spawned ones, but it imports once for both.
        server = multiprocessing.get_context("forkserver")
        server.set_forkserver_preload(["lightning.pytorch.cli", "numba", "torch._dynamo"])
        monkeypatch.setattr(multiprocessing, "get_context", {"spawn": server}.get)
    flags = ["--chains=2", "--model=mine.Regressor", "--likelihood=null"]
    folder = run(*flags, "--workers=2")
    assert_same_samples(folder, run(*flags))
    assert len(set(Path("splits.txt").read_text().splitlines())) == 1
    ensemble = bdl.Ensemble.load(folder / "ensemble.safetensors", own.Regressor())
    assert ensemble.chains == [0] * 5 + [1] * 5
    assert ensemble[0]["likelihood.log_std"] != ensemble[5]["likelihood.log_std"]
    assert {"rmse", "coverage", "verdict"} <= metrics(folder).keys()


def test_a_seed_in_the_module_does_not_tie_chains_together_in_silence():
    flags = ["--chains=2", "--model=mine.Seeded", "--optimizer=null", "--trainer.max_epochs=2"]
    assert len({sampler_settings(chain)["seed"] for chain in run(*flags).glob("chain_*")}) == 2
    with pytest.warns(UserWarning, match="they share their noise"):
        run(*flags, "--model.sampler_seed=1")


def test_the_modules_own_optimizer_is_used_unless_the_config_has_one():
    folder = run("--model=mine.Full", "--optimizer=null")
    assert (sampler_settings(folder)["lr"], metrics(folder)["samples"]) == (0.02, 5)
    assert metrics(folder)["last_weights"].keys() == {"test_loss"}
    with pytest.warns(UserWarning, match="Full.configure_optimizers is not called"):
        assert sampler_settings(run("--model=mine.Full"))["lr"] == 0.05


@pytest.mark.parametrize(
    ("flags", "steps"),
    [
        (["--lr_scheduler=StepLR", "--lr_scheduler.step_size=1"], 4),
        (["--lr_scheduler=StepLR", "--lr_scheduler.step_size=9", "--scheduler_interval=step"], 12),
        (["--lr_scheduler=bdl.optim.CyclicalLR", "--lr_scheduler.cycle_steps=6"], 12),
    ],
)
def test_when_a_scheduler_advances(flags, steps):
    assert checkpoint(run(*flags))["lr_schedulers"][0]["last_epoch"] == steps


@pytest.mark.parametrize(
    ("flags", "split", "words"),
    [
        (["--data=mine.NoTest"], "val", "validation set"),
        (["--data=mine.TrainOnly"], None, "no test or validation batches"),
        (["--data=mine.Streamed", "--optimizer.num_data=60"], None, "no test or validation"),
        (["--likelihood=null"], "test", "--likelihood"),
        (["--model=mine.NoForward", "--forward=mine.by_layer"], "test", "test set"),
        (["--model=mine.BuiltLate", "--chains=2"], "test", "test set"),
        (["--optimizer=torch.optim.Adam"], "test", "final weights"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_what_may_be_missing(flags, split, words, capsys):
    folder = run(*flags)
    assert words in capsys.readouterr().out
    assert metrics(folder)["split"] == split
    assert ("nll" in metrics(folder)) == (split is not None and "--likelihood=null" not in flags)
    assert ("verdict" in metrics(folder)) == (words != "final weights")
    assert (folder / "ensemble.safetensors").exists()


def test_a_module_with_its_own_loaders_needs_no_data():
    folder = run("--model=mine.WithLoaders", config=CONFIG.replace("data: {", "# {"))
    assert (metrics(folder)["dataset"], sampler_settings(folder)["num_data"]) == ("WithLoaders", 60)


def test_a_users_model_on_the_built_in_data():
    flags = ["--model=mine.Bare", "--model.inputs=784", "--model.outputs=10"]
    folder = run(*flags, "--likelihood=categorical", "--trainer.max_epochs=1", config=TINY)
    assert sampler_settings(folder)["num_data"] == 4900
    assert metrics(folder)["accuracy"] > 0.2


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--optimizer=torch.optim.Adam", "--variational.num_samples=2"],
        [
            "--optimizer=Adam",
            "--optimizer.lr=1e-3",
            "--model.hidden=null",
            "--autoencoder.importance_draws=5",
        ],
    ],
    ids=["sampled", "variational", "autoencoder"],
)
def test_a_built_in_model_on_a_users_data(flags):
    found = metrics(run("--data=mine.Images", *flags, config=TINY))
    assert (found["dataset"], found["split"]) == ("Images", "test")
    assert found.get("nll", 0) > 0 or found["images"] == 60


def test_the_scale_of_the_loss_is_checked_unless_turned_off():
    def scale_is_wrong(*flags):
        folder = run("--optimizer.lr=0.002", "--trainer.max_epochs=2", *flags)
        return "scale" in metrics(folder)["verdict"]["problems"]

    assert scale_is_wrong("--model=mine.Summed", "--check_scale=true")
    assert scale_is_wrong("--model=mine.Summed", "--check_scale=true", "--chains=2")
    assert not scale_is_wrong("--model=mine.Summed")
    assert not scale_is_wrong("--check_scale=true")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model=mine.Absent"], "Absent"),
        (["--model=absent.Net"], "No module named 'absent'"),
        (["--model=mine.Points"], "subclass of LightningModule"),
        (["--model.wdth=3"], "wdth"),
        (["--optimizer=null"], "Bare has no configure_optimizers"),
        (["--optimizer=null", "--lr_scheduler=ConstantLR"], "needs the config's optimizer"),
        (["--lr_scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau"], "monitor"),
        (["--variational.prior_std=1"], "variational makes a built-in model"),
        (["--data=mine.Streamed"], "num_data is required"),
        (["--model=mine.NoForward"], "forward"),
        (["--model=mine.NoForward", "--likelihood=null"], "forward"),
        (["--likelihood=gamma"], "likelihood must be one of"),
        (["--likelihood=gaussian", "--model.outputs=1"], "does not move the likelihood"),
        (["--likelihood=mine.absent"], "mine.absent cannot be imported"),
        (["--likelihood=gaussian", "--likelihood.std=1"], "name its class"),
        (["--likelihood=poisson"], "check that the likelihood suits the model"),
        (["--model.outputs=2"], "whole numbers from 0 to 1"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_what_cannot_work_fails_before_the_first_step(flags, message, capsys, monkeypatch):
    monkeypatch.setenv("INTERRUPT_AT", "0")
    assert bdl_run(Path("runs"), *flags, config=CONFIG)[0] == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert "BDL_TRACEBACK" not in error


def test_a_checkpoint_that_could_not_be_resumed_is_reported(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    module = importlib.import_module("mine").Bare
    monkeypatch.setattr(module, "on_save_checkpoint", lambda _, saved: saved.update(a=range(2)))
    with pytest.warns(UserWarning, match="holds builtins.range, which bdl will not unpickle"):
        run("--trainer.max_epochs=2")


@pytest.mark.parametrize(
    ("options", "limit", "count"),
    [
        ({"batch_size": 7, "drop_last": True, "shuffle": True}, 2, 60),
        ({"batch_size": 7}, 1.0, 60),
        ({"batch_size": 7}, 1, None),
        ({"sampler": SubsetRandomSampler(range(10))}, 1.0, 10),
        ({"sampler": WeightedRandomSampler(torch.ones(60), 60)}, 1.0, None),
        ({"batch_size": None}, 1.0, None),
        ({"batch_sampler": [[0, 1]]}, 1.0, None),
    ],
)
def test_examples_are_counted_only_where_that_is_certain(options, limit, count):
    module, trainer = own.Bare(), Trainer(limit_train_batches=limit, logger=False)
    module.train_dataloader = lambda: DataLoader(own.points(60), **options)
    trainer.strategy.connect(module)
    assert count_examples(trainer) == count


def test_no_training_row_is_scored_in_silence(recwarn):
    folder = run("--data=mine.SplitsEveryTime")
    run("--data=mine.SplitsEveryTime", "--ckpt_path", folder, command="test")
    assert len(set(Path("splits.txt").read_text().splitlines())) == 1
    assert not any("training inputs" in str(warning.message) for warning in recwarn)
    with pytest.warns(UserWarning, match="40 of the test inputs are training inputs"):
        run("--data=mine.DrawsEveryTime")


def test_options_that_a_resumed_run_ignores_are_reported():
    with pytest.warns(UserWarning, match=r"optimizer\.temperature is 0\.1.*checkpoint's 1"):
        run("--ckpt_path", run(), "--optimizer.temperature=0.1", "--trainer.max_epochs=5")


def test_a_loader_that_drops_its_last_batch_has_the_right_scale():
    flags = "--data=mine.DropsLast", "--check_scale=true", "--trainer.max_epochs=24"
    verdict = metrics(run(*flags, "--optimizer.lr=0.001"))["verdict"]
    ratio, error = map(float, verdict["checked"][-1].split()[-3::2])
    assert abs(ratio - 1) < 4 * error < 0.6  # counting the 52 rows of one pass would give 1.9
    assert "scale" not in verdict["problems"]
