import functools

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision

import bdl
from bdl.lightning import CollectSamples, MonitorSampler
from tests.helpers import assert_moments
from tests.lightning.support import Means, ones, scalars, trainer


def draws(collect):
    return torch.stack([sample["theta"] for sample in collect.ensemble]).double()


def test_a_users_module_is_collected_and_logged(tmp_path):
    collect = CollectSamples(burn_in=4, thin=5)
    model = Means(num_data=10, schedule=lambda o: torch.optim.lr_scheduler.ExponentialLR(o, 0.9))
    logger = TensorBoardLogger(tmp_path, "", "")
    trainer(collect, MonitorSampler(every_n_steps=1), logger=logger, max_epochs=2).fit(
        model, ones(10)
    )
    assert collect.ensemble.steps == [9, 14, 19]
    assert collect.ensemble.predict(torch.zeros(2, 1)).shape == (3, 2, 4)
    assert scalars(tmp_path, "ensemble/samples") == {1: 0, 9: 1, 14: 2, 19: 3}
    expected = {step: 0.1 * 0.9 ** (step - 1) for step in range(1, 21)}
    assert scalars(tmp_path, "sampler/lr") == pytest.approx(expected)
    assert scalars(tmp_path, "sampler/loss")[1] == 2.0


@pytest.mark.parametrize(
    ("options", "rows"),
    [({"precision": "bf16-mixed"}, 5), ({"accumulate_grad_batches": 3}, 4)],
    ids=["bf16-mixed", "partial window"],
)
def test_temperature_is_kept(options, rows):
    # Of every two steps with accumulation, one has a window of a single batch.
    collect = CollectSamples(burn_in=20, thin=1)
    model = Means(8192, lr=0.8, momentum=0.5, num_data=10, seed=0)
    trainer(collect, max_steps=80, **options).fit(model, ones(rows))
    assert collect.ensemble.steps == list(range(21, 81))
    values = draws(collect)
    assert_moments((values.mean(0), values.square().mean(0)), 1.0, 0.1, bias=0)


def test_steps_that_a_grad_scaler_skips_do_not_count():
    collect = CollectSamples(burn_in=20, thin=1)
    model = Means(8192, lr=0.8, momentum=0.5, num_data=10, seed=0)
    # The scale doubles after every second step, so it keeps overflowing.
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**124, growth_interval=2)
    model.theta.register_hook(lambda grad: grad * 8 / 8)
    plugin = MixedPrecision("16-mixed", "cpu", scaler)
    run = trainer(collect, max_steps=130, plugins=[plugin], accelerator="cpu")
    run.fit(model, ones(10))
    steps = run.optimizers[0].num_steps
    assert 60 < steps < 110
    assert collect.ensemble.steps == list(range(21, steps + 1))
    values = draws(collect)
    assert_moments((values.mean(0), values.square().mean(0)), 1.0, 0.1, bias=0)


@pytest.mark.parametrize("storage", ["memory", "directory", "on_disk"])
def test_resume_gives_the_same_ensemble(tmp_path, storage):
    def run(name, epochs, ckpt_path=None):
        where = {"directory": {"directory": tmp_path / name / "kept"}, "on_disk": {"on_disk": True}}
        collect = CollectSamples(2, 2, max_samples=6, **where.get(storage, {}))
        saver = ModelCheckpoint(tmp_path / name, "{epoch}", save_top_k=-1)
        options = {"default_root_dir": tmp_path / name, "enable_checkpointing": True}
        model = Means(num_data=10, seed=0)
        trainer(collect, saver, max_epochs=epochs, **options).fit(
            model, ones(7), ckpt_path=ckpt_path
        )
        return collect

    unbroken = run("unbroken", 5)
    run("broken", 3)
    resumed = run("broken", 5, tmp_path / "broken/epoch=1.ckpt")
    assert resumed.ensemble.steps == unbroken.ensemble.steps
    assert draws(resumed).equal(draws(unbroken))
    if storage != "memory":
        with pytest.raises(FileExistsError, match="empty directory"):
            run("broken", 1)


def test_collecting_nothing_is_never_silent():
    with pytest.warns(UserWarning, match="ended at step 3, and the first is due at step 11"):
        trainer(CollectSamples(10), max_steps=3).fit(Means(num_data=1), ones(3))
    with pytest.warns(UserWarning, match="no optimizer is a bdl.optim sampler"):
        trainer(CollectSamples(), max_steps=3).fit(Means(make=torch.optim.SGD), ones(3))
    with pytest.raises(AttributeError, match="until a Trainer has run"):
        _ = CollectSamples().ensemble


@pytest.mark.parametrize("make", [functools.partial(bdl.optim.SGLD, num_data=1), torch.optim.SGD])
def test_divergence_stops_the_run(make):
    with pytest.raises(bdl.DivergenceError, match=r"step \d+: parameter 'theta'.*smaller lr"):
        trainer(MonitorSampler(), max_steps=99).fit(Means(make=make, lr=1e3), ones(99))
