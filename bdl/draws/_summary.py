"""The summary table."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from bdl import _labels
from bdl._tensors import widened
from bdl.diagnostics import mixing

_MAX_ROWS_PRINTED = 60
_FORMATS = {
    "sd": ".3g",
    "mcse": ".2g",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "r_hat": ".3f",
    "not_finite": ".0f",
}


def _estimates(pooled: Tensor) -> dict[str, Tensor]:
    ordered, last = pooled.sort(0).values, len(pooled) - 1
    columns = {"mean": pooled.mean(0), "sd": pooled.std(0, correction=min(last, 1))}
    for percent in (5, 50, 95):  # torch.quantile refuses large inputs
        index, weight = divmod(last * percent, 100)
        columns[f"q{percent:02d}"] = ordered[index].lerp(
            ordered[min(index + 1, last)], weight / 100
        )
    return columns


def _diagnostics(draws: Tensor) -> dict[str, Tensor]:
    return {
        "mcse": mixing.mcse(draws),
        "ess_bulk": mixing.ess(draws),
        "ess_tail": mixing.ess(draws, method="tail"),
        "r_hat": mixing.r_hat(draws),
    }


def finite_chains(draws: Tensor) -> Tensor | None:
    """The finite ones of draws [chain, draw], cut to one length; `None` if too few are left."""
    chains = [chain[chain.isfinite()] for chain in draws]
    shortest = min(map(len, chains))
    if shortest < min(mixing.MIN_DRAWS, draws.shape[1]):
        return None
    return torch.stack([chain[:shortest] for chain in chains])


def _columns(draws: Tensor) -> dict[str, Tensor]:
    if draws.shape[1] < mixing.MIN_DRAWS:
        raise ValueError(f"a summary needs {mixing.MIN_DRAWS} draws a chain, got {draws.shape[1]}")
    draws = widened(draws)
    spoiled = ~draws.isfinite().flatten(0, 1).all(0)
    filled = draws.masked_fill(spoiled, 0) if spoiled.any() else draws
    columns = _estimates(filled.flatten(0, 1)) | _diagnostics(filled)
    for index in map(tuple, spoiled.nonzero().tolist()):
        element = draws[:, :, *index]
        finite, chains = element[element.isfinite()], finite_chains(element)
        own = _estimates(finite) if len(finite) else {}
        own |= {} if chains is None else _diagnostics(chains)
        for key, column in columns.items():
            column[index] = own.get(key, math.nan)
    return columns


def _digits(mean: float, sd: float) -> str:
    """Enough digits to show the spread, however large the mean."""
    ratio = abs(mean) / sd if sd else 1
    return f".{3 + int(math.log10(ratio)) if 1 < ratio < math.inf else 3}g"


class Summary(Mapping[str, dict[str, Tensor]]):
    """A table of statistics for each variable, as `Draws.summary` returns it.

    Print it, or read one entry as `summary["mu"]["r_hat"]`. A single element can be read by its
    name in the table, as in `summary["a[north]"]["mean"]`. The columns are:

    - `mean` and `sd`, and the quantiles `q05`, `q50` and `q95`.
    - `mcse`, the Monte Carlo standard error of the mean.
    - `ess_bulk` and `ess_tail`, the effective sample sizes for the centre and for the tails.
    - `r_hat`, which is near 1 if the chains agree.
    - `not_finite`, only if some draws are NaN or infinite. It counts them, and the other columns
      leave them out.

    Example:
        ```python
        import torch
        import bdl

        summary = bdl.Draws({"mu": torch.randn(4, 500)}).summary()
        print(summary)
        assert summary["mu"]["r_hat"] < 1.01
        ```
    """

    def __init__(self, draws: Mapping[str, Tensor]) -> None:
        self._table = {name: _columns(values) for name, values in draws.items()}
        self._labels = _labels.checked(getattr(draws, "labels", None), self._shapes())
        counts = {name: (~values.isfinite()).sum((0, 1)) for name, values in draws.items()}
        if any(count.any() for count in counts.values()):
            for name, count in counts.items():
                self._table[name]["not_finite"] = count

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_labels": {}} | state)  # older pickles have none

    @classmethod
    def from_columns(
        cls, table: Mapping[str, Mapping[str, Tensor]], *, labels: Mapping[str, Any] | None = None
    ) -> Self:
        """A summary of statistics that were found without draws.

        Args:
            table: The statistics, as `table[name][column]`. All variables need the same columns,
                with `mean` and `sd` among them.
            labels: Names for the elements of variables, as in `Draws`.
        """
        columns = list(next(iter(table.values()), ()))
        if not {"mean", "sd"} <= set(columns) or any(
            set(c) != set(columns) for c in table.values()
        ):
            raise ValueError("every variable needs the same columns, with mean and sd among them")
        summary = cls({})
        summary._table = {name: {c: own[c] for c in columns} for name, own in table.items()}
        summary._labels = _labels.checked(labels, summary._shapes())
        return summary

    def _shapes(self) -> dict[str, torch.Size]:
        return {name: columns["mean"].shape for name, columns in self._table.items()}

    def __getitem__(self, name: str) -> dict[str, Tensor]:
        if name in self._table:
            return self._table[name]
        variable, index = _labels.locate(name, self._shapes(), self._labels, "this summary holds")
        return {key: column[index] for key, column in self._table[variable].items()}

    def __contains__(self, name: object) -> bool:
        return name in self._table

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)

    def table(self) -> dict[str, list[Any]]:
        """The table as a dict of columns, for `pandas.DataFrame` or `polars.DataFrame`.

        Each row is one element. Before its statistics come its `name`, such as `"a[north]"`, its
        `variable`, `"a"`, and its `level` as text, `"north"`.
        """
        table: dict[str, list[Any]] = {"name": [], "variable": [], "level": []}
        for variable, shape in self._shapes().items():
            table["name"] += _labels.elements(variable, shape, self._labels)
            table["variable"] += [variable] * shape.numel()
            table["level"] += _labels.level_texts(variable, shape, self._labels)
            for key, column in self._table[variable].items():
                table.setdefault(key, []).extend(column.flatten().tolist())
        return table

    def __repr__(self) -> str:
        table, keys = self.table(), list(next(iter(self._table.values())))
        rows = [["", *keys]]
        for index, name in enumerate(table["name"][:_MAX_ROWS_PRINTED]):
            digits = _digits(table["mean"][index], table["sd"][index])
            rows.append([name, *(format(table[k][index], _FORMATS.get(k, digits)) for k in keys)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        if (hidden := len(table["name"]) - _MAX_ROWS_PRINTED) > 0:
            lines.append(f"... and {hidden} more rows")
        if "not_finite" in keys:
            lines.append(
                "The statistics leave out the draws that are NaN or infinite (not_finite)."
            )
        return "\n".join(lines)
