"""Gloo processes on loopback. Starting them is slow, so each test makes many checks."""

import sys

import pytest
import torch

import bdl
from tests.cli.support import TINY, metrics
from tests.distributed.ranks import pairs, two_ranks
from tests.distributed.support import on_ranks, run_launcher
from tests.helpers import SAMPLERS, assert_moments, needs_linux

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def are_uncorrelated(first, second):
    return torch.corrcoef(torch.stack([first, second]))[0, 1].abs() < 4 / len(first) ** 0.5


def test_ddp_fsdp_and_independent_chains(tmp_path, subtests):
    first, second = on_ranks(two_ranks, tmp_path, 2)

    for key in ("ddp", ("fsdp", True), ("fsdp", False)):
        with subtests.test("one chain, the right variance, one writer", key=str(key)):
            draws = first[key]["draws"].double()
            assert first[key]["draws"].equal(second[key]["draws"])
            assert_moments((draws.mean(0), draws.square().mean(0)), 1.0, 0.1, bias=0)
            assert are_uncorrelated(*draws[-1].reshape(2, -1))
            assert (first[key]["writes"], second[key]["writes"]) == (50, 0)

    for name in SAMPLERS:
        with subtests.test("unseeded replicas stay identical", sampler=name):
            for fused in (True, False):
                assert first["replicas", name, fused].equal(second["replicas", name, fused])
        with subtests.test("a sharded checkpoint resumes exactly", sampler=name):
            assert torch.equal(*first["resume", name])

    for name in ("sgnht", "sgrld"):
        with subtests.test('lr="auto" keeps replicas identical, and resumes', sampler=name):
            assert first["auto replicas", name].equal(second["auto replicas", name])
            assert torch.equal(*first["auto resume", name])
    sharded, replicated = first["auto steps"]
    assert first["auto steps"] == second["auto steps"]
    assert sharded == pytest.approx(replicated, rel=1e-3)

    assert first["chains"]["seed"] != second["chains"]["seed"]
    assert first["chains"]["chains"] == [0, 0, 0, 1, 1, 1]
    assert first["chains"]["outputs"].equal(second["chains"]["outputs"])

    for key, moves in first["starts"].items():
        with subtests.test("only ranks that exchange gradients share noise", key=str(key)):
            check = torch.equal if key[0] in ("ddp", "manual") else are_uncorrelated
            assert check(moves, second["starts"][key])

    assert all(are_uncorrelated(*shares) for shares in first["zero"])
    table, distortions = first["table"]
    assert table.any(1).tolist() == [True] * 4 + [False]
    assert distortions == ["clipped"]


def test_two_pairs_of_replicas_that_start_alike(tmp_path):
    ranks = on_ranks(pairs, tmp_path, 4)
    for key in ranks[0]:
        a, b, c, d = (results[key] for results in ranks)
        assert a.equal(b), key
        assert c.equal(d), key
        assert are_uncorrelated(a, c), key


@needs_linux
def test_bdl_fit_on_two_processes(tmp_path):
    (tmp_path / "c.yaml").write_text(TINY.replace("seed_everything: 3\n", ""))
    flags = ["--config=c.yaml", "--trainer.devices=2", "--trainer.accelerator=cpu"]
    assert run_launcher("bdl", "fit", *flags, cwd=tmp_path).count("Results are in") == 1
    (folder,) = (tmp_path / "runs").iterdir()
    # Each rank scored half of the test set with its own replica's samples.
    ensemble = bdl.Ensemble.load(
        folder / "ensemble.safetensors", bdl.lightning.Classifier(hidden=[8])
    )
    _, test = bdl.data.load_sample()
    scores = bdl.diagnostics.classification_metrics(
        ensemble.classify(test.pixels / 255).probs, test.labels
    )
    assert metrics(folder)["nll"] == pytest.approx(scores["nll"])
    assert ensemble.steps == [7, 10, 13]
