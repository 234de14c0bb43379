"""Trace, autocorrelation and pair plots."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from bdl._labels import Labels, elements, locate
from bdl.diagnostics import autocorrelation as autocorrelation_of
from bdl.draws._summary import finite_chains

Series = dict[str, np.ndarray]


def select(
    draws: Mapping[str, Tensor], labels: Labels, names: str | Sequence[str] | None, most: int
) -> Series:
    """Arrays [chain, draw] for the named variables or elements; by default the first `most`.

    Infinities become NaN, which matplotlib leaves out.
    """
    wanted = [names] if isinstance(names, str) else names
    shapes = {name: values.shape[2:] for name, values in draws.items()}
    series = {}
    for name in draws if wanted is None else wanted:
        variable, only = (name, None)
        if name not in draws:
            variable, only = locate(name, shapes, labels, "these draws hold")
        for label, index in elements(variable, shapes[variable], labels).items():
            if only in (None, index):
                series[label] = draws[variable].movedim((0, 1), (-2, -1))[index]
    if wanted is not None and not 0 < len(series) <= 2 * most:
        raise ValueError(f"a figure holds 1 to {2 * most} elements, not {len(series)}; name them")
    shown = itertools.islice(series.items(), most if wanted is None else None)
    arrays = {label: values.cpu().double().numpy() for label, values in shown}
    return {label: np.where(np.isfinite(array), array, np.nan) for label, array in arrays.items()}


def _finite(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def trace(series: Series) -> Figure:
    figure = Figure(figsize=(9, 0.5 + 1.3 * len(series)), layout="constrained")
    grid = figure.subplots(len(series), 2, sharey="row", squeeze=False, width_ratios=(4, 1))
    for (path, density), (label, chains) in zip(grid, series.items(), strict=True):
        path.plot(chains.T, linewidth=0.5, alpha=0.8)
        path.set_ylabel(label, parse_math=False)
        density.hist(list(map(_finite, chains)), 30, histtype="step", orientation="horizontal")
        density.set_xticks([])
    grid[-1, 0].set_xlabel("draw")
    return figure


def autocorrelation(series: Series, max_lag: int) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    lines = []
    for values in series.values():
        chains = finite_chains(torch.from_numpy(values))
        lines += axes.plot([] if chains is None else autocorrelation_of(chains)[: max_lag + 1], "-")
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel="lag", ylabel="autocorrelation")
    for text in axes.legend(lines, list(series)).get_texts():
        text.set_parse_math(False)
    return figure


def pairs(series: Series, diverging: np.ndarray | None) -> Figure:
    size = len(series)
    figure = Figure(figsize=(1 + 1.7 * size, 1 + 1.7 * size), layout="constrained")
    grid = figure.subplots(size, size, sharex="col", squeeze=False)
    for (row, (y_name, y)), (column, (x_name, x)) in itertools.product(
        enumerate(series.items()), repeat=2
    ):
        axes = grid[row, column]
        if column > row:
            axes.set_axis_off()
        elif column == row:
            axes.hist(_finite(x), 30)
            axes.set_yticks([])
        else:
            axes.plot(x.ravel(), y.ravel(), ".", markersize=2, alpha=0.3)
            if diverging is not None:
                axes.plot(x[diverging], y[diverging], ".", color="red", markersize=4)
            if column == 0:
                axes.set_ylabel(y_name, parse_math=False)
        if row == size - 1:
            axes.set_xlabel(x_name, parse_math=False)
    return figure
