"""Running sums of squared gradients, one class for each kind of curvature."""

import torch
from torch import Tensor, nn

from bdl._tensors import widened
from bdl.laplace.weights._blocks import Block
from bdl.laplace.weights._layers import Layer

# A side of a Kronecker product that is longer than this keeps only its diagonal.
MOST_INPUTS, MOST_OUTPUTS = 5000, 2048
_WAITING_VALUES = 2**22


def precise(tensor: Tensor) -> Tensor:
    """Apple's GPUs have no float64."""
    return widened(tensor) if tensor.device.type == "mps" else tensor.double()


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

    def add(self, rows: Tensor) -> None:
        term = rows.mT @ rows if rows.shape[-1] <= self._most else rows.square().sum(1)
        self.total = precise(term) if self.total is None else self.total.add_(term)

    def spectrum(self, name: str, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """The eigenvalues and eigenvectors. The sum is let go, since it is as large."""
        total, self.total = self.total, None
        assert total is not None
        _check_finite(total, name)
        if total.ndim == 2:
            return total.to(dtype), None
        device = total.device
        values, vectors = torch.linalg.eigh(total.cpu().double() if device.type == "mps" else total)
        return values.clamp(min=0).to(dtype).to(device), vectors.to(dtype).to(device).contiguous()


def _shapes(params: dict[str, nn.Parameter]) -> dict[str, torch.Size]:
    return {name: param.shape for name, param in params.items()}


def _dtype(params: dict[str, nn.Parameter]) -> torch.dtype:
    is_double = any(param.dtype is torch.float64 for param in params.values())
    return torch.float64 if is_double else torch.float32


class Kronecker:
    """The mean of a layer's squared inputs, times the sum of its squared output gradients."""

    def __init__(self, layer: Layer) -> None:
        self._layer, self._positions = layer, list[Tensor]()
        self._inputs, self._outputs = _Moments(MOST_INPUTS), _Moments(MOST_OUTPUTS)
        self._reached: Tensor | None = None

    def add_gradients(self, gradients: Tensor) -> None:
        self._outputs.add(gradients.flatten(1, 2))
        reached = gradients[0].any(-1)
        self._reached = reached if self._reached is None else self._reached | reached

    def add_inputs(self, inputs: Tensor, examples: int) -> None:
        """Call it after the batch's gradients, which show where a sequence is only padding."""
        counted, self._reached = self._reached, None
        if counted is None:
            return
        if self._layer.is_convolution or counted.numel() == examples:
            counted = torch.ones_like(counted)
        else:
            inputs = inputs.where(counted[..., None], 0)
        # Inputs that are far from zero, such as years, cancel in float32.
        self._inputs.add(precise(inputs.flatten(1, 2)))
        self._positions.append(counted.sum())

    def blocks(self) -> list[Block]:
        params = self._layer.parameters
        if not self._positions:  # it was never called
            return Diagonal(params).blocks()
        columns, column_basis = self._inputs.spectrum(next(iter(params)), _dtype(params))
        rows, row_basis = self._outputs.spectrum(next(iter(params)), _dtype(params))
        columns = columns / torch.stack(self._positions).sum().clamp(min=1)
        values = rows[:, :, None] * columns[:, None, :]
        return [Block(_shapes(params), values, row_basis, column_basis, self._layer.transposed)]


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
        values, basis = self._moments.spectrum(next(iter(self._params)), _dtype(self._params))
        return [Block(_shapes(self._params), values[:, None], column_basis=basis)]
