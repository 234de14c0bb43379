import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bdl._inference._graph import record
from bdl._inference.batched import BatchedDensity
from bdl._inference.tracing import Untraceable, trace

COUNTER = torch.zeros(())
VIEWS = [
    lambda t: t,
    lambda t: t[1],
    lambda t: t[:, ::2],
    lambda t: t.T[1:],
    lambda t: t.diagonal(),
    lambda t: t.view(-1)[2:7],
]
WRITES = [
    lambda view, x: view.add_(x[0]),
    lambda view, x: view.mul_(view.sum() + x[1]),
    lambda view, x: view.copy_(x[2]),
    lambda view, x: view.zero_(),
    lambda view, x: view.pow_(2),
    lambda view, x: view.masked_fill_(view > x[3], 0.5),
]


@given(st.lists(st.tuples(st.sampled_from(VIEWS), st.sampled_from(WRITES)), max_size=5))
def test_a_write_shows_through_every_view(writes):
    def function(x):
        table = torch.tensor([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]]) * x[0]
        early = [view(table) for view in VIEWS]
        for view, write in writes:
            write(view(table), x)
        return [view + 1 for view in early]

    recording, unseen = record(function, torch.randn(4)), torch.randn(4)
    recording(torch.randn(4))  # must leave nothing behind
    torch.testing.assert_close(list(recording(unseen)), function(unseen))


def caught(x):
    try:
        return torch.linalg.cholesky(-x.diag())
    except RuntimeError:
        return x


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x * x[0].item(), "out of torch"),
        (lambda x: x * float(x[0]), "out of torch"),
        (lambda x: x * x.tolist()[0], "out of torch"),
        (lambda x: x * np.asarray(x.detach()).sum(), "out of torch"),
        (lambda x: x * torch.tensor([x[0], x[1]]), "out of torch"),
        (lambda x: x * torch.tensor(data=[x[0], x[1]]), "out of torch"),
        (lambda x: x * x.new([x[0], x[1]]), "out of torch"),
        (lambda x: x.diag()[[x[0].long(), x[1].long()], 0], "out of torch"),
        (lambda x: x.tensor_split(x[:1].long()), "out of torch"),
        (lambda x: x * torch.equal(x, x.abs()), "out of torch"),
        (lambda x: x[: (x > 0).sum()], "out of torch"),
        (lambda x: x * len(x[x > 0]), "shape of a tensor depends"),
        (lambda x: x * len(x.unique()), "shape of a tensor depends"),
        (lambda x: x + torch.randn(2), "random numbers"),
        (lambda x: x + COUNTER.add_(1), "did not make"),
        (caught, "failed with"),
    ],
)
def test_what_a_graph_would_freeze_is_refused(function, reason):
    with pytest.raises(Untraceable, match=reason):
        trace(function, torch.ones(2))


def test_a_backward_pass_is_watched_too():
    def log_prob(x):
        (y := 2 * x).register_hook(lambda gradient: torch.tensor(gradient.tolist()))
        return y.square().sum()

    density = BatchedDensity(log_prob, points := torch.ones(1, 2), gradient=True)
    with pytest.raises(Untraceable, match="out of torch"):
        trace(density.of_one, points)


def test_views_that_torch_does_not_declare_are_followed():
    def function(x):
        (y := x + 1).unsafe_chunk(2)[0].mul_(3)
        return y * x.as_subclass(torch.Tensor)

    assert record(function, torch.ones(2))(torch.tensor([2.0, 3])).tolist() == [18, 12]


def test_inference_mode_is_no_obstacle():
    with torch.inference_mode():
        function = torch.vmap(lambda x: torch.broadcast_tensors(x, torch.ones(2))[0].sum())
        assert record(function, torch.ones(1))(torch.tensor([3.0])).item() == 6


def test_values_may_be_read_from_the_data():
    data = torch.tensor([1.0, -2, 3])
    recording = record(lambda x: x * data.max().item() * len(data[data > 0]), torch.ones(2))
    assert recording(torch.tensor([1.0, 2])).tolist() == [6, 12]


def test_outside_a_trace_the_backward_pass_is_hidden_from_a_users_mode():
    seen = []

    class Noting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    density = BatchedDensity(lambda x: x.exp().sum(), torch.ones(2, 1), gradient=True)
    with Noting():
        density.at_point(torch.ones(1))
    assert torch.autograd.grad in seen
