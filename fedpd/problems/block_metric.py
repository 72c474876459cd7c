"""The metric M = Σ w_s K_sᵀK_s of a composite problem, in which the units of x and of the blocks do not matter."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import to_numpy
from fedpd.functions.term_checks import usable_scales
from fedpd.network.network import Network
from fedpd.problems.composite import Composite, spectral_norm

FULL_UP_TO = 500
"""The most entries of x for which M is a full matrix."""
FLAT_BELOW = 1e-12


@dataclass(frozen=True)
class BlockMetric:
    curvatures: Tensor
    """The eigenvalues of M."""
    axes: Tensor | None
    """Its eigenvectors as columns, or None if it is diagonal."""
    weights: Tensor
    """w_s, as a column."""

    def turned(self, x: Tensor) -> Tensor:
        return x if self.axes is None else x @ self.axes

    def unturned(self, x: Tensor) -> Tensor:
        return x if self.axes is None else self.axes @ x


def block_metric(problem: Composite, network: Network) -> BlockMetric:
    """M, by three network-wide sums. The w_s, which are about 1, give all blocks one norm once the columns have like sizes.

    A term g can follow only M's diagonal, and so can the steps on an f that is not smooth.
    """
    server, like = problem.server, problem.norms
    squares = problem.matrix.power(2)
    sizes = _roots(_summed(1 / to_numpy(like[:, 0]).repeat(problem.height) ** 2 @ squares, network))
    blocks = (problem.matrix[s * problem.height : (s + 1) * problem.height] for s in range(len(like)))
    norms = np.array([spectral_norm(sp.csr_array(block @ sp.diags_array(1 / sizes))) for block in blocks])
    norms /= np.exp(network.totals(torch.from_numpy(np.log(norms))[:, None])[0] / network.size)
    weights, by_row = like.new_tensor(1 / norms[:, None] ** 2), 1 / norms.repeat(problem.height) ** 2
    problem.count("matrix", times=2)

    if server.g is not None or (server.f and not server.smoothness) or problem.width > FULL_UP_TO:
        sizes = like.new_tensor(_roots(_summed(by_row @ squares, network)))
        return BlockMetric((sizes if server.g is None else usable_scales(server.prox, sizes)) ** 2, None, weights)

    problem.count("hessian")
    gram = (problem.matrix.T @ sp.diags_array(by_row) @ problem.matrix).toarray()
    gram = _summed(gram.ravel(), network).reshape(gram.shape)
    sizes = _roots(gram.diagonal())
    # Scaled to a unit diagonal, the matrix keeps the digits of its small eigenvalues. Its root has twice as many.
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    flat = values <= max(FLAT_BELOW, torch.finfo(like.dtype).eps)
    axes, roots, _ = np.linalg.svd(
        sizes[:, None] * vectors * np.sqrt(np.where(flat, values[~flat].min(initial=1), values))
    )
    return BlockMetric(like.new_tensor(roots**2), like.new_tensor(axes), weights)


def _summed(own: np.ndarray, network: Network) -> np.ndarray:
    return network.download(network.upload(torch.from_numpy(own))).numpy()


def _roots(squares: np.ndarray) -> np.ndarray:
    """The sizes of the columns. One of zeros gets that of the smallest other."""
    return np.sqrt(np.where(squares > 0, squares, squares[squares > 0].min(initial=1)))
