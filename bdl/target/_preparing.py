"""Gives each array of a model's data the type and the codes that its use needs."""

import copy
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bdl._devices import moved
from bdl._reading.frames import listed
from bdl._tensors import Tensors
from bdl._vmap import trying
from bdl.target._labels import Labels, holding, match_columns, match_levels
from bdl.target._parts import Part
from bdl.target._precision import blurred
from bdl.target._watch import Codes, DensityOfData, Uses, Watcher, probing


class Prepared(NamedTuple):
    tensors: list[Tensor]
    labels: Labels
    blurred: list[str]  # the names of the parts that need float64
    doubts: list[str]  # for `warn_of_doubts`, once the target is known to work


def prepare(
    density: DensityOfData,
    parts: Sequence[Part],
    points: Sequence[Tensors],
    like: Tensor,
    labels: Labels,
) -> Prepared:
    """Watch `density` at the first of `points` where it runs, and fit the data to what it does.

    Floats take the type of `like`, and everything its device. `labels` are those that the user
    gave. The first point should hold no zeros, which hide the effects of what they multiply. A
    fault in the density itself is not raised here, but left to the check of the start.
    """
    values, watcher = _watched(density, parts, points, like)
    uses = watcher.uses
    if numeric := _meant_as_numbers(parts, uses, labels):
        parts = [part.as_numbers() if n in numeric else part for n, part in enumerate(parts)]
        return prepare(density, parts, points, like, labels)
    labels = copy.deepcopy(labels)
    parts = match_levels(parts, uses, values, labels)
    parts = [_checked(part, use, parts) for part, use in zip(parts, uses, strict=True)]
    match_columns(parts, uses, values, labels)
    tensors = [_typed(part, use, like) for part, use in zip(parts, uses, strict=True)]
    retyped = [part.name for part, use in zip(parts, uses, strict=True) if use.types]
    if retyped and watcher.error is None and not _runs(density, values, tensors, like):
        raise _needs_two_types(retyped)
    for number, use in enumerate(uses):
        if use.is_added and torch.bool in use.types:  # True + True is True
            raise _needs_two_types([parts[number].name])
        # Integers in arithmetic would be rounded to float32 in a float64 model. They stay only if
        # some other use needs them.
        if tensors[number].dtype is torch.long and _serves_as_float(tensors[number], use, like):
            trial = [t.to(like.dtype) if n == number else t for n, t in enumerate(tensors)]
            tensors = trial if _runs(density, values, trial, like) else tensors
    doubts = [
        f"{part.name} is used as an index and holds negative numbers, which count from the end. "
        "If they mark missing values, as pandas' code -1 does, remove those rows."
        for part, use in zip(parts, uses, strict=True)
        if use.negative_index
    ]
    return Prepared(tensors, labels, blurred(density, values, parts, tensors), doubts)


def _needs_two_types(names: Sequence[str]) -> ValueError:
    return ValueError(
        f"the model needs {' or '.join(names)} in more than one type: convert it where it is used, "
        "with .long() for an index, .bool() for a condition and .float() for a number"
    )


def warn_of_doubts(doubts: Sequence[str], stacklevel: int) -> None:
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=stacklevel + 1)


def placed(part: Part, like: Tensor) -> Tensor:
    follows = part.values.is_floating_point() and not part.is_tensor
    return moved(part.values.to(like.dtype) if follows else part.values, like.device)


def _watched(
    density: DensityOfData, parts: Sequence[Part], points: Sequence[Tensors], like: Tensor
) -> tuple[Tensors, Watcher]:
    # Each is a tensor of its own, even if the user passed one twice.
    arrays = [placed(part, like).detach() for part in parts]
    codes = {n: Codes(arrays[n], False) for n, part in enumerate(parts) if part.categories}
    arrays = [codes.get(number, array) for number, array in enumerate(arrays)]
    tracked = [
        {name: v.detach().requires_grad_(v.is_floating_point()) for name, v in point.items()}
        for point in points
    ]
    for values in *tracked, points[-1]:  # a density written in NumPy refuses to track gradients
        watcher = Watcher(arrays, like)
        watcher.run(density, values)
        if watcher.error is None or any(use.too_short for use in watcher.uses):
            break
    for number, array in codes.items():
        if array.met_text:
            raise ValueError(
                f"{parts[number].name} reaches the model as integer codes, which equal no text: "
                "make the comparison beforehand, and pass its result as a column of its own"
            )
    return values, watcher


def _meant_as_numbers(parts: Sequence[Part], uses: Sequence[Uses], labels: Labels) -> list[int]:
    """The numeric categories whose own values the model uses, and not their positions."""
    # Those that index the same size are decided together, since they may index the same variable.
    by_size: dict[int, list[int]] = {}
    for number, (part, use) in enumerate(zip(parts, uses, strict=True)):
        if part.may_be_numbers:
            by_size.setdefault(min((a.size for a in use.lookups), default=0), []).append(number)
    numeric = []
    for size, numbers in by_size.items():
        levels = tuple(label for number in numbers for label in parts[number].levels or ())
        are_positions = all(isinstance(label, int) and 0 <= label < size for label in levels)
        is_calculated = not size or any(uses[number].beyond_lookups for number in numbers)
        if is_calculated or (are_positions and not holding(labels, levels)):
            numeric += numbers
    return numeric


def _checked(part: Part, use: Uses, parts: Sequence[Part]) -> Part:
    if use.too_short is not None:
        raise ValueError(
            f"{part.name} runs from {part.values.min():.0f} to {part.values.max():.0f}, and "
            f"indexes a dimension of size {use.too_short.size}. If it holds ID numbers, years or "
            "codes that start at 1, wrap it in bdl.Levels."
        )
    if part.levels is None:
        return part
    is_calculated = use.in_arithmetic or use.in_formula or use.types
    meets_numbers = use.as_number or any(parts[n].levels is None for n in use.compared_with)
    if part.has_values and (is_calculated or meets_numbers):
        raise ValueError(
            f"{part.name} holds labels ({listed(part.levels)}), and the model calculates with "
            "them, but it receives their codes 0, 1, 2 and so on. Pass the values that it needs as "
            "a column of numbers, or bdl.Levels(column).codes if the codes are meant."
        )
    if not is_calculated:
        return part
    if len(part.categories) == 2 and not use.lookups:
        return part.recoded(part.categories)
    if len(part.levels) != 2:
        raise ValueError(
            f"{part.name} holds labels ({listed(part.levels)}), and the model calculates with "
            'them. Use them as an index, as in v["a"][group], or convert them to numbers first.'
        )
    return part


def _typed(part: Part, use: Uses, like: Tensor) -> Tensor:
    for dtype in like.dtype, torch.long, torch.bool:
        if dtype in use.types:
            return moved(part.values.to(dtype), like.device)
    return placed(part, like)


def _serves_as_float(integers: Tensor, use: Uses, like: Tensor) -> bool:
    if use.lookups:
        return False
    # A difference of two Unix times is exact only while they are integers.
    return use.in_arithmetic or (use.in_formula and integers.to(like.dtype).long().equal(integers))


def _runs(density: DensityOfData, values: Tensors, tensors: list[Tensor], like: Tensor) -> bool:
    with trying(), probing(like.device):
        density({name: value.detach() for name, value in values.items()}, tensors)
        return True
    return False
