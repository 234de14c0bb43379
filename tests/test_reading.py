import datetime
import io
import pickle
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from bdl._reading import MISSING, UNSEEN, Design, Levels, align, loses_precision, read
from bdl._tensors import as_tensor

DAYS = [datetime.date(2020, 3, 1), datetime.date(2020, 1, 1), datetime.date(2020, 3, 1)]


@pytest.mark.parametrize(
    ("value", "dtype"),
    [
        ([1, 0], torch.int64),
        ([1.0, 0.0], torch.float32),
        ([np.float64(1), np.float64(0)], torch.float64),
        (np.array([1, 0], ">f8"), torch.float64),
        (np.array([0, 1], np.float32)[::-1], torch.float32),
        (np.array([1, 0], np.longdouble), torch.float64),
        (np.array([1, 0], np.uint8), torch.int64),
        (np.array([1, 0], ">u8"), torch.int64),
        (np.array([1, False], object), torch.int64),
        (np.frombuffer(np.array([1.0, 0.0]).tobytes()), torch.float64),
        (np.ma.array([1, 0]), torch.int64),
        (pd.Series([1, 0], dtype="Int8"), torch.int64),
        (pd.Series([1, 0], dtype="Float32"), torch.float32),
        (pd.Series([True, False], dtype="boolean"), torch.bool),
        (pd.Series([1, 0], dtype="double[pyarrow]"), torch.float64),
        (pd.Series([1.0, 0.0], dtype="Sparse[float]"), torch.float64),
        (pd.Series([Decimal(1), Decimal(0)]), torch.float64),
        (pd.Categorical([1, 0], categories=[1, 0]), torch.int64),
        (pd.Index([1, 0]), torch.int64),
        (pl.Series([1, 0], dtype=pl.UInt32), torch.int64),
        (pl.Series([1, 0], dtype=pl.Int128), torch.int64),
        (pl.Series([Decimal(1), Decimal(0)]), torch.float64),
        (pa.array([True, False]), torch.bool),
    ],
)
def test_every_container_gives_its_numbers(value, dtype):
    tensor = as_tensor("x", value)
    assert (tensor.tolist(), tensor.dtype) == ([1, 0], dtype)


@pytest.mark.parametrize(
    "value",
    [
        [3, None],
        [3, pd.NA],
        [3, np.ma.masked],
        [Decimal(3), Decimal("NaN")],
        torch.tensor([3, torch.nan]),
        np.ma.masked_equal([3, -999], -999),
        pd.Series([3, None], dtype="Int64"),
        pd.Series([3, None], dtype="int64[pyarrow]"),
        pd.Series([3, pd.NaT], dtype=object),
        pl.Series([3, None]),
        pl.Series([3, np.nan], dtype=pl.Float64),
    ],
)
def test_a_gap_is_kept_or_refused_however_it_is_marked(value):
    numbers = read("y", value, missing="keep")
    assert (numbers.values[0], numbers.missing.tolist()) == (3, [False, True])
    with pytest.raises(ValueError, match=r"at index \[1\].*missing value"):
        read("y", value)
    assert Levels.of("y", value).codes("y", value, missing="keep").tolist() == [0, MISSING]


def test_a_mixed_frame_keeps_its_labels_and_its_precision():
    columns = {"t": [1.7e9 + 0.5, 2.0], "on": [True, False], "n": [3, None]}
    frame = pd.DataFrame(columns, index=["p", "q"]).convert_dtypes()
    for table in (frame, pl.DataFrame(columns), pa.table(columns)):
        numbers = read("X", table, missing="keep")
        assert numbers.values.nan_to_num(-1).tolist() == [[1.7e9 + 0.5, 1, 3], [2, 0, -1]]
        assert numbers.columns == ("t", "on", "n")
    with pytest.raises(ValueError, match=r"\[1, 2\] \(row 'q', column 'n'\)"):
        read("X", frame)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pd.DataFrame({"zip": pd.Categorical([10, 20])}), "column 'zip' of x .* categories"),
        (pd.Categorical([0, 1, 2]), "categories"),
        (["1.5", "2"], "text"),
        (pl.Series(DAYS), "dates .* origin"),
        (pd.to_timedelta([1, 2], "D"), "durations"),
        (pl.LazyFrame({"a": [1]}), "collect"),
        ([1j], "complex"),
        ([[1], [2, 3]], "rectangular"),
        ({"a": 1}, "objects"),
        ([np.inf], "infinity"),
    ],
)
def test_what_is_no_number_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        read("x", value, missing="keep")


@pytest.mark.parametrize(
    ("value", "labels"),
    [
        (["b", "a", "b"], ("a", "b")),
        (np.array([b"b", b"a", b"b"]), ("a", "b")),
        (pd.Categorical(list("aba"), categories=list("cba")), ("b", "a")),
        (pd.Series(list("bab"), dtype="string[pyarrow]"), ("a", "b")),
        (pl.Series(list("aba"), dtype=pl.Enum(list("cba"))), ("b", "a")),
        (pl.Series(list("bab"), dtype=pl.Categorical), ("a", "b")),
        ([2**60 + 1, 2**60, 2**60 + 1], (2**60, 2**60 + 1)),
        ([10**20 + 1, 10**20, 10**20 + 1], (10**20, 10**20 + 1)),
        (pl.Series([Decimal(2**60 + n) for n in (1, 0, 1)]), (2**60, 2**60 + 1)),
        (
            pa.array(list("bab")).dictionary_encode().to_pandas(types_mapper=pd.ArrowDtype),
            ("a", "b"),
        ),
        (pd.MultiIndex.from_tuples([("a", 2), ("a", 1), ("a", 2)]), ("a/1", "a/2")),
        (torch.tensor([1999.0, 1860.0, 1999.0]), (1860, 1999)),
        (DAYS, ("2020-01-01", "2020-03-01")),
        (pl.Series(DAYS), ("2020-01-01", "2020-03-01")),
        (pd.to_datetime(DAYS, utc=True), ("2020-01-01", "2020-03-01")),
        (pd.to_datetime(DAYS).to_period("M"), ("2020-01", "2020-03")),
    ],
)
def test_levels_have_plain_labels_in_order(value, labels):
    levels = pickle.loads(pickle.dumps(Levels.of("g", value)))
    assert (levels.labels, levels.codes("g", value).tolist()) == (labels, [1, 0, 1])
    assert levels.codes("g", [labels[1], "new"], unseen="keep").tolist() == [1, UNSEEN]
    with pytest.raises(ValueError, match="not seen before: 'new'"):
        levels.codes("g", ["new"])


def test_dates_lie_on_a_line_of_days():
    assert np.diff(Levels.of("t", pd.to_datetime(DAYS)).positions).tolist() == [60]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.none() | st.text(max_size=2) | st.integers(-(2**62), 2**62), max_size=8))
def test_codes_lead_back_to_their_labels(values):
    levels = Levels.of("g", values)
    codes = levels.codes("g", values, missing="keep")
    assert [None if code == MISSING else levels.labels[code] for code in codes] == values


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.booleans())
def test_rows_are_matched_by_label(order, is_nested):
    pairs = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["g", "t"])
    x = pd.Series([5, 6, 7, 8], index=pairs if is_nested else list("pqrs"))
    y = x.iloc[order].swaplevel() if is_nested else x.iloc[order]
    assert align({"x": x, "y": y, "scale": 2.0})["y"].tolist() == [5, 6, 7, 8]
    assert read("rows", [x, y]).values.tolist() == [[5, 6, 7, 8]] * 2


def test_rows_that_cannot_be_matched_are_refused():
    x = pd.Series([5, 6, 7], index=list("pqr"))
    for others, message in [
        ({"y": x.set_axis(list("pqz"))}, "only the first has 'r'"),
        ({"y": x.reset_index(drop=True)}, "only the first has"),
        ({"y": x.set_axis(list("ppq"))}, "repeated"),
        ({"y": x[::-1], "w": np.ones(3)}, "w has none"),
    ]:
        with pytest.raises(ValueError, match=message):
            align({"x": x} | others)
    repeated, default = x.set_axis(list("ppq")), x.reset_index(drop=True)
    assert align({"x": repeated, "y": repeated + 1})["y"].tolist() == [6, 7, 8]
    with pytest.warns(UserWarning, match="default labels"):
        assert align({"x": default, "y": default[::-1]})["y"].tolist() == [5, 6, 7]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_design_names_its_indicators_and_finds_them_again(frame):
    columns = {"x": [1.5, 2.0, 3.0], "g": list("bab"), "h": list("uuv")}
    design = Design.of("X", frame(columns))
    assert design.names == ("x", "g=a", "g=b", "h=v")
    assert Design.of("X", frame(columns | {"x": [1, 1, 1]})).names == ("x", "g=b", "h=v")
    new = {"h": ["v"], "extra": ["?"], "g": ["b"], "x": [7.0]}
    assert design.matrix("X", frame(new)).tolist() == [[7, 0, 1, 1]]
    with pytest.raises(ValueError, match=r"column 'g' of X holds levels .* 'c'"):
        design.matrix("X", frame(new | {"g": ["c"]}))
    with pytest.raises(ValueError, match="lacks the columns 'g', 'h'"):
        design.matrix("X", frame({"x": [1.0]}))
    with pytest.raises(ValueError, match=r"text that holds numbers and \['\?'\]"):
        Design.of("X", frame({"power": [*map(str, range(20)), "?"]}))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("mark", ["NA", "n/a", "?", ".", " ", "#DIV/0!"])
def test_a_mark_that_a_csv_reader_leaves_in_the_text_is_no_silent_level(library, mark):
    text = f"\ufeffrooms,region\r\n2,EU\r\n{mark},{mark}\r\n3,US\r\n"
    options = {"keep_default_na": False} if library is pd else {}
    frame = library.read_csv(io.BytesIO(text.encode()), **options)
    with pytest.raises(ValueError, match=r"'rooms' of X is text that holds numbers.*na_values"):
        Design.of("X", frame)
    with pytest.raises(ValueError, match=re.escape(f"such as {mark!r}")):
        read("y", frame["rooms"])
    with pytest.warns(UserWarning, match="taken for a level") as caught:
        assert mark in Design.of("X", frame["region"]).names
    assert caught[0].filename == __file__
    assert mark in Design.of("X", pd.Categorical(list(frame["region"]))).names


@pytest.mark.parametrize("spelling", ["{},5", "-${},200", "{}%", "<0.{}"])
def test_numbers_that_are_written_for_people_are_no_levels(spelling):
    with pytest.raises(ValueError, match="text that holds numbers"):
        Design.of("X", [*map(spelling.format, range(20)), "ND", "trace", "lost"])
    assert len(Design.of("X", [f"{age}-{age + 4}" for age in range(0, 90, 5)]).names) == 18


def test_an_xarray_and_a_list_of_rows_are_matched_by_label():
    frame = pd.DataFrame({"a": [1, 2], "b": [3, 4]}, ["p", "q"])
    turned, design = frame.iloc[::-1, ::-1], Design.of("X", frame)
    array = align({"X": frame, "new": xr.DataArray(turned)})["new"]
    for new in (array, [turned.loc["p"], turned.loc["q"]]):
        assert design.matrix("new", new).tolist() == [[1, 3], [2, 4]]


def test_rounding_is_judged_against_the_spread():
    steps = torch.arange(100, dtype=torch.float64)
    times = 1.7e9 + 3 * steps
    with_outlier = torch.cat([times, torch.tensor([0, torch.nan])])
    for values in (times, times.long(), with_outlier, torch.stack([steps, times], 1), 1e39 + steps):
        assert loses_precision(values)
    for values in (steps / 7, 1990 + steps / 12, 1.7e9 + 86400 * steps, steps.exp()[:80], times[1]):
        assert not loses_precision(values)
