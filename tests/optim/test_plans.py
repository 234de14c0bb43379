"""What a sampler keeps between steps must never outlive the tensors that it describes."""

import gc
import weakref
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bdl.optim import SGHMC, SGNHT, SGRHMC, _fused, _gathering
from tests.helpers import every_variant, small_net, train


@every_variant
@pytest.mark.parametrize("lr", [0.01, "auto"])
def test_the_parameters_are_sorted_once(make, lr):
    model = small_net()
    model[0].bias.requires_grad_(False)
    sampler = make(model.parameters(), lr, num_data=10)
    with mock.patch.object(_fused, "_Job", wraps=_fused._Job) as job:
        for step in range(8):
            sampler.param_groups[0]["temperature"] = 1 / (1 + step)
            train(model, sampler, 1)
    assert job.call_count == 1


def test_no_gradient_or_buffer_is_held_between_steps():
    model = small_net()
    sampler = SGRHMC(model.parameters(), "auto", num_data=10, prior_std=1.0, prior_mean="initial")
    train(model, sampler, 3)
    weight = model[0].weight
    state = sampler.state.pop(weight)
    names = "momentum_buffer", "metric_buffer", "prior_mean", "previous_gradient"
    references = list(map(weakref.ref, [weight.grad, *map(state.get, names)]))
    weight.grad = state = None
    gc.collect()
    assert [reference() for reference in references] == [None] * 5


def _convert(dtype):
    def change(sampler, param):
        param.grad, param.data = None, param.data.to(dtype)

    return change


def _set_data(function):
    return lambda sampler, param: setattr(param, "data", function(param.data))


def _set_state(name, function):
    def change(sampler, param):
        if (value := sampler.state.get(param, {}).get(name)) is not None and param.numel():
            sampler.state[param][name] = function(value)

    return change


def _resize(sampler, param):
    param.grad, param.data = None, torch.ones(len(param) + 300, 4, dtype=param.dtype)
    sampler.state.pop(param, None)


def _set_option(name, value):
    return lambda sampler, param: sampler.param_groups[0].update({name: value})


CHANGES = {
    "nothing": lambda sampler, param: None,
    "new memory": _set_data(torch.clone),
    "transposed": _set_data(lambda data: data.T.contiguous().T),
    "with gaps": _set_data(lambda data: data.repeat_interleave(2, 1)[:, ::2]),
    "float64": _convert(torch.float64),
    "float32": _convert(torch.float32),
    "bfloat16": _convert(torch.bfloat16),
    "resized": _resize,
    "frozen or thawed": lambda sampler, param: param.requires_grad_(not param.requires_grad),
    "state dropped": lambda sampler, param: sampler.state.pop(param, None),
    "state emptied": lambda sampler, param: sampler.state.get(param, {}).clear(),
    "state loaded": lambda sampler, param: sampler.load_state_dict(sampler.state_dict()),
    "momentum replaced": _set_state("momentum_buffer", lambda value: value * 2),
    "momentum transposed": _set_state("momentum_buffer", lambda value: value.T.contiguous().T),
    "momentum reset": _set_state("momentum_buffer", lambda value: None),
    "thermostat replaced": _set_state("thermostat", lambda value: value + 0.5),
    "thermostat edited": _set_state("thermostat", lambda value: value.add_(0.5)),
    "settings rewritten": _set_state("last_lr", lambda value: value * 2),
    "centre released": _set_state("prior_mean_fixed", lambda value: False),
    "reordered": lambda sampler, param: sampler.param_groups[0]["params"].reverse(),
    "resting": _set_option("lr", 0.0),
    "moving": _set_option("lr", 0.02),
    "generic": _set_option("fused", False),
    "centred": _set_option("prior_mean", "initial"),
}
GRADIENTS = {
    "usual": lambda param: param.detach().sin(),
    "transposed": lambda param: param.detach().sin().T.contiguous().T,
    "none": lambda param: None,
}
steps = st.tuples(
    st.integers(0, 2),
    st.sampled_from(list(CHANGES)),
    st.sampled_from(["usual", "usual", *GRADIENTS]),
)


def run(history):
    params = [torch.ones(rows, 4, requires_grad=True) for rows in (3, 0, 2)]
    sampler = SGNHT(params, 0.05, num_data=10, prior_std=1.0, seed=0)
    for index, change, gradient in history:
        for now in gradient, "usual":
            for number, param in enumerate(params):
                param.grad = GRADIENTS[now if number == index else "usual"](param)
            sampler.step()
        CHANGES[change](sampler, params[index])
    return [param.detach() for param in params], sampler.state_dict()["state"]


def assert_as_if_sorted_at_every_step(history):
    with mock.patch.object(_gathering, "_guard", return_value=None):
        expected = run(history)
    torch.testing.assert_close(run(history), expected, rtol=0, atol=0)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("index", [0, 1], ids=["matrix", "empty"])
def test_a_change_between_steps_is_noticed(index, change):
    assert_as_if_sorted_at_every_step([(index, change, "usual"), (index, "nothing", "usual")])


@given(st.lists(steps, min_size=2, max_size=6))
def test_any_changes_between_steps(history):
    assert_as_if_sorted_at_every_step([*history, (0, "nothing", "usual")])


def test_a_refused_step_counts_for_no_tensor():
    model = small_net()
    sampler = SGHMC([{"params": model[n].parameters()} for n in (0, 2)], 0.1, num_data=1)
    train(model, sampler, 2)
    sampler.state[model[2].bias]["momentum_buffer"] = torch.zeros(1)
    with pytest.raises(ValueError, match="make a new sampler after resizing"):
        train(model, sampler, 1)
    assert {state["step"] for state in sampler.state.values()} == {2}
