"""Models and data on which a run could look right and be wrong."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal, StudentT
from torch.utils.data import DataLoader, SequentialSampler, TensorDataset

from bdl.likelihoods import Gaussian
from bdl.sampling._full_batch import _coordinates
from bdl.sampling._problem import borrowed_problem
from bdl.sampling._survey import survey
from tests.sampling.support import network, quick, regression, weights

X, Y = regression()


def surveyed(model, data, likelihood="gaussian"):
    with borrowed_problem(model, data, likelihood, None, None) as problem:
        return survey(problem), problem


class Seasonal(nn.Module):
    def __init__(self):
        super().__init__()
        self.trend, self.frequency = nn.Linear(3, 1), nn.Parameter(torch.tensor(0.3))

    def forward(self, x):
        return self.trend(1000 * x) + (self.frequency * x[:, :1]).sin()


@pytest.mark.parametrize(
    ("model", "targets", "likelihood", "is_linear"),
    [
        (nn.Linear(3, 1), Y, lambda output: Normal(output[:, 0], 0.5), True),
        (nn.Linear(3, 2), Y, "heteroscedastic", True),
        (nn.Linear(3, 4), (Y > 0).long(), "categorical", True),
        (nn.Sequential(network().requires_grad_(False), nn.Linear(1, 1)), Y, "gaussian", True),
        (nn.Linear(3, 1), Y, lambda output: StudentT(3.0, output[:, 0], 0.2), False),
        (nn.Linear(3, 1), Y, lambda output: Normal(output[:, 0] ** 2, 0.5), False),
        (nn.Sequential(nn.Linear(3, 2), nn.Linear(2, 1)), Y, "gaussian", False),
        (Seasonal(), Y, "gaussian", False),
    ],
)
def test_only_a_model_with_one_mode_counts_as_linear(model, targets, likelihood, is_linear):
    assert surveyed(model, (X, targets), likelihood)[0].is_linear == is_linear


def test_weights_that_the_data_leave_open_must_mix_too(monkeypatch):
    monkeypatch.setattr(_coordinates, "_MOST_ROTATED_INPUTS", 10)
    x = torch.randn(5, 1100)
    ensemble = quick(nn.Linear(1100, 1), (x, x[:, 0]), Gaussian(0.01), prior_std=1.0, epochs=600)
    assert "the weights have not mixed" in ensemble.verdict.problems["mixing"]


def test_counts_on_raw_years_start_from_zero():
    years = torch.arange(1980.0, 2020.0)[:, None]
    counts, model = torch.poisson((0.05 * (years[:, 0] - 1980)).exp() * 20), nn.Linear(1, 1)
    nn.init.constant_(model.weight, 0.5)
    slopes = weights(quick(model, (years, counts), "poisson", prior_std=1e3, epochs=600))[:, 0]
    assert abs(slopes.mean() - 0.05) < 4 * slopes.std() < 0.01


class Pooled(nn.Module):
    def __init__(self):
        super().__init__()
        layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
        self.encoder, self.head = nn.TransformerEncoder(layer, 1), nn.Linear(4, 1)

    def forward(self, x, mask):
        return self.head(self.encoder(x, src_key_padding_mask=mask).mean(1))


def test_a_transformer_is_costed_and_predicts_as_it_was_sampled():
    model, inputs = Pooled(), (torch.randn(10, 5, 4), (torch.arange(5) > 2).expand(10, 5))
    assert surveyed(model, (inputs, Y[:10]))[0].flops > 3 * 2 * 50 * (4 * 8 * 2)
    ensemble = quick(model, (inputs, Y[:10]), epochs=10)
    assert model.encoder.use_nested_tensor
    model.load_state_dict(ensemble[-1])
    torch.testing.assert_close(ensemble.predict(*inputs)[-1], model.eval()(*inputs))


def test_autocast_does_not_reach_the_chains():
    model = network()
    with torch.autocast("cpu", torch.bfloat16):
        inside = quick(model, (X, Y), epochs=20)
    assert weights(inside).equal(weights(quick(model, (X, Y), epochs=20)))


def normed():
    return nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Linear(2, 1))


def test_a_frozen_norm_keeps_its_statistics():
    model = normed()
    model[1].requires_grad_(False).running_mean.fill_(5)
    assert quick(model, (X, Y), epochs=10)[-1]["1.running_mean"].eq(5).all()


def test_layers_that_cannot_work_as_in_training_are_named():
    with pytest.warns(UserWarning, match="normalises each by itself"):
        quick(normed(), list(zip(X.split(30), Y.split(30), strict=True)), epochs=2)
    with pytest.warns(UserWarning, match="spectral norm"):
        surveyed(nn.utils.parametrizations.spectral_norm(nn.Linear(3, 1)), (X, Y))
    with pytest.warns(UserWarning, match="scripted BatchNorm"):
        surveyed(torch.jit.script(normed()), (X, Y))


def test_a_loader_keeps_its_held_out_rows_and_may_give_one_at_a_time():
    loader = DataLoader(TensorDataset(X, Y), sampler=SequentialSampler(range(40)))
    assert len(surveyed(normed(), loader)[1].rows) == 40
    ragged = DataLoader([(torch.randn(length, 3), torch.randn(length)) for length in (2, 3, 4)])
    assert quick(network(), ragged, epochs=10).settings.method == "full_batch"


def test_a_constant_column_may_share_the_others_noise():
    targets = torch.stack([Y, 0 * Y], 1)
    assert surveyed(network(outputs=2), (X, targets))[0].learns_noise


def test_a_checkpoint_knows_the_priors_centre_and_the_frozen_weights(tmp_path):
    def frozen():
        model = network()
        model[0].requires_grad_(False)
        nn.init.zeros_(model[2].weight), nn.init.zeros_(model[2].bias)
        return model

    for make, mean, message in ((network, "initial", "other weights"), (frozen, None, "another")):
        options = {"epochs": 4, "prior_mean": mean, "checkpoint": tmp_path / str(mean)}
        quick(make(), (X, Y), **options)
        with pytest.raises(ValueError, match=message):
            quick(make(), (X, Y), **options)
