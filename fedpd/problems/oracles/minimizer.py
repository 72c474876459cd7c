"""Each client's argmin f_i − ⟨pull, ·⟩ + (η/2)‖·‖², for any smooth convex loss. Each stops on its own."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.functions.centred_metric import CentredMetric
from fedpd.functions.lbfgs import inverse_times
from fedpd.functions.linalg import dot
from fedpd.problems.oracles.base import LocalLosses

NEWTON_STEPS = 200
QUASI_NEWTON_STEPS = 5000
HALVINGS = 100
MEMORY = 10


def local_minimum(
    losses: LocalLosses,
    pull: Tensor,
    eta: Tensor,
    x: Tensor,
    working: Tensor,
    count: Callable[[str, Tensor], None],
    newton: bool,
) -> Tensor:
    """The minimizer of each client in the column `working`, sought from x by Newton's method or L-BFGS.

    `count` hears of each call. A client whose start is hopeless, as far up an exponential, begins again from zero. One
    whose pull is not finite belongs to a run that has diverged, and gets NaN.
    """
    finite = pull.isfinite().all(1, keepdim=True)
    x, failed = _descend(losses, pull, eta, x, working & finite, count, newton)
    if failed.any():
        x, failed = _descend(losses, pull, eta, torch.where(failed, 0, x), failed, count, newton)
    if failed.any():
        raise FedpdError(
            "problem.minimize did not reach a client's minimizer. Use a larger eta, or columns of like size "
            "(data.scale=standard, or precondition=auto)."
        )
    return torch.where(finite, x, torch.nan)


def _descend(
    losses: LocalLosses,
    pull: Tensor,
    eta: Tensor,
    x: Tensor,
    working: Tensor,
    count: Callable[[str, Tensor], None],
    newton: bool,
) -> tuple[Tensor, Tensor]:
    """The last iterates, and who has not arrived."""
    eps = torch.finfo(x.dtype).eps
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=MEMORY)

    def value_at(at: Tensor, among: Tensor) -> Tensor:
        count("value", among)
        return losses.value(at)

    def slope_at(at: Tensor, among: Tensor) -> Tensor:
        count("gradient", among)
        return losses.gradient(at) - pull + eta * at

    value, slope = value_at(x, working), slope_at(x, working)
    scale = None if newton else 1 / (losses.smoothness + eta)
    lost = torch.zeros_like(working)
    for _ in range(NEWTON_STEPS if newton else QUASI_NEWTON_STEPS):
        lost |= working & ~(value + dot(slope, slope)).isfinite()
        working = working & ~lost
        if scale is None:
            way, size = _newton_way(losses, x, slope, eta, working, count)
            done = -dot(slope, way) <= eps * value.abs() + eps**1.5 * size  # and this last step doubles the digits
            x = torch.where(working & done, x + way, x)
        else:
            way = -inverse_times(slope, pairs, scale)
            length, bend = _norm(x), losses.smoothness
            rounding = 10 * eps * (bend * length + (2 * bend * value.abs()).sqrt())
            done = _norm(slope) <= eps**0.75 * (_norm(pull) + eta * length) + rounding
        working = working & ~done
        if not working.any():
            break

        move = torch.where(working, way, 0)
        searching, before = working, value
        for _ in range(HALVINGS):
            value = torch.where(searching, value_at(x + move, searching), value)
            rise = value - before + dot(eta * (x + move / 2) - pull, move)
            noise = 100 * eps * (before.abs() + (dot(slope + pull - eta * x, x)).abs())
            searching = searching & ~(rise <= 1e-4 * dot(slope, move) + noise)
            if not searching.any():
                break
            move = torch.where(searching, move / 2, move)
        x, earlier = x + move, slope
        slope = slope_at(x, working)
        if scale is not None:
            turn = slope - earlier
            learnt = working & (dot(move, turn) > 0)
            pairs.append((move, turn, torch.where(learnt, 1 / dot(move, turn), 0)))
            scale = torch.where(learnt, dot(move, turn) / dot(turn, turn), scale)
    return x, working | lost


def conjugate_gradients(times: Callable[[Tensor], Tensor], slope: Tensor, penalty: CentredMetric, steps: int) -> Tensor:
    """Some steps towards the u with times(u) + penalty · u = slope, for each row. The penalty's M preconditions."""
    metric = penalty.scaled(1.0)
    u, way, rest, before = torch.zeros_like(slope), torch.zeros_like(slope), slope.clone(), 0 * slope[:, :1]
    for _ in range(steps):
        guess = metric.solve(rest)
        size = dot(rest, guess)
        way = guess.addcmul(_ratio(size, before), way)
        image = times(way).add_(penalty.times(way))
        length, before = _ratio(size, dot(way, image)), size
        u.addcmul_(length, way)
        rest.addcmul_(-length, image)
    return u


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0)


def _norm(x: Tensor) -> Tensor:
    return x.norm(dim=1, keepdim=True)


def _newton_way(
    losses: LocalLosses, x: Tensor, slope: Tensor, eta: Tensor, working: Tensor, count: Callable[[str, Tensor], None]
) -> tuple[Tensor, Tensor]:
    """The Newton direction, and Σ H_kk x_k², which sizes its rounding errors."""
    for oracle in ("hessian", "factorization", "solve"):
        count(oracle, working)
    rows, way, size = working[:, 0], torch.zeros_like(x), torch.zeros_like(eta)
    matrices = losses.hessian(x, rows)
    diagonals = matrices.diagonal(dim1=1, dim2=2)
    diagonals += eta[rows] + x.shape[1] * torch.finfo(x.dtype).eps * diagonals
    way[rows] = -torch.linalg.solve_ex(matrices, slope[rows]).result
    size[rows] = dot(diagonals, x[rows].square())
    return way, size
