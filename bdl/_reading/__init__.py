"""The one reader of users' data: tensors, arrays, lists, and pandas, Polars or xarray objects.

Every function takes the argument's `name` first, for its errors. The usual order of work is:

    X, y, group = align({"X": X, "y": y, "group": group}).values()   # by pandas' row labels

    y = read("y", y, torch.float64, missing="keep")   # without "keep", a gap is refused
    y.values, y.missing                               # a tensor with NaN in its gaps; their mask
    y.rows, y.columns                                 # labels, or None
    label_names(y.rows)                               # as strings or numbers, for a summary
    are_names(labels)                                 # false if they repeat, or are 0, 1, 2, …

    design = Design.of("X", X)                        # categories become named indicator columns
    design.names, design.matrix("X_new", X_new)       # new columns are found by name

    levels = Levels.of("group", group, check=True)    # text, categories, IDs, years or dates
    levels.labels, levels.positions                   # strings or numbers; places on a line
    levels.codes("group", new, unseen="keep")         # int64, with UNSEEN for a new level

    if holds_labels(value): ...                       # it needs `Levels`, as `read` would refuse it
    if loses_precision(y.values): ...                 # float32 would blur it: keep float64, or warn

`read` never guesses. It refuses text, dates and categories (but for those of 0 and 1), keeps
float64, and gives integers as int64 and booleans as bool. A tensor keeps its type and device.
`in_order` puts one value's rows in the order of labels that were kept from an earlier call.
`is_frame`, `is_series` and `split_frame` serve callers that treat each column in its own way.
`Levels` and `Design` hold only plain Python values, so a fit that keeps them can be pickled.
"""

from bdl._reading.alignment import align, are_names, in_order, select_columns, squared_up
from bdl._reading.columns import Column, holds_labels, read_column
from bdl._reading.design import Design
from bdl._reading.frames import (
    column_names,
    is_bare_column,
    is_frame,
    is_series,
    is_xarray,
    listed,
    row_labels,
    split_frame,
)
from bdl._reading.levels import MISSING, UNSEEN, Levels, label_names
from bdl._reading.numbers import Numbers, read
from bdl._reading.precision import loses_precision
from bdl._reading.text import is_misread
from bdl._warning import warn

__all__ = [
    "MISSING",
    "UNSEEN",
    "Column",
    "Design",
    "Levels",
    "Numbers",
    "align",
    "are_names",
    "column_names",
    "holds_labels",
    "in_order",
    "is_bare_column",
    "is_frame",
    "is_misread",
    "is_series",
    "is_xarray",
    "label_names",
    "listed",
    "loses_precision",
    "read",
    "read_column",
    "row_labels",
    "select_columns",
    "split_frame",
    "squared_up",
    "warn",
]
