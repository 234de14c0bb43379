"""`Evaluate` for any likelihood, and samples that outlive a test."""

import pickle

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn
from torch.utils.data import DataLoader

import bdl
from bdl.diagnostics import scores
from bdl.lightning import CollectSamples, Evaluate, EvaluateClassifier, MonitorSampler
from tests.lightning.support import Means, events, ones, scalars, trainer


class Net(L.LightningModule):
    def __init__(self, outputs=4, likelihood="categorical"):
        super().__init__()
        self.layer, self.likelihood = nn.Linear(4, outputs), bdl.likelihoods.resolve(likelihood)

    def forward(self, x):
        return self.layer(x)

    def training_step(self, batch):
        x, y = batch.values() if isinstance(batch, dict) else batch
        return self.likelihood.loss(self(x), y)

    def validation_step(self, batch):
        pass

    def test_step(self, batch):
        pass

    def configure_optimizers(self):
        return bdl.optim.SGLD(self.parameters(), 0.3, num_data=24, prior_std=3.0)


def one_hot(keys=None, shuffle=False):
    """Every row has the same sum, so only its whole content tells it from another."""
    y = torch.randint(4, (24,))
    rows = list(zip(F.one_hot(y, 4).float(), y, strict=True))
    rows = [dict(zip(keys, row, strict=True)) for row in rows] if keys else rows
    return DataLoader(rows, 12, shuffle)


@pytest.mark.parametrize(
    ("likelihood", "outputs", "figure"),
    [
        ("categorical", 4, "reliability"),
        ("gaussian", 1, "intervals"),
        ("heteroscedastic", 2, "intervals"),
        ("poisson", 1, "intervals"),
    ],
)
def test_logged_scores_are_those_of_the_ensemble(likelihood, outputs, figure, tmp_path):
    collect, model = CollectSamples(2, 2, max_samples=4), Net(outputs, likelihood)
    run = trainer(collect, Evaluate(), logger=TensorBoardLogger(tmp_path, "", ""), max_epochs=7)
    loaders = {"val": one_hot(("x", "labels"), shuffle=outputs == 2), "test": one_hot()}
    run.fit(model, one_hot(), loaders["val"])
    run.test(model, loaders["test"], verbose=False)
    for split, loader in loaders.items():
        for name, value in scores(collect.ensemble.predictive(loader)).items():
            *_, logged = scalars(tmp_path, f"ensemble/{split}_{name}").values()
            assert logged == pytest.approx(value, abs=0.03 if name == "crps" else 1e-5)
        assert f"ensemble/{split}_{figure}" in events(tmp_path).Tags()["images"]


def test_each_sample_meets_the_validation_set_once():
    model, calls = Net(), []
    model.register_forward_hook(lambda module, *_: calls.append(module.training))
    trainer(CollectSamples(), Evaluate(), max_epochs=5).fit(model, one_hot(), one_hot())
    assert calls.count(False) == 1 + 10 * 2  # the trial, and ten samples on two batches


def test_one_logit_and_a_forward_function():
    def forward(module, batch):
        return module(batch["x"]), batch["y"] % 2

    model, evaluate, data = Net(1), EvaluateClassifier(), one_hot("xy")
    model.likelihood, model.training_step = None, lambda batch: model(batch["x"]).square().mean()
    collect = CollectSamples(forward=forward)
    trainer(collect, evaluate, max_epochs=2).fit(model, data, data)
    result = collect.ensemble.classify(data)
    expected = bdl.diagnostics.classification_metrics(result.probs, result.targets)
    assert evaluate.metrics == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"num_sanity_val_steps": 0, "check_val_every_n_epoch": 3}])
@pytest.mark.parametrize(
    ("evaluate", "keys", "message"),
    [
        (EvaluateClassifier, "xy", "EvaluateClassifier cannot score.*forward=lambda"),
        (lambda: Evaluate(likelihood="bernoulli"), None, r"Evaluate cannot score.*\[12, 4\]"),
    ],
)
def test_what_cannot_work_fails_before_the_first_step(evaluate, keys, message, options):
    run = trainer(CollectSamples(10), evaluate(), max_epochs=9, **options)
    with pytest.raises((TypeError, ValueError), match=message):
        run.fit(Net(), one_hot(), one_hot(keys))
    assert run.global_step == 0


@pytest.mark.parametrize("own_generator", [False, True])
def test_the_trial_leaves_the_run_as_it_would_be(own_generator):
    class Augments(Net):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return dict(zip("xy", batch, strict=True)) if self.trainer.training else batch

    weights = []
    for callbacks in ([], [Evaluate()]):
        torch.manual_seed(0)
        generator = torch.Generator().manual_seed(0) if own_generator else None
        train, val = (
            DataLoader(one_hot().dataset, 12, s, generator=generator) for s in (True, False)
        )
        trainer(*callbacks, max_epochs=2).fit(model := Augments(), train, [[val]])
        weights.append(model.layer.weight)
    assert torch.equal(*weights)


@pytest.mark.parametrize("on_disk", [False, True])
def test_testing_never_discards_samples(on_disk, tmp_path):
    collect, evaluate, data = CollectSamples(2, on_disk=on_disk), Evaluate(), one_hot()
    saver = ModelCheckpoint(tmp_path / "checkpoints", "{epoch}", save_top_k=-1)
    options = {"default_root_dir": tmp_path, "enable_checkpointing": True}
    run = trainer(collect, evaluate, MonitorSampler(), saver, max_epochs=4, **options)
    run.fit(Net(), data)
    expected = scores(collect.ensemble.predictive(data))
    early, middle, last = (tmp_path / f"checkpoints/epoch={n}.ckpt" for n in (0, 1, 3))

    run.test(reloaded := Net.load_from_checkpoint(last), data, verbose=False)
    assert evaluate.metrics == pytest.approx(expected)
    run.test(reloaded, data, middle, verbose=False)
    assert evaluate.ensemble.steps == [3, 4]
    with pytest.warns(UserWarning, match="holds no samples, so the 6 samples"):
        run.test(reloaded, data, early, verbose=False)
    with pytest.warns(UserWarning, match="scores one set of weights"):  # of another run
        run.test(Net(), data, verbose=False)
    assert len(collect.ensemble) == len(pickle.loads(pickle.dumps(collect)).ensemble) == 6

    fresh = trainer(CollectSamples(), evaluate)
    with pytest.warns(UserWarning, match="scores one set of weights"):
        fresh.test(reloaded, data, verbose=False)
    fresh.test(reloaded, data, last, verbose=False)
    assert evaluate.metrics == pytest.approx(expected)


def test_a_moved_run_whose_place_has_been_taken(tmp_path):
    def fit():
        saver = ModelCheckpoint(tmp_path / "run/checkpoints", "last")
        options = {"default_root_dir": tmp_path / "run", "enable_checkpointing": True}
        trainer(collect := CollectSamples(on_disk=True), saver, max_epochs=1, **options).fit(
            Net(), one_hot()
        )
        return collect.ensemble.predict(torch.eye(4))

    expected = fit()
    (tmp_path / "run").rename(tmp_path / "kept")
    fit()
    trainer(collect := CollectSamples()).test(
        Net(), one_hot(), tmp_path / "kept/checkpoints/last.ckpt"
    )
    assert collect.ensemble.predict(torch.eye(4)).equal(expected)


def test_an_attribute_that_merely_names_a_likelihood():
    model = Means(num_data=1)
    model.likelihood = "gaussian"
    trainer(collect := CollectSamples(), max_steps=2).fit(model, ones(2))
    assert len(collect.ensemble) == 2


def test_callbacks_can_be_pickled_during_a_run():
    callbacks, copies = [CollectSamples(), MonitorSampler(), Evaluate()], []

    class Pickles(L.Callback):
        def on_train_epoch_end(self, *args):
            copies.append(pickle.loads(pickle.dumps(callbacks)))

    trainer(*callbacks, Pickles(), max_epochs=2).fit(Net(), one_hot(), one_hot())
    assert [len(collect.ensemble) for collect, *_ in copies] == [2, 4]
