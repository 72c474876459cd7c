"""The metric M = Σ w_s K_sᵀK_s of a composite problem, in which the units of x and of the blocks do not matter."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import to_numpy
from fedpd.functions.term_checks import acts_on_each, usable_scales
from fedpd.network.network import Network
from fedpd.problems.composite import Composite, spectral_norm

FULL_UP_TO = 500
"""The most entries of x for which M is a full matrix."""
FLAT_BELOW = 1e-12
ROW_STEP = 4.0
"""The ratio of the factors that a block's rows may get. Each factor costs a call of its prox."""


@dataclass(frozen=True)
class BlockMetric:
    curvatures: Tensor
    """The eigenvalues of M."""
    axes: Tensor | None
    """Its eigenvectors as columns, or None if it is diagonal."""
    weights: Tensor
    """w_s, as a column; or a weight for each row, in the shape of y."""

    def turned(self, x: Tensor) -> Tensor:
        return x if self.axes is None else x @ self.axes

    def unturned(self, x: Tensor) -> Tensor:
        return x if self.axes is None else self.axes @ x


def block_metric(problem: Composite, network: Network) -> BlockMetric:
    """M, by a few network-wide sums. The weights, which are about 1, give all blocks one norm in like columns.

    A term g can follow only M's diagonal, and so can the steps on an f that is not smooth.
    """
    server, like, squares = problem.server, problem.norms, problem.matrix.power(2)
    by_row = _row_weights(problem, _column_sizes(problem, squares, network), network)
    weights = like.new_tensor(by_row).view(len(like), -1)
    weights = weights if (weights != weights[:, :1]).any() else weights[:, :1]

    if server.g is not None or (server.f and not server.smoothness) or problem.width > FULL_UP_TO:
        scales = like.new_tensor(_roots(_summed(by_row @ squares, network)))
        return BlockMetric((scales if server.g is None else usable_scales(server.prox, scales)) ** 2, None, weights)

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


def _column_sizes(problem: Composite, squares: sp.csr_array, network: Network) -> np.ndarray:
    """The sizes of the columns, if every block had the norm 1. `squares` are those of the matrix's entries.

    A row with one entry, as of a penalty on x itself, would make all columns look alike. It counts only in a column
    that has nothing else.
    """
    problem.count("matrix", times=2)
    by_row, single = 1 / to_numpy(problem.norms).repeat(problem.height) ** 2, np.diff(problem.matrix.indptr) == 1
    sums = _summed((np.stack([by_row * ~single, by_row]) @ squares).ravel(), network)
    tying, every = np.split(sums, 2)
    return _roots(np.where(tying > 0, tying, every))


def _row_weights(problem: Composite, sizes: np.ndarray, network: Network) -> np.ndarray:
    """The weight of each hosted row. A block's are equal, unless its rows differ much and its prox can follow."""
    matrix = sp.csr_array(problem.matrix @ sp.diags_array(1 / sizes))
    factors, norms = np.ones((len(problem.terms), problem.height)), np.ones(len(problem.terms))
    for s, (height, term) in enumerate(problem.terms):
        block = matrix[s * problem.height : s * problem.height + height]
        lengths = _roots(block.power(2).sum(axis=1))
        steps = np.floor(np.log(lengths.max() / lengths) / np.log(ROW_STEP)) * (np.diff(block.indptr) > 0)
        if steps.any() and acts_on_each(term.prox, problem.norms.new_zeros(height)):
            factors[s, :height] = ROW_STEP**steps
        norms[s] = spectral_norm(sp.csr_array(sp.diags_array(factors[s, :height]) @ block))
    norms /= np.exp(network.totals(torch.from_numpy(np.log(norms))[:, None])[0] / network.size)
    return np.ravel(factors / norms[:, None]) ** 2


def _summed(own: np.ndarray, network: Network) -> np.ndarray:
    return network.download(network.upload(torch.from_numpy(own))).numpy()


def _roots(squares: np.ndarray) -> np.ndarray:
    """Sizes from their squares. A zero gets that of the smallest other."""
    return np.sqrt(np.where(squares > 0, squares, squares[squares > 0].min(initial=1)))
