import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import torch

import bdl
from tests.cli.support import TINY, bdl_run, metrics
from tests.cli.test_variational import CONFIG
from tests.helpers import VARIANTS, small_loss, small_net, train


def write_samplers():
    saved = {}
    for name, make in VARIANTS.items():
        model = small_net()
        sampler = make(model.parameters(), 0.02, num_data=50, prior_std=1.0, seed=0)
        train(model, sampler, 2)
        torch.save({"model": model.state_dict(), "sampler": sampler.state_dict()}, f"{name}.pt")
        saved[name] = train(model, sampler, 4)
    return saved


def write_ensembles():
    model = small_net()
    sampler = bdl.optim.SGLD(model.parameters(), 0.02, num_data=50, seed=0)
    ensembles = bdl.Ensemble(model, 3), bdl.Ensemble(model, 3, "directory")
    for ensemble in ensembles:
        ensemble.follow(sampler)
    train(model, sampler, 6)
    ensembles[0].save("ensemble.safetensors")
    torch.save(ensembles[0].state_dict(), "ensemble_state.pt")
    return ensembles[0].predict(torch.ones(1, 4))


def write_control_variate():
    model = small_net()
    reduced = bdl.optim.ControlVariate(model, lambda _: small_loss(model), [torch.ones(1)])
    reduced.refresh()
    torch.save(reduced.state_dict(), "control_variate.pt")


def write_run():
    config = TINY.replace("[8]", "[1]").replace("max_epochs: 3", "max_epochs: 2")
    with tempfile.TemporaryDirectory() as scratch:
        _, folder = bdl_run(Path(scratch), "--trainer.max_epochs=1", config=config)
        shutil.copytree(folder / "samples", "run/samples")
        checkpoint = torch.load(folder / "checkpoints/last.ckpt", weights_only=True)
        checkpoint["callbacks"]["CollectSamples"]["ensemble"]["directory"] = "/moved/samples"
        checkpoint["callbacks"] = {"CollectSamples": checkpoint["callbacks"]["CollectSamples"]}
        Path("run/checkpoints").mkdir()
        torch.save(checkpoint, "run/checkpoints/last.ckpt")
        Path("run/config.yaml").write_text(config)
        _, folder = bdl_run(Path(scratch), config=config)
        return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


def write_variational_run():
    config = CONFIG.replace("[8]", "[1]")
    with tempfile.TemporaryDirectory() as scratch:
        _, folder = bdl_run(Path(scratch), config=config)
        shutil.copyfile(folder / "checkpoints/last.ckpt", "variational.ckpt")
        Path("variational.yaml").write_text(config)
        Path("variational_nll.txt").write_text(f"{metrics(folder)['nll']}\n")


(target := Path(sys.argv[1])).mkdir()
with contextlib.chdir(target):
    write_control_variate()
    write_variational_run()
    values = {"w": torch.arange(12.0).reshape(2, 3, 2), "k": torch.ones(2, 3, dtype=torch.int64)}
    bdl.Draws(values, stats={"diverging": torch.eye(2, 3).bool()}).save("draws.safetensors")
    expected = write_samplers() | {"predictions": write_ensembles(), "run": write_run()}
    torch.save(expected, "expected.pt")
