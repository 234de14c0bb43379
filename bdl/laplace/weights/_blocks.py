"""A block of the curvature, in its eigenbasis, where the prior's precision can be added."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

_TENSORS = ("eigenvalues", "row_basis", "column_basis")


def split_columns(
    matrices: Tensor, shapes: dict[str, torch.Size], transposed: bool
) -> dict[str, Tensor]:
    """Matrices [n, groups, rows, columns] as n values of each parameter that stands in them."""
    rows = matrices.shape[1:3].numel()
    parts = list(matrices.split([shape.numel() // rows for shape in shapes.values()], -1))
    if transposed:
        parts[0] = parts[0].mT
    pairs = zip(shapes.items(), parts, strict=True)
    return {name: part.reshape(len(part), *shape) for (name, shape), part in pairs}


@dataclass(frozen=True)
class Block:
    """The curvature of some parameters, which stand side by side as [groups, rows, columns].

    A Kronecker block has a row for each output of a layer, and a column for each input and for the
    bias. A diagonal or a full block has one row. A basis of `None` is the identity.
    """

    shapes: dict[str, torch.Size]  # of the parameters, by name
    eigenvalues: Tensor  # [groups, rows, columns]
    row_basis: Tensor | None = None  # [groups, rows, rows]
    column_basis: Tensor | None = None  # [groups, columns, columns]
    transposed: bool = False  # the first parameter is stored with its inputs first

    def deviations(self, noise: Tensor, prior_std: float) -> dict[str, Tensor]:
        """Turn standard normal noise [n, groups, rows, columns] into n offsets from the mode."""
        offsets = noise * (self.eigenvalues + prior_std**-2).rsqrt()
        if self.row_basis is not None:
            offsets = torch.einsum("grs,ngsc->ngrc", self.row_basis, offsets)
        if self.column_basis is not None:
            offsets = torch.einsum("gcd,ngrd->ngrc", self.column_basis, offsets)
        return split_columns(offsets, self.shapes, self.transposed)

    def tensors(self) -> dict[str, Tensor]:
        return {name: t for name in _TENSORS if (t := getattr(self, name)) is not None}

    def to(self, device: torch.device) -> "Block":
        moved: dict[str, Any] = {name: t.to(device) for name, t in self.tensors().items()}
        return replace(self, **moved)

    def is_sound(self) -> bool:
        """Whether the shapes agree, and the values are finite and possible."""
        if self.eigenvalues.ndim != 3 or not self.eigenvalues.numel():
            return False
        groups, rows, columns = self.eigenvalues.shape
        sizes = [shape.numel() for shape in self.shapes.values()]
        bases = ((self.row_basis, rows), (self.column_basis, columns))
        return (
            sum(sizes) == self.eigenvalues.numel()
            and all(size % (groups * rows) == 0 for size in sizes)
            and all(basis is None or basis.shape == (groups, n, n) for basis, n in bases)
            and all(bool(tensor.isfinite().all()) for tensor in self.tensors().values())
            and bool((self.eigenvalues >= 0).all())
        )
