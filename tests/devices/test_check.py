"""`bdl check` on the stand-in, as an Apple GPU and as a CUDA device."""

import functools
import json
from types import SimpleNamespace

import pytest
import torch

from bdl.cli import _check, main
from bdl.cli._check import _benchmark, _cases
from bdl.cli._check._setup import Setup
from tests.devices import standin


@pytest.fixture(autouse=True)
def _reduced(monkeypatch):
    """Every operation on the stand-in is slow, so the long chains are left to the CPU's test."""
    monkeypatch.setattr(_check, "Setup", functools.partial(Setup, size=5000))
    monkeypatch.setattr(_benchmark, "MODELS", {"tiny": lambda device: [(3, 5)]})
    monkeypatch.setattr(_benchmark, "_WARM_UP", 1)
    monkeypatch.setattr(_benchmark, "_TURNS", 1)


def verdicts(capsys, *args):
    assert main(["check", "--json", *args]) == 0, capsys.readouterr().out
    report = json.loads(capsys.readouterr().out)
    assert report["backends"] == ["generic"]
    assert len(report["benchmarks"][0]["timings"]) == 5
    skipped = [outcome["name"] for outcome in report["checks"] if outcome["skipped"]]
    return report["environment"]["device"], skipped


def test_an_apple_gpu_passes_without_float64(monkeypatch, capsys):
    noisy = _cases.NOISY._replace(steps=20, gradient_noise=0.01)
    chains = [case._replace(steps=20) for case in (_cases.SGRLD, _cases.CENTRED, _cases.FLOAT64)]
    monkeypatch.setattr(_cases, "STATIONARY", [*chains, noisy])
    monkeypatch.setattr(_cases, "REPEATED", [_cases.SGRHMC, _cases.GIVEN, _cases.BFLOAT16])
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 2**33)
    monkeypatch.setattr(torch.backends.mps, "get_name", lambda: "Apple M2", raising=False)
    with standin.device(), standin.watching() as activity:
        device, skipped = verdicts(capsys, "--device", "mps")
    assert device == "mps (Apple M2, 8 GiB)"
    assert skipped == ["SGHMC, float64"] * 2
    assert not standin.missing_on_mps(activity.operations)


def test_a_cuda_device_passes_with_float64(monkeypatch, capsys):
    for name in ("STATIONARY", "LIKE_SGD", "REPEATED"):
        monkeypatch.setattr(_cases, name, [_cases.FLOAT64._replace(steps=20)])
    gpu = SimpleNamespace(name="Stand-in", major=8, minor=0, total_memory=2**35)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: gpu)
    monkeypatch.setattr(_check._device, "resolve", torch.device)
    with standin.device(float64=True):
        device, skipped = verdicts(capsys, "--device", "cuda:0", "--fused", "false")
    assert (device, skipped) == ("cuda:0 (Stand-in, capability 8.0, 32 GiB)", [])
