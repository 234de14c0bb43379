"""What `bdl.sample` takes, and what it gives back."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, TensorDataset

import bdl
from bdl._batches import Reader
from bdl._rows import read_rows
from bdl.likelihoods import Gaussian
from tests.sampling.support import network, quick, regression, weights


class Pairs(torch_data.Dataset):
    def __init__(self, x, y, noise=0.0):
        self.x, self.y, self.noise = x, y, noise

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        return self.x[row] + (self.noise and self.noise * torch.randn(())), self.y[row]


class Stream(torch_data.IterableDataset):
    def __init__(self, x, y):
        self.rows = list(zip(x, y, strict=True))

    def __iter__(self):
        return iter(self.rows)


FORMS = {
    "stream": lambda x, y: DataLoader(Stream(x, y), 25),
    "list": lambda x, y: [x, y],
    "dict": lambda x, y: {"input": x, "labels": y},
    "tensor_data_set": TensorDataset,
    "data_set": Pairs,
    "loader": lambda x, y: DataLoader(Pairs(x, y), 16, shuffle=True, drop_last=True),
    "subset": lambda x, y: torch_data.Subset(
        TensorDataset(x.flip(0), y.flip(0)), range(59, -1, -1)
    ),
    "sampler": lambda x, y: DataLoader(
        TensorDataset(x.repeat(2, 1), torch.cat([y, -y])),
        7,
        sampler=torch_data.SubsetRandomSampler(range(60)),
    ),
    "generator": lambda x, y: zip(x.split(25), y.split(25), strict=True),
}


@pytest.fixture(scope="module")
def from_tensors():
    torch.manual_seed(0)
    model = network().double()
    return model, weights(quick(model, regression(dtype=torch.float64), epochs=20))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_the_data_gives_the_same_chains(form, from_tensors):
    model, expected = from_tensors
    found = quick(model, form(*regression(dtype=torch.float64)), epochs=20)
    torch.testing.assert_close(weights(found), expected)


@given(rows=st.integers(2, 50), size=st.integers(1, 60), share=st.floats(0.01, 0.99))
def test_a_split_and_its_batches_hold_every_row_once(rows, size, share):
    data = torch.arange(rows)[:, None], torch.arange(rows)
    parts = read_rows(data, Reader(nn.Identity()), torch.device("cpu"), "data").split(share, 0)
    batches = [list(part.batches(size, seed=1)) for part in parts]
    assert torch.cat([y for part in batches for _, y in part]).sort()[0].equal(data[1])
    for part in batches:
        assert max(len(y) for _, y in part) <= min(size, min(len(y) for _, y in part) + 1)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(5, 3, padding_idx=0), nn.Linear(4, 2)
        self.lstm = nn.LSTM(3, 4, 2, batch_first=True, dropout=0.5)

    def forward(self, tokens):
        return self.head(self.lstm(self.table(tokens))[0][:, -1])


def test_a_recurrent_network_learns_and_keeps_its_padding_row(device):
    tokens = torch.randint(5, (60, 3))
    data = tokens, (tokens[:, -1] > 2).long()
    ensemble = quick(Recurrent().to(device), data, "categorical", epochs=300, prior_std=1.0)
    assert ensemble.settings.method == "full_batch"
    assert ensemble.predictive(data).probs.argmax(1).cpu().eq(data[1]).float().mean() > 0.95
    assert not ensemble[-1]["table.weight"][0].any()


def test_each_sample_has_the_batch_statistics_of_its_own_weights(device):
    x, y = regression()
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    before = copy.deepcopy(model.to(device))
    ensemble = quick(model, (x, y))
    for sample in (ensemble[0], ensemble[-1]):
        hidden = x @ sample["0.weight"].T + sample["0.bias"]
        torch.testing.assert_close(sample["1.running_mean"], hidden.mean(0))
        torch.testing.assert_close(sample["1.running_var"], hidden.var(0))
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert all(module.training for module in model.modules())
    assert model[1].momentum == 0.1


def test_the_model_the_likelihood_and_the_generator_are_left_alone():
    model, likelihood = network().eval(), Gaussian()
    model[0].requires_grad_(False)
    model[2].weight.grad = gradient = torch.ones(1, 4)
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        ensemble = quick(model, regression(), likelihood)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model[2].weight.grad is gradient
    assert model[2].bias.grad is None
    assert not model.training
    assert likelihood.log_std == 0
    assert torch.get_rng_state().equal(state)
    assert ensemble[-1]["0.weight"].equal(before["0.weight"])
    assert weights(quick(model, regression(), likelihood)).equal(weights(ensemble))
    assert not weights(quick(model, regression(), likelihood, seed=1)).equal(weights(ensemble))


def test_a_forward_and_a_likelihood_of_ones_own():
    x, y = regression()
    ensemble = quick(
        network(),
        {"features": x, "price": y},
        lambda output: torch.distributions.StudentT(4.0, output[:, 0], 0.2),
        forward=lambda model, batch: (model(batch["features"]), batch["price"]),
        epochs=300,
    )
    assert (ensemble.predictive({"features": x, "price": y}).mean - y).std() < 0.3


def test_the_verdict_and_the_settings_stay_with_the_samples(tmp_path):
    with pytest.warns(bdl.ConvergenceWarning, match="too short to burn in: raise epochs"):
        ensemble = bdl.sample(
            model := network(), regression(), "gaussian", epochs=60, validation=regression(9)
        )
    assert ensemble.verdict.status == "fail"
    assert not any(
        "burn_in" in text or "thin" in text for text in ensemble.verdict.problems.values()
    )
    assert (ensemble.settings["chains"], ensemble.settings.epochs) == (8, 60)
    held_out = regression(9)
    nll = -ensemble.predictive(held_out).log_prob(held_out[1]).mean().item()
    assert ensemble.settings.validation_nll == pytest.approx(nll, rel=1e-4)
    assert len(str(ensemble.settings).splitlines()) <= 5

    ensemble.save(tmp_path / "samples")
    restored = bdl.Ensemble(model)
    restored.load_state_dict(ensemble.state_dict())
    loaded = bdl.Ensemble.load(tmp_path / "samples", model)
    for other in (loaded, restored, pickle.loads(pickle.dumps(ensemble))):
        assert (other.verdict, other.settings) == (ensemble.verdict, ensemble.settings)
    loaded.add()
    assert (loaded.verdict, loaded.settings) == (None, None)


def test_tensorboard_gets_the_course_of_the_run(tmp_path):
    quick(network(), regression(), log_dir=tmp_path, epochs=100)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("train/nll")[-1].step == 100
    assert "verdict/text_summary" in events.Tags()["tensors"]


@pytest.mark.filterwarnings("ignore:the ensemble was sampled at")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (regression(3000), {}),
        (regression(), {"batch_size": 20}),
        (Pairs(*regression(), noise=0.1), {}),
    ],
    ids=["few_epochs", "batch_size", "augmented"],
)
def test_minibatches_are_chosen_where_full_batches_do_not_serve(data, options):
    assert quick(network(), data, epochs=4, chains=1, **options).settings.method == "minibatch"
