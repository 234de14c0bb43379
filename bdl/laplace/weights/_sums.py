"""Running sums of squared gradients, one class for each kind of curvature."""

import torch
from torch import Tensor, nn

from bdl._devices import finest_dtype, precise
from bdl._tensors import widened
from bdl.laplace.weights._blocks import Block
from bdl.laplace.weights._layers import Layer

# A side of a Kronecker product that is longer than this keeps only its diagonal.
MOST_INPUTS, MOST_OUTPUTS = 5000, 2048
_WAITING_VALUES = 2**22


def _check_finite(total: Tensor, name: str) -> None:
    if not total.isfinite().all():
        raise ValueError(
            f"the curvature of {name!r} is not finite: check the inputs for NaN and infinity, "
            "and use float32 if the model overflows in half precision"
        )


class _Moments:
    """Σ x xᵀ over the rows x of tensors [groups, n, size], or only its diagonal."""

    def __init__(self, most: float) -> None:
        self._most = most
        self.total: Tensor | None = None

    def add(self, rows: Tensor, partners: Tensor | None = None) -> None:
        """With `partners` y, the terms are x yᵀ, and their sum must be symmetric."""
        partners = rows if partners is None else partners
        term = rows.mT @ partners if rows.shape[-1] <= self._most else (rows * partners).sum(1)
        wide = finest_dtype(term.device)
        self.total = term.to(wide) if self.total is None else self.total.add_(term)

    def spectrum(self, params: dict[str, nn.Parameter]) -> tuple[Tensor, Tensor | None]:
        """The eigenvalues and eigenvectors. The sum is let go, since it is as large."""
        total, self.total = self.total, None
        assert total is not None
        name, first = next(iter(params.items()))
        _check_finite(total, name)
        device, dtype = first.device, _dtype(params)
        if total.ndim == 2:
            return total.to(device, dtype), None
        values, vectors = torch.linalg.eigh(precise(total))
        return values.clamp(min=0).to(device, dtype), vectors.to(device, dtype).contiguous()


def _shapes(params: dict[str, nn.Parameter]) -> dict[str, torch.Size]:
    return {name: param.shape for name, param in params.items()}


def _dtype(params: dict[str, nn.Parameter]) -> torch.dtype:
    is_double = any(param.dtype is torch.float64 for param in params.values())
    return torch.float64 if is_double else torch.float32


class Kronecker:
    """A layer's block as the product of one matrix over its outputs and one over its inputs."""

    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self._inputs, self._outputs = _Moments(MOST_INPUTS), _Moments(MOST_OUTPUTS)

    def add(self, inputs: Tensor, gradients: Tensor) -> None:
        """One probe of a batch."""
        raise NotImplementedError

    def end_batch(self, inputs: Tensor, examples: int) -> None:
        pass

    def _divisor(self, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def blocks(self) -> list[Block]:
        params = self._layer.parameters
        if self._inputs.total is None:  # it was never called
            return Diagonal(params).blocks()
        columns, column_basis = self._inputs.spectrum(params)
        rows, row_basis = self._outputs.spectrum(params)
        values = rows[:, :, None] * (columns / self._divisor(columns))[:, None, :]
        return [Block(_shapes(params), values, row_basis, column_basis, self._layer.transposed)]


class ByPosition(Kronecker):
    """The mean of the squared inputs, times the sum of the squared output gradients.

    It is for a layer at which each of the network's outputs depends on one position alone.
    """

    def __init__(self, layer: Layer) -> None:
        super().__init__(layer)
        self._positions: list[Tensor] = []
        self._reached: Tensor | None = None

    def add(self, inputs: Tensor, gradients: Tensor) -> None:
        self._outputs.add(gradients.flatten(1, 2))
        reached = gradients.any(-1).any(0)
        self._reached = reached if self._reached is None else self._reached | reached

    def end_batch(self, inputs: Tensor, examples: int) -> None:
        counted, self._reached = self._reached, None
        if counted is None:
            return
        if counted.numel() == examples:
            counted = torch.ones_like(counted)
        else:  # a position that no gradient reaches is padding
            inputs = inputs.where(counted[..., None], 0)
        # Inputs that are far from zero, such as years, cancel in float32.
        self._inputs.add(precise(inputs.flatten(1, 2)))
        self._positions.append(counted.sum())

    def _divisor(self, columns: Tensor) -> Tensor:
        return torch.stack(self._positions).sum().clamp(min=1)


class ByExample(Kronecker):
    """Σ DDᵀ ⊗ Σ DᵀD / Σ|D|², where D is an example's whole gradient, [outputs, inputs].

    It is for a layer whose positions add up in an output, as they do before pooling. Taken one by
    one, n like positions would give n times too little curvature. It is exact wherever the block
    is a Kronecker product.
    """

    def __init__(self, layer: Layer, *, is_separable: bool) -> None:
        super().__init__(layer)
        self._is_separable = is_separable

    def add(self, inputs: Tensor, gradients: Tensor) -> None:
        if not self._is_separable:  # the examples' random signs let their sum stand for them
            inputs, gradients = inputs.flatten(1, 2)[:, None], gradients.flatten(1, 2)[:, None]
        positions, sizes = inputs.shape[2], (inputs.shape[3], gradients.shape[3])
        if positions < min(sizes):  # D is larger than its parts, so it is not formed
            for sums, x, y in (
                (self._inputs, inputs, gradients),
                (self._outputs, gradients, inputs),
            ):
                sums.add(x.flatten(1, 2), (y @ y.mT @ x).flatten(1, 2))
        else:
            whole = gradients.mT @ inputs
            self._inputs.add(whole.flatten(1, 2))
            self._outputs.add(whole.mT.flatten(1, 2))

    def _divisor(self, columns: Tensor) -> Tensor:
        return columns.sum(1, keepdim=True).clamp(min=torch.finfo(columns.dtype).tiny)


class Diagonal:
    def __init__(self, params: dict[str, nn.Parameter]) -> None:
        self._totals = {name: widened(torch.zeros_like(param)) for name, param in params.items()}

    def add(self, gradients: dict[str, Tensor]) -> None:
        """Each tensor holds several gradients of a parameter, along its first dimension."""
        self.add_squares({name: g.square().sum(0) for name, g in gradients.items()})

    def add_squares(self, squares: dict[str, Tensor]) -> None:
        for name, square in squares.items():
            self._totals[name] += square.reshape(self._totals[name].shape)

    def blocks(self) -> list[Block]:
        for name, total in self._totals.items():
            _check_finite(total, name)
        return [Block({n: t.shape}, t.reshape(1, 1, -1)) for n, t in self._totals.items()]


class Full:
    def __init__(self, params: dict[str, nn.Parameter]) -> None:
        self._params, self._moments = params, _Moments(float("inf"))
        first = next(iter(params.values()))
        self._size = sum(param.numel() for param in params.values())
        self._waiting = [precise(first.new_zeros(1, self._size))]
        self._count = 0

    def add(self, gradients: dict[str, Tensor]) -> None:
        """As `Diagonal.add`. A parameter that is left out has no gradient."""
        first = next(iter(gradients.values()))
        columns = [
            gradients[name].reshape(len(first), -1)
            if name in gradients
            else first.new_zeros(len(first), param.numel())
            for name, param in self._params.items()
        ]
        # One large product is far quicker than many small ones.
        self._waiting.append(precise(torch.cat(columns, 1)))
        self._count += len(first)
        if self._count >= 512 or self._count * self._size >= _WAITING_VALUES:
            self._sum_waiting()

    def _sum_waiting(self) -> None:
        if self._waiting:
            self._moments.add(torch.cat(self._waiting)[None])
        self._waiting, self._count = [], 0

    def blocks(self) -> list[Block]:
        self._sum_waiting()
        values, basis = self._moments.spectrum(self._params)
        return [Block(_shapes(self._params), values[:, None], column_basis=basis)]
