"""Small pieces of linear algebra that several layers share."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.kernels.memory import allocate
from fedpd.kernels.threads import by_rows

Matrix: TypeAlias = np.ndarray | sp.csr_array

CHUNK = 2**20
"""About how many numbers of a product with the rows are held at once."""
LANCZOS_STEPS = 40
FUSED_FROM = 2**13
"""The number of entries from which compiled kernels for the clients' rows repay the time to load them."""


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix  # type: ignore[union-attr]


def stack_rows(blocks: list[Matrix]) -> Matrix:
    if any(sp.issparse(block) for block in blocks):
        return sp.csr_array(sp.vstack([sp.csr_array(block) for block in blocks], format="csr"))
    return np.concatenate(blocks)


def stack_columns(blocks: list[Matrix]) -> Matrix:
    return sp.csr_array(sp.hstack([*map(sp.csr_array, blocks)])) if any(map(sp.issparse, blocks)) else np.hstack(blocks)


def chunks(rows: int, width: int, numbers: int = CHUNK) -> list[slice]:
    """Slices of a matrix's rows, with about so many numbers each."""
    height = max(256, numbers // max(1, width))
    return [slice(start, start + height) for start in range(0, rows, height)]


def with_ones(matrix: Matrix) -> Matrix:
    """The matrix with a last column of ones, for an intercept."""
    height, width = matrix.shape
    if not isinstance(matrix, np.ndarray):
        return sp.csr_array(sp.hstack([matrix, sp.csr_array(np.ones((height, 1)))], format="csr"))
    joined = np.empty((height, width + 1))

    def fill(rows: slice) -> None:
        joined[rows, :-1], joined[rows, -1] = matrix[rows], 1

    by_rows(fill, height, joined.size)
    return joined


def to_torch(matrix: sp.csr_array, like: Tensor) -> Tensor:
    """A SciPy CSR matrix as a torch one, with the 32-bit indices that the fast kernels want."""
    matrix = sp.csr_array(matrix).sorted_indices()
    index = torch.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            torch.as_tensor(matrix.indptr, dtype=index),
            torch.as_tensor(matrix.indices, dtype=index),
            torch.as_tensor(matrix.data, dtype=like.dtype),
            matrix.shape,
            device=like.device,
            check_invariants=False,
        )


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A copy in float64."""
    return tensor.detach().to("cpu", torch.float64, copy=True).numpy()


def copies(vector: Tensor, rows: int) -> Tensor:
    return allocate(vector, rows, len(vector)).copy_(vector)


def all_finite(x: Tensor) -> bool:
    """A finite sum tells it, several times sooner."""
    return bool(x.sum().isfinite() or x.isfinite().all())


def fusable(x: Tensor) -> bool:
    """Whether a compiled kernel should mix or combine these rows."""
    return x.numel() >= FUSED_FROM and x.is_cpu


@cache
def _fused_combine() -> Callable[..., None]:
    """Numba loads late, and an import statement in every call would slow a small round."""
    from fedpd.kernels.mixing import accumulate

    return accumulate


def combine_(total: Tensor, s: float, a: Tensor, t: float, b: Tensor, u: float) -> Tensor:
    """total ← s·total + t·a + u·b, in one pass over large tensors of one shape."""
    if fusable(total) and total.is_contiguous():
        _fused_combine()(total, float(s), a, float(t), b, float(u))
        return total
    return (total if s == 1 else total.mul_(s)).add_(a, alpha=t).add_(b, alpha=u)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Row by row inner products, as a column."""
    return (a * b).sum(-1, keepdim=True)


def lanczos_start(width: int) -> np.ndarray:
    start = np.random.default_rng(0).uniform(0.5, 1.5, width) * np.cos(np.arange(width))
    return start / np.linalg.norm(start)


def largest_eigenvalues(operator: Callable[[Tensor], Tensor], like: Tensor, rank: int = LANCZOS_STEPS) -> Tensor:
    """The top eigenvalue of each row's own symmetric operator, as a column, by Lanczos from a fixed start."""
    rows, width = like.shape
    q, product = copies(like.new_tensor(lanczos_start(width)), rows), allocate(like, rows, width)
    previous, beta = allocate(like, rows, width).zero_(), like.new_zeros(rows, 1)
    alphas, betas = [], []
    for _ in range(min(width, rank + 1, LANCZOS_STEPS)):
        image = operator(q)
        alpha = torch.mul(image, q, out=product).sum(1, keepdim=True)
        rest = previous.mul_(-beta).add_(image).addcmul_(q, -alpha)
        beta = rest.norm(dim=1, keepdim=True)
        beta *= beta > torch.finfo(like.dtype).eps ** 0.5 * image.norm(dim=1, keepdim=True)  # an invariant subspace
        previous, q = q, rest.div_(beta).masked_fill_(~(beta > 0), 0)
        alphas.append(alpha)
        betas.append(beta)
        if not beta.any():
            break
    diagonals, below = torch.cat(alphas, 1).split(1024), torch.cat(betas, 1)[:, :-1].split(1024)
    tridiagonals = (torch.diag_embed(a) + torch.diag_embed(b, -1) for a, b in zip(diagonals, below, strict=True))
    return torch.cat([torch.linalg.eigvalsh(chunk)[:, -1:] for chunk in tridiagonals])


def row_sizes(matrix: Matrix) -> np.ndarray:
    """The largest absolute entry of each row, or 1 for a row of zeros."""
    sizes = dense(abs(matrix).max(axis=1)).ravel()
    return np.where(sizes > 0, sizes, 1.0)
