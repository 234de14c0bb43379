"""Files from every released format version still open, and runs continue as they would have."""

import shutil
from pathlib import Path

import pytest
import torch

import bdl
from tests.cli.support import bdl_run, final_weights, metrics
from tests.helpers import VARIANTS, small_loss, small_net, train
from tests.stored import pyro_target, sampling_runs, version_2

V1 = Path(__file__).with_name("v1")
V2 = V1.with_name("v2")


def load(name):
    return torch.load(V1 / f"{name}.pt", weights_only=True)


@pytest.mark.parametrize("name", VARIANTS)
def test_sampler_state(name):
    model = small_net()
    model.load_state_dict(load(name)["model"])
    sampler = VARIANTS[name](model.parameters(), 1.0, num_data=1)
    sampler.load_state_dict(load(name)["sampler"])
    torch.testing.assert_close(train(model, sampler, 4), load("expected")[name])


def test_sampler_state_with_steps_of_its_own():
    saved = torch.load(V2 / "sghmc_auto.pt", weights_only=True)
    (model := small_net()).load_state_dict(saved["model"])
    sampler = bdl.optim.SGHMC(model.parameters(), "auto", num_data=1)
    sampler.load_state_dict(saved["sampler"])
    assert sampler.adapts_until == 200
    torch.testing.assert_close(train(model, sampler, 12), saved["continued"])


def test_ensembles():
    restored = bdl.Ensemble(small_net())
    restored.load_state_dict(load("ensemble_state"))
    for ensemble in (
        restored,
        bdl.Ensemble.load(V1 / "ensemble.safetensors", small_net()),
        bdl.Ensemble(small_net(), directory=V1 / "directory"),
        torch.load(V1.with_name("pickled") / "ensemble_v1.pt", weights_only=False),
    ):
        assert ensemble.steps == [2, 4, 6]
        torch.testing.assert_close(
            ensemble.predict(torch.ones(1, 4)), load("expected")["predictions"]
        )


def test_a_pickled_pyro_target():
    old = torch.load(V1.with_name("pickled") / "pyro_target_v1.pt", weights_only=False)
    flat, new = old.flat(), bdl.Target.from_pyro(pyro_target.model, pyro_target.Y).flat()
    point, rows = torch.tensor([0.3, -0.2]), torch.tensor([0, 2])
    assert flat.log_prob(point, rows) == new.log_prob(point, rows) != flat.log_prob(point)
    assert flat.constrain(point) == new.constrain(point)
    assert flat.draw_rows(3)[0].shape == (3, 2)


def test_a_directory_of_version_1_goes_on_in_version_2(tmp_path):
    shutil.copytree(V1 / "directory", folder := tmp_path / "samples")
    ensemble = bdl.Ensemble(model := small_net(), directory=folder)
    ensemble.load_state_dict({"version": 1, "offered": 6, "stride": 2, "directory": str(folder)})
    for _ in range(4):
        ensemble.add()
    bdl.Ensemble(model, directory=folder).save(tmp_path / "e")
    found = bdl.Ensemble.load(tmp_path / "e", model).predict(x := torch.ones(1, 4))
    expected = torch.stack([*load("expected")["predictions"], model(x), model(x)])
    torch.testing.assert_close(found, expected)


def test_version_2(monkeypatch):
    monkeypatch.chdir(V2)
    saved = torch.load("checkpoint.pt", weights_only=True)
    model, likelihood, *_ = parts = version_2.start()
    ensembles = [bdl.Ensemble(model, likelihood=likelihood) for _ in range(2)]
    for ensemble, key in zip(ensembles, ("in_memory", "on_disk"), strict=True):
        ensemble.load_state_dict(saved[key])
    ensembles.append(bdl.Ensemble.load("ensemble.safetensors", model))
    ensembles.append(bdl.Ensemble(model, directory="directory", likelihood="gaussian"))
    for ensemble in ensembles:
        assert ensemble.steps[:3] == [1, 2, 3]
        found = ensemble.predictive(version_2.TOKENS).log_prob(version_2.TARGETS)
        torch.testing.assert_close(found, saved["log_prob"])
    for part, state in zip(parts, saved["states"], strict=True):
        part.load_state_dict(state)
    expected = torch.load("continued.pt", weights_only=True)
    torch.testing.assert_close(version_2.train(*parts), expected)


def test_control_variate():
    model = small_net()
    reduced = bdl.optim.ControlVariate(model, lambda _: small_loss(model), [])
    reduced.load_state_dict(load("control_variate"))
    gradients = (
        torch.autograd.grad(loss, model.parameters()) for loss in (reduced(0), small_loss(model))
    )
    torch.testing.assert_close(*gradients)


def test_run(tmp_path):
    config = (V1 / "run/config.yaml").read_text()
    _, folder = bdl_run(
        tmp_path, "--ckpt_path", V1 / "run", "--trainer.accelerator=cpu", config=config
    )
    torch.testing.assert_close(final_weights(folder), load("expected")["run"], rtol=0, atol=1e-4)
    assert metrics(folder)["samples"] == 5


def test_draws_with_labels():
    draws = bdl.Draws.load(V1.with_name("draws") / "labelled.safetensors")
    assert draws.labels == {"a": [("north", "Zürich"), None], "t": [(1860, 1861.5)]}
    assert draws.info == {"route": "recorded", "steps": [3, 4]}
    assert draws["a[Zürich,0]"].equal(torch.arange(1.0, 16, 2)[None])


def test_pickled_draws_and_summary_from_before_labels():
    draws, summary = torch.load(V1.with_name("draws") / "pickled_v1.pt", weights_only=False)
    assert draws.thin(2).labels == draws.info == {}
    assert str(summary) == str(draws.summary())
    assert summary["w[1]"]["mean"] == 8


def test_draws():
    draws = bdl.Draws.load(V1 / "draws.safetensors")
    assert list(draws) == ["w", "k"]
    assert draws["w"].equal(torch.arange(12.0).reshape(2, 3, 2))
    assert draws.stats["diverging"].equal(torch.eye(2, 3).bool())


def test_variational_run(tmp_path):
    flags = ["--ckpt_path", V1 / "variational.ckpt", "--trainer.accelerator=cpu"]
    _, folder = bdl_run(tmp_path, *flags, config=(V1 / "variational.yaml").read_text())
    expected = float((V1 / "variational_nll.txt").read_text())
    assert metrics(folder)["nll"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", sampling_runs.RUNS)
def test_an_interrupted_call_of_sample(name, tmp_path):
    folder, (make, _) = V2.with_name("sampling"), sampling_runs.RUNS[name]
    with pytest.warns(UserWarning, match="a forward of your own"):
        part = bdl.Ensemble.load(folder / f"{name}.safetensors", make())
    assert part.settings.interrupted
    assert part.verdict.problems
    whole, _ = sampling_runs.run(name, shutil.copy(folder / f"{name}.pt", tmp_path))
    assert not whole.settings.interrupted
    assert len(whole) > len(part)
    torch.testing.assert_close([whole[i] for i in range(len(part))], list(part))
