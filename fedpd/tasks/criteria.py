"""The criterion that `problem.loss` names, for a neural network."""

from dataclasses import dataclass

from torch import Tensor, nn

from fedpd.errors import FedpdError, unknown
from fedpd.functions.losses import Loss, Target, build_loss, losses
from fedpd.oracles.neural.criterion import Criterion
from fedpd.registry import Choice, label, split_choice

DEFAULT_DATA = {"number": "diabetes", "count": "counts", "sign": "breast_cancer", "class": "digits"}


@dataclass(frozen=True)
class MeanLoss:
    """A registered loss over a batch. A classifier has an output for each class; for a sign, z is their difference."""

    loss: Loss
    label: str

    def __call__(self, outputs: Tensor, targets: Tensor) -> Tensor:
        loss, columns = self.loss, {"sign": 2, "class": outputs.shape[-1]}.get(self.loss.target, 1)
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
    """`cross_entropy` and `squared` are torch's own, and the latter has no factor of ½."""
    name, options = split_choice(choice)
    if name in ("cross_entropy", "squared"):
        for key in options:
            raise unknown(f"option of problem.loss={name}:", key, ())
        return (nn.MSELoss(), "number") if name == "squared" else (nn.CrossEntropyLoss(), "class")
    if name not in losses:
        raise unknown("loss", name, ["cross_entropy", *losses])
    loss = build_loss(choice, on_network=True)
    return MeanLoss(loss, label(losses, choice, lasting=True)), loss.target
