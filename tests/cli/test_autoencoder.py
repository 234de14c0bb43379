import pytest
import torch

import bdl
from tests.cli.support import bdl_run, final_weights, metrics
from tests.helpers import ROOT
from tests.lightning.support import events, scalars

CONFIG = """\
name: vis
seed_everything: 3
data: {dataset: fashion_sample, binarize: threshold, batch_size: 500, val_size: 100,
  eval_batch_size: 10}
autoencoder: {latent: 2, hidden: [2], refine_steps: 2, plain_epochs: 1, importance_draws: 50}
optimizer: {class_path: torch.optim.Adam, init_args: {lr: 1e-2}}
trainer: {max_epochs: 2, log_every_n_steps: 5, limit_test_batches: 2, limit_val_batches: 2}
"""


@pytest.mark.paints
def test_fit_resume_and_test(tmp_path, capsys):
    _, whole = bdl_run(tmp_path, config=CONFIG)
    assert "the published VIS score, not a bound" in capsys.readouterr().out
    scores = metrics(whole)
    assert (scores["images"], scores["objective_is_bound"]) == (20, True)
    assert scores["objective"] == pytest.approx(scores["log_likelihood"], rel=0.02)
    assert {"val/reconstructions", "val/samples"} <= set(events(whole).Tags()["images"])
    assert len(scalars(whole, "train/objective")) == 4
    sizes = list(scalars(whole, "refinement/step_size").values())
    assert sizes[0] == sizes[1] != sizes[3]  # learned once the plain epoch is over
    assert (whole / "samples.png").exists()

    _, short = bdl_run(tmp_path, "--trainer.max_steps=13", config=CONFIG)
    _, resumed = bdl_run(tmp_path, "--ckpt_path", short, "--seed_everything=9", config=CONFIG)
    torch.testing.assert_close(final_weights(resumed), final_weights(whole), rtol=0, atol=0)
    saved = (whole / "config.yaml").read_text()
    _, tested = bdl_run(tmp_path, "--ckpt_path", whole, command="test", config=saved)
    assert metrics(tested)["log_likelihood"] == scores["log_likelihood"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--autoencoder.step_size=1e4", "the refinement diverged"),
        ("--model.network=lenet", "model.network is for classifiers"),
        ("--chains=2", "chains is for classifiers"),
        ("--data.binarize=round", "binarize must be one of"),
        ("--autoencoder.dynamics=sgd", "needs steps with noise"),
    ],
)
def test_errors(flag, message, tmp_path, capsys):
    assert bdl_run(tmp_path, flag, config=CONFIG)[0] == 1
    assert message in capsys.readouterr().err


def test_binarised_images_are_the_same_in_every_run():
    def pixels(binarize):
        data = bdl.lightning.ImageData("fashion_sample", val_size=0, binarize=binarize)
        return next(iter(data.test_dataloader()))[0]

    grey, drawn = pixels(None), pixels("sample")
    assert torch.equal(pixels("threshold"), (grey > 0.5).float())
    assert torch.equal(drawn, pixels("sample"))
    assert drawn[grey == 0].max() == 0 < drawn[grey == 1].min()
    assert (drawn - grey).sum().abs() < 4 * (grey * (1 - grey)).sum().sqrt()


def test_a_stored_checkpoint_opens():
    path = ROOT / "tests/stored/v1/autoencoder.ckpt"
    vae = bdl.lightning.Autoencoder.load_from_checkpoint(path, map_location="cpu").vae
    x = (bdl.data.load_sample()[1].pixels[:5] > 127).float()
    expected = float(path.with_name("autoencoder_log_joint.txt").read_text())
    assert vae.log_joint(vae.guide(x).mean[None], x).mean().item() == pytest.approx(expected, 1e-5)
