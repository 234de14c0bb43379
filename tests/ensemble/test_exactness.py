"""A sample predicts as a fresh model does after load_state_dict and eval(), and leaves no trace."""

import copy
import tempfile
from pathlib import Path

import pytest
import torch
import torchvision
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from bdl import Ensemble
from tests.ensemble.modules import KINDS, HasExtraState, build, wander
from tests.helpers import small_net

pytestmark = pytest.mark.filterwarnings("ignore:all . samples are the same")


def as_loaded(make, state):
    model = make()
    model.load_state_dict(state)
    return model.eval()


def sampled(make, count=3, **options):
    model, states = make(), []
    ensemble = Ensemble(model, **options)
    for _ in range(count):
        wander(model)
        ensemble.add()
        states.append(copy.deepcopy(model.state_dict()))
    return ensemble, states


def assert_exact(make, ensemble, states, x):
    with torch.no_grad():
        expected = torch.stack([as_loaded(make, state)(x.clone()) for state in states])
        assert ensemble.predict(x).equal(expected)
        assert as_loaded(make, ensemble[1])(x.clone()).equal(expected[1])


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_module(name, device):
    def make():
        return build([name], device)

    ensemble, states = sampled(make)
    assert_exact(make, ensemble, states, torch.randn(5, 4, device=device))


@given(
    names=st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=4),
    route=st.sampled_from(["file", "directory", "state", "merged"]),
)
def test_any_stack_of_them_through_any_storage(names, route):
    def make():
        return build(names)

    with tempfile.TemporaryDirectory() as folder:
        first, states = sampled(make, directory=folder if route == "directory" else None)
        path = Path(folder, "file")
        if route == "file":
            first.save(path)
            ensemble = Ensemble.load(path, make())
        elif route == "directory":
            ensemble = Ensemble(make(), directory=folder)
        elif route == "state":
            torch.save(first.state_dict(), path)
            (ensemble := Ensemble(make())).load_state_dict(torch.load(path, weights_only=True))
        else:
            ensemble, states = Ensemble.merge([first, first]), states * 2
        assert_exact(make, ensemble, states, torch.randn(5, 4))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("name", KINDS)
def test_the_model_goes_on_as_if_nothing_had_happened(name, training):
    results = []
    for predicts in (False, True):
        torch.manual_seed(0)
        ensemble, _ = sampled(lambda: build([name]))
        wander(model := ensemble.model)
        model.train(training)
        if predicts:
            ensemble.predict(torch.ones(5, 4))
            with pytest.raises(TypeError):
                ensemble.predict(torch.ones(5, 4), unknown=1)
        torch.manual_seed(0)
        results.append([model(torch.randn(5, 4)), model.state_dict()])
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize("name", [name for name in KINDS if name != "returns a weight"])
def test_gradients_in_the_inputs(name):
    def make():
        return build([name])

    ensemble, states = sampled(make, likelihood=lambda mean: torch.distributions.Normal(mean, 1))
    x = torch.randn(5, 4, requires_grad=True)
    expected = torch.stack([as_loaded(make, state)(x.clone()) for state in states]).mean(0)
    found = ensemble.predictive(x).mean
    gradients = (torch.autograd.grad(mean.square().sum(), x) for mean in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)
    assert all(param.grad is None for param in ensemble.model.parameters())


def test_a_prediction_between_forward_and_backward():
    ensemble, _ = sampled(small_net)
    x, model = torch.randn(5, 4), ensemble.model
    expected = torch.autograd.grad(model(x).square().sum(), model.parameters())
    loss = model(x).square().sum()
    ensemble.predict(x)
    torch.testing.assert_close(torch.autograd.grad(loss, model.parameters()), expected)


def test_autocast_does_not_reuse_the_first_sample(device):
    ensemble, states = sampled(lambda: small_net(device=device))
    x = torch.randn(5, 4, device=device)
    with torch.autocast(device.type, torch.bfloat16):
        before = ensemble.model(x)
        assert_exact(lambda: small_net(device=device), ensemble, states, x)
        assert ensemble.model(x).equal(before)


def test_in_inference_mode():
    ensemble, states = sampled(small_net)
    with torch.inference_mode():
        found, made_inside = ensemble.predict(x := torch.randn(5, 4)), small_net()
    assert found.equal(ensemble.predict(x))
    (twin := Ensemble(made_inside)).load_state_dict(ensemble.state_dict())
    assert_exact(small_net, twin, states, x)


def test_a_torchvision_segmentation_network():
    def make():
        build = torchvision.models.segmentation.lraspp_mobilenet_v3_large
        return build(weights_backbone=None, num_classes=3)

    ensemble, members = Ensemble(model := make()), []
    x, masks = torch.randn(2, 3, 32, 24), torch.randint(3, (2, 32, 24))
    for _ in range(2):
        model(x + torch.randn(()))
        ensemble.add()
        members.append(copy.deepcopy(model).eval()(x)["out"])
    assert ensemble.predict(x)["out"].equal(torch.stack(members))
    expected = torch.stack(members).softmax(2).mean(0).movedim(1, -1)
    torch.testing.assert_close(ensemble.predictive((x, masks)).probs, expected)


def test_extra_state_that_needs_a_pickle_is_reported():
    model = HasExtraState()
    model.extra.gain = complex(1)
    ensemble = Ensemble(model)
    with pytest.warns(UserWarning, match="'_extra_state' cannot be stored.*complex"):
        ensemble.add()
    model.load_state_dict(ensemble[0])


def test_lazy_layers():
    ensemble = Ensemble(model := nn.LazyLinear(2))
    with pytest.raises(ValueError, match="run it on one batch"):
        ensemble.add()
    expected = model(x := torch.randn(3, 4))
    ensemble.add()
    assert ensemble.predict(x)[0].equal(expected)
