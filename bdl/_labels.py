"""The names of a variable's levels, and of its elements, such as `a[north]`."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from bdl._reading import label_names

Levels = tuple[str | int | float, ...]
Labels = dict[str, list[Levels | None]]
Shapes = Mapping[str, Sequence[int]]
Index = tuple[int, ...]

_MOST_LISTED = 6


def _is_ordered(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(
        value, str | bytes | Mapping | set | frozenset
    )


def _checked_levels(name: str, dim: int, size: int, given: Any) -> Levels:
    levels = label_names(given.numpy(force=True) if isinstance(given, Tensor) else given) or ()
    if len(levels) != size:
        raise ValueError(f"dimension {dim} of {name!r} has {size} levels, and {len(levels)} labels")
    if repeated := [text for text, count in Counter(map(str, levels)).items() if count > 1]:
        raise ValueError(f"the labels of {name!r} must differ, and {repeated[0]!r} is repeated")
    return levels


def checked(labels: Mapping[str, Any] | None, shapes: Shapes) -> Labels:
    """The labels as plain values, once they fit the variables' own shapes."""
    if not isinstance(labels, Mapping | None):
        raise ValueError('labels must be a dict, such as {"a": [("north", "south")]}')
    result: Labels = {}
    for name, dims in (labels or {}).items():
        if name not in shapes:
            raise ValueError(f"there are labels for {name!r}, which is not among {list(shapes)}")
        if not (
            isinstance(dims, list | tuple)
            and len(dims) == len(shapes[name])
            and all(levels is None or _is_ordered(levels) for levels in dims)
        ):
            raise ValueError(
                f"{name!r} has shape {list(shapes[name])}, and its labels need one entry for each "
                'dimension, either None or the levels in order, as in [("north", "south"), None]'
            )
        result[name] = [
            None if levels is None else _checked_levels(name, dim, size, levels)
            for dim, (size, levels) in enumerate(zip(shapes[name], dims, strict=True))
        ]
    return result


def level_texts(name: str, shape: Sequence[int], labels: Labels) -> list[str]:
    """What stands between the brackets for each element, in the order of `flatten`."""
    dims = labels.get(name) or [None] * len(shape)
    texts = [
        # Quotes keep ("a,b", "c") apart from ("a", "b,c").
        [repr(text) if len(shape) > 1 and "," in text else text for text in map(str, levels)]
        for levels in (own or range(size) for own, size in zip(dims, shape, strict=True))
    ]
    return [",".join(parts) for parts in itertools.product(*texts)]


def elements(name: str, shape: Sequence[int], labels: Labels) -> dict[str, Index]:
    """The index of each element under its name."""
    names = [f"{name}[{text}]" for text in level_texts(name, shape, labels)] if shape else [name]
    return dict(zip(names, np.ndindex(*shape), strict=True))


def are_like_positions(levels: Sequence[Any]) -> bool:
    """Whether a position could be mistaken for one of these labels."""
    return not set(map(str, range(len(levels)))).isdisjoint(map(str, levels))


def _index(text: str, shape: Sequence[int], dims: Sequence[Levels | None]) -> Index | None:
    """Read `"north, 0"`, where each part is a label, or a position if that is unmistakable."""
    parts, index = [part.strip() for part in text.split(",")], []
    if len(parts) != len(shape):
        return None
    for part, size, levels in zip(parts, shape, dims, strict=True):
        texts = [str(level) for level in levels or ()]
        if part in texts:
            index.append(texts.index(part))
        elif part.isdecimal() and int(part) < size and not are_like_positions(texts):
            index.append(int(part))
        else:
            return None
    return tuple(index)


def locate(name: Any, shapes: Shapes, labels: Labels, holder: str) -> tuple[str, Index]:
    """The variable and the index of an element such as `"a[north]"` or `"w[0, 1]"`."""
    problem = f"; {holder} {list(shapes)}"
    for variable, shape in shapes.items():
        if not (isinstance(name, str) and name.startswith(f"{variable}[")):
            continue
        known = elements(variable, shape, labels)
        alike = [other for other in known if other.replace(" ", "") == name.replace(" ", "")]
        if name in known or len(alike) == 1:
            return variable, known[name if name in known else alike[0]]
        dims = labels.get(variable) or [None] * len(shape)
        if name.endswith("]") and (index := _index(name[len(variable) + 1 : -1], shape, dims)):
            return variable, index
        listed = [*itertools.islice(known, _MOST_LISTED), *["..."] * (len(known) > _MOST_LISTED)]
        problem = f": {variable!r} has shape {list(shape)}, with the elements {', '.join(listed)}"
    raise KeyError(f"there is no {name!r}{problem}")
