"""INLA takes data as people have them."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from bdl.laplace import AR1, IID, Besag, Fixed, RandomWalk, inla

pytestmark = pytest.mark.filterwarnings("error")

CODES = np.array([0, 1, 2, 5, 6, 7, 2, 1, 0, 7, 5, 5])  # with a gap at 3 and 4
GROUPS = np.unique(CODES, return_inverse=True)[1]
X = np.cos(np.arange(12))
Y = 2 + np.sin(CODES) + X
NAMES = np.array(list("abcdef"))


def fitted(y=Y, **terms):
    return inla(y, {"level": Fixed(np.ones(len(y)), prior_std=3)} | terms, noise_sd=0.5)


def assert_same(found, expected, elements=...):
    torch.testing.assert_close(found.mean[elements], expected.mean)
    torch.testing.assert_close(found.sd[elements], expected.sd)


def assert_same_fit(found, expected, elements=...):
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-8)
    assert_same(found["level"], expected["level"])
    assert_same(found["u"], expected["u"], elements)


@pytest.mark.parametrize(
    ("index", "last"),
    [
        (NAMES[GROUPS].tolist(), "f"),
        (pd.Series(NAMES[GROUPS], dtype="string"), "f"),
        (pl.Series(NAMES[GROUPS], dtype=pl.Categorical), "f"),
        (pd.Categorical.from_codes(GROUPS, [*"fedcba", "unused"]), "a"),
        (pd.Series(GROUPS + 1, dtype="category"), 6),
        (GROUPS + 2**60, 2**60 + 5),
        (torch.tensor(GROUPS * 1000), 5000),
        (pd.Series(GROUPS - 3, dtype="Int8"), 2),
        (GROUPS + 1860.0, 1865),
    ],
)
def test_groups_by_any_label(index, last):
    fit = fitted(u=IID(index, sd=1, sum_to_zero=True))
    assert_same_fit(fit, fitted(u=IID(GROUPS, sd=1, sum_to_zero=True)))
    assert fit["u"].labels[-1] == last
    assert_same(fit["u"], fit["u"][last], -1)
    assert_same(fit.predict({"level": None, "u": [last]})[0], fit["u"][last])
    assert f"u[{last}]" in str(fit.summary())
    assert fit.sample(2, seed=0).labels == {"u": [fit["u"].labels]}


def months(first, frequency):
    return pd.date_range(first, periods=12, freq=frequency)


@pytest.mark.parametrize(
    ("line", "fifth"),
    [
        (np.arange(1860, 1872), 1864),
        (np.arange(1860, 1872, dtype="float32"), 1864),
        (np.arange(-6, 6), -2),
        (1_700_000_000 + 86_400 * np.arange(12), 1_700_345_600),
        (1990 + np.arange(12) / 4, 1991),
        ((1990 + np.arange(-1, 11) / 12).round(3), 1990.25),
        (months("2020-01-01", "MS"), "2020-05-01"),
        (months("2020-01-31", "ME"), "2020-05-31"),
        (months("2020-01-01", "QS").to_period("Q"), "2021-01-01"),
        (months("2020-01-05", "W").date, datetime.date(2020, 2, 2)),
        (months("2020-01-01", "h").to_numpy(), pd.Timestamp("2020-01-01 04:00")),
        (pd.to_timedelta(np.arange(12), "D"), np.timedelta64(4, "D")),
    ],
)
def test_a_walk_over_years_or_dates_keeps_its_gaps(line, fifth):
    fit, plain = fitted(u=RandomWalk(line[CODES], 2, sd=1)), fitted(u=RandomWalk(CODES, 2, sd=1))
    assert_same_fit(fit, plain)
    assert_same(fit["u"][fifth], plain["u"][4])
    assert_same(*(f.predict({"level": None, "u": u}) for f, u in ((fit, line), (plain, range(12)))))


def test_dates_may_be_given_as_their_labels():
    fit = fitted(u=RandomWalk(months("2020-01-31", "ME")[CODES], sd=1))
    assert_same(fit.predict({"level": None, "u": fit["u"].labels}), fit["u"])


def test_a_walk_over_ordered_categories():
    order = [*"zyxwvutsrq"]
    labels = np.array(order)[CODES + 1]
    for index in (
        pd.Categorical(labels, order, ordered=True),
        pl.Series(labels, dtype=pl.Enum(order)),
    ):
        fit = fitted(u=RandomWalk(index, sd=1))
        assert fit["u"].labels == tuple(order[1:])
        assert_same_fit(fit, fitted(u=RandomWalk(CODES, sd=1)), slice(8))


KINDS = {
    "iid": lambda index, **options: IID(index, sd=0.7, **options),
    "ar1": lambda index, **options: AR1(index, sd=0.7, correlation=-0.6, **options),
    "rw1": lambda index, **options: RandomWalk(index, sd=0.7, **options),
    "rw2": lambda index, **options: RandomWalk(index, 2, sd=0.7, **options),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("first", [1, 4])
def test_codes_from_near_zero_keep_their_positions_and_change_nothing_else(kind, first):
    fit = fitted(u=kind(CODES + first, sum_to_zero=True))
    assert fit["u"].labels is None
    assert_same_fit(fit, fitted(u=kind(CODES, sum_to_zero=True)), slice(first, None))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_new_levels_are_predicted_as_if_they_had_been_fitted(kind):
    new = {"level": np.ones(4), "u": [11, 2, 8, 9]}
    fits = (fitted(u=kind(CODES, size=size, sum_to_zero=False)) for size in (None, 12))
    assert_same(*(fit.predict(new) for fit in fits))


def test_a_new_group_has_the_posterior_variance_of_the_groups():
    fit = fitted(u=IID(NAMES[GROUPS]))
    new, sd = fit.predict({"level": None, "u": ["new"]}), fit["u.sd"]
    assert new.mean.item() == 0
    assert new.sd.item() == pytest.approx(sd.mean.hypot(sd.sd).item(), rel=0.01)


def test_a_map_by_names():
    edges = np.array([(0, 1), (1, 2), (2, 3), (4, 5)])
    plain = fitted(u=Besag(GROUPS, edges, sd=1))
    for names in (NAMES, 6000 + 2 * np.arange(6)):
        for pairs in (
            names[edges].tolist(),
            pd.DataFrame(names[edges]),
            pl.DataFrame(names[edges]),
        ):
            fit = fitted(u=Besag(names[GROUPS], pairs, sd=1))
            assert_same_fit(fit, plain)
            assert fit["u"].labels == tuple(names)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_of_mixed_columns(library):
    columns = {"x": X + 1e-9, "site": NAMES[GROUPS % 3], "high": X > 0, "count": CODES}
    frame = library.DataFrame(columns)
    frame = frame.convert_dtypes() if library is pd else frame
    matrix = np.column_stack([X + 1e-9, GROUPS % 3 == 1, GROUPS % 3 == 2, X > 0, CODES])
    fit, plain = fitted(u=Fixed(frame)), fitted(u=Fixed(matrix))
    assert torch.equal(fit["u"].mean, plain["u"].mean)
    assert fit["u"].labels == ("x", "site=b", "site=c", "high", "count")
    shuffled = frame[["count", "high", "site", "x"]][1:2]
    assert_same(fit.predict(), fit.predict({"level": [1], "u": shuffled}), slice(1, 2))
    assert inla(Y, {"u": Fixed(frame)}, noise_sd=1)["u"].labels[1] == "site=a"


@settings(max_examples=5)
@given(st.permutations(range(12)), st.permutations(range(12)))
def test_rows_are_matched_by_their_labels(first, second):
    frame = pd.DataFrame({"y": CODES % 3, "n": CODES + 2, "x": X, "g": CODES}, [*"ABCDEFGHIJKL"])

    def fit(one, other):
        terms = {"level": Fixed(np.ones(12)), "x": Fixed(one.x), "u": IID(other.g, sd=1)}
        return inla(frame.y, terms, "binomial", trials=other.n)

    found, expected = fit(frame.iloc[first], frame.iloc[second]), fit(frame, frame)
    assert_same_fit(found, expected)
    new = found.predict({"level": np.ones(12), "x": frame.x[::-1], "u": frame.g.iloc[second]})
    assert_same(new["C"], expected.predict()["C"])


GAPS = np.isin(np.arange(12), [3, 11])


@pytest.mark.parametrize(
    "y",
    [
        np.where(GAPS, np.nan, Y),
        torch.tensor(np.where(GAPS, np.nan, Y)),
        np.where(GAPS, None, Y).tolist(),
        np.ma.array(Y, mask=GAPS),
        pd.Series(Y, dtype="Float64").mask(GAPS),
        pl.Series(np.where(GAPS, None, Y).tolist()),
    ],
)
def test_a_missing_response_is_predicted(y):
    fit = fitted(y, u=AR1(CODES, sd=1, correlation=0.6))
    prior = 9 + 0.6 ** abs(CODES[:, None] - CODES)
    total = prior[~GAPS][:, ~GAPS] + 0.25 * np.eye(10)
    gain = np.linalg.solve(total, prior[~GAPS]).T
    assert fit.predict().mean.numpy() == pytest.approx(gain @ Y[~GAPS])
    assert fit.predict().sd.numpy() ** 2 == pytest.approx((prior - gain @ prior[~GAPS]).diagonal())
    misfit = Y[~GAPS] @ np.linalg.solve(total, Y[~GAPS])
    assert fit.log_evidence == pytest.approx(
        -(np.linalg.slogdet(2 * np.pi * total)[1] + misfit) / 2
    )


@pytest.mark.parametrize(
    ("likelihood", "option"), [("poisson", "exposure"), ("binomial", "trials")]
)
def test_missing_counts_leave_the_fit_as_without_their_rows(likelihood, option):
    y, sizes = pd.Series(X > 0, dtype="boolean"), pd.Series(CODES + 1, dtype="Int64")
    fits = [
        inla(
            y.mask(GAPS)[rows],
            {"u": IID(CODES[rows])},
            likelihood,
            **{option: sizes.mask(GAPS)[rows]},
        )
        for rows in (slice(None), ~GAPS)
    ]
    assert fits[0].log_evidence == pytest.approx(fits[1].log_evidence)
    assert_same(fits[0]["u"], fits[1]["u"])
    assert_same(fits[0].predict(), fits[1].predict(), ~GAPS)


def test_pickles_with_and_without_labels():
    fit = pickle.loads(pickle.dumps(fitted(u=RandomWalk(CODES + 1860, sd=1))))
    assert fit["u"].labels[0] == 1860
    fit, new = fitted(u=IID(CODES, sd=1)), {"level": [1], "u": [2]}
    expected = fit.predict(new)
    # These are the attributes that the release's pickles lack.
    later = ("_levels", "_counted", "_columns", "_row_labels", "row_labels", "_fitted", "labels")
    for part in (fit, fit._model, *fit._model.terms.values(), *fit.values()):
        for name in later:
            vars(part).pop(name, None)
    fit = pickle.loads(pickle.dumps(fit))
    assert_same(fit.predict(new), expected)
    assert "u[7]" in str(fit.summary())
    assert_same_fit(inla(Y, fit._model.terms, noise_sd=0.5), fit)


def test_a_size_that_puts_centuries_before_the_data_warns():
    with pytest.warns(UserWarning, match="1860 levels before the data"):
        RandomWalk(CODES + 1860, size=1880)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RandomWalk([202011, 202012, 202101]), "dates that are written as numbers"),
        (lambda: AR1([20200130, 20200131, 20200201]), "dates that are written as numbers"),
        (lambda: AR1(pd.date_range("2020-03-27", periods=5, tz="Europe/Berlin")), "the clocks"),
        (lambda: Besag([1, 2, 3], [(0, 1), (1, 2)]), "index counts from 1 and edges from 0"),
        (lambda: Besag(["a", "b", "NA"], [("a", "b")]), "taken for a level"),
        (lambda: IID(["a", "b", "?"]), "taken for a level"),
        (lambda: IID(["Oak", "Oak "]), "taken for two levels"),
    ],
)
def test_levels_that_are_likely_not_what_was_meant_warn(call, message):
    with pytest.warns(UserWarning, match=message):
        call()


def test_levels_that_only_look_doubtful_do_not_warn():
    assert RandomWalk([202001, 202002, 202005]).size == 5
    assert AR1(pd.date_range("2020-03-28", periods=72, freq="h", tz="Europe/Berlin")).size == 72
    assert IID(["AA", "Aa", "aa", "None"]).size == 4
    assert Besag(["NA", "SA"], [("NA", "SA")]).size == 2


def predicted(term, new):
    return fitted(u=term).predict({"level": None, "u": new})


SERIES = pd.Series(Y, [*"ABCDEFGHIJKL"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RandomWalk(NAMES), "no order, such as 'a'"),
        (lambda: AR1(pd.Categorical(NAMES)), "no order"),
        (lambda: RandomWalk(X), "not whole steps apart"),
        (lambda: RandomWalk([10**9, 10**9 + 1, 2 * 10**9]), "coarser unit"),
        (lambda: RandomWalk(CODES + 1860, size=5), "spans 8 levels"),
        (lambda: IID(NAMES, size=9), "labels need none"),
        (lambda: IID(pd.Series(["a", None], ["A", "B"])), "missing value.*row 'B'"),
        (lambda: RandomWalk([1860, np.nan]), r"missing value at index \[1\]"),
        (lambda: RandomWalk([1860, np.inf]), "infinity"),
        (lambda: IID(pd.Categorical(["a", None, "b"]).codes), "codes a missing label"),
        (lambda: RandomWalk(["1860", "NA", "1862"]), r"numbers and \['NA'\]"),
        (lambda: IID([[0, 1]]), "one entry a row"),
        (lambda: Fixed(SERIES.mask(GAPS).to_frame("x")), "row 'D', column 'x'"),
        (lambda: Besag(NAMES, [(0, 1)]), "name the nodes in the same way"),
        (lambda: fitted(Y * np.nan), "every value of y is missing"),
        (lambda: fitted(SERIES, u=Fixed(pd.Series(X))), "row labels of y and the term 'u' differ"),
        (lambda: fitted(SERIES, u=Fixed(SERIES[::-1]), x=Fixed(X)), "the term 'x' has none"),
        (
            lambda: inla(SERIES > 0, {"u": IID(CODES)}, "poisson", exposure=SERIES.mask(GAPS)),
            r"exposure\['D'\] is missing",
        ),
        (lambda: predicted(IID(NAMES[GROUPS], sd=1), ["A "]), "looks like a slip"),
        (lambda: predicted(IID(NAMES[GROUPS], sd=1), [0]), "looks like a slip"),
        (lambda: predicted(IID(CODES, size=8, sd=1), [8]), "from 0 to 7"),
        (lambda: predicted(Besag(NAMES[GROUPS], [("a", "b")], sd=1), ["z"]), "not seen before"),
        (lambda: predicted(RandomWalk(CODES + 1860, sd=1), [3]), "before the first level"),
        (lambda: predicted(RandomWalk(CODES + 1860, sd=1), [1861.5]), "between two levels"),
        (lambda: predicted(RandomWalk(CODES + 1860, sd=1), ["1861"]), "type of the levels"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_label_that_is_no_level():
    with pytest.raises(KeyError, match="no elements are called 0, of 1860, 1861"):
        fitted(u=RandomWalk(CODES + 1860, sd=1))["u"][0]
