"""Every value of the `trainer` section reaches Lightning as it was written."""

import inspect
import typing

import pytest
import torch
from lightning.pytorch import Trainer

from bdl.cli import _config, _folder, _trainer
from bdl.cli._chains import Chains
from bdl.cli._checkpoints import LastCheckpoint
from bdl.cli._classifier_run import ClassifierRun
from tests.cli.support import TINY, bdl_run, metrics
from tests.lightning.support import scalars

COUNTS = {"1": 1, "1.0": 1.0, "0.5": 0.5, "0": 0, "1e-1": 0.1}
TIMES = {"00:12:00:00": "00:12:00:00", "1:12:30:00": "1:12:30:00", "{hours: 1}": {"hours": 1}}
SWITCH = {"true": True, "false": False}
WHOLE, NULL = {"1": 1, "3": 3}, {"null": None}
# For each argument of the Trainer: what a user writes, and what the Trainer must get.
VALUES = {
    "accelerator": {"cpu": "cpu"},
    "strategy": {"ddp": "ddp"},
    "devices": {"1": 1, "[1]": [1], "0,1": "0,1", "-1": -1, "auto": "auto", "2": 2},
    "precision": {"16": 16, "64": 64, "bf16": "bf16", "16-mixed": "16-mixed"},
    "fast_dev_run": SWITCH | WHOLE,
    "max_epochs": WHOLE | NULL | {"-1": -1},
    "max_time": TIMES,
    "val_check_interval": COUNTS | TIMES,
    "gradient_clip_algorithm": {"value": "value"},
    "deterministic": SWITCH | {"warn": "warn"},
    "profiler": {"simple": "simple"},
    "logger": {"false": False},
    "enable_progress_bar": SWITCH,
    "model_registry": {"name": "name"},
    **dict.fromkeys(["limit_train_batches", "limit_val_batches", "limit_test_batches"], COUNTS),
    **dict.fromkeys(["limit_predict_batches", "overfit_batches", "gradient_clip_val"], COUNTS),
    **dict.fromkeys(["num_nodes", "max_steps", "accumulate_grad_batches"], WHOLE),
    **dict.fromkeys(["min_epochs", "min_steps", "log_every_n_steps"], WHOLE | NULL),
    **dict.fromkeys(["check_val_every_n_epoch", "num_sanity_val_steps"], WHOLE | NULL),
    **dict.fromkeys(["enable_checkpointing", "enable_model_summary", "benchmark"], SWITCH | NULL),
    **dict.fromkeys(["inference_mode", "use_distributed_sampler", "detect_anomaly"], SWITCH),
    **dict.fromkeys(["barebones", "sync_batchnorm", "enable_autolog_hparams"], SWITCH),
    "reload_dataloaders_every_n_epochs": WHOLE,
}
ADDED_TO = {"callbacks", "plugins", "default_root_dir"}


def test_the_table_covers_the_trainers_signature():
    assert {*VALUES, *ADDED_TO} == set(inspect.signature(Trainer).parameters)


@pytest.fixture(scope="module")
def parser():
    # As after importing a module that puts float first: Python's cache then reorders these unions.
    for clear_cache in typing._cleanups:
        clear_cache()
    assert typing.get_args(typing.Optional[typing.Union[float, int]])[0] is float  # noqa: UP007, UP045
    return _config.build_parser("fit")


@pytest.mark.parametrize("column", range(max(map(len, VALUES.values()))))
@pytest.mark.parametrize("source", ["flags", "file"])
def test_values_reach_the_trainer(source, column, parser, tmp_path, monkeypatch):
    written = {name: list(row)[column % len(row)] for name, row in VALUES.items()}
    args = [f"--trainer.{name}={text}" for name, text in written.items()]
    if source == "file":
        lines = [f"  {name}: {text}\n" for name, text in written.items()]
        (tmp_path / "c.yaml").write_text("".join(["trainer:\n", *lines]))
        args = ["--config", str(tmp_path / "c.yaml")]
    config = _config.parse(parser, args)
    _folder.write_config(tmp_path, parser, config)
    resumed = _config.parse(parser, ["--config", str(tmp_path / "config.yaml")])

    monkeypatch.setattr(_trainer, "Trainer", dict)
    expected = {name: repr(VALUES[name][text]) for name, text in written.items()}
    for section in (config.trainer, resumed.trainer):
        given = _trainer.build(parser, section, tmp_path, [], LastCheckpoint(tmp_path))
        assert {name: repr(given[name]) for name in VALUES} == expected


def test_each_chain_gets_the_same_values(parser, tmp_path):
    flags = ["--chains=2", "--data.dataset=fashion_sample", "--data.val_size=0"]
    flags += ["--trainer.limit_train_batches=1", "--trainer.limit_val_batches=1.0"]
    config = _config.parse(parser, [*flags, f"--trainer.default_root_dir={tmp_path}"])
    chain = Chains(ClassifierRun, parser, config)._chain_config("fit", 1)
    assert repr(chain.trainer) == repr(config.trainer)


def steps_taken(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["global_step"]


@pytest.mark.parametrize(("limit", "steps"), [("1", 1), ("1.0", 10)])
def test_one_batch_is_not_all_batches_after_a_resume_either(limit, steps, tmp_path):
    flags = [f"--trainer.limit_train_batches={limit}", "--trainer.check_val_every_n_epoch=null"]
    _, first = bdl_run(tmp_path, *flags, "--trainer.max_epochs=1", "--collect.burn_in=0")
    saved = (first / "config.yaml").read_text()
    _, second = bdl_run(tmp_path, "--ckpt_path", first, "--trainer.max_epochs=2", config=saved)
    assert (steps_taken(first), steps_taken(second)) == (steps, 2 * steps)
    assert "check_val_every_n_epoch: null" in (second / "config.yaml").read_text()


@pytest.mark.parametrize(
    ("flags", "split"),
    [
        (["fast_dev_run=2", "max_epochs=null"], "test"),
        (["max_time={seconds: 0}", "max_epochs=null"], "test"),
        (["barebones=true", "log_every_n_steps=null"], "test"),
        (["limit_test_batches=0"], "val"),
        (["limit_test_batches=0.0", "limit_val_batches=0"], None),
        (["plugins=lightning.pytorch.plugins.io.TorchCheckpointIO"], "test"),
    ],
    ids=lambda value: value[0][:20] if isinstance(value, list) else "",
)
def test_runs_end_well(flags, split, workplace):
    flags = [f"--trainer.{flag}" for flag in ("max_epochs=1", *flags)]
    status, folder = bdl_run(workplace, *flags, "--collect.burn_in=0", "--collect.thin=1")
    assert status == 0
    assert metrics(folder)["split"] == split
    assert ("nll" in metrics(folder)) == (split is not None)
    assert {path.name for path in workplace.iterdir()} == {"config.yaml", "tiny_0"}


def test_overfit_batches_repeats_the_same_batch(tmp_path):
    config = TINY.replace("bdl.optim.SGHMC", "torch.optim.SGD").replace("prior_std: 1", "")
    flags = ["--trainer.overfit_batches=1", "--optimizer.lr=0", "--trainer.log_every_n_steps=1"]
    losses = list(scalars(bdl_run(tmp_path, *flags, config=config)[1], "train/loss").values())
    assert losses == [losses[0]] * 3


def test_merged_chains_are_scored_on_the_batches_that_each_chain_was(tmp_path):
    flags = ["--chains=2", "--trainer.max_epochs=1", "--data.eval_batch_size=3"]
    flags += ["--trainer.limit_test_batches=1", "--trainer.limit_val_batches=0"]
    _, folder = bdl_run(tmp_path, *flags, "--trainer.precision=64")
    assert metrics(folder)["accuracy"] in [pytest.approx(right / 3) for right in range(4)]
