"""Evenly spaced levels through numbers or dates, so that a gap in a series keeps its length."""

import contextlib
import dataclasses
import functools
from typing import Any, Literal, Self

import numpy as np

from bdl._reading import Column, Levels, label_names, listed, read, read_column, warn

Scale = Literal["numbers", "dates", "durations", "months", "month ends"]

_TOLERANCE = 0.02  # of a step: a month written as 1990.083 is still on the line
_DAY = np.timedelta64(1, "D")
_HOUR = 3_600_000_000  # in microseconds


def complete_column(name: str, value: Any) -> Column:
    if (column := read_column(name, value)).missing.any():
        Levels(()).codes(name, value)  # it refuses the gap by its row
    if column.present.dtype.kind == "f":
        read(name, column.present)  # it refuses infinity
    return column


def _values(column: Column) -> np.ndarray:
    """pandas' periods become their first moments."""
    values = column.present
    if len(values) and hasattr(values[0], "start_time"):
        return np.array([period.start_time for period in values], "datetime64[us]")
    return values


def _scale(values: np.ndarray) -> Scale | None:
    if values.dtype.kind in "iufm":
        return "durations" if values.dtype.kind == "m" else "numbers"
    if values.dtype.kind != "M":
        return None
    # Months differ in length, so dates at one place in each month are counted in months.
    if len(np.unique(_ticks(values, "months")[1])) == 1:
        return "months"
    return "month ends" if len(np.unique(_ticks(values, "month ends")[1])) == 1 else "dates"


def _ticks(values: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """The values as numbers; and for months, how far each is from the start of its month."""
    if scale == "numbers":
        return values, np.zeros(len(values))
    exact = values.astype(f"{values.dtype.kind}8[us]")
    if scale in ("dates", "durations"):
        return exact.astype(np.int64), np.zeros(len(values))
    months = (exact + _DAY * (scale == "month ends")).astype("M8[M]")
    return months.astype(np.int64), (exact - months).astype(np.int64)


def _step(name: str, ticks: np.ndarray, scale: Scale) -> float:
    gaps = np.diff(ticks)
    if not len(gaps):
        return 1
    if (ticks == np.floor(ticks)).all():
        # Years have steps of 1 even if the data skip some, as they would if they counted from 0.
        is_count = scale == "numbers" and gaps.sum() <= 100 * len(gaps)
        return 1 if is_count else int(np.gcd.reduce(gaps.astype(np.int64)))
    for parts in range(1, 11):
        places = np.rint(gaps / gaps.min() * parts).cumsum()
        step = float(ticks[-1] - ticks[0]) / places[-1]
        if np.abs((ticks[1:] - ticks[0]) / step - places).max() < _TOLERANCE:
            return step
    raise ValueError(
        f"the values of {name} are not whole steps apart, which a series needs: round them to a "
        "grid, as in (x / width).round()"
    )


def _doubt(ticks: np.ndarray, scale: Scale, step: float) -> str | None:
    """Why a calendar that is even to its user may not be so on this line."""
    gaps = np.diff(ticks)
    if len(np.unique(gaps)) < 2:
        return None
    is_hourly = scale == "dates" and step == _HOUR < gaps.min()
    if is_hourly and np.isin(gaps / _HOUR % 24, (23, 0, 1)).all():
        return (
            "is whole days apart but for a change of the clocks, so it gets hourly steps: remove "
            "its time zone, as with tz_localize(None)"
        )
    if scale == "numbers" and (ticks % 1 == 0).all() and _spell_dates(ticks):
        return (
            f"looks like dates that are written as numbers, such as {ticks[0]:.0f}, so a new year "
            "or month is a leap of many steps: convert them with pandas.to_datetime"
        )
    return None


def _spell_dates(ticks: np.ndarray) -> bool:
    """Whether a year is followed by a quarter, a month or a week, or by a month and a day."""
    for unit, last in ((10, 4), (100, 53), (10_000, 1231)):
        years, rest = np.divmod(ticks.astype(np.int64), unit)
        if years[0] >= 1800 and years[-1] < 2200 and ((rest >= 1) & (rest <= last)).all():
            return bool(np.ptp(ticks // min(unit, 100)))
    return False


@dataclasses.dataclass(frozen=True)
class Line:
    """Level k is at `origin` + k·`step` on the `scale`. Times are in microseconds or in months."""

    scale: Scale
    origin: float
    step: float
    offset: int  # of a date from the start of its month
    size: int
    fractions: tuple[Any, ...]  # the data's own spelling of levels that are not whole

    @classmethod
    def through(cls, name: str, column: Column, size: int | None) -> Self | None:
        """From the least value to the greatest, or for `size` levels. Text gives `None`."""
        if (scale := _scale(values := _values(column))) is None:
            return None
        ticks, offsets = _ticks(np.unique(values), scale)
        step = _step(name, ticks, scale)
        needed = round((ticks[-1].item() - ticks[0].item()) / step) + 1
        if needed > max(100_000, 10 * len(ticks)):
            raise ValueError(
                f"{name} has {len(ticks):,} values, but a series through them all needs {needed:,} "
                "even steps: round them to a coarser unit, such as days"
            )
        if size is not None and size < needed:
            raise ValueError(f"{name} spans {needed:,} levels: raise size={size}, or leave it out")
        if doubt := _doubt(ticks, scale, step):
            warn(f"{name} {doubt}")
        fractions = label_names(ticks[ticks % 1 > 0]) or ()
        return cls(scale, ticks[0].item(), step, int(offsets[0]), size or needed, fractions)

    def _places(self, ticks: np.ndarray) -> np.ndarray:
        return (ticks - self.origin) / self.step

    @functools.cached_property
    def labels(self) -> tuple[Any, ...]:
        ticks = self.origin + self.step * np.arange(self.size)
        if self.scale == "numbers":
            # A level in a gap gets as many decimals as those of the data.
            decimals = (
                len(np.format_float_positional(x).partition(".")[2]) for x in self.fractions
            )
            values = ticks.round(min(max(decimals, default=0), 10))
            values[self._places(np.array(self.fractions)).round().astype(int)] = self.fractions
        elif self.scale in ("dates", "durations"):
            values = ticks.astype("M8[us]" if self.scale == "dates" else "m8[us]")
        else:
            values = ticks.astype("M8[M]") + np.timedelta64(self.offset, "us")
        return label_names(values) or ()

    def nodes(self, name: str, value: Any) -> np.ndarray:
        values = _values(column := complete_column(name, value))
        kinds = {"numbers": "iuf", "durations": "m"}.get(self.scale, "M")
        if kinds == "M" and column.kind == "text":  # as the labels spell them
            with contextlib.suppress(ValueError):
                values = values.astype("M8[us]")
        if values.dtype.kind not in kinds:
            raise ValueError(f"{name} must be of the type of the levels, {listed(self.labels)}")
        ticks, offsets = _ticks(values, self.scale)
        places = self._places(ticks)
        is_off = (np.abs(places - places.round()) >= _TOLERANCE) | (offsets != self.offset)
        if (bad := is_off | (places < -0.5)).any():
            where = "between two levels" if is_off[bad][0] else "before the first level"
            raise ValueError(
                f"{name} holds {values[bad][0]}, which is {where} of {listed(self.labels)}. "
                "To predict it, fit it as a row whose y is missing."
            )
        return places.round().astype(np.int64)
