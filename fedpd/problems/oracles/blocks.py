"""Every client's matrix A_i as one block-diagonal operator, so that a product for all clients is one call."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import (
    LANCZOS_STEPS,
    Matrix,
    dense,
    lanczos_start,
    largest_eigenvalues,
    stack_rows,
    to_torch,
    with_ones,
)

if TYPE_CHECKING:
    from fedpd.kernels.dense_rows import CompiledDenseRows
    from fedpd.kernels.sparse_rows import CompiledRows

SPARSE_BELOW = 0.2
"""The share of non-zeros under which sparse products are the faster."""
KERNELS_FROM = 100_000
"""The number of non-zeros from which compiled kernels repay the time to load them."""
WIDE_FROM = 24
"""Dense blocks with fewer columns, and at least this many rows each, are faster as batched products."""


class Operator(Protocol):
    """The products of `Blocks` that have equally many rows, with a flat vector of all rows' values."""

    @property
    def height(self) -> int:
        """The number of rows of one block."""

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, r: Tensor) -> Tensor: ...


class Blocks(ABC):
    """diag(A_1, …, A_n), with x given as one row for each client.

    The rows of all blocks lie in *slots*, in an order that suits the storage; a slot may be padding.
    With K outputs, a row of x is a flattened `width` × K matrix, and a slot has K values.
    """

    clients: int
    width: int
    slots: np.ndarray
    """The slot of each row."""
    owners: Tensor
    """The client of each slot."""
    kernels: "CompiledRows | CompiledDenseRows | None" = None

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A_i x_i, in slots."""

    @abstractmethod
    def adjoint(self, r: Tensor) -> Tensor:
        """A_iᵀ r_i, from slots."""

    @abstractmethod
    def gram(self, weights: Tensor, among: Tensor) -> Tensor:
        """A_iᵀ diag(weights) A_i for the clients that the boolean vector `among` picks."""

    @abstractmethod
    def stacked(self) -> Matrix:
        """The rows as they were given."""

    @property
    def height(self) -> int:
        """The mean number of rows of a block."""
        return len(self.slots) // self.clients

    def largest_eigenvalues(self, weights: Tensor, rank: int) -> Tensor:
        """Of each A_iᵀ diag(weights) A_i, as a column. No block has more than `rank` rows."""
        like = weights.new_empty(1).expand(self.clients, self.width)
        return largest_eigenvalues(lambda v: self.adjoint(self.forward(v) * weights), like, rank)

    def spread(self, values: np.ndarray, like: Tensor, padding: float = 0.0) -> Tensor:
        """One value for each row, laid out in slots."""
        laid = np.full(len(self.owners), padding)
        laid[self.slots] = values
        return torch.as_tensor(laid).to(like)

    def client_sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.clients).index_add_(0, self.owners, values)


def in_best_storage(matrix: Matrix) -> Matrix:
    """Sparse or dense, by its share of non-zeros. A dense one that is far from that limit is told from a sample."""
    if isinstance(matrix, np.ndarray):
        sample = matrix[:: len(matrix) // 500 + 1]
        if np.count_nonzero(sample) >= 3 * SPARSE_BELOW * sample.size:
            return matrix
    filled = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    return sp.csr_array(matrix) if filled < SPARSE_BELOW * matrix.shape[0] * matrix.shape[1] else dense(matrix)


def block_diagonal(
    matrix: Matrix, sizes: np.ndarray, like: Tensor, order: np.ndarray | None = None, outputs: int = 1
) -> Blocks:
    """Blocks of `sizes` rows, from the rows `order`. With equal sizes, slots are rows."""
    matrix, order = in_best_storage(matrix), np.arange(matrix.shape[0]) if order is None else order
    if not isinstance(matrix, np.ndarray):
        return SparseBlocks(matrix[order], sizes, like)
    in_batches = matrix.shape[1] < WIDE_FROM <= sizes.mean()
    if like.is_cpu and outputs == 1 and not in_batches and len(order) * matrix.shape[1] >= KERNELS_FROM:
        return CompiledBlocks(matrix, order, sizes, like)
    return DenseBlocks(matrix[order], sizes, like)


def side_by_side(matrices: list[Matrix], width: int, like: Tensor, outputs: int = 1, ones: bool = False) -> Blocks:
    """Blocks with equally many rows, each padded to `width` columns, of which the last may be `ones`.

    The slots are the rows.
    """
    rows = [sp.csr_array(matrix) for matrix in matrices]
    padded = stack_rows([sp.csr_array((m.data, m.indices, m.indptr), shape=(m.shape[0], width - ones)) for m in rows])
    heights = np.full(len(rows), rows[0].shape[0])
    return block_diagonal(with_ones(padded) if ones else padded, heights, like, outputs=outputs)


class DenseBlocks(Blocks):
    """Rows in tiles of one height, each tile with one owner, so that padding at most doubles the memory."""

    def __init__(self, stacked: np.ndarray, sizes: np.ndarray, like: Tensor) -> None:
        self.clients, self.width = len(sizes), stacked.shape[1]
        height = max(1, int(sizes.max() if sizes.max() <= 1.5 * sizes.mean() else np.ceil(sizes.mean() / 2)))
        tiles = np.maximum(1, -(-sizes // height))
        shifts = (np.cumsum(tiles) - tiles) * height - (np.cumsum(sizes) - sizes)
        self.slots = np.arange(len(stacked)) + np.repeat(shifts, sizes)
        self._tile_owners = torch.as_tensor(np.repeat(np.arange(self.clients), tiles), device=like.device)
        self._one_each = tiles.max() == 1
        self.owners = self._tile_owners.repeat_interleave(height)
        # Transposed tiles: a row vector times a matrix is by far the faster form of batched product.
        laid = np.zeros((tiles.sum(), self.width, height))
        laid[self.slots // height, :, self.slots % height] = stacked
        self._tiles = torch.as_tensor(laid).to(like)
        self._flipped = self._tiles.mT

    def forward(self, x: Tensor) -> Tensor:
        if not self._one_each:
            x = x[self._tile_owners]
        if x.shape[1] == self.width:
            return torch.bmm(x.unsqueeze(1), self._tiles).view(-1)
        return torch.bmm(self._flipped, x.reshape(x.shape[0], self.width, -1)).flatten(0, 1)

    def adjoint(self, r: Tensor) -> Tensor:
        tiles, _, height = self._tiles.shape
        if r.ndim == 1:
            return self._by_client(torch.bmm(r.view(tiles, 1, height), self._flipped).view(tiles, -1))
        return self._by_client(torch.bmm(self._tiles, r.reshape(tiles, height, -1)).flatten(1))

    def stacked(self) -> Matrix:
        return self._flipped.flatten(0, 1).cpu().numpy()[self.slots]

    def _by_client(self, parts: Tensor) -> Tensor:
        if self._one_each:
            return parts
        return parts.new_zeros(self.clients, parts.shape[1]).index_add_(0, self._tile_owners, parts)

    def gram(self, weights: Tensor, among: Tensor) -> Tensor:
        picked = among[self._tile_owners]
        tiles = self._tiles[picked]
        parts = torch.bmm(tiles * weights.view(len(picked), 1, -1)[picked], tiles.mT)
        if self._one_each:
            return parts
        places = (among.cumsum(0) - 1)[self._tile_owners[picked]]
        return parts.new_zeros(int(among.sum()), self.width, self.width).index_add_(0, places, parts)


class CompiledBlocks(Blocks):
    """Many dense rows on the CPU, for compiled kernels. There is no padding."""

    kernels: "CompiledDenseRows"

    def __init__(self, matrix: np.ndarray, order: np.ndarray, sizes: np.ndarray, like: Tensor) -> None:
        from fedpd.kernels.dense_rows import CompiledDenseRows

        self.clients, self.width, self._sizes, self._like = len(sizes), matrix.shape[1], sizes, like
        self.slots, self.owners = np.arange(len(order)), torch.as_tensor(np.repeat(np.arange(len(sizes)), sizes))
        self.kernels = CompiledDenseRows(matrix, order, sizes, like)

    def forward(self, x: Tensor) -> Tensor:
        return self.kernels.forward(x)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.kernels.adjoint(r)

    def stacked(self) -> Matrix:
        return self.kernels.matrix

    def largest_eigenvalues(self, weights: Tensor, rank: int) -> Tensor:
        return self.kernels.largest_eigenvalues(weights, lanczos_start(self.width), min(self.width, LANCZOS_STEPS))

    @cached_property
    def _tiled(self) -> DenseBlocks:
        return DenseBlocks(self.kernels.matrix, self._sizes, self._like)

    def gram(self, weights: Tensor, among: Tensor) -> Tensor:
        return self._tiled.gram(self._tiled.spread(weights.numpy(), weights), among)


class SparseBlocks(Blocks):
    """One CSR matrix."""

    kernels: "CompiledRows | None"

    def __init__(self, rows: sp.csr_array, sizes: np.ndarray, like: Tensor) -> None:
        self.clients, self.width, self.slots = len(sizes), rows.shape[1], np.arange(rows.shape[0])
        self.owners = torch.as_tensor(np.repeat(np.arange(self.clients), sizes), device=like.device)
        self._rows, self._like = rows, like
        if like.device.type == "cpu" and rows.nnz >= KERNELS_FROM:
            from fedpd.kernels.sparse_rows import CompiledRows

            self.kernels = CompiledRows(rows, sizes, like)

    def stacked(self) -> Matrix:
        return self._rows

    @cached_property
    def _diagonal(self) -> sp.csr_array:
        rows, owners = self._rows, self.owners.cpu().numpy()
        columns = rows.indices + np.repeat(owners, np.diff(rows.indptr)) * self.width
        return sp.csr_array((rows.data, columns, rows.indptr), shape=(len(owners), self.clients * self.width))

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        return to_torch(self._diagonal, self._like), to_torch(self._diagonal.T, self._like)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1] != self.width:
            return self._matrices[0] @ x.reshape(self.clients * self.width, -1)
        return self.kernels.forward(x) if self.kernels else self._matrices[0] @ x.reshape(-1)

    def adjoint(self, r: Tensor) -> Tensor:
        if self.kernels and r.ndim == 1:
            return self.kernels.adjoint(r)
        return (self._matrices[1] @ r).view(self.clients, -1)

    def gram(self, weights: Tensor, among: Tensor) -> Tensor:
        picked = among[self.owners].cpu().numpy()
        weighted = sp.diags_array(weights.cpu().numpy()[picked]) @ self._rows[picked]
        stacked = self._diagonal[picked].T.tocsr() @ weighted
        kept = stacked[np.repeat(among.cpu().numpy(), self.width)]
        return torch.as_tensor(kept.toarray()).to(weights).view(-1, self.width, self.width)
