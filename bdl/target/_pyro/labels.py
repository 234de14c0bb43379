"""The names of the elements of sites, beyond those that indexing by levels gives."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from bdl.target._labels import Labels
from bdl.target._parts import Names, Part
from bdl.target._pyro.sites import Site


def along_plates(sites: list[Site], known: Labels, rows: Mapping[int, Names | None]) -> Labels:
    """Label all the sites of a plate as one of them is, or as the `rows` of its observations are.

    `rows` has the row labels of each tensor of data, under its `id`.
    """
    plates: dict[tuple[str, int], Names] = {}
    for site in sites:
        dims = [rows.get(id(site.value))] if site.role == "observed" else known.get(site.name, [])
        for plate, dim in _plate_dims(site):
            if dim < len(dims) and (names := dims[dim]) is not None:
                plates.setdefault(plate, names)
    labels = {name: list(dims) for name, dims in known.items()}
    for site in sites:
        for plate, dim in _plate_dims(site):
            if site.role != "observed" and plate in plates:
                dims = labels.setdefault(site.name, [None] * site.value.ndim)
                dims[dim] = dims[dim] or plates[plate]
    return labels


def in_order_of_tables(
    known: Labels, parts: Sequence[Part], keys: Callable[[int], Iterable[Names]]
) -> Labels:
    """The labels that must replace `known` ones, to agree with a table that has a row a level."""
    every = [set(part.levels) for part in parts if part.levels]
    labels: Labels = {}
    for name, dims in known.items():
        for dim, names in enumerate(dims):
            used = set().union(*(levels for levels in every if levels <= set(names or ())))
            key = next((k for k in keys(len(names)) if used <= set(k)), names) if names else None
            if used and key != names:
                labels.setdefault(name, [None] * len(dims))[dim] = key
    return labels


def _plate_dims(site: Site) -> Iterator[tuple[tuple[str, int], int]]:
    """Each plate of a site, by name and size, and the value's dimension that lies along it."""
    shape, frames = site.value.shape, [frame for frame in site.frames if frame.dim is not None]
    batch_dims = len(shape) - len(site.fn.event_shape)
    if site.infer.get("_deterministic") and not batch_dims:
        # It calls the whole of its value an event, even inside a plate.
        batch_dims = min(len(shape), max((-frame.dim for frame in frames), default=0))
    for frame in frames:
        if (dim := batch_dims + frame.dim) >= 0 and shape[dim] == frame.size:
            yield (frame.name, frame.size), dim
