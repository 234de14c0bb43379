"""What the tests of the families on the stand-in device share."""

import pytest
import torch
from torch import nn

from bdl._nested import tensors_in
from tests.devices import standin

# The budgets are too small to converge.
short_runs = pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")


@pytest.fixture
def gpu():
    """A device like an Apple GPU. The test fails if it used an operation that those lack."""
    with standin.device() as device, standin.watching() as activity:
        yield device
    assert standin.missing_on_mps(activity.operations) == []


def assert_on(device, *results):
    tensors = tensors_in(results)
    assert {tensor.device for tensor in tensors} == {device}
    assert all(tensor.isfinite().all() for tensor in tensors)


def assert_same(device, found, expected, tolerance=1e-4):
    """`found` is on the device, and has the values of `expected`, wherever that is."""
    assert_on(device, found)
    for ours, theirs in zip(tensors_in(found), tensors_in(expected), strict=True):
        torch.testing.assert_close(
            ours.cpu(), theirs.cpu(), rtol=tolerance, atol=tolerance, check_dtype=False
        )


def network(outputs):
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, outputs))


def problem(likelihood, rows=24):
    """A network and data that suit the likelihood of this name, on the CPU."""
    x = torch.randn(rows, 2)
    signal = x[:, 0] + torch.randn(rows) / 2
    outputs, y = {
        "categorical": (3, signal.round().clamp(-1, 1).long() + 1),
        "bernoulli": (1, (signal > 0).float()),
        "gaussian": (1, signal),
        "heteroscedastic": (2, signal),
        "poisson": (1, signal.exp().round()),
    }[likelihood]
    return network(outputs), x, y


LIKELIHOODS = ["categorical", "bernoulli", "gaussian", "heteroscedastic", "poisson"]
