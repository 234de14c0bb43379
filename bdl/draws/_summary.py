"""The summary table."""

import math
from collections.abc import Iterator, Mapping
from typing import Self

from torch import Tensor

from bdl._tensors import element_names, widened
from bdl.diagnostics import mixing

_MAX_ROWS_PRINTED = 60
_FORMATS = {"mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


def _columns(draws: Tensor) -> dict[str, Tensor]:
    draws = widened(draws)
    pooled = draws.flatten(0, 1)
    ordered, last = pooled.sort(0).values, len(pooled) - 1
    columns = {"mean": pooled.mean(0), "sd": pooled.std(0, correction=min(last, 1))}
    for percent in (5, 50, 95):  # torch.quantile refuses large inputs
        index, weight = divmod(last * percent, 100)
        columns[f"q{percent:02d}"] = ordered[index].lerp(
            ordered[min(index + 1, last)], weight / 100
        )
    if draws.shape[1] < mixing.MIN_DRAWS:
        raise ValueError(f"a summary needs {mixing.MIN_DRAWS} draws a chain, got {draws.shape[1]}")
    return columns | {
        "mcse": mixing.mcse(draws),
        "ess_bulk": mixing.ess(draws),
        "ess_tail": mixing.ess(draws, method="tail"),
        "r_hat": mixing.r_hat(draws),
    }


class Summary(Mapping[str, dict[str, Tensor]]):
    """Statistics of each variable, as in `summary["mu"]["r_hat"]`. It prints as a table.

    The columns are mean, sd, q05, q50, q95, mcse, ess_bulk, ess_tail and r_hat.
    """

    def __init__(self, draws: Mapping[str, Tensor]) -> None:
        self._table = {name: _columns(values) for name, values in draws.items()}

    @classmethod
    def from_columns(cls, table: Mapping[str, Mapping[str, Tensor]]) -> Self:
        """A summary of statistics that were found without draws, given as `table[name][column]`.

        All variables need the same columns, with `mean` and `sd` among them.
        """
        columns = list(next(iter(table.values()), ()))
        if not {"mean", "sd"} <= set(columns) or any(
            set(c) != set(columns) for c in table.values()
        ):
            raise ValueError("every variable needs the same columns, with mean and sd among them")
        summary = cls({})
        summary._table = {name: {c: own[c] for c in columns} for name, own in table.items()}
        return summary

    def __getitem__(self, name: str) -> dict[str, Tensor]:
        return self._table[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)

    def _rows(self) -> Iterator[list[str]]:
        for name, columns in self._table.items():
            values = zip(*(column.flatten().tolist() for column in columns.values()), strict=True)
            for label, numbers in zip(
                element_names(name, columns["mean"].shape), values, strict=True
            ):
                row = dict(zip(columns, numbers, strict=True))
                # Enough digits to show the spread, however large the mean.
                ratio = abs(row["mean"]) / row["sd"] if row["sd"] else 1
                digits = f".{3 + int(math.log10(max(ratio, 1)))}g"
                formats = _FORMATS | {"sd": ".3g"}
                yield [label, *(format(row[key], formats.get(key, digits)) for key in row)]

    def __repr__(self) -> str:
        rows = [["", *next(iter(self._table.values()))], *self._rows()]
        shown = rows[: _MAX_ROWS_PRINTED + 1]
        widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in shown
        ]
        if hidden := len(rows) - len(shown):
            lines.append(f"... and {hidden} more rows")
        return "\n".join(lines)
