"""The ECDF of the ranks minus the uniform one, with its simultaneous band."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bdl.diagnostics._sbc.uniformity import GRID, Uniformity, counts_below

_COLUMNS = 4
_POINTS = np.pad(GRID, 1, constant_values=(0, 1))


def _difference(counts: np.ndarray, size: int) -> np.ndarray:
    return np.pad(counts / size - GRID, 1)


def draw(axes: Axes, curves: Sequence[tuple[np.ndarray, bool]], level: float) -> None:
    """One line for each quantity's ranks, in red if it fails, over the band at `level`."""
    size = len(curves[0][0])
    lower, upper = (_difference(counts, size) for counts in Uniformity(size).band(level))
    axes.fill_between(_POINTS, lower, upper, color="0.88", linewidth=0)
    axes.axhline(0, color="grey", linewidth=0.5)
    for ranks, fails in curves:
        difference = _difference(counts_below(ranks), size)
        axes.plot(_POINTS, difference, color="C3" if fails else "C0", linewidth=1.2)
    axes.set(xlim=(0, 1), xticks=(0, 0.5, 1))


def label(figure: Figure) -> None:
    figure.supxlabel("share of the draws below the truth", fontsize="medium")
    figure.supylabel("ECDF − uniform", fontsize="medium")


def panels(
    ranks: Mapping[str, np.ndarray], problems: Mapping[str, tuple[str, ...]], level: float
) -> Figure:
    rows, columns = math.ceil(len(ranks) / _COLUMNS), min(len(ranks), _COLUMNS)
    figure = Figure(figsize=(1.2 + 2.5 * columns, 0.6 + 2.2 * rows), layout="constrained")
    for place, (name, own) in enumerate(ranks.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        draw(axes, [(own, name in problems)], level)
        title = f"{name}\n{', '.join(problems.get(name, ['no fault found']))}"
        axes.set_title(title, fontsize="medium", parse_math=False)
    label(figure)
    return figure
