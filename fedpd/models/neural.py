"""`problem=neural`: a named model on a job's data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from fedpd.data.dataset import Dataset, UserData
from fedpd.data.examples import Examples, as_examples
from fedpd.data.labels import encode
from fedpd.data.sources.image_folders import ImageData, Images
from fedpd.errors import FedpdError, unknown
from fedpd.functions.families import link_of
from fedpd.functions.linalg import dense
from fedpd.functions.losses import Loss, Target, build_loss, losses
from fedpd.functions.regularizer import Proximable
from fedpd.functions.terms import term_names
from fedpd.limits import require_memory
from fedpd.models.architectures import Model, build_model, channels_for
from fedpd.models.catalog import Setting, problems
from fedpd.models.dealing import deal
from fedpd.neural_nets.criterion import Criterion
from fedpd.neural_nets.task import Training, neural_task, with_names
from fedpd.options import BelowOne, Count, NonNegative
from fedpd.problems.consensus import Consensus
from fedpd.registry import PREFIX, Choice, label, split_choice
from fedpd.task import Task

DEFAULT_DATA = {"number": "diabetes", "count": "counts", "sign": "breast_cancer", "class": "digits"}


@dataclass(frozen=True)
class MeanLoss:
    """A registered loss over a batch. A classifier has an output for each class; for a sign, z is their difference."""

    loss: Loss
    label: str

    def __call__(self, outputs: Tensor, targets: Tensor) -> Tensor:
        loss = self.loss
        columns = {"sign": 2, "class": outputs.shape[-1]}.get(loss.target, 1)
        if outputs.shape != (len(targets), columns):
            raise FedpdError(f"the {self.label} loss needs outputs of shape (rows, {columns}), not {[*outputs.shape]}.")
        if loss.target == "class":
            loss.outputs = columns
            values = loss.value(outputs, targets)
        elif loss.target == "sign":
            values = loss.value(outputs[:, 1] - outputs[:, 0], 2 * targets.to(outputs.dtype) - 1)
        else:
            values = loss.value(outputs[:, 0], targets[:, 0])
        if values.shape != (len(targets),):
            raise FedpdError(f"the {self.label} loss must give a value for each row, not the shape {[*values.shape]}.")
        return values.mean()


def criterion_for(choice: Choice) -> tuple[Criterion, Target]:
    """The criterion for `problem.loss`, and the kind of target that it takes.

    `cross_entropy` and `squared` are torch's own, and the latter has no factor of ½.
    """
    name, options = split_choice(choice)
    if name in ("cross_entropy", "squared"):
        if options:
            raise unknown(f"option of problem.loss={name}:", next(iter(options)), ())
        return (nn.MSELoss(), "number") if name == "squared" else (nn.CrossEntropyLoss(), "class")
    if name not in losses:
        raise unknown("loss", name, ["cross_entropy", *losses])
    loss = build_loss(choice, on_network=True)
    return MeanLoss(loss, label(losses, choice)), loss.target


@problems.register("neural")
@dataclass(frozen=True)
class Neural:
    """A neural network: model is mlp, cnn, a torchvision classifier such as resnet18, file.py:Class or a `_target_`."""

    model: Model = "mlp"
    hidden: Sequence[Count] = (128,)
    dropout: BelowOne = 0.0
    loss: Literal["cross_entropy", "squared"] | Choice = "cross_entropy"
    l2: NonNegative = 0.0
    term: Choice | Proximable | None = None
    personal: Sequence[str | int] | str | int = ()
    trained_only: bool = False

    def build(self, setting: Setting) -> Task:
        setting = replace(setting, dtype=setting.dtype or "float32")
        name = split_choice(self.loss)[0]
        criterion, target = criterion_for(self.loss)
        like, transport = setting.like, setting.transport
        by_class = target in ("sign", "class")
        default = DEFAULT_DATA[target] if isinstance(criterion, MeanLoss) else "digits"
        dealt = deal(setting, default, by_class, as_needed=True, most_classes=2 if target == "sign" else None)
        data, classes = dealt.data, dealt.classes
        shape = data.shape or (data.train.width,)
        if target == "sign" and len(classes or ()) != 2:
            raise FedpdError(f"the {name} loss needs two classes, not {len(classes or ())}.")
        if isinstance(data, ImageData) and data.scale != "none":
            raise FedpdError("images are read as they are needed, with pixels from 0 to 1. Leave data.scale unset.")

        def examples(rows: Dataset, origin: str, training: bool = False) -> Examples:
            codes = like.new_tensor(encode(rows.target, classes))
            if target == "count" and (codes < 0).any():
                raise FedpdError(f"the {name} loss needs targets of 0 or more, and one is {codes.min():g}.")
            targets = codes.clamp(min=0).long() if classes else codes[:, None]
            channels = channels_for(self.model, shape)
            if isinstance(data, ImageData):
                return as_examples(Images(data, rows, targets.cpu(), channels, training), origin, like)
            require_memory(2 * len(rows) * rows.width, "the examples, as dense rows,", "Use a linear model.")
            inputs = like.new_tensor(dense(dealt.scaler.apply(rows.features))).contiguous().view(len(rows), *shape)
            return as_examples((inputs.expand(-1, *channels), targets), origin, like)

        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(setting.seed)
            model = build_model(self.model, shape, len(classes) if classes else 1, self.hidden, self.dropout)
        hosted = transport.block(dealt.clients)
        clients = [examples(rows, f"client {k}", True) for k, rows in zip(hosted, dealt.hosted(), strict=True)]
        personal = [*map(str, [self.personal] if isinstance(self.personal, str | int) else self.personal)]
        how = Training(l2=self.l2, term=self.term, personal=personal, trained_only=self.trained_only)
        if data.test is not None and isinstance(data, UserData) and data.test_sizes:
            parts = (data.test.take(slice(*ends)) for ends in pairwise(np.cumsum([0, *data.test_sizes])))
            sites = zip(hosted, parts, strict=True)
            tests = [examples(rows, f"the test set of {data.sites[k]}") if rows else None for k, rows in sites]
            how = replace(how, client_tests=tests, spread=False)
        elif data.test is not None:
            how = replace(how, test=examples(data.test, "the test set"))
            if dealt.held_out:
                owners = dealt.held_out()
                names = dealt.sites or [f"client {k}" for k in range(dealt.clients)]
                held = {k: data.test.take(np.flatnonzero(owners == k)) for k in hosted}
                tests = [examples(rows, f"the test set of {names[k]}") if rows else None for k, rows in held.items()]
                if owners.max() >= 0:
                    how = replace(how, client_tests=tests, dealt="all" if owners.min() >= 0 else "some")
        task = neural_task(model, criterion, clients, how, transport)
        problem = task.problem
        assert isinstance(problem, Consensus)
        transport.guard.check_weights(data, problem.width)
        about = {"kind": "neural", "model": self.model, "hidden": self.hidden, "dropout": self.dropout, "shape": shape}
        names = term_names(problem.regularizer)
        if isinstance(criterion, MeanLoss):
            about |= {"loss": name.removeprefix(PREFIX), "link": link_of(criterion.loss)}
            names = [criterion.label, *names]
        return replace(task, origin=dealt.origin(task.origin, with_names(dealt.digest, names), about))
