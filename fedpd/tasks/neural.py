"""Neural networks as consensus problems."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from fedpd.data.dataset import Dataset, UserData, data_warnings
from fedpd.data.labels import encode
from fedpd.errors import FedpdError
from fedpd.functions.linalg import dense
from fedpd.functions.regularizer import Proximable, Regularizer
from fedpd.functions.terms import GivenTerm, term_names, with_term
from fedpd.hashing import digest
from fedpd.limits import require_memory
from fedpd.network.network import Network
from fedpd.options import BelowOne, Count, NonNegative
from fedpd.oracles.neural import Criterion, NeuralLosses, Samples
from fedpd.problems.consensus import Consensus
from fedpd.registry import Choice, split_choice
from fedpd.tasks.architectures import Model, build_model, channels_for
from fedpd.tasks.catalog import Setting, problems
from fedpd.tasks.criteria import DEFAULT_DATA, MeanLoss, criterion_for
from fedpd.tasks.dealing import deal
from fedpd.tasks.scores import scoring
from fedpd.tasks.task import Task, joint_digest
from fedpd.transport.base import Transport


class NeuralProblem(Consensus):
    """Its objective is the mean loss over all examples: Σ f_i / n. So a step size is an ordinary learning rate."""

    losses: NeuralLosses

    def objective(self, model: Tensor, network: Network) -> float:
        self.losses.calibrate(model, network)
        return super().objective(model, network) / self.size


def as_samples(source: Any, like: Tensor) -> Samples:
    """A Dataset is read once, so a random transform in it is drawn once."""
    if isinstance(source, DataLoader):
        raise FedpdError("fedpd draws the batches itself. Pass loader.dataset, and set algorithm's batch_size.")
    if isinstance(source, TensorDataset):
        source = source.tensors
    if not (isinstance(source, tuple) and len(source) == 2 and hasattr(source[0], "shape")):
        batches, numbers = [], 0
        try:
            for inputs, targets in DataLoader(source, batch_size=1024, generator=torch.Generator()):
                numbers += inputs.numel()
                require_memory(2 * numbers, "a client's examples", "Use fewer or smaller examples.")
                batches.append((inputs, targets))
            source = tuple(torch.cat(part) for part in zip(*batches, strict=True))
        except (TypeError, ValueError, RuntimeError, AttributeError) as error:
            raise FedpdError(
                f"a client must be a Dataset of (input, target) tensors, or a pair of tensors: {error}"
            ) from None
    parts = [torch.as_tensor(part, device=like.device) for part in source]
    if not parts or not len(parts[0]) == len(parts[1]) > 0:
        raise FedpdError("every client needs at least one example, and one target for each input.")
    if not all(part.isfinite().all() for part in parts):
        raise FedpdError("the examples hold NaN or infinity.")
    return Samples(*(part.to(like.dtype) if part.is_floating_point() else part for part in parts))


def neural_task(
    model: nn.Module,
    criterion: Criterion,
    clients: Sequence[Samples],
    test: Samples | None,
    l2: float,
    like: Tensor,
    transport: Transport,
    term: Choice | Proximable | None = None,
) -> Task:
    size, sizes = transport.total(len(clients)), np.array([len(client) for client in clients])
    if len({(client.inputs.shape[1:], client.targets.shape[1:]) for client in clients}) > 1:
        raise FedpdError("the clients' examples must all have one shape.")
    every_size = [each for part in transport.share(sizes.tolist()) for each in part]
    samples = Samples(
        torch.cat([client.inputs for client in clients]), torch.cat([client.targets for client in clients])
    )
    model = copy.deepcopy(model)
    for tensor in (*model.parameters(), *model.buffers()):  # every rank starts from rank 0's
        tensor.data = transport.sum(tensor.data * (transport.rank == 0))
    losses = NeuralLosses(model, criterion, samples, sizes, sum(every_size) / size, l2, like)
    mixes, g = _label_mixes(clients, transport), with_term(Regularizer(), term, losses.width, like)
    g = replace(g, times=size) if isinstance(g, GivenTerm) else g  # the objective is divided by this

    def export(flat: Tensor) -> dict[str, Tensor]:
        for name, value in losses.unflatten(flat).items():
            losses.scoring.get_parameter(name).copy_(value)
        return {name: value.detach().cpu().clone() for name, value in losses.scoring.state_dict().items()}

    def scores(flat: Tensor) -> dict[str, float]:
        assert test is not None
        outputs = losses.outputs(flat, test.inputs)
        found = {"loss": float(losses.criterion(outputs, test.targets))}
        if isinstance(criterion, nn.BCEWithLogitsLoss):
            found["accuracy"] = float(((outputs > 0) == (test.targets > 0.5)).double().mean())
        return (
            found
            if mixes is None or outputs.ndim != 2
            else found | _by_class(outputs, test.targets, mixes, losses.criterion)
        )

    held = [digest(client.inputs.cpu().numpy(), client.targets.cpu().numpy()) for client in clients]
    return Task(
        NeuralProblem(losses, g, size, transport),
        export,
        scores=scores if test else None,
        fingerprint=_with(joint_digest(held, transport), term_names(g)),
        about={"kind": "module"},
        split={"sizes": every_size, "unit": "rows"},
    )


def _label_mixes(clients: Sequence[Samples], transport: Transport) -> np.ndarray | None:
    """Each client's count of each class, if the targets are classes."""
    if clients[0].targets.ndim != 1 or clients[0].targets.is_floating_point():
        return None
    local = [torch.bincount(each.targets[each.targets >= 0]).tolist() for each in clients]
    counts = [row for part in transport.share(local) for row in part]
    width = max(map(len, counts))
    return np.array([row + [0] * (width - len(row)) for row in counts])


def _by_class(outputs: Tensor, targets: Tensor, mixes: np.ndarray, criterion: Criterion) -> dict[str, float]:
    """Accuracy; and the spread of the clients' scores, each on the test set weighted to its mix of classes."""
    right = (outputs.argmax(1) == targets).double()
    present = [label for label in targets.unique().tolist() if 0 <= label < mixes.shape[1]]
    rows, mixes = [targets == label for label in present], mixes[:, present]
    each = np.array([[float(right[mask].mean()), float(criterion(outputs[mask], targets[mask]))] for mask in rows])
    mixes, found = mixes[mixes.any(axis=1)], {"accuracy": float(right.mean())}
    if len(mixes):
        accuracy, loss = (mixes @ each / mixes.sum(axis=1, keepdims=True)).T
        spread = {
            "accuracy_min": accuracy.min(),
            "accuracy_std": accuracy.std(),
            "loss_max": loss.max(),
            "loss_std": loss.std(),
        }
        found |= {f"client_{name}": float(value) for name, value in spread.items()}
    return found


def _outputs(losses: NeuralLosses, test: Samples, width: int, flat: Tensor) -> Tensor:
    return losses.outputs(flat, test.inputs) if len(test) else flat.new_empty(0, width)


def _mean_scores(criterion: Criterion, outputs: Tensor, targets: Tensor, transport: Transport) -> dict[str, float]:
    """Over the test rows of all ranks."""
    sums = {"loss": float(criterion(outputs, targets)) * len(targets) if len(targets) else 0.0}
    sums |= {} if targets.is_floating_point() else {"accuracy": float((outputs.argmax(1) == targets).sum())}
    rows, *totals = np.sum(transport.share([len(targets), *sums.values()]), axis=0)
    return {name: float(total / rows) for name, total in zip(sums, totals, strict=True)}


@problems.register("neural")
@dataclass(frozen=True)
class Neural:
    """A neural network: model is mlp, cnn, a torchvision classifier such as resnet18, file.py:Class or a `_target_`."""

    model: Model = "mlp"
    hidden: Sequence[Count] = (128,)
    dropout: BelowOne = 0.0
    loss: Literal["cross_entropy", "squared"] | Choice = "cross_entropy"
    l2: NonNegative = 0.0
    term: Choice | None = None

    def build(self, setting: Setting) -> Task:
        setting, name = replace(setting, dtype=setting.dtype or "float32"), split_choice(self.loss)[0]
        criterion, target = criterion_for(self.loss)
        by_class, like, transport = target in ("sign", "class"), setting.like, setting.transport
        dealt = deal(setting, DEFAULT_DATA[target] if isinstance(criterion, MeanLoss) else "digits", by_class)
        data, classes = dealt.data, dealt.classes
        shape = data.shape or (data.train.width,)
        if target == "sign" and len(classes or ()) != 2:
            raise FedpdError(f"the {name} loss needs two classes, not {len(classes or ())}.")

        def samples(rows: Dataset) -> Samples:
            require_memory(2 * len(rows) * rows.width, "the examples, as dense rows,", "Use a linear model.")
            inputs = like.new_tensor(dense(dealt.scaler.apply(rows.features))).view(len(rows), *shape)
            codes = like.new_tensor(encode(rows.target, classes))
            if target == "count" and (codes < 0).any():
                raise FedpdError(f"the {name} loss needs targets of 0 or more, and one is {codes.min():g}.")
            return Samples(
                inputs.expand(-1, *channels_for(self.model, shape)),
                codes.clamp(min=0).long() if classes else codes[:, None],
            )

        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(setting.seed)
            model = build_model(self.model, shape, len(classes or [None]), self.hidden, self.dropout)
        clients, test = [*map(samples, dealt.hosted())], None if data.test is None else samples(data.test)
        task = neural_task(model, criterion, clients, test, self.l2, like, transport, self.term)
        problem = task.problem
        assert isinstance(problem, NeuralProblem)
        if test is not None and isinstance(data, UserData) and data.test_sizes:
            outputs = partial(_outputs, problem.losses, test, len(classes or [None]))
            task = replace(task, **scoring(data, test.targets, outputs, partial(_mean_scores, criterion), transport))
        about = {"kind": "neural", "model": self.model, "hidden": self.hidden, "dropout": self.dropout, "shape": shape}
        own = [criterion.label] if isinstance(criterion, MeanLoss) else []
        return replace(
            task,
            about=dealt.about() | about | ({"loss": name} if own else {}),
            warnings=data_warnings(data),
            split=dealt.split,
            fingerprint=_with(dealt.fingerprint, own + term_names(problem.regularizer)),
        )


def _with(fingerprint: str, names: list[str]) -> str:
    """A run without a registered loss or a term keeps the fingerprint that stored runs hold."""
    return digest(fingerprint, names) if names else fingerprint
