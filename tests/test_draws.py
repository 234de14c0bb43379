import json
import math
import pickle
import random

import numpy as np
import pandas as pd
import polars as pl
import pytest
import safetensors
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Bernoulli, Gamma, Normal, Poisson

import bdl
from bdl import Draws
from tests.mcmc.support import assert_posterior


@pytest.fixture
def draws():
    values = {"mu": torch.randn(4, 1000), "w": 1e4 + torch.randn(4, 1000, 2, 3).double()}
    return Draws(values | {"k": torch.randint(3, (4, 1000))}, stats={"diverging": values["mu"] > 3})


@given(n=st.integers(0, 19), k=st.integers(1, 25))
def test_discard_and_thin(n, k):
    numbers = np.arange(20)[None]
    result = Draws({"t": numbers}, stats={"s": numbers}).discard(n).thin(k)
    assert result["t"].tolist() == result.stats["s"].tolist() == [list(range(n, 20, k))]


def test_summary(draws):
    summary = draws.summary()
    pooled = draws["w"].flatten(0, 1).numpy()
    for column, expected in {
        "mean": pooled.mean(0),
        "sd": pooled.std(0, ddof=1),
        "q05": np.quantile(pooled, 0.05, 0),
        "q95": np.quantile(pooled, 0.95, 0),
        "ess_tail": bdl.diagnostics.ess(draws["w"], method="tail"),
    }.items():
        np.testing.assert_allclose(summary["w"][column], expected, rtol=1e-12)
    lines = str(summary).splitlines()
    assert " ".join(lines[0].split()) == "mean sd q05 q50 q95 mcse ess_bulk ess_tail r_hat"
    assert [line.split()[0] for line in lines[1:4]] == ["mu", "w[0,0]", "w[0,1]"]
    assert float(lines[2].split()[3]) == pytest.approx(1e4 - 1.645, abs=0.15)


def test_probability(draws):
    expected = (draws["mu"] > 1).sum() / 4000
    assert draws.probability(lambda d: d["mu"] > 1) == expected
    assert draws.probability(lambda d: d["mu"].item() > 1) == expected  # cannot be vectorised
    with pytest.raises(ValueError, match="true or false"):
        draws.probability(lambda d: d["mu"])


@pytest.mark.parametrize(
    ("function", "mean", "variance"),
    [
        (lambda d: Normal(d["mu"], 2.0), 0, 5),
        (lambda d: d["mu"] + torch.randn(()), 0, 2),
        (lambda d: Poisson(3.0), 3, 3),
        (lambda d: Gamma(4 + 0 * d["mu"], 1.0), 4, 4),
    ],
)
def test_posterior_predictive_has_fresh_noise_for_each_draw(draws, function, mean, variance):
    draws, before = draws.thin(2), torch.get_rng_state()
    result = draws.predict(function, seed=0)
    assert_posterior(result, mean, variance)
    few = draws.thin(50)
    assert few.predict(function, seed=0).equal(few.predict(function, seed=0))
    assert torch.get_rng_state().equal(before)


def test_files_and_arviz(draws, tmp_path):
    draws.thin(3).save(tmp_path / "d")
    loaded = Draws.load(tmp_path / "d")
    assert list(loaded) == ["mu", "w", "k"]
    torch.testing.assert_close(dict(loaded), dict(draws.thin(3)), rtol=0, atol=0)
    tree = loaded.to_arviz()
    assert tree.posterior["w"].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(tree.sample_stats["diverging"], draws.stats["diverging"][:, ::3])
    with pytest.raises(ValueError, match=r"not a bdl\.ensemble file; its format is bdl\.draws"):
        bdl.Ensemble.load(tmp_path / "d", torch.nn.Linear(1, 1))


def test_plots(draws):
    trace = draws.plot_trace(["mu", "w[1, 2]"])
    assert [axes.get_ylabel() for axes in trace.axes[::2]] == ["mu", "w[1,2]"]
    np.testing.assert_array_equal(trace.axes[2].lines[3].get_ydata(), draws["w"][3, :, 1, 2])
    assert len(draws.plot_autocorrelation("w", max_lag=5).axes[0].lines[0].get_ydata()) == 6
    red = draws.plot_pairs(["mu", "k"]).axes[2].lines[1]
    assert len(red.get_xdata()) == draws.stats["diverging"].sum()
    Draws({"$\\oops$": draws["mu"]}).plot_autocorrelation().draw_without_rendering()
    with pytest.raises(KeyError, match="has shape"):
        draws.plot_trace("w[9,9]")


def test_bad_draws(draws):
    with pytest.raises(ValueError, match="same first two dimensions"):
        Draws({"a": torch.ones(2, 3), "b": torch.ones(2, 4)})
    with pytest.raises(ValueError, match="each chain has 1000"):
        draws.discard(1000)
    with pytest.raises(KeyError, match="these draws hold"):
        draws["nu"]


def test_a_summary_of_given_columns_prints_each_under_its_title():
    one, two = torch.tensor(1.0), torch.tensor(2.0)
    table = {"a": {"mean": one, "sd": two}, "b": {"sd": one, "mean": two}}
    lines = str(bdl.draws.Summary.from_columns(table)).splitlines()
    assert [line.split() for line in lines] == [["mean", "sd"], ["a", "1", "2"], ["b", "2", "1"]]
    with pytest.raises(ValueError, match="same columns"):
        bdl.draws.Summary.from_columns(table | {"c": {"mean": one}})


LABELS = {"a": [("north", "Lac qui Parle, MN", r"$\oops$")], "t": [(1860, 1861), None]}


@pytest.fixture
def labelled():
    values = {"a": torch.randn(2, 20, 3), "t": torch.randn(2, 20, 2, 2), "mu": torch.randn(2, 20)}
    given = {"a": [pd.Index(LABELS["a"][0])], "t": (torch.tensor([1860.0, 1861]), None)}
    return Draws(values, labels=given, info={"route": "loop", "steps": np.arange(2)})


def test_levels_are_read_by_name(labelled):
    summary = labelled.summary()
    assert labelled["a[Lac qui Parle, MN]"].equal(labelled["a"][..., 1])
    assert labelled["t[1861, 0]"].equal(labelled["t"][..., 1, 0])
    assert summary["t[1860,1]"]["sd"] == summary["t"]["sd"][0, 1]
    assert str(summary).splitlines()[1].startswith("a[north] ")
    assert "a[north]" not in labelled
    with pytest.raises(KeyError, match=r"elements t\[1860,0\]"):
        labelled["t[1862,0]"]


def test_positions_serve_unless_they_could_be_taken_for_levels(labelled):
    assert labelled["t[1, 0]"].equal(labelled["t[1861,0]"])
    assert labelled.summary()["a[0]"]["mean"] == labelled.summary()["a[north]"]["mean"]
    assert labelled.plot_trace("a[0]").axes[0].get_ylabel() == "a[north]"
    from_one = Draws({"a": labelled["a"]}, labels={"a": [(1, 2, 3)]})
    assert from_one["a[1]"].equal(labelled["a[0]"])
    for draws, name in (from_one, "a[0]"), (labelled, "a[3]"):
        with pytest.raises(KeyError, match="with the elements"):
            draws[name]


def test_masked_draws_are_not_numbers():
    with pytest.warns(UserWarning, match="in 1 of 3 draws"):
        assert Draws({"k": np.ma.masked_equal([[1, -999, 2]], -999)})["k"].nansum() == 3


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_summary_as_a_table(labelled, frame):
    table = frame(labelled.summary().table())
    assert list(table["name"])[-3:] == ["t[1861,0]", "t[1861,1]", "mu"]
    assert list(table["variable"]) == [*"aaatttt", "mu"]
    assert list(table["level"])[:4] == [*LABELS["a"][0], "1860,0"]
    expected = [labelled[name].mean().item() for name in table["name"]]
    assert list(table["mean"]) == pytest.approx(expected, abs=1e-6)


def test_labels_and_info_survive(labelled, tmp_path):
    labelled.discard(2).thin(2).save(tmp_path / "d")
    for kept in (Draws.load(tmp_path / "d"), pickle.loads(pickle.dumps(labelled))):
        assert (kept.labels, kept.info) == (LABELS, {"route": "loop", "steps": [0, 1]})
    posterior = labelled.to_arviz().posterior
    np.testing.assert_array_equal(posterior["t"].sel(t_dim_0=1861), labelled["t"][:, :, 1])
    assert tuple(posterior["a_dim_0"].values) == LABELS["a"][0]


def test_draws_without_labels_are_saved_for_older_readers(draws, tmp_path):
    draws.save(tmp_path / "d")
    with safetensors.safe_open(tmp_path / "d", "pt") as file:
        assert file.metadata()["version"] == "1"
        assert list(json.loads(file.metadata()["info"])) == ["draws", "stats"]


def test_plots_take_labels_as_text(labelled):
    figure = labelled.plot_pairs([r"a[$\oops$]", "t[1860,1]"])
    figure.draw_without_rendering()
    assert figure.axes[2].get_xlabel() == r"a[$\oops$]"
    np.testing.assert_array_equal(
        figure.axes[2].lines[0].get_ydata(), labelled["t[1860,1]"].ravel()
    )


LEVELS = st.lists(st.text("a ,[]$", max_size=3), min_size=1, max_size=3, unique=True)


@given(rows=LEVELS, columns=LEVELS)
def test_every_printed_name_finds_its_own_element(rows, columns):
    values = torch.arange(len(rows) * len(columns)).reshape(len(rows), -1)
    table = {"v": {"mean": values, "sd": values}}
    summary = bdl.draws.Summary.from_columns(table, labels={"v": [rows, columns]})
    assert [summary[name]["mean"] for name in summary.table()["name"]] == values.flatten().tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"b": [None]}}, "not among"),
        ({"labels": {"a": ["x", "y"]}}, "one entry for each dimension"),
        ({"labels": {"a": [{"x", "y"}]}}, "in order"),
        ({"labels": {"a": [["x"]]}}, "has 2 levels, and 1 labels"),
        ({"labels": {"a": [[1, "1"]]}}, "repeated"),
        ({"info": {"f": print}}, "text, numbers"),
    ],
)
def test_bad_labels_and_info(options, message):
    with pytest.raises(ValueError, match=message):
        Draws({"a": torch.ones(1, 3, 2)}, **options)


@pytest.fixture
def spoiled():
    x = torch.randn(2, 50)
    gaps = torch.stack([x, x, x, x + math.nan], -1)
    gaps[0, :3, 0], gaps[1, 5, 1] = math.nan, math.inf
    with pytest.warns(UserWarning, match="^g is NaN or infinite in 100 of 100") as caught:
        draws = Draws({"x": x, "g": gaps}).thin(1)
    assert len(caught) == 1
    return draws


def test_summaries_and_plots_leave_out_what_is_not_finite(spoiled):
    summary = spoiled.summary()
    assert summary["g"]["not_finite"].tolist() == [3, 1, 0, 100]
    assert summary["g[0]"]["mean"] == pytest.approx(spoiled["x"].flatten()[3:].mean())
    assert summary["g[2]"]["r_hat"] == summary["x"]["r_hat"]
    assert summary["g"]["ess_bulk"].isfinite().tolist() == [True, True, True, False]
    assert "leave out" in str(summary)
    assert len(spoiled.plot_autocorrelation("g[1]").axes[0].lines[0].get_ydata()) == 49
    assert np.isnan(spoiled.plot_trace(["g[1]", "g[3]"]).axes[0].lines[1].get_ydata()[5])
    assert sum(bar.get_height() for bar in spoiled.plot_pairs("g[0]").axes[0].patches) == 97


@pytest.mark.filterwarnings("error")
def test_a_probability_warns_only_of_the_variables_that_it_reads(spoiled):
    assert spoiled.probability(lambda d: d["x"] < 99) == 1
    with pytest.warns(UserWarning, match="comparison with NaN is false"):
        assert spoiled.probability(lambda d: d["g"][0] < 99) == 0.97


def test_predictions_that_are_not_finite_are_kept(draws):
    negative = draws["mu"] < 0
    with pytest.warns(UserWarning, match=f"prediction is NaN or infinite in {negative.sum()} of"):
        assert draws.predict(lambda d: d["mu"].log()).isnan().equal(negative)
    chances = torch.tensor([[0, math.nan, 1, 1, 0]])
    with pytest.warns(UserWarning, match="in 1 of 5 draws"):
        outcomes = Draws({"p": chances}).predict(lambda d: Bernoulli(d["p"]))
    torch.testing.assert_close(outcomes, chances, equal_nan=True)


def test_the_seed_fixes_numpys_and_pythons_noise_and_disturbs_neither():
    def function(_):
        return np.random.normal() + random.gauss(0, 1)  # noqa: NPY002

    def states():
        return np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002

    draws, before = Draws({"mu": torch.zeros(4, 500)}), states()
    result = draws.predict(function, seed=0)
    assert_posterior(result, 0, 2)
    assert result.equal(draws.predict(function, seed=0))
    assert states() == before
    assert not result.equal(draws.predict(function, seed=1))


def test_a_function_cannot_change_the_draws(draws):
    before = draws["mu"].clone()
    assert draws.predict(lambda d: d["mu"].add_(1)).equal(before + 1)
    assert draws["mu"].equal(before)
