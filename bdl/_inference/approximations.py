"""What the methods that fit a distribution to a target share: its draws, and its closing words."""

import warnings

from torch import Tensor

from bdl._errors import ConvergenceWarning
from bdl._inference import causes
from bdl._inference.batched import BatchedDensity
from bdl._inference.targets import left_support
from bdl._vmap import trying
from bdl.draws import Draws
from bdl.target import FlatTarget


def as_draws(flat: FlatTarget, points: Tensor) -> Draws:
    """Independent points [n, d] as one chain of the user's variables."""
    if problem := left_support(flat, points, flat.slices.values()):
        warnings.warn(problem, ConvergenceWarning, stacklevel=3)
    values = {name: value[None] for name, value in flat.constrain(points).items()}
    return Draws(values, labels=flat.labels)


def find_causes(
    flat: FlatTarget, density: BatchedDensity, points: Tensor, *, troubled: bool
) -> list[str]:
    """Sentences on what is wrong with the density itself, around a fit's draws [n, d]."""
    found = density.failures.sentences(only_bugs=True)
    with trying():  # a density that breaks under a probe must not cost the fit
        found = causes.explain(flat, density, points, troubled=troubled or density.random)
        if not found and (problem := left_support(flat, points, flat.slices.values())):
            found = [problem]
    return found


def joined(sentences: list[str]) -> str:
    return ". Also, ".join(sentences)
