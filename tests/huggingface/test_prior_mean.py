import functools

import bdl
from bdl.huggingface import CollectSamples
from tests.helpers import flat
from tests.huggingface.test_trainer import bert, train


def test_a_resumed_trainer_keeps_the_original_centre(tmp_path):
    make = functools.partial(bdl.optim.SGHMC, num_data=32, prior_std=0.1, prior_mean="initial")
    options = {"make": make, "max_steps": 6, "lr_scheduler_type": "linear", "warmup_steps": 2}
    whole = train(tmp_path, CollectSamples(), **options)
    resumed = train(tmp_path, CollectSamples(), resume=str(tmp_path / "checkpoint-4"), **options)
    assert flat(resumed.model).equal(flat(whole.model))
    for param, start in zip(resumed.model.parameters(), bert().parameters(), strict=True):
        if param in resumed.optimizer.state:
            assert resumed.optimizer.state[param]["prior_mean"].equal(start)
    assert len(resumed.optimizer.state) == 6  # the frozen base is not copied
