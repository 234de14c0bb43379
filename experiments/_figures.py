"""What the examples' figures share."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from bdl._files import atomic_path


def band(axes: Axes, x: Tensor, draws: Tensor, label: str, alpha: float = 0.35) -> None:
    """Shade the central 90% of draws [chain, draw, point]."""
    lower, upper = draws.flatten(0, 1).quantile(draws.new_tensor([0.05, 0.95]), 0)
    axes.fill_between(x, lower, upper, color="C0", alpha=alpha, linewidth=0, label=label)


def save(figure: Figure, name: str) -> None:
    path = Path(__file__).parent.parent / "docs" / "figures" / f"{name}.png"
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=90)
    print(f"wrote docs/figures/{path.name}")
