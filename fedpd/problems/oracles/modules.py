"""The losses of any torch modules, through `torch.func`."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, jacrev, vjp, vmap
from torch.utils._pytree import tree_leaves

from fedpd.errors import FedpdError
from fedpd.functions.linalg import dot, largest_eigenvalues
from fedpd.functions.substitution import Substitution
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.clients import Client, LinearClient, converted, refusing_broadcasts
from fedpd.problems.oracles.module_total import ModuleTotal
from fedpd.problems.oracles.total import Total

Function = Callable[[Tensor], Tensor]


class ModuleLosses(LocalLosses):
    """The losses of clients that are torch modules. A row of x is a client's trainable parameters, flattened.

    Clients that differ only in the values of their buffers run as one `vmap`; any others run in a loop. Modules are
    copied and put in evaluation mode, so that each loss is a fixed function.
    """

    def __init__(self, modules: Sequence[nn.Module], like: Tensor) -> None:
        self._modules = [converted(copy.deepcopy(module), like).eval() for module in modules]
        if any(each.is_complex() and each.requires_grad for each in modules[0].parameters()):
            raise FedpdError("a convex client needs real parameters. Use torch.view_as_complex on pairs of them.")
        shapes = [{k: p.shape for k, p in module.named_parameters() if p.requires_grad} for module in self._modules]
        for client, found in enumerate(shapes):
            if not found or found != shapes[0]:
                raise FedpdError(f"every client needs the same trainable parameters, and client {client} has {found}.")
        self.shapes = shapes[0]
        self.like = like
        self.clients = len(modules)
        self.width = sum(shape.numel() for shape in self.shapes.values())
        self.initial = torch.cat([self._modules[0].get_parameter(name).detach().flatten() for name in self.shapes])
        for module in self._modules:
            for part in module.modules():
                if isinstance(part, Client):
                    part._note_trained()
            module.requires_grad_(False)
        self.smooth = all(getattr(module, "smooth", True) for module in modules)
        self.ridge = min(module.l2 if isinstance(module, Client | LinearClient) else 0.0 for module in self._modules)
        self._stacked: dict[str, Tensor] | None = None
        self._places = {id(module): _places(module) for module in self._modules}
        self._model: Function = lambda row: row
        self._try_batching()

    @cached_property
    def total(self) -> Total:
        total = super().total
        total.samples = sum(_rows(module) for module in self._modules)
        return total

    def unflatten(self, row: Tensor) -> dict[str, Tensor]:
        pieces = row.split([shape.numel() for shape in self.shapes.values()])
        return {name: piece.view(shape) for (name, shape), piece in zip(self.shapes.items(), pieces, strict=True)}

    def _loss(self, module: nn.Module, buffers: dict[str, Tensor]) -> Function:
        places = self._places[id(module)]

        def loss(row: Tensor) -> Tensor:
            tensors = self.unflatten(self._model(row)) | buffers
            swapped = {place: tensors[name] for place, name in places.items() if name in tensors}
            return functional_call(module, swapped, (), tie_weights=False).reshape(())

        return loss

    def _each(self, operation: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """`operation(f_i, *rows_i)` for every client i."""
        if self._stacked is None:
            pairs = zip(self._modules, *rows, strict=True)
            return torch.stack([operation(self._loss(module, {}), *row) for module, *row in pairs])
        return vmap(lambda buffers, *row: operation(self._loss(self._modules[0], buffers), *row))(self._stacked, *rows)

    def _try_batching(self) -> None:
        """Use `vmap` if that gives what the loop gives: a plain attribute could differ between clients unseen."""
        probe = self.start() + torch.randn(self.width, generator=torch.Generator().manual_seed(0)).to(self.like) / 8
        try:
            with refusing_broadcasts():
                expected = self.value(probe), self.gradient(probe)
        except (RuntimeError, TypeError, ValueError) as error:
            raise FedpdError(f"a client's forward() must take no argument and return one number: {error}") from error
        buffers = [dict(module.named_buffers()) for module in self._modules]
        if len({_attributes(module) for module in self._modules}) > 1:
            return
        try:
            self._stacked = {name: torch.stack([of_client[name] for of_client in buffers]) for name in buffers[0]}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                torch.testing.assert_close((self.value(probe), self.gradient(probe)), expected)
        except (RuntimeError, KeyError, AssertionError):
            self._stacked = None

    def first(self) -> Tensor:
        return self.initial

    def value(self, x: Tensor) -> Tensor:
        return self._each(lambda f, row: f(row), x)[:, None]

    def gradient(self, x: Tensor) -> Tensor:
        return self._each(lambda f, row: grad(f)(row), x)

    def hessian(self, x: Tensor, among: Tensor) -> Tensor:
        return self._each(lambda f, row: jacrev(grad(f))(row), x)[among]

    @cached_property
    def smoothness(self) -> Tensor:
        """Each module's own `smoothness`, or an estimate from its curvature at the start, at zero, and downhill."""
        given = self.like.new_tensor([[getattr(module, "smoothness", math.nan)] for module in self._modules])
        return torch.where(given.isnan(), self._estimated_smoothness(), given) if given.isnan().any() else given

    @property
    def shows_outputs(self) -> bool:
        """Whether every client is a model with inputs, and has no `smoothness` that holds only in its own units."""
        return all(type(module) is Client and not hasattr(module, "smoothness") for module in self._modules)

    def of_outputs(self) -> Total:
        """The sum of these losses, with half the mean squared output in place of each criterion.

        Its Hessian has the sizes and correlations of the inputs, even where a criterion is flat.
        """
        other = copy.copy(self)
        other._modules = [copy.copy(module) for module in self._modules]
        other._places = {id(new): self._places[id(old)] for new, old in zip(other._modules, self._modules, strict=True)}
        for module in other._modules:
            vars(module)["criterion"] = _half_mean_square
        return ModuleTotal(lambda model: other.value(model.expand(self.clients, -1)), self.width, self.like)

    def smoothness_after(self, change: Substitution) -> Tensor:
        other = copy.copy(self)
        other._model = change.forward
        other.initial = change.inverse(self.initial)
        return other._estimated_smoothness()

    def _estimated_smoothness(self) -> Tensor:
        def top(x: Tensor) -> Tensor:
            return largest_eigenvalues(lambda v: self._each(lambda f, at, v: vjp(grad(f), at)[1](v)[0], x, v), x)

        points = [torch.zeros_like(self.start()), self.start()]
        first = torch.maximum(*map(top, points))
        for _ in range(3):
            points.append(self._line_minimum(points[-1]))
        later = torch.maximum(top(points[2]), top(points[-1])).nan_to_num(0, 0, 0)
        return torch.where(later > 1.001 * first, 3 * later, first)  # curvature that grows may grow further

    def _line_minimum(self, x: Tensor) -> Tensor:
        """The minimum of each loss along its gradient at x, by bisection on the logarithm of the distance."""
        way = torch.nn.functional.normalize(-self.gradient(x), dim=1, eps=torch.finfo(x.dtype).tiny)
        low, high = x.new_full((len(x), 1), -20.0), x.new_full((len(x), 1), 20.0)
        for _ in range(20):
            middle = (low + high) / 2
            falling = dot(self.gradient(x + middle.exp() * way), way) < 0
            low, high = torch.where(falling, middle, low), torch.where(falling, high, middle)
        return x + low.exp() * way


def _half_mean_square(outputs: Any, targets: Tensor) -> Tensor:
    parts = [each for each in tree_leaves(outputs) if isinstance(each, Tensor)]
    return torch.stack([each.square().sum() / (2 * len(each.reshape(-1, *each.shape[1:]))) for each in parts]).sum()


def _places(module: nn.Module) -> dict[str, str]:
    """Each attribute that holds a parameter or buffer, with that tensor's first name.

    torch's own tying swaps a layer with two names twice, and then fails to put it back.
    """
    names = {id(tensor): name for name, tensor in (*module.named_parameters(), *module.named_buffers())}
    return {
        place: names[id(tensor)]
        for prefix, part in module.named_modules()
        for members in (part.named_parameters, part.named_buffers)
        for place, tensor in members(prefix, recurse=False, remove_duplicate=False)
    }


def _rows(module: nn.Module) -> int:
    if isinstance(module, Client):
        return module.inputs.shape[0] if module.inputs.ndim else 0
    return len(module.data) if isinstance(module, LinearClient) else 0


def _attributes(module: nn.Module) -> str:
    """The kinds of a module's parts, and their plain settings."""
    return repr(
        [
            (type(part), [item for item in vars(part).items() if isinstance(item[1], int | float | str)])
            for part in module.modules()
        ]
    )
