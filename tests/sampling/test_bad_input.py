import pytest
import torch
from torch import nn

import bdl
from bdl.likelihoods import Gaussian
from tests.sampling.support import network, quick, regression

X, Y = regression()
LABELS = (Y > 0).long()


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor[-1] = value
    return tensor


@pytest.mark.parametrize(
    ("outputs", "data", "likelihood", "message"),
    [
        (1, (spoiled(X, torch.nan), Y), "gaussian", "inputs in data hold NaN"),
        (1, (spoiled(X, torch.tensor([torch.inf, 0, 0])), Y), "gaussian", "hold NaN or infinity"),
        (1, (X, spoiled(Y, torch.nan)), "gaussian", "targets hold NaN"),
        (1, (X, Y[:-1]), "gaussian", r"differ in length, \[60, 59\]"),
        (1, (X[:0], Y[:0]), "gaussian", "no rows"),
        (1, X, "gaussian", "no targets"),
        (1, (X.numpy(), spoiled(Y, torch.nan).numpy()), "gaussian", r"y in data .* \[59\]"),
        (1, (X.double(), Y), "gaussian", "float64 and the model is torch.float32"),
        (2, (X, spoiled(LABELS, 2)), "categorical", "from 0 to 1, and one is 2"),
        (2, (X, Y), "categorical", "whole numbers"),
        (2, (X, Y), "gaussian", "the likelihood suits the model"),
        (1, (X, Y), "heteroscedastic", "two values for each target"),
        (1, (X, Y), "poisson", "needs counts"),
        (1, (X, 0 * Y + 2), "gaussian", "constant .every row has 2"),
        (2, (X, 0 * LABELS), "categorical", "constant"),
        (2, (X, 0 * LABELS - 100), "categorical", "ignore_index"),
        (2, (X, torch.stack([Y, 0 * Y], 1)), Gaussian(outputs=2), "column 1 .* is constant"),
        (1, (X, Y * 1e25), "gaussian", "standardise"),
    ],
)
def test_data_that_cannot_be_sampled_is_refused(outputs, data, likelihood, message):
    model = network(outputs=outputs)
    before = model[0].weight.clone()
    with pytest.raises((ValueError, TypeError), match=message):
        bdl.sample(model, data, likelihood)
    assert model[0].weight.equal(before)
    assert model.training


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": 0}, "epochs must be at least 1"),
        ({"chains": 1.5}, "chains must be a whole number"),
        ({"prior_std": 0}, "prior_std must be positive"),
        ({"temperature": float("nan")}, "temperature must be finite"),
        ({"prior_mean": "last"}, 'prior_mean must be "initial"'),
        ({"method": "nuts"}, "method must be one of"),
        ({"method": "full_batch", "batch_size": 8}, "less than the 60 rows"),
        ({"validation": (X, spoiled(Y, torch.inf))}, "NaN or infinity"),
    ],
)
def test_options_are_checked(options, message):
    with pytest.raises(ValueError, match=message):
        bdl.sample(network(), (X, Y), "gaussian", **options)


@pytest.mark.parametrize("model", [nn.Identity(), network().requires_grad_(False)])
def test_a_model_with_nothing_to_train_is_refused(model):
    with pytest.raises(ValueError, match="nothing to train"):
        bdl.sample(model, (X, Y), "gaussian")


def test_weights_that_never_reach_the_output_are_refused():
    def detached(model, batch):
        return model(batch[0]).detach(), batch[1]

    with pytest.raises(ValueError, match="does not depend on"):
        bdl.sample(network(), (X, Y), "gaussian", forward=detached)


@pytest.mark.parametrize("epochs", [1, 2, 7, 31])
@pytest.mark.parametrize("model", [network, lambda: nn.Linear(3, 1)])
def test_a_budget_too_small_to_burn_in_fails_the_verdict(model, epochs):
    ensemble = quick(model(), (X, Y), epochs=epochs)
    assert "raise epochs" in ensemble.verdict.problems["burn_in"]
    assert ensemble.predictive(X).mean.isfinite().all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X * 1e3, Y), "inputs have a typical size of 1.*standardise"),
        ((X * 1e-5, Y), "inputs vary by at most.*standardise"),
        ((X, Y + 1e4), "targets have a typical size of 1e.04.*standardise"),
    ],
)
def test_wild_scales_are_named_before_the_run_and_in_the_verdict(data, message):
    with pytest.warns(UserWarning, match=message):
        assert "standardise" in quick(network(), data).verdict.problems


def test_a_model_may_handle_missing_values_itself():
    def filled(model, batch):
        return model(batch[0].nan_to_num()), batch[1]

    assert len(quick(network(), (spoiled(X, torch.nan), Y), forward=filled))
