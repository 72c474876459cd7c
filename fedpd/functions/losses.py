"""Losses ℓ(z, y) of a prediction z and a target y, row by row."""

import math
from typing import ClassVar, Literal, get_args

import torch
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.options import Positive, checked
from fedpd.registry import Choice, Registry, changed_options, split_choice

Target = Literal["number", "count", "sign", "class"]

losses: Registry["Loss"] = Registry("loss")
"""The registry for `problem.loss=NAME`, of subclasses of `Loss`.

Examples:
    >>> losses.build({"name": "huber", "delta": 2}).value(torch.tensor([5.0]), torch.tensor([0.0]))
    tensor([8.])
"""


class Loss:
    """A loss ℓ(z, y) of a prediction z and a target y, row by row. For a linear model it must be convex in z.

    A subclass declares `target` and `smooth`, and writes `value`. Autograd supplies the rest, and closed forms are
    faster. The parameters of its constructor that have defaults are its options, such as `problem.loss.tau`.

    z and y are vectors with an entry for each row. The objective has the mean of ℓ over all clients' rows.

    Examples:
        >>> @losses.register("expectile")
        ... @dataclass
        ... class Expectile(Loss):
        ...     target, smooth = "number", True
        ...     tau: Share = 0.5
        ...
        ...     def value(self, z, y):
        ...         return torch.where(y > z, self.tau, 1 - self.tau) * (y - z).square()
        >>> fedpd.run(problem={"name": "linear", "loss": {"name": "expectile", "tau": 0.75}}).status
        'converged'
    """

    target: ClassVar[Target] = "number"
    """What y is: any `number`; a `count` of 0 or more; a `sign`, ±1; or, on a network, the index of a `class`."""
    smooth: ClassVar[bool] = True
    """Whether the derivative in z is Lipschitz. A loss with a kink is not smooth."""
    quadratic: ClassVar[bool] = False
    """Whether ∂²ℓ/∂z² is the constant 1, which allows closed forms."""
    outputs: int = 1
    """The number of columns of z. For a `class` fedpd sets it, and z has the shape (rows, classes)."""

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        """ℓ for each row, as a vector. Write it in torch, and so that it cannot overflow."""
        raise NotImplementedError

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        """∂ℓ/∂z, or a subgradient, in a new tensor."""
        return torch.func.grad(lambda z: self.value(z, y).sum())(z)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        """∂²ℓ/∂z²."""
        return torch.func.grad(lambda z: self.derivative(z, y).sum())(z)

    def curvature_bound(self) -> float:
        """The largest ∂²ℓ/∂z². By default it is sought on a grid of z in [−20, 20], at y = ±1."""
        z = torch.linspace(-20, 20, 4001, dtype=torch.float64)
        return max(float(finite_curvature(self, z, torch.full_like(z, y)).max()) for y in (-1, 1))

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        """argmin_z step·ℓ(z, y) + ½(z − v)². By default, bisection on the derivative."""
        far = v - step * self.derivative(v, y.expand_as(v))
        low, high = torch.minimum(v, far), torch.maximum(v, far)
        for _ in range(64):
            z = (low + high) / 2
            above = z - v + step * self.derivative(z, y.expand_as(v)) > 0
            low, high = torch.where(above, low, z), torch.where(above, z, high)
        return (low + high) / 2


def undeclared(loss: Loss) -> str | None:
    """What a plugin's loss has yet to say of itself, in words."""
    said = {name for owner in (loss, *type(loss).__mro__) if owner is not Loss for name in vars(owner)}
    wanted = {
        '`target = "number"`, "count", "sign" or "class"': "target" in said and loss.target in get_args(Target),
        "`smooth = True` or False": bool(said & {"smooth", "curvature_bound"}),
    }
    missing = " and ".join(line for line, there in wanted.items() if not there)
    return f"it must declare {missing} in its class" if missing else None


def build_loss(choice: Choice, on_network: bool = False) -> Loss:
    """Build a registered loss. One that declares nothing counts as a smooth loss of numbers, in the simplest uses."""
    loss, name = losses.build(choice), split_choice(choice)[0]
    if not hasattr(loss, "target") or not hasattr(loss, "derivative"):
        raise FedpdError(f"the loss {name!r} must subclass Loss.")
    if (on_network or changed_options(losses, choice)) and (fault := undeclared(loss)):
        raise FedpdError(f"the loss {name!r} is refused: {fault}.")
    return loss


def finite_curvature(loss: Loss, z: Tensor, y: Tensor) -> Tensor:
    """The loss's curvature. Where autograd overflows to NaN, as it does far out in a tail, a difference of slopes."""
    curvature = loss.curvature(z, y)
    if loss.outputs > 1 or not curvature.isnan().any():
        return curvature
    step = torch.finfo(z.dtype).eps ** (1 / 3) * (1 + (z - y).abs())
    rise = loss.derivative(z + step, y) - loss.derivative(z - step, y)
    return torch.where(curvature.isnan(), (rise / (2 * step)).nan_to_num(0), curvature)


@losses.register("squared")
class Squared(Loss):
    """½(z − y)²."""

    target = "number"
    quadratic = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).square() / 2

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z - y

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(z)

    def curvature_bound(self) -> float:
        return 1.0

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        return (v + step * y).div_(1 + step)


@losses.register("logistic")
class Logistic(Loss):
    """log(1 + exp(−yz))."""

    target = "sign"

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(y * z)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        against = -y
        return (against * z).sigmoid_().mul_(against)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return z.sigmoid() * (-z).sigmoid()

    def curvature_bound(self) -> float:
        return 0.25

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        # The margin m solves m − u = step·σ(−m), with u = yv. Mirroring u → −u − step makes m ≥ 0, where the equation
        # is concave; so Newton's method rises to the root from any point on its left, such as this start.
        u = y * v
        mirrored = u < -step / 2
        u = torch.where(mirrored, -u - step, u)
        reach = (step / (-u).clamp(min=1)).log1p()
        m = torch.maximum((step / (reach - u).clamp(min=1) - 1).clamp(min=1).log(), u)
        for _ in range(30):
            tail = (-m).sigmoid()
            move = (u - m + step * tail) / (1 + step * tail * (1 - tail))
            m += move
            if float(move.abs().max()) < math.sqrt(torch.finfo(m.dtype).eps):
                break
        return y * torch.where(mirrored, -m, m)


@losses.register("hinge")
class Hinge(Loss):
    """max(0, 1 − yz)."""

    target = "sign"
    smooth = False

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (1 - y * z).clamp(min=0)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (y * z).lt_(1).mul_(y).neg_()

    def curvature_bound(self) -> float:
        return math.inf

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        return v + y * (1 - y * v).clamp(min=0).clamp(max=torch.as_tensor(step, dtype=v.dtype, device=v.device))


@losses.register("huber")
class Huber(Loss):
    """½(z − y)² within δ of y, and δ(|z − y| − δ/2) beyond."""

    target = "number"

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = checked("delta", delta, Positive)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        slope = (z - y).clamp(-self.delta, self.delta)
        return slope * (z - y - slope / 2)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).clamp_(-self.delta, self.delta)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return ((z - y).abs() <= self.delta).to(z)

    def curvature_bound(self) -> float:
        return 1.0

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        return v - step * ((v - y) / (1 + step)).clamp_(-self.delta, self.delta)


@losses.register("poisson")
class Poisson(Loss):
    """exp(z) − yz. Its curvature has no bound, so steps are sized for predicted means up to the largest count."""

    target = "count"
    largest_count = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp() - y * z

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp().sub_(y)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp()

    def curvature_bound(self) -> float:
        return max(2.0, self.largest_count)

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        from scipy.special import wrightomega

        shifted, offset = v + step * y, torch.as_tensor(step, dtype=v.dtype).log()
        omega = torch.as_tensor(wrightomega((shifted + offset).cpu().numpy())).to(v)  # step · exp(z)
        return torch.where(omega > 1, omega.log() - offset, shifted - omega)


class Softmax(Loss):
    """log Σ_k exp(z_k) − z_y: what `logistic` becomes with more than two classes. z has a column for each class."""

    target = "class"

    def __init__(self, classes: int) -> None:
        self.outputs = classes

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return z.logsumexp(1) - z.gather(1, y.long()[:, None])[:, 0]

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        # 1 − p is taken as the sum of the other classes' chances, which keeps its digits when p is near 1.
        own = y.long()[:, None]
        others = z.softmax(1).scatter_(1, own, 0)
        return others.scatter_(1, own, -others.sum(1, keepdim=True))

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        p = z.softmax(1)
        pairs = p[:, :, None] * p[:, None, :]
        pairs.diagonal(dim1=1, dim2=2).zero_()
        return torch.diag_embed(pairs.sum(2)) - pairs

    def variances(self, chances: Tensor) -> Tensor:
        """The diagonals p·(1 − p) of the rows' curvatures. Their other entries are −p_k·p_m, and are never stored."""
        top = chances.argmax(1, keepdim=True)
        rest = chances.scatter(1, top, 0).sum(1, keepdim=True)  # 1 − p, with its digits when p is near 1
        return (1 - chances).scatter_(1, top, rest).mul_(chances)

    def curvature_bound(self) -> float:
        return 0.5

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        """The prox, for v of shape (…, rows, classes), and a step that is a number or has the shape (…, rows).

        It is u − ω, for u = v + step·e_y. Each ω_k = step·p_k solves ω + log ω = u_k − t, and t makes them add up to
        the step. Newton's method takes log ω and t together, from a t at which the largest ω alone is the step.
        """
        step = torch.as_tensor(step, dtype=v.dtype, device=v.device)[..., None]
        u = v + step * torch.nn.functional.one_hot(y.long(), self.outputs)
        sums = u - u.amax(-1, keepdim=True) + step + step.log()  # ω + log ω
        logs = torch.where(sums > 1, sums.clamp(min=1).log(), sums)
        for _ in range(100):
            omega = logs.exp()
            excess, shares = omega + logs - sums, omega / (1 + omega)
            rise = ((omega - shares * excess).sum(-1, keepdim=True) - step) / shares.sum(-1, keepdim=True)  # of t
            move = (excess + rise) / (1 + omega)
            sums, logs = sums - rise, (logs - move).minimum(step.log())
            if float(move.abs().max()) < math.sqrt(torch.finfo(v.dtype).eps):
                break
        return u - step * logs.softmax(-1)
