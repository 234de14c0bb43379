"""Names the elements of variables after the levels that index them and the columns they weight."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from bdl import _reading
from bdl._labels import Labels as Labels
from bdl._labels import checked
from bdl._reading.frames import listed
from bdl._tensors import Tensors
from bdl.target._parts import Names, Part, telling
from bdl.target._watch import Axis, Uses

Dimension = tuple[str, int]  # a variable's name, and one of its dimensions

_MOST_PROBES = 16


def given_labels(init: Mapping[str, Any], start: Tensors, labels: Any) -> Labels:
    """The labels that the user gave, directly or on the series and frames in `init`."""
    result = checked(labels, {name: value.shape for name, value in start.items()})
    for name, value in init.items():
        own = _reading.row_labels(value), _reading.column_names(value)
        for dim, names in enumerate(map(telling, own)):
            if names is not None:
                _name(result, start, (name, dim), names, f"init[{name!r}]")
    return result


def _known(labels: Labels, dimension: Dimension) -> Names | None:
    name, dim = dimension
    return labels[name][dim] if name in labels else None


def _name(labels: Labels, values: Tensors, dimension: Dimension, names: Names, source: str) -> None:
    """Label a dimension. Labels that it has already are kept, unless their order disagrees."""
    name, dim = dimension
    if (known := _known(labels, dimension)) is None:
        labels.setdefault(name, [None] * values[name].ndim)[dim] = names
    elif set(known) & {new for new, old in zip(names, known, strict=True) if new != old}:
        raise ValueError(
            f"{name!r} has the labels {listed(known)}, but {source} has {listed(names)}: put them "
            "in the same order"
        )


def _dimensions_behind(axis: Axis, values: Tensors, *, alone: bool = False) -> list[Dimension]:
    """The dimensions whose element i gives element i of `axis`, as those of z do for mu + tau * z.

    Gradients show this whatever the operations between them are. Element i must count at least as
    much as any other, and more than the next, which also admits centring and cumulative sums. With
    `alone`, no other may count at all.
    """
    table, dim = axis
    if direct := [(name, dim) for name, value in values.items() if value is table]:
        return direct
    found = [
        (name, own)
        for name, value in values.items()
        for own, size in enumerate(value.shape)
        if size == axis.size > 1 and value.requires_grad and table.requires_grad
    ]
    probes = torch.linspace(0, axis.size - 1, min(axis.size, _MOST_PROBES), device="cpu")
    for position in probes.round().long().tolist() if found else []:
        with torch.enable_grad():
            element = table.select(dim, position).flatten()
        uneven = 2 + torch.arange(len(element), device=element.device).cos().to(element)
        variables = [values[name] for name, _ in found]
        gradients = torch.autograd.grad(
            element, variables, uneven, retain_graph=True, materialize_grads=True
        )
        found = [
            dimension
            for dimension, gradient in zip(found, gradients, strict=True)
            if _leads(gradient.movedim(dimension[1], 0), position, alone)
        ]
        if not found:
            break
    return found


def _leads(gradient: Tensor, position: int, alone: bool) -> bool:
    sizes = gradient.abs().reshape(len(gradient), -1).sum(1).tolist()
    own, following = [*sizes, 0.0][position : position + 2]
    return own >= 0.999 * (sum(sizes) if alone else max(sizes)) and own > 1.001 * following


def _contrasts_behind(axis: Axis, values: Tensors) -> Iterator[tuple[Dimension, int]]:
    """The dimensions that give all of `axis` but a reference level at one end, and their offset."""
    for offset in (0, 1) if axis.size > 2 else ():
        with torch.enable_grad():
            rest = Axis(axis.tensor.narrow(axis.dim, offset, axis.size - 1), axis.dim)
        for dimension in _dimensions_behind(rest, values, alone=True):
            yield dimension, offset


@dataclasses.dataclass
class _Factor:
    """Columns that index the same thing, as home and away teams do, and so need the same codes."""

    parts: list[int]
    axes: list[Axis]
    dimensions: list[Dimension]
    levels: set[Any]

    def meets(self, other: "_Factor") -> bool:
        tables = {(id(tensor), dim) for tensor, dim in self.axes}
        shares_table = any((id(tensor), dim) in tables for tensor, dim in other.axes)
        if shares_table or not set(self.dimensions).isdisjoint(other.dimensions):
            return True
        if (self.dimensions and other.dimensions) or not (self.axes and other.axes):
            return False
        # What one of them indexes could not be followed, so their levels have to tell.
        size, *others = {axis.size for axis in self.axes + other.axes}
        fit_together = not others and len(self.levels | other.levels) <= size
        return fit_together and not self.levels.isdisjoint(other.levels)


def _factors(parts: Sequence[Part], uses: Sequence[Uses], values: Tensors) -> list[_Factor]:
    factors: list[_Factor] = []
    for number, (part, use) in enumerate(zip(parts, uses, strict=True)):
        if part.levels is None:
            continue
        axes = list({(id(axis.tensor), axis.dim): axis for axis in use.lookups}.values())
        dimensions = [each for axis in axes for each in _dimensions_behind(axis, values)]
        new = _Factor([number], axes, dimensions, set(part.levels))
        for old in [f for f in factors if f.meets(new) or use.compared_with & set(f.parts)]:
            factors = [factor for factor in factors if factor is not old]
            new = _Factor(
                sorted(old.parts + new.parts),
                old.axes + new.axes,
                old.dimensions + new.dimensions,
                old.levels | new.levels,
            )
        factors.append(new)
    return factors


def _union(lists: Iterable[Names]) -> Names:
    """In the order of the first list that holds them all, or else sorted."""
    lists = list(lists)
    every = set(itertools.chain(*lists))
    whole = next((names for names in lists if len(names) == len(every)), None)
    return whole or tuple(sorted(every, key=lambda label: (isinstance(label, str), label)))


def holding(labels: Labels, levels: Names) -> Names | None:
    """The first list of labels that has all the `levels`."""
    lists = itertools.chain(*labels.values())
    return next((names for names in lists if names and set(levels) <= set(names)), None)


def _shared_levels(factor: _Factor, members: list[Part], labels: Labels, values: Tensors) -> Names:
    source = " and ".join(part.name for part in members)
    used = _union(part.levels or () for part in members)
    for dimension in factor.dimensions:
        if (given := _known(labels, dimension)) is not None:
            if absent := sorted(set(used) - set(given), key=str):
                raise ValueError(
                    f"the labels of {dimension[0]!r} lack {listed(absent)}, which {source} holds"
                )
            return given
    if not factor.dimensions and (given := holding(labels, used)):
        return given  # the model uses them in some way that cannot be followed
    declared = _union(part.categories for part in members)
    size = min((axis.size for axis in factor.axes), default=len(used))
    if size < len(used):
        short = [name for name, dim in factor.dimensions if values[name].shape[dim] == size]
        raise ValueError(
            f"there are {len(used)} levels in {source} ({listed(used)}), but "
            f"{repr(short[0]) if short else 'a tensor that they index'} has {size} elements "
            "there: give it one for each level"
        )
    return declared if size >= len(declared) else used


def match_levels(
    parts: Sequence[Part], uses: Sequence[Uses], values: Tensors, labels: Labels
) -> list[Part]:
    """Add the levels to `labels`, and return the parts with codes that agree with them."""
    matched = list(parts)
    for factor in _factors(parts, uses, values):
        members = [parts[number] for number in factor.parts]
        levels = _shared_levels(factor, members, labels, values)
        for number in factor.parts:
            matched[number] = parts[number].recoded(levels)
        for name, dim in factor.dimensions:
            spare = values[name].shape[dim] - len(levels)
            if spare >= 0:
                names = (*levels, *(f"unused {count + 1}" for count in range(spare)))
                _name(labels, values, (name, dim), names, members[0].name)
        _name_contrasts(labels, values, factor.axes, levels, members[0].name)
    return matched


def _name_contrasts(
    labels: Labels, values: Tensors, axes: Sequence[Axis], levels: Names, source: str
) -> None:
    """Label the effects in `torch.cat([zero, effects])[group]` with all levels but the first."""
    offsets: dict[Dimension, set[int]] = {}
    for axis in (axis for axis in axes if axis.size == len(levels)):
        for dimension, offset in _contrasts_behind(axis, values):
            offsets.setdefault(dimension, set()).add(offset)
    for dimension, (offset, *others) in offsets.items():
        if others:  # cutpoints lie between two levels, and belong to neither
            continue
        names, known = levels[offset:][: len(levels) - 1], _known(labels, dimension)
        if known is not None and known != names and set(known) <= set(levels):
            raise ValueError(
                f"{dimension[0]!r} has the labels {listed(known)}, but the model takes its "
                f"elements for {listed(names)} of {source}: give that column a categorical type "
                "with the levels in the order that you mean"
            )
        _name(labels, values, dimension, names, source)


def match_columns(
    parts: Sequence[Part], uses: Sequence[Uses], values: Tensors, labels: Labels
) -> None:
    """Add the names of the columns to the `labels` of their weights."""
    for part, use in zip(parts, uses, strict=True):
        for axis in use.weights:
            if part.columns is not None and axis.size == len(part.columns):
                for dimension in _dimensions_behind(axis, values):
                    _name(labels, values, dimension, part.columns, part.name)
