"""Data as people have them. Each density is compared with the same sum written in NumPy."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as D
from torch.nn import functional as F

from bdl import Levels, Target

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = {
    "region": ["south", "north", "west", "north", "south", "west"],
    "year": [2021, 2019, 2019, 2024, 2021, 2024],
    "age": [3, 1, 4, 1, 5, 9],
    "dose": [0.5, 1.5, 2.0, 0.25, 1.0, 3.0],
    "sick": [True, False, False, True, True, False],
    "note": [None, "late", None, None, None, None],
}
FRAME = pd.DataFrame(COLUMNS, index=list("uvwxyz"))
REGIONS, CODES = ("north", "south", "west"), np.array([1, 0, 2, 0, 1, 2])
AGE, DOSE, SICK = (np.array(COLUMNS[name]) for name in ("age", "dose", "sick"))
DAYS = np.datetime64("2024-03-01") + 10 * np.arange(6)
A = [0.3, -0.2, 0.7]
each_table = pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, dict])


def target_of(likelihood, data, init=None, **options):
    return Target.from_data(lambda v: 0.0, likelihood, data, init or {"a": A}, **options)


def assert_sum(target, terms):
    assert target.log_prob(target.init).item() == pytest.approx(np.sum(terms), rel=1e-5)


def by_group(v, group, y):
    return v["a"][group] * y


def logistic(v, d):
    logits = v["a"][d["region"]] + v["b"] * d["age"]
    return D.Bernoulli(logits=logits).log_prob(d["sick"])


def logistic_by_name(v, sick, age, region):
    return logistic(v, {"sick": sick, "age": age, "region": region})


@each_table
@pytest.mark.parametrize("likelihood", [logistic, logistic_by_name])
def test_a_table_with_every_kind_of_column(table, likelihood):
    target = target_of(likelihood, table(COLUMNS), {"a": A, "b": 0.1})
    logits = np.take(A, CODES) + 0.1 * AGE
    terms = SICK * logits - np.logaddexp(0, logits)
    assert_sum(target, terms)
    flat = target.flat()
    assert flat.labels == {"a": [REGIONS]}
    assert flat.init.dtype is torch.float32
    assert flat.log_prob(flat.init, torch.tensor([2])) == pytest.approx(6 * terms[2], rel=1e-5)
    assert target.codes("a", pl.Series(["west", "north"])).tolist() == [2, 0]
    with pytest.raises(ValueError, match="not seen before: 'east'"):
        target.codes("a", ["east"])
    with pytest.raises(ValueError, match="of 'b' has no labels"):
        target.codes("b", ["west"])


def no_prior(v):
    return 0.0


def test_a_target_on_a_table_can_be_pickled():
    target = Target.from_data(no_prior, logistic, FRAME, {"a": A, "b": 0.1})
    copy = pickle.loads(pickle.dumps(target))
    assert (copy.log_prob(copy.init), copy.labels) == (target.log_prob(target.init), target.labels)


def test_a_frame_of_numbers_is_still_one_matrix():
    assert_sum(target_of(lambda v, dose: dose[:, 1] * v["a"][0], FRAME[["dose", "age"]]), 0.3 * AGE)
    assert_sum(target_of(lambda v, dose: dose * v["a"][0], FRAME[["dose", "age"]]), 0.3 * DOSE)


@pytest.mark.parametrize(
    ("likelihood", "column", "terms"),
    [
        (lambda v, y: D.Bernoulli(0.25).log_prob(y), SICK * 1, np.log(0.75 - SICK / 2)),
        (lambda v, y: D.Bernoulli(0.25).log_prob(y), torch.tensor(SICK), np.log(0.75 - SICK / 2)),
        (lambda v, y: (1 - y) * v["a"][0], SICK, 0.3 * ~SICK),
        (lambda v, y: torch.where(y, v["a"][0], v["a"][1]), SICK * 1, SICK / 2 - 0.2),
        (lambda v, y: torch.where(~y, v["a"][1], v["a"][0]), SICK, SICK / 2 - 0.2),
        (lambda v, y: ~y * v["a"][0], SICK * 1, 0.3 * ~SICK),
        (lambda v, x: D.Normal(x - 1, 1.5).stddev * v["a"][0], AGE, [0.45] * 6),
        (lambda v, g: v["a"][g], SICK, 0.3 - SICK / 2),
        (lambda v, g: v["a"][g], CODES.astype(float), np.take(A, CODES)),
        (lambda v, g: v["a"][g - 1], pd.Series(CODES + 1, dtype="Int8"), np.take(A, CODES)),
        (lambda v, g: v["a"][g] * g, CODES, np.take(A, CODES) * CODES),
        (lambda v, y: D.Bernoulli(v["a"][y.long()] * 0 + 0.5).log_prob(y), SICK * 1, -np.log(64)),
        (lambda v, x: x @ v["a"], np.c_[AGE, AGE, AGE], 0.8 * AGE),
        (lambda v, x: x @ v["a"], torch.tensor(np.c_[DOSE, DOSE, DOSE]), 0.8 * DOSE),
        (lambda v, x: torch.stack([x, x, x * x], 1) @ v["a"], AGE, 0.1 * AGE + 0.7 * AGE**2),
        (lambda v, x: D.Normal(x, 1.5).log_prob(x + 0.0), AGE, [-np.log(4.5 * np.pi) / 2] * 6),
        (lambda v, y: y * v["a"][0], np.where(SICK, "yes", "no"), 0.3 * SICK),
        (lambda v, x: x * v["a"][0], FRAME.age.astype("category"), 0.3 * AGE),
        (lambda v, g: v["a"][g - 1], pd.Categorical(CODES + 1), np.take(A, CODES)),
        (lambda v, g: v["a"][g], pd.Categorical(SICK + 1), 0.9 * SICK - 0.2),
    ],
)
def test_a_column_gets_the_type_that_its_use_needs(likelihood, column, terms):
    assert_sum(target_of(likelihood, (column,)), terms)


@settings(max_examples=8)
@given(st.permutations(range(6)))
def test_rows_are_matched_by_their_labels(order):
    shuffled = FRAME.iloc[list(order)]
    for data in (FRAME.region, shuffled.dose), {"y": FRAME.dose, "group": Levels(shuffled.region)}:
        assert_sum(target_of(by_group, data), np.take(A, CODES) * DOSE)


SQUARE = {"z": np.zeros((3, 3), np.float32), "s": [1.0, 2, 3], "c": [1.0, 2], "mu": 0}
ROWS, COLS = {"z": [REGIONS, None]}, {"z": [None, REGIONS]}


@pytest.mark.parametrize(
    ("effect", "labels"),
    [
        (lambda v, g: v["z"][g, 0], ROWS),
        (lambda v, g: v["z"][:, g].sum(0), COLS),
        (lambda v, g: v["z"][None, ..., g.long()[:, None]].sum((0, 1, 3)), COLS),
        (lambda v, g: v["z"].T.index_select(0, g).sum(1), COLS),
        (lambda v, g: F.embedding(g, v["z"]).sum(1), ROWS),
        (lambda v, g: (v["mu"] + v["z"] * v["s"])[g].sum(1), ROWS),
        (lambda v, g: (v["z"] @ torch.ones(3, 3).tril())[g, 1], ROWS),
        (lambda v, g: (v["s"] - v["s"].mean())[g], {"s": [REGIONS]}),
        (lambda v, g: v["s"].cumsum(0)[g], {"s": [REGIONS]}),
        (lambda v, g: D.Categorical(logits=v["s"]).log_prob(g), {"s": [REGIONS]}),
        (lambda v, g: torch.from_numpy(v["s"][g].numpy()), {"s": [REGIONS]}),
        (lambda v, g: v["s"].flip(0)[g], {}),
        (lambda v, g: v["s"].sum().expand(3)[g], {}),
        (lambda v, g: v["s"][2 - g], {}),
        (lambda v, g: F.pad(v["c"], (1, 0))[g], {"c": [REGIONS[1:]]}),
        (lambda v, g: torch.cat([v["c"], -v["c"].sum()[None]])[g], {"c": [REGIONS[:2]]}),
        (lambda v, g: F.pad(v["c"], (0, 1))[g] - F.pad(v["c"], (1, 0))[g], {}),
    ],
)
def test_levels_name_the_dimension_that_they_index(effect, labels):
    assert target_of(effect, (FRAME.region,), SQUARE).labels == labels


@pytest.mark.parametrize(
    "effect",
    [
        lambda v, x: x @ v["a"],
        lambda v, x: v["a"] @ x.T,
        lambda v, x: ((x - x.mean(0)) * (2 * v["a"])).sum(1),
        lambda v, x: F.linear(x, v["a"]),
    ],
)
def test_columns_name_their_weights(effect):
    names = ["age", "dose", "sick"]
    assert target_of(effect, (FRAME[names],)).labels == {"a": [tuple(names)]}
    assert target_of(lambda v, d: effect(v, d[names]), FRAME).labels == {"a": [tuple(names)]}
    assert target_of(lambda v, x: effect(v, x.flip(1)), (FRAME[names],)).labels == {}


def test_text_in_a_matrix_becomes_indicators():
    target = target_of(lambda v, d: d[["region"]] @ v["a"] * d["dose"], pl.DataFrame(COLUMNS))
    assert_sum(target, np.take(A, CODES) * DOSE)
    assert target.labels == {"a": [tuple(f"region={name}" for name in REGIONS)]}


def test_years_as_levels():
    years = Levels(np.array(COLUMNS["year"]))
    assert (len(years), years.codes.tolist()) == (3, [1, 0, 0, 2, 1, 2])
    for column in years, FRAME.year.astype("category"):
        target = target_of(by_group, (column, DOSE))
        assert_sum(target, np.take(A, years.codes) * DOSE)
        assert target.labels == {"a": [(2019, 2021, 2024)]}


@pytest.mark.parametrize("likelihood", [by_group, lambda v, g, y: F.one_hot(g) * 1.0 @ v["a"] * y])
def test_codes_follow_the_labels_that_are_given(likelihood):
    order, start = ("west", "north", "south"), [A[2], A[0], A[1]]
    for target in (
        target_of(likelihood, (FRAME.region, DOSE), {"a": start}, labels={"a": [order]}),
        target_of(likelihood, (FRAME.region, DOSE), {"a": pd.Series(start, order, np.float32)}),
    ):
        assert target.labels == {"a": [order]}
        assert_sum(target, np.take(A, CODES) * DOSE)


def test_levels_that_no_row_has():
    declared = ("west", "east", "north", "south")
    column = pd.Categorical(COLUMNS["region"], declared)
    assert target_of(by_group, (column, DOSE)).labels == {"a": [("west", "north", "south")]}
    roomy = {"a": [A[2], 9, A[0], A[1]]}
    assert_sum(target := target_of(by_group, (column, DOSE), roomy), np.take(A, CODES) * DOSE)
    assert target.labels == {"a": [declared]}
    assert target_of(by_group, (FRAME.region, DOSE), roomy).labels == {
        "a": [(*REGIONS, "unused 1")]
    }


@pytest.mark.parametrize("names", [["ajax", "bayern", "celtic"], [1, 2, 3]])
def test_columns_that_index_one_variable_share_their_codes(names):
    home, away = (pd.Categorical(np.take(names, rows)) for rows in ([0, 1, 1], [1, 2, 2]))
    target = target_of(lambda v, h, a: (2 * v["a"])[h] - 3 * v["a"][a], (home, away))
    assert_sum(target, 2 * np.take(A, [0, 1, 1]) - 3 * np.take(A, [1, 2, 2]))
    assert target.labels == {"a": [tuple(names)]}


@pytest.mark.parametrize(
    "strength", [lambda v, g: (2 * v["a"]).flip(0)[g], lambda v, g: F.one_hot(g, 3) * 2.0 @ v["a"]]
)
def test_codes_are_shared_where_the_variable_cannot_be_followed(strength):
    def margin(v, home, away):
        return strength(v, home) - 3 * strength(v, away)

    coded = target_of(margin, ([0, 1, 1], [1, 2, 2]))
    assert_sum(target_of(margin, (list("abb"), list("bcc"))), coded.log_prob(coded.init).item())


def test_columns_that_are_compared_share_their_codes():
    assert_sum(target_of(lambda v, a, b: (a == b) * v["a"][0], (list("abb"), list("bbb"))), 0.6)
    assert_sum(target_of(lambda v, a, b: (a < b) * v["a"][0], (DAYS, DAYS + 1)), [0.3] * 6)


def test_codes_may_gather_the_means_of_their_groups():
    def within(v, group, x):
        means = torch.zeros(3).index_add(0, group, x) / group.bincount()
        return (x - means[group]) * x * v["a"][group]

    centred = DOSE - FRAME.groupby("year").dose.transform("mean")
    years = Levels(FRAME.year)
    assert_sum(target_of(within, (years, DOSE)), centred * DOSE * np.take(A, years.codes))


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        (lambda year: year - 2000, (Levels(FRAME.year),)),
        (lambda year: year >= 2020, (Levels(FRAME.year),)),
        (lambda year, other: year > other, (Levels(FRAME.year), AGE + 2018)),
        (lambda start, end: end - start, (DAYS, DAYS + AGE)),
        (lambda start, end: end - start, (DAYS.astype(str), (DAYS + AGE).astype(str))),
        (lambda dose: dose, (np.where(SICK, "5", "10"),)),
        (lambda group: torch.outer(group.float(), torch.ones(1))[:, 0], (FRAME.region,)),
    ],
)
def test_codes_never_stand_in_for_values(formula, columns):
    with pytest.raises(ValueError, match=r"holds labels.*calculates with them"):
        target_of(lambda v, *data: formula(*data) * v["a"][0], columns)


def test_a_batch_is_read_as_a_frame_would_be():
    def likelihood(v, d):
        return d[FRAME.columns[2:5]] @ v["a"] * d.get("weight", 2)

    assert_sum(target_of(likelihood, FRAME), 2 * np.c_[AGE, DOSE, SICK] @ A)


def test_a_missing_code_is_not_silently_the_last_level():
    with pytest.warns(UserWarning, match="data.0. is used as an index and holds negative"):
        target_of(by_group, (FRAME.note.astype("category").cat.codes, DOSE))


@pytest.mark.parametrize(
    ("likelihood", "data", "options", "message"),
    [
        (by_group, (FRAME.region, DOSE), {"init": {"a": [0, 0]}}, "3 levels in data.0.*'a' has 2"),
        (by_group, (FRAME.year, DOSE), {}, "from 2019 to 2024.*bdl.Levels"),
        (by_group, (FRAME.note, DOSE), {}, r"data\[0\] has a missing value.*row 'u'"),
        (by_group, (CODES, pl.Series([1, None] * 3)), {}, r"data\[1\] holds NaN.*missing"),
        (by_group, (CODES, np.ma.masked_equal(AGE, 9)), {}, r"data\[1\] holds NaN.*missing"),
        (by_group, (FRAME.region, pd.Series(DOSE)), {}, "row labels of data.0. and data.1. differ"),
        (by_group, (CODES, FRAME.region), {}, "holds labels.*calculates with them"),
        (by_group, (FRAME.region, DOSE), {"labels": {"a": ["NSW"]}}, "one entry for each"),
        (by_group, (FRAME.region, DOSE), {"labels": {"a": [list("NSW")]}}, "'a' lack 'north'"),
        (by_group, FRAME, {}, "asks for the column 'group', but data has none"),
        (lambda v, d: d["dose"] * d["note"], FRAME, {}, r"data\['note'\] has a missing value"),
        (lambda v, d: (d["region"] != "west") * d["dose"], FRAME, {}, "equal no text"),
        (lambda v, y: D.Bernoulli(v["a"][y] ** 2).log_prob(y), (SICK * 1,), {}, "than one type"),
        (lambda v, y: D.Bernoulli(0.5).log_prob(y) * ~y, (SICK,), {}, "than one type"),
        (lambda v, y: torch.where(y, v["a"][0], y + y), (SICK * 1,), {}, "than one type"),
        (lambda v, g: D.Normal(g, 1.5).log_prob(v["a"][g]), (CODES,), {}, "than one type"),
        (lambda v, rows: rows, COLUMNS, {}, "must read the columns of its batch"),
        (lambda v, d: v["slope"] * d["age"], COLUMNS, {}, "raised KeyError..slope"),
        (
            lambda v, g: F.pad(v["a"], (1, 0))[g],
            (FRAME.region,),
            {"init": {"a": pd.Series({"north": 0, "west": 0})}},
            "takes its elements for 'south', 'west'",
        ),
        (
            lambda v, x: x @ v["a"],
            (FRAME[["age", "dose"]],),
            {"init": {"a": pd.Series({"dose": 0, "age": 0})}},
            "put them in the same order",
        ),
    ],
)
def test_bad_data(likelihood, data, options, message):
    with pytest.raises(ValueError, match=message):
        target_of(likelihood, data, **options)


def test_a_fraction_is_never_cut_to_make_an_index():
    with pytest.raises(IndexError):
        target_of(lambda v, x: v["a"][x[:, 0]] * x[:, 1], (np.c_[CODES, DOSE],))


SECONDS = np.arange(0, 300, 3)
STARTS = 1.5e9 + 1e6 * SECONDS  # so far apart that their own rounding does no harm


def since(v, t):
    return -(v["b"] * (t - 1.7e9)).square()


@pytest.mark.parametrize(
    ("likelihood", "data"),
    [
        (since, (1.7e9 + SECONDS,)),
        (since, (1_700_000_000 + SECONDS,)),
        (since, ((1.7e9 + SECONDS).tolist(),)),
        (lambda v, t0, t1: -(v["b"] * (t1 - t0)).square(), (STARTS, STARTS + SECONDS)),
    ],
)
def test_unix_times_keep_their_seconds(likelihood, data):
    target = target_of(likelihood, data, {"b": 0.1})
    exact = -np.sum((0.1 * SECONDS) ** 2)
    assert target.log_prob(target.init).item() == pytest.approx(exact, rel=1e-12)
    with pytest.warns(UserWarning, match="too coarse for data.*float64") as caught:
        assert target_of(likelihood, data, {"b": torch.ones(())}).init["b"].dtype is torch.float32
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("likelihood", "column"),
    [
        (lambda v, y: -(y - v["b"]).square(), DOSE / 7),
        (lambda v, year: v["b"] * (year - 2000), 1990 + SECONDS / 36),
        (lambda v, income: v["b"] * income.log(), np.exp(20 + DOSE)),
        (lambda v, t: v["b"] * (t - 1_700_000_000), 1_700_000_000 + SECONDS),
    ],
)
def test_ordinary_data_stay_in_float32(likelihood, column):
    target = target_of(likelihood, (column,), {"b": 0})
    assert target.log_prob(target.init).dtype is torch.float32


def test_a_start_that_fails_by_rounding_names_float64():
    def gaps(v, start, end):
        return v["b"] * (end - start).log()

    assert_sum(target_of(gaps, (STARTS, STARTS + 2), {"b": 1}), [np.log(2)] * 100)
    with pytest.raises(ValueError, match=r"too coarse for data\[1\]: give init in float64"):
        target_of(gaps, (STARTS, STARTS + 2), {"b": torch.ones(())})


def test_plain_numbers_follow_the_float64_data_of_a_closure():
    times, x = torch.tensor(1.7e9 + SECONDS), torch.tensor(DOSE)
    for others in {}, {"w": np.zeros(2)}:
        onset = Target(lambda v: -(times - v["t"]).square().sum(), {"t": 1.7e9 + 5} | others)
        assert onset.init["t"].item() == 1.7e9 + 5
    assert Target(lambda v: x @ v["w"], {"w": [0] * 6}).init["w"].dtype is torch.float64
    assert Target(lambda v: (x * v["w"]).sum(), {"w": 0}).init["w"].dtype is torch.float32
    with pytest.raises(RuntimeError, match="one type, either float32 or float64"):
        Target(lambda v: x @ v["w"], {"w": torch.zeros(6)})


def test_watching_a_random_density_takes_none_of_its_numbers():
    def draws_taken(make):
        torch.manual_seed(0)
        make()
        return torch.rand(())

    def noisy(v, y):
        return v["a"][0] * y * torch.rand(())

    plain = draws_taken(lambda: Target(lambda v: noisy(v, torch.ones(6)).sum(), {"a": A}))
    assert draws_taken(lambda: target_of(noisy, (AGE,))) == plain


def test_a_mark_for_a_missing_value_is_no_silent_level():
    with pytest.warns(UserWarning, match="n/a"):
        Target.from_data(
            lambda v: -v["a"].square().sum(),
            lambda v, group: v["a"][group],
            (np.array(["north", "n/a", "south"]),),
            {"a": [0.0] * 3},
        )
