"""The two ways to solve a regression's normal equations without forming them.

Both take the data as rows [A | r], where r is the response less the prior mean's prediction, and
the prior as a root P of its precision. They minimise |A·s - r|² + |P·s|² over the shift s. With
M⁻¹ = PᵀP + AᵀA they give `log_det` of M⁻¹, and products with a matrix S for which S·Sᵀ = M.
"""

import torch
from torch import Tensor


def compress(rows: Tensor) -> Tensor:
    """An upper-triangular matrix with no more rows than columns, and the same Gram matrix."""
    return torch.linalg.qr(rows, mode="r").R


class Triangular:
    """QR of the prior's rows and the data's. The residual is read off, not got by subtraction."""

    def __init__(self, data: Tensor, prior_root: Tensor) -> None:
        size = data.shape[1] - 1
        root = torch.diag(prior_root) if prior_root.ndim == 1 else prior_root
        # The row of zeros makes the factor square even when there are no data.
        factor = compress(torch.cat([data, torch.nn.functional.pad(root, (0, 1, 0, 1))]))
        self._factor, self.residual = factor[:size, :size], factor[size, size].square()
        self.shift = self.root_times(factor[:size, size:])[:, 0]
        self.log_det = 2 * self._factor.diagonal().abs().log().sum()

    def root_times(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns, upper=True)

    def times_root(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, rows, upper=True, left=False)

    def variances(self) -> Tensor:
        identity = torch.diag(torch.ones_like(self.shift))
        return self.root_times(identity).square().sum(1)

    def undetermined(self, tolerance: float) -> list[int]:
        """The columns that take part in a direction about which nothing is known."""
        norms = self._factor.norm(dim=0)
        _, values, directions = torch.linalg.svd(self._factor / torch.where(norms > 0, norms, 1))
        null = directions[values <= tolerance]
        return (null.square().sum(0) > 1e-6).nonzero()[:, 0].tolist()


class LowRank:
    """Woodbury's identity through an SVD, for a diagonal prior and fewer rows than columns.

    Nothing of size columns² is formed.
    """

    def __init__(self, data: Tensor, prior_root: Tensor) -> None:
        self._scale = 1 / prior_root
        left, values, self._directions = torch.linalg.svd(data[:, :-1] * self._scale, False)
        projected, growth = left.T @ data[:, -1], 1 + values.square()
        self._shrink = growth.rsqrt()
        self.shift = self._scale * (self._directions.T @ (projected * values / growth))
        self.residual = (projected.square() / growth).sum()
        self.log_det = growth.log().sum() + 2 * prior_root.log().sum()

    def _shrunk(self, rows: Tensor) -> Tensor:
        return rows - (rows @ self._directions.T * (1 - self._shrink)) @ self._directions

    def root_times(self, columns: Tensor) -> Tensor:
        return self._scale[:, None] * self._shrunk(columns.T).T

    def times_root(self, rows: Tensor) -> Tensor:
        return self._shrunk(rows * self._scale)

    def variances(self) -> Tensor:
        explained = (1 - self._shrink.square()) @ self._directions.square()
        return self._scale.square() * (1 - explained).clamp(min=0)
