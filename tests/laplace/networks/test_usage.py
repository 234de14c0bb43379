import copy
import json

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import bdl
from bdl.laplace import NetworkFit, network
from tests.helpers import ROOT
from tests.laplace.networks.dense import mlp, randn

pytestmark = pytest.mark.filterwarnings("ignore:.*does not depend on some chosen weights")


class TwoHeads(nn.Module):
    """The heads are defined first, so their place says nothing."""

    def __init__(self):
        super().__init__()
        self.mean, self.log_std = nn.Linear(4, 1), nn.Linear(4, 1)
        self.body = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout())
        self.unused = nn.Linear(1, 1)

    def forward(self, x):
        hidden = self.body(x)
        return self.mean(hidden), self.log_std(hidden)


def two_heads(model=None, **options):
    data = torch.randn(9, 3), torch.randn(9)
    return network(model or TwoHeads(), data, "heteroscedastic", **options)


def owners(fit):
    return sorted({name.rpartition(".")[0] for name in fit.names})


@pytest.mark.parametrize(
    ("layers", "expected"),
    [
        (None, ["log_std", "mean"]),
        ("all", ["body.0", "body.1", "log_std", "mean", "unused"]),
        ("body", ["body.0", "body.1"]),
        ("0", ["body.0"]),
        ("*std*", ["log_std"]),
        (["body.1.weight", "last"], ["body.1", "log_std", "mean"]),
    ],
)
def test_layers_are_chosen_by_name(layers, expected):
    assert owners(two_heads(layers=layers)) == expected


def test_layers_are_chosen_as_modules_and_frozen_parameters_come_last():
    model = TwoHeads()
    assert owners(two_heads(model, layers=model.body)) == ["body.0", "body.1"]
    assert owners(two_heads(model, layers=model.mean.parameters())) == ["mean"]
    model.body[0].requires_grad_(False)
    assert owners(two_heads(model, layers="body")) == ["body.1"]
    assert owners(two_heads(model, layers="body.0")) == ["body.0"]
    assert owners(two_heads(model.requires_grad_(False))) == ["log_std", "mean"]


def test_the_model_and_the_global_generator_are_left_as_they_were():
    model, data = TwoHeads(), (torch.randn(9, 3), torch.randn(9))
    model.body[0].requires_grad_(False)
    state, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    fit = network(model, data, "heteroscedastic", layers="all", seed=0)
    fit.predictive(data, samples=4)
    fit.ensemble(2, seed=0)
    assert torch.get_rng_state().equal(generator)
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert all(m.training and not m._forward_hooks for m in model.modules())
    assert [p.requires_grad for p in model.parameters()].count(False) == 2
    assert all(param.grad is None for param in model.parameters())


def test_every_form_of_the_data_gives_the_same_fit():
    model, x, y = mlp(3, 4, 3), randn(11, 3), torch.randint(3, (11,))
    rows = TensorDataset(x, y)
    batches = list(DataLoader(rows, 4))
    forms = [rows, DataLoader(rows, 4, shuffle=True, drop_last=True), batches, iter(batches)]
    forms += [{"input": x, "labels": y}, DataLoader(rows, 1)]
    expected = network(model, (x, y), "categorical", layers="all").log_evidence
    for data in forms:
        found = network(model, data, "categorical", layers="all").log_evidence
        assert found == pytest.approx(expected)
    own = {"forward": lambda model, batch: (model(batch["x"]), batch["y"]), "layers": "all"}
    fit = network(model, {"x": x, "y": y}, "categorical", **own)
    assert fit.log_evidence == pytest.approx(expected)
    assert fit.predictive({"x": x, "y": y}, samples=2).targets.equal(y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": "head"}, "no layer or parameter 'head': its last parameters are"),
        ({"layers": "std"}, r"use '\*std\*'"),
        ({"layers": []}, "layers is empty"),
        ({"layers": nn.Linear(1, 1)}, "none of the model's weights"),
        ({"layers": 3}, "names, patterns or modules"),
        ({"layers": "unused"}, "does not depend on some chosen weights, such as 'unused.weight'"),
        ({"curvature": "lowrank"}, "curvature must be one of"),
        ({"prior_std": 0}, "prior_std must be positive"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        two_heads(**options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (torch.zeros(5, 3), "no targets"),
        ((torch.full((5, 3), torch.nan), torch.zeros(5).long()), "check the inputs for NaN"),
        ((torch.zeros(5, 3), torch.full((5,), 7)), "from 0 to 1"),
        ((torch.zeros(5, 3), torch.full((5,), -100)), "not all ignored"),
        ((torch.zeros(0, 3), torch.zeros(0).long()), "no rows"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        network(nn.Linear(3, 2), data, "categorical")


def test_a_large_full_matrix_is_refused_before_the_data_are_read():
    def batches():
        yield torch.zeros(2, 100), torch.zeros(2).long()
        raise AssertionError("it went on reading")

    with pytest.raises(ValueError, match=r'10,100 weights.*curvature="kron"'):
        network(nn.Linear(100, 100), batches(), "categorical", curvature="full", layers="all")


@pytest.mark.parametrize("curvature", ["kron", "diagonal", "full"])
def test_a_saved_fit_predicts_the_same_in_a_new_model(curvature, tmp_path, device):
    x, y = randn(9, 3).to(device), randn(9).to(device)
    fit = network(mlp(3, 4, 1).to(device), (x, y), "gaussian", layers="all", curvature=curvature)
    fit.save(tmp_path / "fit.safetensors")
    for given in (None, "gaussian"):
        model = mlp(3, 4, 1).to(device)
        loaded = NetworkFit.load(tmp_path / "fit.safetensors", model, likelihood=given)
        assert repr(loaded) == repr(fit)
        assert loaded.predictive(x, samples=8).std.equal(fit.predictive(x, samples=8).std)


@pytest.mark.filterwarnings("ignore:.*of your own")
def test_a_file_is_refused_for_another_model_or_likelihood(tmp_path):
    path, data = tmp_path / "fit", (randn(9, 3), randn(9, 1))
    model = mlp(3, 4, 1)
    model[0].requires_grad_(False)
    network(model, data, "gaussian", store="trainable").save(path)
    with pytest.raises(ValueError, match="another architecture"):
        NetworkFit.load(path, mlp(3, 5, 1))
    with pytest.raises(ValueError, match="only a fingerprint"):
        NetworkFit.load(path, mlp(3, 4, 1)).predictive(data)
    with pytest.raises(ValueError, match="holds for no other"):
        NetworkFit.load(path, model, likelihood="poisson")
    with pytest.raises(ValueError, match=r"its format is bdl\.laplace"):
        bdl.Ensemble.load(path, model)
    network(model, data, lambda output: Normal(output, 1.0)).save(path)
    with pytest.raises(ValueError, match="give it again"):
        NetworkFit.load(path, model)


@pytest.mark.parametrize("fault", ["missing", "shape", "nan", "version"])
def test_a_damaged_or_newer_file_is_refused(fault, tmp_path):
    path = tmp_path / "fit"
    two_heads().save(path)
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = {name: t.clone() for name, t in safetensors.torch.load_file(path).items()}
    if fault == "version":
        metadata["version"] = "2"
    elif fault == "missing":
        del tensors["0/column_basis"]
    else:
        tensors["0/row_basis"] = torch.full((1, 1, 1 + (fault == "shape")), torch.nan)
    safetensors.torch.save_file(tensors, path, metadata)
    with pytest.raises(ValueError, match="upgrade bdl" if fault == "version" else "damaged"):
        NetworkFit.load(path, TwoHeads())


def test_the_stored_fit_keeps_opening():
    folder = ROOT / "tests" / "stored" / "laplace"
    expected = json.loads((folder / "expected.json").read_text("utf-8"))
    model = nn.Sequential(nn.Linear(2, 3), nn.LayerNorm(3), nn.Linear(3, 1))
    fit = NetworkFit.load(folder / "fit.safetensors", model)
    found = fit.predictive(torch.tensor(expected["inputs"]))
    assert fit.log_evidence == expected["log_evidence"]
    assert found.mean.flatten().tolist() == pytest.approx(expected["mean"], rel=1e-4)
    assert found.std.flatten().tolist() == pytest.approx(expected["std"], rel=1e-4)


class Cosine(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.body = nn.Linear(4, 3, bias=False), nn.Linear(3, 4)

    def forward(self, x):
        return nn.functional.linear(self.body(x), nn.functional.normalize(self.head.weight))


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("traced", [False, True])
def test_a_last_layer_that_is_never_called_is_found(traced):
    data = torch.randn(9, 3), torch.randint(3, (9,))
    model = torch.jit.trace(Cosine(), data[0]) if traced else Cosine()
    with pytest.warns(UserWarning, match="so the curvature is diagonal"):
        fit = network(model, data, "categorical")
    assert fit.names == ["head.weight"]
    assert fit.predictive(data, samples=4).mutual_information.all()


def test_the_heads_of_all_tasks_are_last_layers_and_a_head_without_data_is_named():
    class Tasks(nn.ModuleList):
        def forward(self, x, task):
            return torch.stack([self[t](row) for row, t in zip(x, task.tolist(), strict=True)])

    model = Tasks(nn.Linear(3, 2) for _ in range(4))
    data = torch.randn(30, 3), torch.arange(30) // 10, torch.randint(2, (30,))
    assert owners(network(model, data, "categorical")) == ["0", "1", "2"]
    with pytest.warns(UserWarning, match=r"such as '3\.weight'"):
        network(model, data, "categorical", layers="all")


def test_a_loader_with_its_own_batches_keeps_them():
    rows = [(torch.randn(length, 3), torch.randint(2, (length,))) for length in (3, 4, 3, 4)]
    loader, model = DataLoader(rows, batch_sampler=[[0, 2], [1, 3]]), nn.Linear(3, 2)
    found = [network(model, data, "categorical").log_evidence for data in (loader, list(loader))]
    assert found[0] == pytest.approx(found[1])


def test_a_model_that_was_compiled_in_place_gives_the_same():
    model, data = mlp(3, 4, 2), (randn(9, 3), torch.randint(2, (9,)))
    plain = network(model, data, "categorical", layers="all", seed=0)
    expected = plain.predictive(data, samples=4).probs
    model.compile(backend="aot_eager")
    fit = network(model, data, "categorical", layers="all", seed=0)
    assert_close(fit.predictive(data, samples=4).probs, expected)
