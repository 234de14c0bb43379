"""A design matrix from a table, and the same columns again from new rows."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from bdl._reading.alignment import are_default, select_columns
from bdl._reading.columns import Column, holds_labels, read_column
from bdl._reading.frames import column_names, is_frame, is_series, listed, split_frame
from bdl._reading.levels import Levels, label_names
from bdl._reading.numbers import read
from bdl._reading.text import refuse_numerals

_MOST_INDICATOR_ENTRIES = 2**28  # 2 GiB in float64


@dataclasses.dataclass(frozen=True)
class Design:
    """Numbers stay as they are, and a column of text or categories becomes indicator columns."""

    columns: tuple[Any, ...] | None = None  # of the frame, if it was one
    # By a column's position: its levels, and the first of them that has an indicator.
    factors: dict[int, tuple[Levels, int]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        name: str,
        value: Any,
        *,
        coding: Literal["auto", "all", "contrasts"] = "auto",
        keep_unused: bool = False,
    ) -> Self:
        """`"all"` gives every level an indicator, and `"contrasts"` all but the first.

        `"auto"` is R's rule, which keeps the matrix of full rank: contrasts, except that the first
        such column has all its levels if no column is constant, and so stands in for an intercept.
        """
        if not holds_labels(value):
            return cls(column_names(value))
        parts = _parts(name, value)
        columns = [read_column(title, part) for title, part in parts]
        spans_constant = coding == "contrasts" or any(map(_is_constant, columns))
        factors = {}
        for position, (column, (title, part)) in enumerate(zip(columns, parts, strict=True)):
            if column.kind in ("text", "categories") and column.missing.ndim == 1:
                levels = Levels.of(title, part, keep_unused=keep_unused, check=True)
                _check_levels(title, levels, column)
                factors[position] = levels, int(spans_constant and coding != "all")
                spans_constant = True
        return cls(column_names(value), factors)

    @property
    def names(self) -> tuple[str, ...] | None:
        """Of the matrix's columns, such as "age" and "region=north"; `None` for a bare array."""
        if not self.factors and are_default(self.columns or ()):
            return None
        names: list[str] = []
        for position, column in enumerate(label_names(self.columns) or [None]):
            if position in self.factors:
                levels, first = self.factors[position]
                prefix = "" if column is None else f"{column}="
                names += [f"{prefix}{label}" for label in levels.labels[first:]]
            else:
                names.append(str(column))
        return tuple(names)

    @classmethod
    def of_width(cls, name: str, value: Any, width: int, setting: str) -> Self:
        """For a model whose size is fixed already: the usual coding that has so many columns."""
        codings: list[Any] = ["auto", "all"]
        for coding, unused in itertools.product(codings, (False, True)):
            design = cls.of(name, value, coding=coding, keep_unused=unused)
            if not design.factors or len(design.names or ()) == width:
                return design
        if not all(read_column(*part).is_numeric for part in _parts(name, value)):
            cls.of(name, value).check_width(name, width, setting)
        return cls(column_names(value))  # categories of 0 and 1 are their own indicators

    def check_width(self, name: str, width: int, setting: str) -> None:
        """`setting` names what fixed the `width`."""
        if self.factors and (names := self.names) is not None and len(names) != width:
            raise ValueError(
                f"with indicators for its categories, {name} has {len(names)} columns "
                f"({listed(names, 12)}), but {setting} is {width}: make it {len(names)}"
            )

    def describe(self) -> dict[str, Any]:
        """As JSON can hold it."""
        factors = [[at, list(levels.labels), first] for at, (levels, first) in self.factors.items()]
        return {"columns": self.columns and list(self.columns), "factors": factors}

    @classmethod
    def from_description(cls, described: Mapping[str, Any]) -> Self:
        factors = {at: (Levels(tuple(labels)), first) for at, labels, first in described["factors"]}
        return cls(described["columns"] and tuple(described["columns"]), factors)

    def matrix(self, name: str, value: Any, dtype: torch.dtype | None = None) -> Tensor:
        """The rows of `value` in these columns. Gaps and unseen levels are refused.

        An array of numbers is taken to be the matrix itself, and the caller checks its shape.
        """
        value = select_columns(name, value, self.columns)
        if is_series(value) and len(self.columns or ()) > 1:
            raise ValueError(f"{name} must be a data frame: for one row, pass frame.iloc[[row]]")
        if not self.factors or self._is_matrix(value):
            return read(name, value, dtype).values
        parts = _parts(name, value)
        if len(parts) != (count := len(self.columns or [None])):
            raise ValueError(f"{name} must have {count} columns, as before, but has {len(parts)}")
        blocks = []
        for position, (title, part) in enumerate(parts):
            if position in self.factors:
                levels, first = self.factors[position]
                codes = levels.codes(title, part).reshape(-1, 1)
                blocks.append(codes == np.arange(first, len(levels)))
            else:
                blocks.append(read(title, part).values.cpu().numpy())
        return read(name, np.column_stack(blocks), dtype).values

    def _is_matrix(self, value: Any) -> bool:
        if is_frame(value):
            return False
        return self.columns is not None or len(getattr(value, "shape", ())) > 1


def _parts(name: str, value: Any) -> list[tuple[str, Any]]:
    if not is_frame(value):
        return [(name, value)]
    return [(f"column {key!r} of {name}", series) for key, series in split_frame(value)]


def _is_constant(column: Column) -> bool:
    values = column.present
    return column.kind == "numbers" and bool(values.any() and (values == values[0]).all())


def _check_levels(name: str, levels: Levels, column: Column) -> None:
    if len(levels) * len(column.missing) > _MOST_INDICATOR_ENTRIES:
        raise ValueError(
            f"{name} has {len(levels)} levels, whose indicators would take more than 2 GiB: drop "
            "it if it is an identifier, or convert it if it holds numbers"
        )
    if column.kind == "text":
        refuse_numerals(name, levels.labels)
