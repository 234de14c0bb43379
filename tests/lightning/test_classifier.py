import functools

import lightning as L
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch.loggers import TensorBoardLogger

import bdl
from bdl.diagnostics import classification_metrics
from bdl.lightning import Classifier, CollectSamples, EvaluateClassifier, ImageData
from bdl.lightning._batches import OrderedBatches, ShuffledBatches
from tests.lightning.support import Means, events, ones, scalars, trainer

SGHMC = functools.partial(bdl.optim.SGHMC, lr=0.05, prior_std=1.0)


@pytest.mark.parametrize(("network", "max_samples"), [("mlp", None), ("mlp", 4), ("lenet", None)])
def test_logged_scores_are_those_of_the_ensemble(tmp_path, network, max_samples):
    model = Classifier(network, hidden=[16], optimizer=SGHMC)
    data = ImageData("fashion_sample", batch_size=50, val_size=120, eval_batch_size=50)
    collect = CollectSamples(6, 2, max_samples=max_samples)
    logger = TensorBoardLogger(tmp_path, "", "")
    run = trainer(collect, EvaluateClassifier(), logger=logger, max_epochs=4, limit_train_batches=5)
    run.fit(model, data)
    assert run.optimizers[0].param_groups[0]["num_data"] == 4880
    prediction = collect.ensemble.classify(data.val_dataloader())
    for name, value in classification_metrics(prediction.probs, prediction.targets).items():
        logged = list(scalars(tmp_path, f"ensemble/val_{name}").values())
        assert len(logged) == 3  # the first epoch ends before the first sample
        assert logged[-1] == pytest.approx(value, abs=1e-5)
    images = events(tmp_path).Tags()["images"]
    assert set(images) == {"ensemble/val_reliability", "ensemble/val_most_uncertain"}


def test_a_wrong_num_data_is_reported_and_no_validation_split_is_fine():
    recipe = {"class_path": "bdl.optim.SGLD", "init_args": {"lr": 0.01, "num_data": 60_000}}
    with pytest.warns(UserWarning, match="num_data is 60000, but there are 5000"):
        trainer(max_epochs=1, limit_train_batches=1).fit(
            Classifier(hidden=[4], optimizer=recipe), ImageData("fashion_sample", val_size=0)
        )


def test_validation_split_is_fixed_and_held_out():
    first, second = (ImageData("fashion_sample", val_size=500, seed=seed) for seed in (0, 1))
    val, same, train = (
        torch.cat([images for images, _ in loader]).flatten(1)
        for loader in (first.val_dataloader(), second.val_dataloader(), first.train_dataloader())
    )
    assert val.equal(same)
    assert len(torch.cat([val, train]).unique(dim=0)) == 5000
    with pytest.raises(ValueError, match="only 5000 training images"):
        ImageData("fashion_sample").setup()


@given(
    rows=st.integers(3, 80),
    size=st.integers(1, 30),
    ranks=st.integers(1, 3),
    stop=st.integers(0, 9),
)
def test_batches_cover_each_epoch_and_resume_anywhere(rows, size, ranks, stop):
    data = (torch.arange(rows),)
    loaders = [ShuffledBatches(data, size, 0, rank, ranks) for rank in range(ranks)]
    batches = [batch for loader in loaders for (batch,) in loader]
    assert len(torch.cat(batches).unique()) == sum(map(len, batches)) == rows - rows % ranks
    assert max(map(len, batches)) <= min(size, min(map(len, batches)) + 1)
    ordered = [x for rank in range(ranks) for (x,) in OrderedBatches(data, size, rank, ranks)]
    assert torch.cat(ordered).equal(data[0])

    def take(loader, count):
        return [next(iter(loader))[0].tolist() for _ in range(count)]

    take(loaders[0], stop)
    resumed = ShuffledBatches(data, size, 99, 0, ranks)
    resumed.load_state_dict(loaders[0].state_dict())
    assert take(resumed, len(resumed)) == [batch.tolist() for (batch,) in loaders[0]]


def test_channels_widen_lenet_and_nothing_else():
    network = Classifier("lenet", channels=[3, 5]).network
    assert [m.out_channels for m in network if isinstance(m, torch.nn.Conv2d)] == [3, 5]
    with pytest.raises(ValueError, match="only lenet has channels"):
        Classifier("mlp", channels=[3, 5])


def test_a_module_without_forward_is_refused_before_training():
    class NoForward(Means):
        forward = L.LightningModule.forward

    with pytest.raises(ValueError, match="forward, which NoForward lacks"):
        trainer(EvaluateClassifier(), max_steps=1).fit(NoForward(num_data=4), ones(4))
