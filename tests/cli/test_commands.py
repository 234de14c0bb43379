import shutil

import pytest
import torch

import bdl
from bdl.cli import _config, main
from bdl.cli._autoencoder_run import AutoencoderRun
from bdl.cli._classifier_run import ClassifierRun
from bdl.cli._commands import configure
from tests.cli.support import TINY, bdl_run, final_weights, metrics
from tests.helpers import ROOT
from tests.lightning.support import events
from tests.test_docs import blocks

CONFIGS = sorted(p for p in (ROOT / "bdl/configs").glob("*.yaml") if not p.stem.endswith("_sample"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    status, folder = bdl_run(tmp_path_factory.mktemp("runs"))
    assert status == 0
    return folder


def test_a_run_leaves_everything_in_its_folder(finished):
    names = {path.name for path in finished.iterdir()}
    assert names >= {"config.yaml", "ensemble.safetensors", "reliability.png", "most_uncertain.png"}
    tags = events(finished).Tags()
    assert set(tags["scalars"]) >= {
        *("train/loss", "sampler/lr", "ensemble/samples"),
        *("ensemble/val_accuracy", "ensemble/val_nll", "ensemble/test_nll"),
    }
    assert {"ensemble/val_reliability", "ensemble/test_most_uncertain"} <= set(tags["images"])

    model = bdl.lightning.Classifier.load_from_checkpoint(finished / "checkpoints/last.ckpt")
    ensemble = bdl.Ensemble.load(finished / "ensemble.safetensors", model)
    _, test = bdl.data.load_sample()
    scores = bdl.diagnostics.classification_metrics(
        ensemble.classify(test.pixels / 255).probs, test.labels
    )
    assert scores == pytest.approx({name: metrics(finished)[name] for name in scores}, abs=1e-5)
    assert metrics(finished)["samples"] == len(ensemble) == 8


def test_bdl_test_scores_the_checkpoints_ensemble(finished, tmp_path, capsys):
    shutil.copytree(finished, moved := tmp_path / "moved")
    hidden = finished.rename(finished.with_name("hidden"))
    try:
        checkpoint, config = moved / "checkpoints/last.ckpt", (moved / "config.yaml").read_text()
        status, folder = bdl_run(
            tmp_path / "out", "--ckpt_path", checkpoint, command="test", config=config
        )
    finally:
        hidden.rename(finished)
    assert status == 0
    assert metrics(folder)["nll"] == metrics(finished)["nll"]
    assert "ensemble of 8 samples" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    [
        ["--optimizer=torch.optim.Adam"],
        ["--optimizer=torch.optim.Adam", "--variational.num_samples=3"],
        ["--optimizer=torch.optim.Adam", "--variational.num_samples=3", "--chains=2"],
        ["--chains=2", "--model.network=lenet", "--model.input_mean=0.3"],
    ],
    ids=["plain", "variational", "variational chains", "chains"],
)
@pytest.mark.usefixtures("_no_figures")
def test_the_manual_loads_every_kind_of_run(flags, workplace):
    flags = [*flags, "--name=quick", "--trainer.max_steps=7", "--trainer.limit_val_batches=0"]
    _, folder = bdl_run(workplace / "runs", *flags)
    examples = blocks(ROOT / "docs/command-line.md", "python")
    (example,) = (block.text for block in examples if "runs/quick_0" in block.text)
    exec(example, found := {})
    scores = bdl.diagnostics.classification_metrics(found["probs"], found["test"].labels)
    assert scores["nll"] == pytest.approx(metrics(folder)["nll"], abs=1e-4)


def test_the_resolved_config_repeats_an_unseeded_run(tmp_path):
    _, first = bdl_run(tmp_path, "--seed_everything=null", "--trainer.max_epochs=1")
    _, second = bdl_run(tmp_path, config=(first / "config.yaml").read_text())
    assert first != second
    torch.testing.assert_close(final_weights(first), final_weights(second), rtol=0, atol=0)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_shipped_config_trains(path, tmp_path):
    flags = ["--data.dataset=fashion_sample", "--data.val_size=0", "--trainer.max_steps=3"]
    flags += ["--trainer.enable_checkpointing=false", f"--trainer.default_root_dir={tmp_path}"]
    config = _config.parse(_config.build_parser("fit"), ["--config", str(path)])
    assert config.name == path.stem
    assert path.stem.startswith(config.data.dataset)
    job = (AutoencoderRun if config.autoencoder else ClassifierRun)(
        *configure("fit", ["--config", str(path), *flags])
    )
    job.trainer.fit(job.model, job.data)
    method = "vi" if config.variational else type(job.trainer.optimizers[0]).__name__.lower()
    if config.autoencoder:
        method = "vis" if config.autoencoder.refine_steps else "vae"
    assert method in path.stem.split("_")
    assert job.trainer.global_step == 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.paints
def test_half_precision_weights_and_a_verdict(tmp_path, capsys):
    flags = ["--trainer.precision=bf16-true", "--collect.thin=1", "--optimizer.lr=0.5"]
    status, folder = bdl_run(tmp_path, *flags)
    assert status == 0
    assert "times the target temperature" in metrics(folder)["verdict"]["problems"]["hot"]
    assert "The chain needs attention" in capsys.readouterr().out


def test_a_plain_optimizer_is_scored_on_its_final_weights(tmp_path, capsys):
    status, folder = bdl_run(tmp_path, "--optimizer=torch.optim.Adam", "--optimizer.lr=1e-2")
    assert status == 0
    assert "final weights" in capsys.readouterr().out
    assert metrics(folder)["nll"] == pytest.approx(metrics(folder)["last_weights"]["nll"])
    assert (folder / "ensemble.safetensors").exists()


@pytest.mark.parametrize(
    "content",
    [
        TINY.encode("utf-8-sig"),
        TINY.encode("utf-16"),
        TINY.replace("\n", "\r\n").encode(),
        TINY.encode() + b"monitor:  # nothing yet\n",
    ],
    ids=["bom", "utf-16", "crlf", "empty section"],
)
def test_ordinary_files_just_work(content, tmp_path):
    (tmp_path / "c.yaml").write_bytes(content)
    config = _config.parse(_config.build_parser("fit"), [f"--config={tmp_path / 'c.yaml'}"])
    assert (config.name, config.optimizer.init_args.lr) == ("tiny", 0.05)


@pytest.mark.parametrize(
    ("flags", "config", "message"),
    [
        (["--optimizer.num_data=0"], TINY, "num_data must be positive"),
        (["--optimizer.lr=-1"], TINY, "lr must be zero or positive"),
        (["--optimizer.lr=fast"], TINY, "fast"),
        (["--optimizer=bdl.optim.Nope"], TINY, "Nope"),
        (["--model.network=vgg"], TINY, "'mlp', 'lenet'"),
        (["--data.dataset=mnist", "--data.root=absent", "--data.download=false"], TINY, "no MNIST"),
        (["--ckpt_path=absent.ckpt"], TINY, "no checkpoint absent.ckpt"),
        (["--ckpt_path", __file__], TINY, "not a checkpoint"),
        (["--name=../up"], TINY, "cannot name a folder"),
        (["--trainer.max_epochs=null"], TINY, "set trainer.max_epochs"),
        (["--trainer.strategy=ddp_spawn"], TINY, "set trainer.strategy to ddp"),
        (["--trainer.max_time=01:00"], TINY, "DD:HH:MM:SS"),
        (["--likelihood=poisson"], TINY, "the built-in classifier is categorical"),
        (["--config=absent.yaml"], TINY, "no config file absent.yaml"),
        (["--optimizer.lrr=3"], TINY, "(did you mean lr?). `bdl fit --help` lists the options.\n"),
        (["--trainer.max_epoch=2"], TINY, "did you mean trainer.max_epochs"),
        (["--collect.burnin=3"], TINY, "did you mean collect.burn_in"),
        ([], TINY.replace("batch_size", "batchsize"), "did you mean data.batch_size"),
        ([], TINY.replace("prior_std", "prior"), "'prior'"),
        ([], TINY + "name: again\n", "'name' a second time on line 12"),
        ([], TINY + "\ta: [", "not valid YAML"),
        ([], TINY.replace("prior_std: 1", "prior_std:"), "'prior_std' no value on line 9"),
        ([], "", "must hold `key: value`"),
        ([], "name: x", "no optimizer is set"),
        ([], "#" * 2**21, "limit is 1 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_input_gets_one_line(flags, config, message, tmp_path, capsys):
    status, _ = bdl_run(tmp_path, *flags, config=config)
    error = capsys.readouterr().err
    assert status == 1
    assert error.startswith("bdl: error: ")
    assert error.count("\n") == 1
    assert message in error
    assert "BDL_TRACEBACK" not in error
    assert "NoneType" not in error


def test_checkpoint_of_another_architecture(finished, tmp_path, capsys):
    flags = ["--ckpt_path", finished / "checkpoints/last.ckpt", "--model.hidden=[9]"]
    assert bdl_run(tmp_path, *flags, command="test")[0] == 1
    assert "model.hidden [8], but the config says [9]" in capsys.readouterr().err


def test_divergence_keeps_the_earlier_samples(tmp_path, capsys):
    status, folder = bdl_run(
        tmp_path, "--optimizer.lr=1e9", "--collect.burn_in=0", "--collect.thin=1"
    )
    assert status == 1
    assert "parameter 'network." in capsys.readouterr().err
    assert len(
        bdl.Ensemble.load(folder / "ensemble.safetensors", bdl.lightning.Classifier(hidden=[8]))
    )
    assert not (folder / "metrics.json").exists()


@pytest.mark.parametrize("args", [["--help"], ["fit", "--help"], ["demo", "--help"]])
def test_help(args, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(args)
    assert stopped.value.code == 0
    assert "usage: bdl" in capsys.readouterr().out
