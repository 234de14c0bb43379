"""Gaussians with the sparse precision Mᵀ·diag(w)·M, under linear constraints.

Arrays have the batch last, so that a sparse matrix multiplies all its members at once.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from bdl.laplace.nested import _kernels

_MAX_ENTRIES = 50_000_000


def _refuse_if_large(entries: int) -> None:
    if entries > _MAX_ENTRIES:
        raise ValueError(
            f"the model is too dense: its factorisation needs over {_MAX_ENTRIES:,} entries. Use "
            "fewer fixed effects or crossed terms, or use bdl.vi.advi."
        )


def _ordering(graph: sparse.csr_matrix) -> np.ndarray:
    """Minimum degree. Hubs such as an intercept go last, or it would take quadratic time."""
    degrees = np.diff(graph.indptr)
    hubs = degrees > 10 * np.sqrt(len(degrees))
    rest = np.flatnonzero(~hubs)
    if len(rest):
        dominant = graph[rest][:, rest] + sparse.diags(degrees[rest] + 1.0)
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        rest = rest[np.argsort(spilu(dominant.tocsc(), 1.0, 1.0, **options).perm_c)]
    return np.concatenate([rest, np.flatnonzero(hubs)])


class Pattern:
    """The order, the pattern of the Cholesky factor, and the map from w to the matrix's entries."""

    def __init__(self, matrix: sparse.spmatrix) -> None:
        matrix, size = sparse.csr_matrix(matrix), matrix.shape[1]
        widths = np.diff(matrix.indptr).astype(np.int64)
        _refuse_if_large(int(widths @ (widths + 1)) // 2)
        links = sparse.csr_matrix(
            (np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape
        )
        graph = ((links.T @ links) > 0).astype(float).tocsr()
        self.order = _ordering(graph)
        self.position = np.argsort(self.order)
        lower = sparse.tril(graph[self.order][:, self.order], -1, "csr")
        structure = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        counts, parents = _kernels.column_counts(*structure, _MAX_ENTRIES)
        _refuse_if_large(int(counts.sum()))
        self.heads = np.concatenate([[0], counts.cumsum()])
        self.rows = _kernels.factor_rows(*structure, parents, self.heads)
        self.diagonal = self.heads[self.position]

        # Each pair of entries in a row of M adds to one entry of the lower triangle.
        owner = np.repeat(np.arange(len(widths)), widths)
        partners = matrix.indptr[owner + 1] - np.arange(matrix.nnz)
        first = np.repeat(np.arange(matrix.nnz), partners)
        second = first + np.arange(len(first)) - np.repeat(partners.cumsum() - partners, partners)
        ends = self.position[matrix.indices[first]], self.position[matrix.indices[second]]
        keys = np.repeat(np.arange(size), counts) * size + self.rows
        places = np.searchsorted(keys, np.minimum(*ends) * size + np.maximum(*ends))
        products = matrix.data[first] * matrix.data[second]
        shape = len(self.rows), len(widths)
        self.assembly = sparse.csr_matrix((products, (places, owner[first])), shape)


class SparseGaussian:
    """Zero-mean Gaussians for weights [row of M, batch].

    A term with a flat direction makes the precision singular, even if a constraint removes that
    direction. So the nodes in `pins` get extra precision first, and lose it again, exactly, after
    the constraints are in place. Both are rank-one changes of the covariance.
    """

    def __init__(
        self,
        pattern: Pattern,
        weights: np.ndarray,
        constraints: Sequence[np.ndarray] = (),
        pins: Sequence[int] = (),
        stiffness: np.ndarray | float = 1.0,
    ) -> None:
        self._pattern, self._factor = pattern, pattern.assembly @ weights
        for node in pins:
            self._factor[pattern.diagonal[node]] += stiffness
        _kernels.cholesky(pattern.heads, pattern.rows, self._factor)
        self.log_det = 2 * np.log(self._factor[pattern.diagonal]).sum(0)
        self._changes: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        size = len(pattern.order)
        for members in constraints:
            vector = np.zeros((size, 1))
            vector[members] = len(members) ** -0.5
            self.constrain(vector)
        for node in pins:
            vector = np.zeros((size, weights.shape[1]))
            vector[node] = np.sqrt(stiffness)
            self.constrain(vector, slack=-1)

    def constrain(self, vector: np.ndarray, slack: float = 0) -> None:
        """Condition on vectorᵀx = 0, for a unit vector. A `slack` of -1 takes its square away."""
        gain = self.solve(np.broadcast_to(vector, (len(vector), len(self.log_det))))
        variance = np.einsum("nb,nb->b", np.broadcast_to(vector, gain.shape), gain) + slack
        self.log_det = self.log_det + np.log(-variance if slack else variance)
        self._changes.append((vector, gain, variance))

    def _substitute(self, x: np.ndarray, forward: bool) -> np.ndarray:
        pattern = self._pattern
        x = np.ascontiguousarray(x[pattern.order])
        _kernels.substitute(pattern.heads, pattern.rows, self._factor, x, forward)
        return x[pattern.position]

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance times `vectors`. A batch of one takes any number of them."""
        result = self._substitute(vectors, True)
        for _, gain, variance in self._changes:
            result -= gain * ((gain * vectors).sum(0) / variance)
        return result

    def variances(self, matrix: sparse.spmatrix) -> tuple[np.ndarray, np.ndarray]:
        """Of the nodes, and of `matrix`·x, where `matrix` is the first rows of M."""
        pattern = self._pattern
        inverse = _kernels.selected_inverse(pattern.heads, pattern.rows, self._factor)
        nodes = inverse[pattern.diagonal]
        inverse *= 2
        inverse[pattern.diagonal] = nodes
        rows = (pattern.assembly.T @ inverse)[: matrix.shape[0]]
        for _, gain, variance in self._changes:
            nodes -= gain**2 / variance
            rows -= (matrix @ gain) ** 2 / variance
        return nodes.clip(1e-300), rows.clip(1e-300)

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draws [node, count] from a batch of one."""
        x = self._substitute(generator.standard_normal((len(self._pattern.order), count)), False)
        for vector, gain, variance in self._changes:
            if variance.item() > 0:
                x -= gain * (vector.T @ x / variance)
            else:
                x += gain * (generator.standard_normal(count) / np.sqrt(-variance))
        return x
