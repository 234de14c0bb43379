"""Data as people have them. Most simulators here have no noise, so the distances are known."""

from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as dist

from bdl import abc
from tests.mcmc.support import assert_posterior, short_runs

UNIT = dist.Uniform(torch.tensor(0.0).double(), 1)
pytestmark = short_runs
every_library = pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])


def run(simulate, observed, summary=None, count=20, **options):
    """Each θ, and its distance."""
    options = {"epsilon": 1e30, "scale": 1, "seed": 0} | options
    draws = abc.rejection(UNIT, simulate, observed, summary, num_simulations=count, **options)
    assert draws.info["failed_simulations"] == 0
    return draws["theta"][0].numpy(), draws.stats["distance"][0].numpy()


@pytest.mark.parametrize("observed", [[0, 2, 2], np.array([0.0, 2, 2]), pd.Series([0, 2, 2])])
@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float64])
def test_counts_reach_bincount_as_integers(observed, dtype):
    theta, distance = run(
        lambda t: np.array([0, 2, 1 + (t > 0.5)], dtype),
        observed,
        lambda y: np.bincount(y, minlength=3),
    )
    assert distance == pytest.approx(2**0.5 * (theta <= 0.5))


def test_means_of_counts_that_tie_are_kept_on_both_sides():
    def counts(t):
        return np.array([2] * 19 + [1 if t < 0.5 else 3])

    for options in ({"epsilon": 0.05}, {"epsilon": None, "quantile": 0.1}):
        assert len(run(counts, [2] * 20, np.mean, **options)[0]) == 20


def test_booleans_stay_booleans():
    theta, distance = run(lambda t: np.array([t > 0.5, True]), [True, True], lambda y: (~y).sum())
    assert (distance == (theta <= 0.5)).all()


def test_a_batched_summary_that_needs_floats_still_gets_them():
    def counts(theta):
        return (10 * theta[:, None, None]).long().expand(-1, 2, 4)

    theta, distance = run(counts, torch.zeros(2, 4, dtype=torch.int64), lambda y: y.mean(1))
    assert distance == pytest.approx(2 * np.floor(10 * theta))


def test_narrow_integers_do_not_wrap_around():
    def pixels(theta):
        return torch.full((len(theta), 1), 200, dtype=torch.uint8)

    assert (run(pixels, np.array([100], np.uint8), lambda y: y * y)[1] == 30_000).all()


def test_large_numbers_keep_their_precision():
    theta, distance = run(lambda t: 1e9 + t, 1e9 + 0.25)
    assert distance == pytest.approx(abs(theta - 0.25), abs=1e-6)
    theta, distance = run(lambda t: 10**9 + (10 * t).long(), 10**9 + 1)
    assert (distance == abs(np.floor(10 * theta) - 1)).all()
    with pytest.warns(UserWarning, match="float32, which is too coarse"):
        run(lambda t: (1e9 + t[:, None]).float().expand(-1, 3), 1e9 + np.arange(3))


def test_decimals_match_their_float32_twins():
    assert not run(lambda t: torch.full((len(t), 2), 0.1), np.array([0.1, 0.1]))[1].any()


@every_library
@pytest.mark.parametrize("summary", [None, lambda frame: [frame["a"].sum(), frame["b"].sum()]])
def test_columns_are_matched_by_name(library, summary):
    observed = library.DataFrame({"a": [0.0], "b": [5]})
    theta, distance = run(lambda t: library.DataFrame({"b": [5], "a": [t]}), observed, summary)
    assert distance == pytest.approx(theta)
    with pytest.raises(ValueError, match="lacks the columns 'a'"):
        run(lambda t: library.DataFrame({"b": [5], "c": [t]}), observed, summary)


@given(st.permutations("abcd"))
def test_rows_are_matched_by_label(order):
    observed = pd.Series([1.0, 2, 4, 8], list("abcd"))
    theta, distance = run(lambda t: observed[order] + float(t), observed, count=2)
    assert distance == pytest.approx(2 * theta)


def test_rows_with_other_labels_are_refused_and_those_with_none_are_not():
    observed = pd.Series([1.0, 2], [2001, 2002])
    with pytest.raises(ValueError, match=r"row labels .* differ"):
        run(lambda t: pd.Series([1, float(t)], [2002, 2003]), observed)
    theta, distance = run(lambda t: pd.Series([1, float(t)]), observed)
    assert distance == pytest.approx(2 - theta)


def test_a_frame_of_many_simulations_is_matched_to_a_series():
    def many(theta):
        return pd.DataFrame({"b": theta.numpy(), "a": 7})

    theta, distance = run(many, pd.Series({"a": 7, "b": 0}))
    assert distance == pytest.approx(theta)


def test_a_summary_gets_the_form_that_it_was_written_for():
    frame = pd.DataFrame({"a": [0.0, 0], "b": [0.0, 0]})
    for summary in (lambda y: y.mean(), lambda y: [y[:, 0].mean(), y[:, 1].mean()]):
        theta, distance = run(lambda t: np.array([[t, -t], [t, -t]]), frame, summary, batched=False)
        assert distance == pytest.approx(2**0.5 * theta)
    # A series would align the two slices, and so multiply each value by itself.
    theta, distance = run(
        lambda t: pd.Series([t, 1, 0.0]), pd.Series([0, 1, 0.0]), lambda y: (y[1:] * y[:-1]).sum()
    )
    assert distance == pytest.approx(theta)


@every_library
def test_each_column_of_a_frame_keeps_its_type(library):
    def frame(t):
        return library.DataFrame(
            {"arm": ["x", "y"], "n": [1, 2], "ill": [True, False], "dose": [float(t), 9.0]}
        )

    def summary(table):
        ill, arm, count, dose = (table[name].to_numpy() for name in ("ill", "arm", "n", "dose"))
        return [dose[ill & (arm == "x")].sum(), *np.bincount(count)]

    theta, distance = run(frame, frame(0), summary)
    assert distance == pytest.approx(theta)


@pytest.mark.parametrize(
    "holder",
    [
        list,
        np.array,
        pd.Series,
        pd.Categorical,
        lambda labels: pd.Series(labels, dtype="category"),
        pl.Series,
        lambda labels: pl.Series(labels, dtype=pl.Categorical),
    ],
)
def test_labels_are_equal_or_not_and_never_numbers(holder):
    def letters(t):
        return holder(["a", "b", "abcd"[int(4 * t)]])

    theta, distance = run(letters, holder(["a", "b", "a"]))
    assert (distance == (theta >= 0.25)).all()
    theta, distance = run(letters, holder(["a", "b", "a"]), lambda y: (y == "d").sum())
    assert (distance == (theta >= 0.75)).all()


def test_labels_are_not_compared_with_numbers():
    with pytest.raises(ValueError, match="where observed holds labels"):
        run(lambda t: np.array([0, 1]), ["a", "b"])


def test_labelled_statistics_are_matched_by_label():
    def letters(t):
        return ["a"] * int(4 * t) + ["b"] * (4 - int(4 * t))

    for summary in (lambda y: y.value_counts(), Counter, lambda y: [y.count("a"), y.count("b")]):
        theta, distance = run(letters, pd.Series(list("aaab")), summary)
        assert distance == pytest.approx(2**0.5 * (3 - np.floor(4 * theta)))
    theta, distance = run(
        lambda t: t, 0.0, lambda y: {"a": y, "b": 1} if y > 0.5 else {"b": 1, "a": y}
    )
    assert distance == pytest.approx(theta)


@pytest.mark.parametrize(
    "observed",
    [
        [0, None, 0],
        np.array([0, np.nan, 0]),
        np.ma.masked_equal([0, -999, 0], -999),
        pd.Series([0, None, 0], dtype="Int64"),
        pl.Series([0, None, 0]),
    ],
)
@pytest.mark.parametrize("summary", [None, np.nansum, lambda y: np.sum(y > 1) + y[0]])
def test_what_was_not_observed_is_not_compared(observed, summary):
    theta, distance = run(lambda t: np.array([t, 50, 0]), observed, summary)
    assert distance == pytest.approx(theta)


def test_gaps_widen_the_posterior_as_fewer_data_would():
    def simulate(theta):
        return theta[:, None] + torch.randn(len(theta), 8)

    observed = [1.0, 1.0, *[None] * 6]
    draws = abc.rejection(dist.Normal(0.0, 1), simulate, observed, lambda y: y.nanmean(1), seed=0)
    assert_posterior(draws["theta"], 2 / 3, 1 / 3)
    with pytest.raises(ValueError, match="such as nanmean"):
        abc.rejection(dist.Normal(0.0, 1), simulate, observed, lambda y: y.mean(1))


def test_a_simulator_may_make_gaps_of_its_own():
    def censored(t):
        return np.where(np.arange(10) <= 9 * t, np.nan, 1)

    theta, distance = run(censored, censored(0.5), lambda y: np.isnan(y).sum())
    assert (distance == abs(np.floor(9 * theta) - 4)).all()


def test_the_labels_of_the_prior_name_the_parameters():
    prior = dist.Normal(torch.zeros(2), 1)
    prior.labels = ["rate", "shape"]
    draws = abc.smc(prior, lambda t: t, [0.0, 3.0], num_particles=20, num_simulations=100, seed=0)
    assert torch.equal(draws["theta[shape]"], draws["theta"][..., 1])
    prior.labels = ["rate"]
    with pytest.raises(ValueError, match="2 levels, and 1 labels"):
        abc.rejection(prior, pytest.fail, [0.0, 3.0])
