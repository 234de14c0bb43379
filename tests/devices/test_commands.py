"""Every kind of run, on the stand-in for a GPU."""

import shutil
import signal
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import bdl
from bdl.cli import _demo, main
from bdl.data import Images
from bdl.lightning import Classifier, ImageData
from bdl.sampling._running import Log
from tests.cli import own
from tests.cli.conftest import _blank_figures, _shared_parsers  # noqa: F401
from tests.cli.support import bdl_run, final_weights, metrics
from tests.cli.test_resume import assert_same_run
from tests.devices import standin
from tests.lightning.support import trainer

pytestmark = pytest.mark.filterwarnings("ignore:the config's optimizer", "ignore:sample is set")

IMAGES = "seed_everything: 0\ndata: {dataset: fashion_sample, val_size: 20}\n"
TRAINED = "trainer: {max_epochs: 2, log_every_n_steps: 1}\n"
CLASSIFIER = IMAGES + TRAINED + "model: {hidden: [4]}\n"
ADAM = "optimizer: torch.optim.Adam\n"
SGHMC = "optimizer: {class_path: bdl.optim.SGHMC, init_args: {lr: 0.01, prior_std: 1}}\n"
VAE = IMAGES.replace("}", ", binarize: threshold}") + TRAINED + ADAM
VAE += "autoencoder: {latent: 2, hidden: [2], importance_draws: 4, refine_steps: %d}\n"
OWN = "seed_everything: 0\nmodel: mine.Dropping\ndata: mine.Points\n"
KINDS = {
    "sampler": CLASSIFIER + SGHMC,
    "variational": CLASSIFIER + ADAM + "variational: {num_samples: 3, init_std: 0.05}\n",
    "optimizer": CLASSIFIER + ADAM,
    "own module": OWN + TRAINED + SGHMC.replace("}}", ", prior_mean: initial}}"),
    "vae": VAE % 0,
    "vis": VAE % 2,
}
MINIBATCHES = IMAGES + "model: {hidden: [4]}\n"
MINIBATCHES += "sample: {epochs: 4, chains: 1, batch_size: 20, prior_std: 1, temperature: 1}\n"
FULL_BATCHES = "seed_everything: 0\nmodel: mine.Line\ndata: mine.NoisyLine\nlikelihood: gaussian\n"
FULL_BATCHES += "sample: {epochs: 40, chains: 2, method: full_batch}\n"
EVERY_EPOCH = [
    "--trainer.callbacks+=lightning.pytorch.callbacks.ModelCheckpoint",
    "--trainer.callbacks.save_top_k=-1",
    "--trainer.callbacks.filename={epoch}",
]


@pytest.fixture(autouse=True)
def _few_images_and_a_users_file(workplace, monkeypatch):
    few = [Images(*(column[:60] for column in split)) for split in bdl.data.load_sample()]
    monkeypatch.setattr("bdl.lightning.data.load_sample", lambda: few)
    monkeypatch.setenv("BDL_TRACEBACK", "1")
    shutil.copy(own.__file__, "mine.py")


@pytest.fixture
def gpu():
    with standin.device(lightning=True) as device:
        yield device


def run(config, *flags, command="fit", status=0):
    found, folder = bdl_run(Path("runs"), *flags, command=command, config=config)
    assert found == status
    return folder


def assert_names_its_device(folder, printed, device):
    assert f"Running on {device} (" in printed
    found = metrics(folder)
    assert (found["device"], found["precision"]) == (str(device), "32-true")
    assert found["torch_version"] == torch.__version__
    assert found["device_name"] in printed


def assert_saved_what_it_scored(folder):
    """The file is scored on the CPU, where its user may well open it."""
    ensemble = bdl.Ensemble.load(folder / "ensemble.safetensors", Classifier(hidden=[4]))
    result = ensemble.predictive(ImageData("fashion_sample", val_size=20).test_dataloader())
    assert bdl.diagnostics.scores(result)["nll"] == pytest.approx(metrics(folder)["nll"], abs=1e-5)


def fit_and_check(config, gpu, capsys, *flags, backends=()):
    folder = run(config, *flags)
    assert_names_its_device(folder, capsys.readouterr().out, gpu)
    assert metrics(folder)["backends"] == list(backends)
    if config.startswith(CLASSIFIER):
        assert_saved_what_it_scored(folder)
    return folder


@pytest.mark.parametrize("kind", ["optimizer", "vae"])
def test_a_plain_run(kind, gpu, capsys):
    fit_and_check(KINDS[kind], gpu, capsys, "--trainer.max_epochs=1")


@pytest.mark.filterwarnings("error:.*no longer exact")
@pytest.mark.parametrize("kind", ["sampler", "variational", "own module", "vis"])
def test_a_run_resumes_exactly(kind, gpu, capsys):
    config, backends = KINDS[kind], ["generic"] * ("SGHMC" in KINDS[kind])
    whole = fit_and_check(config, gpu, capsys, *EVERY_EPOCH, backends=backends)
    resumed = run(config, "--ckpt_path", whole / "checkpoints/epoch=0.ckpt", "--check_scale=false")
    torch.testing.assert_close(final_weights(resumed), final_weights(whole), rtol=0, atol=0)
    score = "log_likelihood" if kind == "vis" else "nll"
    assert metrics(resumed)[score] == metrics(whole)[score]


def test_several_chains(gpu, capsys):
    flags = "--chains=2", "--trainer.max_epochs=1"
    folder = fit_and_check(KINDS["sampler"], gpu, capsys, *flags, backends=["generic"])
    assert metrics(folder / "chain_1")["device"] == str(gpu)


def interrupted(config, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Log, "scalars", lambda *_: signal.raise_signal(signal.SIGINT))
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            return run(config, status=130)
        finally:
            signal.signal(signal.SIGINT, handler)


def resumed_on_the_cpu(config, folder):
    with pytest.warns(UserWarning, match="saved on mps:0 .* goes on with cpu .* no longer exact"):
        return metrics(run(config, "--ckpt_path", folder, "--trainer.accelerator=cpu"))


def test_a_sample_section_with_full_batches(gpu, capsys):
    folder = fit_and_check(FULL_BATCHES, gpu, capsys)
    tested = run(FULL_BATCHES, "--ckpt_path", folder, command="test")
    assert metrics(tested)["nll"] == metrics(folder)["nll"]


def test_a_sample_section_resumes_exactly_on_the_same_device_only(gpu, capsys, monkeypatch):
    whole = fit_and_check(MINIBATCHES, gpu, capsys, backends=["generic"])
    settings = metrics(whole)["settings"]
    assert (settings["device"], settings["precision"]) == (str(gpu), "float32")
    part = interrupted(MINIBATCHES, monkeypatch)
    assert_same_run(run(MINIBATCHES, "--ckpt_path", part), whole)
    assert resumed_on_the_cpu(MINIBATCHES, part)["settings"]["device"] == "mps:0, cpu"


def test_a_run_goes_on_and_is_tested_on_another_device(gpu):
    config = KINDS["variational"]
    folder = run(config, "--trainer.max_epochs=1")
    tested = run(config, "--ckpt_path", folder, "--trainer.accelerator=cpu", command="test")
    assert metrics(tested)["nll"] == pytest.approx(metrics(folder)["nll"], abs=1e-5)
    assert resumed_on_the_cpu(config, folder)["device"] == "cpu"


def test_float64_leaves_an_apple_gpu_out(gpu):
    config, flag = KINDS["optimizer"], "--trainer.precision=64-true"
    assert metrics(run(config, flag))["device"] == "cpu"
    with pytest.raises(ValueError, match="an Apple GPU has no float64"):
        run(config, flag, "--trainer.accelerator=mps")


def test_float64_on_a_device_that_has_it(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**30, 2**30))
    with standin.device(lightning=True, float64=True):
        found = metrics(
            run(KINDS["sampler"], "--trainer.precision=64-true", "--trainer.max_epochs=1")
        )
    assert (found["device"], found["precision"]) == ("cuda:0", "64-true")


def test_the_demo(gpu, capsys, monkeypatch):
    Path("small.yaml").write_text("name: demo\n" + MINIBATCHES)
    configure = _demo.configure
    monkeypatch.setattr(_demo, "configure", lambda *_: configure("fit", ["--config=small.yaml"]))
    monkeypatch.setattr(_demo, "_SGD_EPOCHS", 1)
    assert main(["demo"]) == 0
    assert_names_its_device(Path("runs/demo_0"), capsys.readouterr().out, gpu)


def test_the_callbacks_score_what_the_ensemble_predicts_afterwards(gpu):
    module, rows = own.Regressor(), own.points(40)
    module.configure_optimizers = lambda: bdl.optim.SGLD(module.parameters(), 0.01, num_data=40)
    module.validation_step = module.test_step = lambda *args: None
    collect, monitor = bdl.lightning.CollectSamples(), bdl.lightning.MonitorSampler(every_n_steps=1)
    options = {"max_epochs": 6, "check_val_every_n_epoch": 3, "logger": True}
    fitter = trainer(collect, monitor, bdl.lightning.Evaluate(), **options)
    fitter.fit(module, loader := DataLoader(rows, 20), loader)
    (scored,) = fitter.test(module, loader, verbose=False)
    assert (fitter.strategy.root_device, module.device.type) == (gpu, "cpu")
    found = bdl.diagnostics.scores(collect.ensemble.predictive(loader))
    assert found["nll"] == pytest.approx(scored["ensemble/test_nll"], abs=1e-5)
    on_cpu, on_gpu = (
        bdl.diagnostics.check_chain(collect.ensemble, loader, monitor.thermometer, data=loader)
        for _ in map(module.to, ("cpu", gpu))
    )
    assert not on_cpu.assumes  # so the scale of the loss was tested
    assert on_cpu.problems.keys() == on_gpu.problems.keys()
