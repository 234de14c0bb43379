import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from bdl.optim import SGHMC, SGLD, SGRLD
from tests.helpers import VARIANTS, all_pairs, flat, small_net, train, wavy_metric


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize(
    ("name", "start", "path"),
    all_pairs(
        VARIANTS,
        # Seeds, and stops that are before, during and after the metric's adaptation.
        [(None, 0), (7, 0), (None, 2), (7, 6)],
        [(torch.float32, True), (torch.float32, False), (torch.bfloat16, True)],
    ),
    ids=str,
)
def test_every_copy_continues_bit_for_bit(name, start, path, device):
    make, (seed, stop), (dtype, fused) = VARIANTS[name], start, path
    model = small_net(dtype, device)
    sampler = make(model.parameters(), 0.02, num_data=50, seed=seed, fused=fused)
    train(model, sampler, stop)
    copies = [pickle.loads(pickle.dumps((model, sampler))), copy.deepcopy((model, sampler))]
    for state in (through_a_file(sampler.state_dict()), sampler.state_dict()):
        twin = copy.deepcopy(model)
        resumed = make(twin.parameters(), 1.0, num_data=1)
        resumed.load_state_dict(state)
        copies.append((twin, resumed))
    expected = train(model, sampler, 5)  # first, so that shared state would show
    for twin, resumed in copies:
        assert train(twin, resumed, 5).equal(expected)
        assert resumed.num_steps == stop + 5


def test_state_holds_no_function_or_numpy_number():
    model = small_net()
    sampler = SGRLD(model.parameters(), 0.01, num_data=9, metric=lambda x: 1 + x * x)
    scheduler = torch.optim.lr_scheduler.LambdaLR(sampler, lambda t: np.exp(-t))
    train(model, sampler, 2, scheduler)
    assert through_a_file(sampler.state_dict())["param_groups"][0]["num_steps"] == 2
    assert callable(sampler.param_groups[0]["metric"])


def test_a_group_added_after_resuming_gets_the_same_noise():
    def finish(model, sampler):
        sampler.add_param_group({"params": model[2].parameters()})
        return train(model, sampler, 2)

    model, twin = small_net(), small_net()
    sampler, resumed = (SGLD(m[0].parameters(), 0.01, num_data=9) for m in (model, twin))
    resumed.load_state_dict(sampler.state_dict())
    assert finish(model, sampler).equal(finish(twin, resumed))


def test_state_that_does_not_fit_is_refused_and_changes_nothing():
    def state_of(make, model, **options):
        optimizer = make(model.parameters(), 0.01, **options)
        train(model, optimizer, 1)
        return optimizer.state_dict()

    wider = nn.Sequential(nn.Linear(4, 9), nn.Linear(9, 3))
    newer = state_of(SGHMC, small_net(), num_data=1)
    newer["param_groups"][0]["format_version"] = 99
    model, twin = small_net(), small_net()
    sampler, untouched = (SGHMC(m.parameters(), 0.01, num_data=9, seed=0) for m in (model, twin))
    for state, message in [
        (state_of(SGLD, small_net(), num_data=1), "saved by SGLD"),
        (state_of(torch.optim.SGD, small_net()), "another kind of optimizer"),
        (state_of(SGHMC, wider, num_data=1), "belongs to another model"),
        (state_of(SGHMC, nn.Linear(4, 3), num_data=1), "belongs to another model"),
        (newer, "upgrade bdl"),
    ]:
        with pytest.raises(ValueError, match=message):
            sampler.load_state_dict(state)
    train(model, sampler, 2), train(twin, untouched, 2)
    assert flat(model).equal(flat(twin))
    with pytest.raises(ValueError, match="the same metric function"):
        SGRLD(model.parameters(), 0.1, num_data=1).load_state_dict(
            state_of(SGRLD, small_net(), num_data=1, metric=wavy_metric)
        )
