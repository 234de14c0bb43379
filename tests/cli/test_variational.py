import pytest
import torch

import bdl
from tests.cli.support import bdl_run, final_weights, metrics
from tests.lightning.support import scalars

CONFIG = """\
name: vi
seed_everything: 3
data: {dataset: fashion_sample, batch_size: 500, val_size: 100}
model: {hidden: [8]}
variational: {prior_std: 0.5, num_samples: 4}
optimizer: {class_path: torch.optim.Adam, init_args: {lr: 1e-2}}
trainer: {max_epochs: 2, log_every_n_steps: 5}
"""


def test_fit_resume_and_test(tmp_path, capsys):
    _, whole = bdl_run(tmp_path, config=CONFIG)
    elbo, kl, fit = (scalars(whole, f"train/{name}") for name in ("elbo", "kl", "log_likelihood"))
    assert len(elbo) == 4
    assert elbo == pytest.approx({step: fit[step] - kl[step] for step in elbo})
    assert len(scalars(whole, "ensemble/val_nll")) == 2

    net = bdl.lightning.VariationalClassifier.load_from_checkpoint(whole / "checkpoints/last.ckpt")
    assert net.network.kl().item() / 4900 == pytest.approx(kl[max(kl)], rel=0.01)
    ensemble = bdl.Ensemble.load(
        whole / "ensemble.safetensors", bdl.lightning.Classifier(hidden=[8])
    )
    _, test = bdl.data.load_sample()
    scores = bdl.diagnostics.classification_metrics(
        ensemble.classify(test.pixels / 255).probs, test.labels
    )
    assert (len(ensemble), scores["nll"]) == (4, pytest.approx(metrics(whole)["nll"]))

    _, short = bdl_run(tmp_path, "--trainer.max_steps=7", config=CONFIG)
    _, resumed = bdl_run(tmp_path, "--ckpt_path", short, "--seed_everything=9", config=CONFIG)
    torch.testing.assert_close(final_weights(resumed), final_weights(whole), rtol=0, atol=0)
    _, tested = bdl_run(tmp_path, "--ckpt_path", whole, command="test", config=CONFIG)
    assert metrics(tested)["nll"] == metrics(whole)["nll"]
    assert bdl_run(tmp_path, "--ckpt_path", whole, command="test")[0] == 1
    assert "holds another kind of model" in capsys.readouterr().err
