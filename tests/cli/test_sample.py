"""`bdl fit` with a `sample` section."""

import importlib
import shutil
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonargparse import Namespace

import bdl
from bdl.cli._commands import configure
from bdl.cli._sample_section import merge_synonyms
from bdl.sampling._running import Log
from tests.cli import own
from tests.cli.support import TINY, bdl_run, metrics
from tests.lightning.support import events

CONFIG = """\
name: own
seed_everything: 1
model: {class_path: mine.Bare}
data: {class_path: mine.Points}
likelihood: categorical
sample: {epochs: 200, chains: 2}
"""
LINE = (
    "model: mine.Line\ndata: mine.NoisyLine\nseed_everything: 0\nsample: {epochs: 400, chains: 3}\n"
)


@pytest.fixture(autouse=True)
def _mine(workplace):
    shutil.copy(own.__file__, "mine.py")


def run(*flags, command="fit", config=CONFIG, status=0):
    found, folder = bdl_run(Path("runs"), *flags, command=command, config=config)
    assert found == status
    return folder


def parsed(text, *flags):
    Path("c.yaml").write_text(text)
    return configure("fit", ["--config=c.yaml", *flags])[1]


def load(folder, name):
    model = getattr(importlib.import_module("mine"), name)()
    return bdl.Ensemble.load(folder / "ensemble.safetensors", model)


@pytest.mark.paints
def test_a_run_leaves_the_usual_folder_and_bdl_test_opens_it(capsys):
    folder = run("--chains=3")
    ensemble, found, printed = load(folder, "Bare"), metrics(folder), capsys.readouterr()
    assert (folder / "reliability.png").exists()
    assert {"train/nll", "ensemble/test_nll"} <= set(events(folder).Tags()["scalars"])
    assert found["settings"] == dict(ensemble.settings)
    assert (found["chains"], found["settings"]["epochs"], found["settings"]["seed"]) == (3, 200, 1)
    assert "method=full_batch, chains=3" in printed.out
    assert str(ensemble.verdict) in printed.out

    again = run(
        f"--ckpt_path={folder}", command="test", config=(folder / "config.yaml").read_text()
    )
    assert metrics(again) | {"seconds": 0} == found | {"seconds": 0}


def test_the_built_in_classifier_gets_its_splits(monkeypatch):
    def spy(model, data, **options):
        calls.append((len(data), len(options["validation"]), data.tensors[0].max()))
        return sample(model, data, **options)

    calls, sample = [], bdl.sample
    monkeypatch.setattr(bdl, "sample", spy)
    config = "data: {dataset: fashion_sample, val_size: 4900}\nmodel: {hidden: [3]}"
    folder = run("--sample.epochs=60", "--chains=2", "--seed_everything=0", config=config)
    assert calls == [(100, 4900, 1)]
    model = bdl.lightning.Classifier.load_from_checkpoint(folder / "checkpoints/last.ckpt").cpu()
    ensemble = bdl.Ensemble.load(folder / "ensemble.safetensors", model)
    pixels, labels = bdl.data.load_sample()[1]
    scores = bdl.diagnostics.scores(ensemble.predictive((pixels / 255, labels)))
    assert scores["nll"] == pytest.approx(metrics(folder)["nll"], rel=1e-4)
    last = torch.nn.functional.cross_entropy(ensemble.predict(pixels / 255)[-1], labels).item()
    assert metrics(folder)["last_weights"]["nll"] == pytest.approx(last, rel=1e-4)


def test_the_posterior_is_that_of_all_rows_as_the_hooks_leave_them():
    flags = ["--data=mine.Doubled", "--likelihood=Gaussian", "--likelihood.std=0.2"]
    folder = run(*flags, "--sample.prior_std=1", "--trainer.precision=64-true", config=LINE)
    ensemble = bdl.Ensemble.load(folder / "ensemble.safetensors", own.Line().double())
    weights = torch.cat([ensemble[index]["layer.weight"] for index in range(len(ensemble))])
    x, y = (part.double() for part in own.noisy_line(50, 0))
    covariance = (4 * x.T @ x / 0.04 + torch.eye(2)).inverse()
    mean, sd = (covariance @ (2 * x.T) @ y / 0.04).flatten(), covariance.diag().sqrt()
    # Four standard errors, if only 100 of the samples are independent.
    assert ((weights.mean(0) - mean).abs() < 0.4 * sd).all()
    assert ((weights.std(0) / sd - 1).abs() < 0.3).all()


def test_noise_that_is_no_part_of_the_model_is_sampled_and_scored():
    folder = run("--likelihood=gaussian", "--chains=1", config=LINE)
    result = load(folder, "Line").predictive(own.noisy_line(30, 1))
    assert result.std.mean() == pytest.approx(0.2, abs=0.08)  # four standard errors at 50 rows
    again = run("--likelihood=gaussian", f"--ckpt_path={folder}", command="test", config=LINE)
    expected = pytest.approx(bdl.diagnostics.scores(result)["nll"], abs=1e-4)
    assert metrics(folder)["nll"] == expected
    assert metrics(again)["nll"] == expected


def test_ctrl_c_keeps_the_samples_and_an_unseeded_run_resumes_exactly(monkeypatch, capsys):
    def press(log, values, route):
        if route.done > 130:
            signal.raise_signal(signal.SIGINT)

    unseeded = CONFIG.replace("seed_everything: 1\n", "")
    with monkeypatch.context() as patch:
        patch.setattr(Log, "scalars", press)
        broken = run(config=unseeded, status=130)
    assert f"--ckpt_path={broken}" in capsys.readouterr().err
    assert not (broken / "metrics.json").exists()
    state = (broken / "checkpoints/sample.ckpt").read_bytes()

    resumed = load(run(f"--ckpt_path={broken}", config=unseeded), "Bare")
    whole = load(run(config=(broken / "config.yaml").read_text()), "Bare")
    assert 0 < len(load(broken, "Bare")) < len(resumed)
    torch.testing.assert_close(list(resumed), list(whole), rtol=0, atol=0)
    assert (broken / "checkpoints/sample.ckpt").read_bytes() == state

    capsys.readouterr()
    run(f"--ckpt_path={broken}", "--sample.epochs=300", status=1)
    assert f"{broken}/checkpoints/sample.ckpt belongs to a run with epochs=200: to resume, use" in (
        capsys.readouterr().err.replace("\\", "/")
    )
    run(f"--ckpt_path={broken}", config=TINY, status=1)
    assert "is of a run with a sample section" in capsys.readouterr().err
    (broken / "ensemble.safetensors").unlink()
    run(f"--ckpt_path={broken}", command="test", status=1)
    assert "resume it with bdl fit" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:sample is set")
@pytest.mark.parametrize(
    ("model", "data", "split"),
    [
        ("{model: mine.BuiltLate}", "mine.NoTest", "val"),
        ("{model: mine.NoForward, forward: mine.by_layer}", "mine.Streamed", None),
        ("{model: mine.WithLoaders}", None, None),
    ],
)
def test_other_modules_and_data(model, data, split):
    flags = ["--sample.epochs=60", "--chains=1", "--likelihood=categorical"]
    found = metrics(run(*flags, *[f"--data={data}"] * bool(data), config=model))
    assert (found["split"], found["chains"], "nll" in found) == (split, 1, bool(split))


@pytest.mark.parametrize(
    ("text", "flags", "epochs"),
    [
        ("sample:\nname: a", [], None),
        ("sample: {}", [], None),
        ("name: a", ["--sample", "--name", "b"], None),
        ("name: a", ["--sample.epochs", "20"], 20),
        ("sample: {epochs: 5}", ["--sample"], 5),
        ("sample: {epochs: 5}", ["--sample.prior_std=1e-1"], 5),
        ("name: a", ["--config=mnist_sample", "--sample.epochs=3"], 3),
        ("name: a", ["--config=fashion_sample", "--sample.epochs=3"], 3),
    ],
)
def test_ways_to_ask_for_it(text, flags, epochs):
    config = parsed(text, *flags)
    assert (config.sample.epochs, config.chains) == (epochs, None)


@settings(max_examples=18, derandomize=True, deadline=None)
@given(st.permutations(["chains", "sample.chains"]), st.integers(1, 3), st.integers(1, 3))
def test_a_flag_overrides_a_file_under_either_name(names, in_file, in_flag):
    config = Namespace(sample=Namespace(seed=None))
    config[names[0]], config[names[1]] = in_file, in_flag
    merge_synonyms(config, flagged=names[1:])
    assert (config.chains, config.sample.chains) == (in_flag, None)


@pytest.mark.parametrize(
    ("flags", "config", "message"),
    [
        (["--sample"], TINY, "optimizer, data.batch_size, collect.burn_in, collect.thin, trainer."),
        (["--trainer.max_epochs=3"], CONFIG, "The budget is sample.epochs"),
        (["--trainer.limit_train_batches=1"], CONFIG, "limit_train_batches would have no effect"),
        (["--workers=2"], CONFIG, "set trainer.devices"),
        (["--trainer.precision=bf16-mixed"], CONFIG, "use 32-true"),
        (["--trainer.strategy=fsdp"], CONFIG, "auto or ddp"),
        (["--likelihood=null"], CONFIG, "sample needs a likelihood"),
        (["--sample.epochs=0"], CONFIG, "epochs must be"),
        (["--sample=true"], CONFIG, "sample is a section"),
        ([], "sample: {validation: 0.1}", "it is the data's validation split"),
        ([], CONFIG + "chains: 3", "chains is 3 and sample.chains is 2"),
        ([], "sample:\n  epochs:", "'epochs' no value on line 2"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_input_gets_one_line(flags, config, message, capsys):
    run(*flags, config=config, status=1)
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert "BDL_TRACEBACK" not in error
