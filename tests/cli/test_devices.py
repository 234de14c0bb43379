"""Which GPU a worker gets, and torch's switches for repeating a run. GPUs are mocked."""

import functools
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from jsonargparse import Namespace
from lightning.pytorch import Callback
from torch import nn

from bdl.cli import _chains, _workers
from bdl.cli._classifier_run import ClassifierRun
from bdl.cli._commands import configure
from bdl.cli._devices import gpus_for_workers
from tests.cli.support import bdl_run
from tests.sampling.support import quick, regression


@pytest.fixture
def three_gpus(monkeypatch):
    for package in ("fabric", "pytorch"):
        monkeypatch.setattr(f"lightning.{package}.accelerators.cuda.num_cuda_devices", lambda: 3)


@pytest.fixture
def threads_for_workers(monkeypatch):
    monkeypatch.setattr(_workers, "_process", lambda workers: ThreadPoolExecutor(1))


def trainer(devices, accelerator="auto"):
    return Namespace(devices=devices, accelerator=accelerator, num_nodes=1)


@pytest.mark.parametrize(
    ("devices", "workers", "gpus"),
    [
        (1, 1, [0]),
        (1, 4, [0, 1, 2, 0]),
        ("auto", 2, [0, 1]),
        (2, 3, [0, 1, 0]),
        ([2], 2, [2, 2]),
        ([2, 1], 2, [2, 1]),
        ("1,2", 2, [1, 2]),
    ],
)
def test_workers_share_out_the_configs_gpus(devices, workers, gpus, three_gpus):
    assert gpus_for_workers(trainer(devices), workers) == gpus


def test_a_chain_has_one_device(three_gpus):
    assert gpus_for_workers(trainer(1, "cpu"), 2) is None
    for options, workers in ((trainer(2), 1), (trainer("auto"), 1), (trainer(2, "cpu"), 2)):
        with pytest.raises(ValueError, match="runs on one device"):
            gpus_for_workers(options, workers)


def test_a_slow_chain_has_its_gpu_to_itself(three_gpus, threads_for_workers, monkeypatch, tmp_path):
    used, others_are_done = {}, threading.Event()

    def run_chain(kind, command, seed, config, folder):
        used[folder.name] = config.trainer.devices
        if folder.name == "chain_0":
            assert others_are_done.wait(20)
        elif folder.name == "chain_3":
            others_are_done.set()
        return {"samples": 1, "folder": folder.name}

    monkeypatch.setattr(_chains, "_run_chain", run_chain)
    monkeypatch.setattr(ClassifierRun, "merge", lambda self, folders, results: results)
    flags = "--config=fashion_sgd --data.dataset=fashion_sample --data.val_size=0 --chains=4"
    flags += " --workers=2 --trainer.devices=[2,1] --trainer.accelerator=cuda"
    parser, config = configure("fit", [*flags.split(), f"--trainer.default_root_dir={tmp_path}"])
    chains = _chains.Chains(ClassifierRun, parser, config)
    assert [result["folder"] for result in chains.fit()] == sorted(used)
    assert used == {"chain_0": [2], "chain_1": [1], "chain_2": [1], "chain_3": [1]}
    assert chains.hardware["device"] == "cuda:2, cuda:1"


def test_no_job_starts_after_an_interrupt(threads_for_workers):
    started = []

    def job(number):
        started.append(number)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(_workers.share_out(lambda number, worker: functools.partial(job, number), 5, 2))
    assert sorted(started) == [0, 1]


def switches():
    return {
        "cudnn": torch.backends.cudnn.deterministic,
        "benchmark": torch.backends.cudnn.benchmark,
        "all": torch.are_deterministic_algorithms_enabled(),
        "workspace": "CUBLAS_WORKSPACE_CONFIG" in os.environ,
    }


class Failing(Callback):
    def setup(self, *args, **kwargs):
        raise ValueError(f"on: {[name for name, is_on in switches().items() if is_on]}")


@pytest.mark.parametrize(
    ("flags", "on"),
    [
        ([], ["cudnn"]),
        (["--trainer.deterministic=warn"], ["cudnn", "all", "workspace"]),
        (["--trainer.deterministic=false"], []),
        (["--trainer.benchmark=true"], ["benchmark"]),
    ],
)
def test_the_switches_hold_for_the_run_alone(flags, on, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    bdl_run(tmp_path, f"--trainer.callbacks+={__name__}.Failing", *flags)
    assert f"on: {on}" in capsys.readouterr().err
    assert not any(switches().values())


@pytest.mark.parametrize("benchmark", [False, True])
def test_sample_holds_cudnn_to_one_result_unless_asked_for_speed(benchmark, monkeypatch):
    def forward(model, batch):
        raise LookupError(torch.backends.cudnn.deterministic)

    monkeypatch.setattr(torch.backends.cudnn, "benchmark", benchmark)
    with pytest.raises(LookupError, match=str(not benchmark)):
        quick(nn.Linear(3, 1), regression(), forward=forward)
    assert not torch.backends.cudnn.deterministic
