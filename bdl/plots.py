"""Figures. Each function returns a matplotlib `Figure` and leaves pyplot's state alone."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from bdl import _checks
from bdl.diagnostics import Scorecard
from bdl.diagnostics.calibration import checked_probabilities, classification_metrics
from bdl.ensemble import Predictive

__all__ = ["calibration", "reliability_diagram", "uncertain_images"]


def calibration(result: Predictive | Iterable[Predictive] | Scorecard) -> Figure:
    """How often a prediction is right, against how often it claims to be.

    Classes and labels get a reliability diagram. Values and counts get the coverage of their
    central intervals at every level.

    Args:
        result: A `Predictive` with targets, several of them, or a `Scorecard`.

    Example:
        ```python
        import torch
        import bdl

        x, y = torch.randn(200, 3), torch.randn(200)
        ensemble = bdl.Ensemble(torch.nn.Linear(3, 1), likelihood=bdl.likelihoods.Gaussian(1.0))
        ensemble.add()
        bdl.plots.calibration(ensemble.predictive((x, y))).savefig("coverage.png")
        ```
    """
    card = result if isinstance(result, Scorecard) else Scorecard(result)
    claimed, observed, counts = (part.numpy() for part in card.calibration())
    if card.kind not in ("values", "counts"):
        return _reliability(claimed, observed, counts, card.scores()["ece"])
    figure = Figure(figsize=(4.5, 4.5), layout="constrained")
    axes = figure.subplots()
    error = 2 * np.sqrt(claimed * (1 - claimed) / counts)
    axes.fill_between(claimed, claimed - error, claimed + error, color="0.9", label="within chance")
    axes.plot([0, 1], [0, 1], "--", color="grey", label="calibrated")
    axes.plot(claimed, observed, "o-", markersize=4, label="model")
    axes.set(xlabel="level of the interval", ylabel="share of targets inside", title="Coverage")
    axes.legend(loc="upper left")
    return figure


def reliability_diagram(probs: Any, labels: Any, *, bins: int = 15) -> Figure:
    """Accuracy against confidence, above a histogram of the confidence.

    A calibrated classifier follows the diagonal, and one that is too sure lies below it.

    Args:
        probs: Probabilities with the classes last, as `classification_metrics` takes them.
        labels: The true classes.
        bins: The number of equal bins of confidence.

    Example:
        ```python
        import torch
        import bdl

        classes = torch.distributions.Categorical(logits=2 * torch.randn(1000, 5))
        figure = bdl.plots.reliability_diagram(classes.probs, classes.sample())
        ```
    """
    ece = classification_metrics(probs, labels, bins=bins)["ece"]
    probs, labels = checked_probabilities(probs, labels)
    confidence = probs.amax(1).cpu().numpy()
    correct = (probs.argmax(1) == labels).cpu().numpy()
    counts, confidences, hits = (
        np.histogram(confidence, np.linspace(0, 1, bins + 1), weights=weights)[0]
        for weights in (None, confidence, correct.astype(float))
    )
    return _reliability(confidences / counts.clip(1), hits / counts.clip(1), counts, ece)


def _reliability(
    confidence: np.ndarray, accuracy: np.ndarray, counts: np.ndarray, ece: float
) -> Figure:
    filled = counts > 0
    figure = Figure(figsize=(4.5, 5))
    figure.subplots_adjust(0.17, 0.1, 0.96, 0.93, hspace=0.08)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    top.plot([0, 1], [0, 1], "--", color="grey", label="calibrated")
    top.plot(confidence[filled], accuracy[filled], "o-", label="model")
    top.set(ylabel="accuracy", title=f"Reliability (ECE {ece:.3f})")
    top.legend(loc="upper left")
    bottom.stairs(counts, np.linspace(0, 1, len(counts) + 1), fill=True)
    bottom.set(xlabel="confidence", ylabel="examples")
    return figure


def uncertain_images(
    images: Tensor,
    probs: Any,
    labels: Any,
    *,
    class_names: Sequence[str] | None = None,
    count: int = 16,
) -> Figure:
    """The images whose predictions have the highest entropy, with their guesses and labels.

    Args:
        images: Images with the shape `[n, channels, height, width]`, and one or three channels.
        probs: Their class probabilities, with the shape `[n, classes]`.
        labels: Their true classes.
        class_names: A name for each class. By default the classes are shown by number.
        count: The number of images to show.

    Example:
        ```python
        import torch
        import bdl

        images, labels = torch.rand(20, 1, 8, 8), torch.randint(3, (20,))
        probs = torch.randn(20, 3).softmax(-1)
        figure = bdl.plots.uncertain_images(images, probs, labels, count=4)
        ```
    """
    probs, labels = checked_probabilities(probs, labels)
    if images.ndim != 4 or images.shape[1] not in (1, 3) or len(images) != len(probs):
        raise ValueError(f"images must be [{len(probs)}, 1 or 3, h, w], got {list(images.shape)}")
    count = min(_checks.integer("count", count, 1), len(probs))
    names = class_names or [str(index) for index in range(probs.shape[1])]
    chosen = torch.special.entr(probs).sum(1).topk(count).indices.tolist()

    columns = min(count, 4)
    rows = -(-count // columns)
    figure = Figure(figsize=(1.5 * columns, 1.6 * rows + 0.4))
    # One pair of axes for all the images: a pair for each takes several times as long to draw.
    axes = figure.add_axes((0, 0, 1, 1 - 0.4 / figure.get_figheight()))
    for position, index in enumerate(chosen):
        image = images[index].detach().float().cpu().permute(1, 2, 0)
        image = (image - image.min()) / (image.max() - image.min()).clamp(min=1e-12)
        best = int(probs[index].argmax())
        title = f"{names[best]} {probs[index, best]:.0%}\nlabel: {names[int(labels[index])]}"
        y, x = divmod(position, columns)
        extent = (x + 0.14, x + 0.86, y + 0.96, y + 0.28)
        axes.imshow(image.numpy(), "gray_r", aspect="auto", extent=extent, interpolation="nearest")
        axes.text(x + 0.5, y + 0.25, title, ha="center", fontsize=9, parse_math=False)
    axes.set(xlim=(0, columns), ylim=(rows, 0))
    axes.set_axis_off()
    figure.suptitle("Most uncertain images")
    return figure
