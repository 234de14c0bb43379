"""Every method reads a batch in the same way, and says so when it doubts what it assumes."""

import dataclasses
import types

import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader, TensorDataset

import bdl
from bdl import likelihoods
from tests.ensemble.modules import Through
from tests.ensemble.test_ensemble import filled

pytestmark = pytest.mark.filterwarnings("error")
A, B = torch.randn(2, 6, 3, generator=torch.Generator().manual_seed(0)).unbind()
B, Y = B.clone(), torch.arange(6) % 2


class Two(nn.Linear):
    def forward(self, a, b):
        return super().forward(a - b)


class Optional(nn.Linear):
    def forward(self, a, b=0):
        return types.SimpleNamespace(logits=super().forward(a - b))


class Whole(nn.Linear):
    def forward(self, batch):
        a, b = (batch["a"], batch["b"]) if isinstance(batch, dict) else batch
        return {"logits": super().forward(a - b), "hidden": a}


@dataclasses.dataclass
class Graph:
    x: torch.Tensor
    y: torch.Tensor

    def to(self, device):
        return Graph(self.x.to(device), self.y.to(device))


class OnGraphs(nn.Linear):
    def forward(self, graph):
        return super().forward(graph.x)


FORMS = {
    "tensor": (nn.Linear, A - B, False),
    "pair": (nn.Linear, (A - B, Y), True),
    "a DataLoader's list": (nn.Linear, [A - B, Y], True),
    "tuple of inputs": (Two, ((A, B), Y), True),
    "tuple of inputs alone": (Optional, ((A, B), None), False),
    "dict of inputs": (Two, ({"b": B, "a": A}, Y), True),
    "three tensors": (Two, (A, B, Y), True),
    "all that the model needs": (Two, (A, B), False),
    "dict": (Optional, {"a": A, "b": B, "labels": Y}, True),
    "dict as one argument": (Whole, {"a": A, "b": B, "labels": Y}, True),
    "tuple as one argument": (Whole, ((A, B), Y), True),
    "graph": (OnGraphs, Graph(A - B, Y), True),
}


@pytest.mark.parametrize("form", FORMS)
def test_one_reading_everywhere(form, device):
    kind, batch, has_targets = FORMS[form]
    ensemble, members = filled(kind(3, 2).to(device), 8, likelihood="categorical")
    logits = torch.stack([nn.Linear.forward(m, (A - B).to(device)) for m in members]).detach()
    for data, copies in ((batch, 1), ([batch, batch], 2)):
        for result in (ensemble.predictive(data), ensemble.classify(data)):
            torch.testing.assert_close(result.probs, logits.softmax(-1).mean(0).repeat(copies, 1))
            assert (
                result.targets.cpu().equal(Y.repeat(copies)) if has_targets else not result.targets
            )
    if kind is not Whole:
        report = bdl.diagnostics.convergence(ensemble, batch)
        torch.testing.assert_close(report.r_hat, bdl.diagnostics.r_hat(logits[None]))


def test_data_sets_and_pieces_of_a_tensor_are_loaders():
    ensemble, _ = filled(nn.Linear(3, 2))
    expected = ensemble.classify(A).probs
    halves = [A[:3].clone(), A[3:].clone()]
    for data in (TensorDataset(A, Y), A.split(3), A.split(4), A.split(2), halves):
        torch.testing.assert_close(ensemble.classify(data).probs, expected)


def test_what_was_always_a_loader_stays_one():
    class Batches(torch.utils.data.Dataset):
        def __getitem__(self, index):
            return [(A, Y), (B, Y)][index]

    ensemble, _ = filled(nn.Linear(3, 2))
    assert ensemble.classify(Batches()).probs.shape == (12, 2)
    with pytest.warns(UserWarning, match="read as two batches"):
        assert ensemble.classify((A.clone(), B)).probs.shape == (12, 2)


def test_a_pair_is_inputs_and_targets_whatever_the_output():
    ensemble, _ = filled(nn.Linear(1, 3))
    x, y = torch.randn(2, 6, 1)
    result = ensemble.predictive((x, y), likelihood=lambda o: Normal(o[:, :1], o[:, 2:].exp()))
    assert result.targets.equal(y)


def test_batches_that_are_written_to():
    class Rewrites(nn.Linear):
        def forward(self, graph):
            graph.x = graph.x.flip(0).mul_(2)
            return super().forward(graph.x)

    class Plain:
        x = A

        def to(self, device):
            return self

    def refilled(buffer):
        for rows in (A, B, A - B):
            yield buffer.copy_(rows)

    ensemble, members = filled(Rewrites(3, 2))
    expected = torch.stack([member(Plain()) for member in members]).softmax(-1).mean(0)
    for batch in (Plain(), Graph(A, Y)):
        torch.testing.assert_close(ensemble.predictive(batch).probs, expected)
    ensemble, _ = filled(nn.Linear(3, 2))
    expected = ensemble.predictive(torch.cat([A, B, A - B])).probs
    torch.testing.assert_close(ensemble.predictive(refilled(A.clone())).probs, expected)


def test_inputs_and_targets_of_the_same_shape():
    ensemble, _ = filled(nn.Linear(1, 1))
    x, y = torch.randn(6, 1), torch.randn(6, 1)
    assert ensemble.regress((x, y)).targets.equal(y)
    assert ensemble.regress(x.split(3)).mean.shape == (6, 1)
    with pytest.warns(UserWarning, match="pass a tuple"):
        assert ensemble.regress([x, y]).mean.shape == (12, 1)
    wide, _ = filled(nn.Linear(3, 1))
    assert wide.regress(next(iter(DataLoader(TensorDataset(A, y), 6)))).targets.equal(y)


def test_a_check_still_takes_a_tuple_of_arguments():
    ensemble, _ = filled(Optional(3, 2), 8)
    with pytest.warns(UserWarning, match="whole tuple is passed"):
        report = bdl.diagnostics.convergence(ensemble, (A, B))
    assert report.r_hat.equal(bdl.diagnostics.r_hat(ensemble.predict(A, B)[None]))


def test_a_check_still_takes_a_list_as_one_argument():
    ensemble, _ = filled(Whole(3, 2), 8)
    report = bdl.diagnostics.convergence(ensemble, [A, B], transform=lambda out: out["logits"])
    assert report.r_hat.equal(bdl.diagnostics.r_hat(ensemble.predict([A, B])["logits"][None]))


def test_predict_hands_over_a_list_for_the_model_to_fill():
    class Reports(nn.Linear):
        def forward(self, x, *, into):
            into.append(output := super().forward(x))
            return output

    outputs = filled(Reports(3, 2))[0].predict(A, into=(seen := []))
    assert torch.stack(seen).equal(outputs)


def test_forward_serves_any_batch_and_output(tmp_path):
    def forward(model, batch):
        targets = batch.pop("y")
        return model(batch["x"])[1], targets

    model = Through(nn.Linear(3, 2), lambda inner, x: (x, inner(x)))
    ensemble, members = filled(model, forward=forward)
    expected = torch.stack([member(A)[1] for member in members])
    assert ensemble.predict(A)[1].equal(expected)
    result = ensemble.predictive({"x": A, "y": Y})
    torch.testing.assert_close(result.probs, expected.softmax(-1).mean(0))
    ensemble.save(tmp_path / "e")
    with pytest.warns(UserWarning, match="forward of your own"):
        loaded = bdl.Ensemble.load(tmp_path / "e", model)
    with pytest.raises(TypeError, match=r"tuple of 2 tensors.*forward="):
        loaded.predictive(A)
    with pytest.raises(TypeError, match=r"must return \(output, targets\)"):
        loaded.predictive(A, forward=lambda model, batch: model(batch)[1])


@pytest.mark.parametrize(
    ("data", "message"),
    [([(A, "cat")], "targets are a str"), ([(A, B, Y)], "2 inputs")],
)
def test_batches_that_cannot_be_read(data, message):
    with pytest.raises(TypeError, match=message):
        filled(nn.Linear(3, 2))[0].predictive(data)


WIDE = torch.linspace(-3, 3, 90).view(30, 3)


@pytest.mark.parametrize(
    ("model", "method", "data", "message"),
    [
        (nn.Sequential(nn.Linear(3, 1), nn.Sigmoid()), "classify", WIDE, "like probabilities"),
        (nn.Sequential(nn.Linear(3, 2), nn.Softmax(1)), "classify", A, "like probabilities"),
        (nn.Sequential(nn.Linear(3, 2), nn.Softmax(1)), "predictive", A, "like probabilities"),
        (nn.Linear(3, 4), "classify", (A, torch.ones(6, 4)), "bernoulli"),
        (nn.Linear(3, 1), "classify", (A, B[:, 0]), "use regress"),
        (nn.Conv1d(6, 2, 1), "classify", (A[None], Y[None, :3]), "class dimension"),
        (nn.Linear(3, 2), "regress", (A, Y), "predicted variance"),
    ],
)
def test_contradictions_are_reported(model, method, data, message):
    with pytest.warns(UserWarning, match=message):
        getattr(filled(model)[0], method)(data)


def test_a_stated_likelihood_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="use predictive"):
        filled(nn.Linear(3, 2), likelihood="heteroscedastic")[0].regress(A)
    ensemble, _ = filled(nn.Conv1d(6, 2, 1), likelihood=likelihoods.Categorical(dim=1))
    assert ensemble.classify(A[None]).probs.shape == (1, 3, 2)


@pytest.mark.parametrize("shape", [(2,), (3, 1, 1), (6, 1), (3, 6, 2)])
def test_noise_for_each_output_sample_or_row(shape):
    ensemble, _ = filled(nn.Linear(3, 2))
    noise, outputs = 0.1 + torch.rand(shape), ensemble.predict(A)
    result = ensemble.regress(A.split(4), noise_std=noise)
    variance = outputs.var(0, correction=0) + noise.square().expand_as(outputs).mean(0)
    torch.testing.assert_close(result.std, variance.sqrt())
    assert stats.norm(outputs, noise).cdf(result.upper).mean(0) == pytest.approx(0.95, abs=1e-5)
    with pytest.raises(ValueError, match="does not broadcast"):
        ensemble.regress(A, noise_std=torch.ones(7, 1))
