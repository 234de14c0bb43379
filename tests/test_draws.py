import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Gamma, Normal, Poisson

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
    before = torch.get_rng_state()
    result = draws.predict(function, seed=0)
    assert_posterior(result, mean, variance)
    assert result.equal(draws.predict(function, seed=0))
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
