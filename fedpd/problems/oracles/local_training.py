"""The options of local training, as the methods that train locally offer them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

from fedpd.errors import FedpdError
from fedpd.options import BelowOne, Count, NonNegative, Positive, PositiveShare, check_fields

Schedule = Literal["constant", "cosine", "linear", "inverse_sqrt"] | PositiveShare | Sequence[Positive]

ADAMW_DECAY = 0.01


@dataclass(frozen=True)
class LocalTraining:
    """FedAvg's options for the clients' optimizer. An algorithm inherits them, and passes itself to `Federation`.

    Each means what it does in `torch.optim`.

    Examples:
        >>> @dataclass(frozen=True)
        ... class Mine(LocalTraining, Algorithm):
        ...     requires = Requires(Consensus, convex=False, exact=False)
        ...
        ...     def init(self, problem, network):
        ...         clients = Federation(problem, network, self)
        ...         return clients.defaults(self.step_size, self.local_epochs, self.batch_size)
        ...
        ...     def step(self, state, problem, network): ...
        >>> Mine(optimizer="adamw", clip=1).clip
        1.0
    """

    unit_free: ClassVar[tuple[str, ...]] = ("momentum",)
    """See `Algorithm.unit_free`."""
    step_size: Positive | None = None
    """The learning rate."""
    local_epochs: Count | None = None
    """The passes over a client's rows in each round."""
    batch_size: Count | None = None
    """The rows in each step."""
    _: KW_ONLY
    local_steps: Count | None = None
    """The number of steps for every client, whatever its size, in place of `local_epochs`."""
    optimizer: Literal["sgd", "adam", "adamw"] = "sgd"
    """The clients' optimizer. Adam has torch's betas and eps."""
    momentum: BelowOne = 0.0
    """The momentum of SGD."""
    weight_decay: NonNegative | None = None
    """The weight decay: by default 0.01 for AdamW, and else none. Unlike `l2`, it is no part of the objective."""
    clip: Positive | None = None
    """The largest norm of a gradient. A longer one is scaled down before each step, as by `clip_grad_norm_`."""
    schedule: Schedule = "constant"
    """How the step size falls over the rounds: a name; a factor for every round; or a list of each round's multiple."""
    schedule_rounds: Count | None = None
    """The rounds over which `cosine` and `linear` fall; by default those that the run is begun with."""
    keep_optimizer: bool = False
    """Whether each client keeps its momentum or Adam's moments from round to round."""

    def __post_init__(self) -> None:
        check_fields(self, "algorithm.")
        if self.local_steps and self.local_epochs:
            raise FedpdError("give algorithm.local_steps or algorithm.local_epochs, not both.")
        if self.momentum and self.optimizer != "sgd":
            raise FedpdError("algorithm.momentum needs algorithm.optimizer=sgd.")
        if self.keep_optimizer and not moments(self):
            raise FedpdError("algorithm.keep_optimizer needs momentum or Adam.")
        if self.schedule_rounds and not runs_out(self):
            raise FedpdError("algorithm.schedule_rounds needs algorithm.schedule=cosine or linear.")
        if self.schedule == ():
            raise FedpdError("algorithm.schedule is an empty list.")


def moments(options: LocalTraining) -> int:
    """How many vectors like the model the optimizer keeps."""
    if options.optimizer != "sgd":
        return 2
    return 1 if options.momentum > 0 else 0


def is_plain(options: LocalTraining) -> bool:
    """Whether a step is linear in the gradient, and in nothing that came before."""
    return not moments(options) and not options.clip


def weight_decay(options: LocalTraining) -> float:
    if options.weight_decay is not None:
        return options.weight_decay
    return ADAMW_DECAY if options.optimizer == "adamw" else 0.0


def runs_out(options: LocalTraining) -> bool:
    return options.schedule in ("cosine", "linear")


def scheduled(options: LocalTraining, round_: int, planned: int) -> float:
    """The multiple of the step size in a round, counted from 0. After a schedule's end, its last one holds."""
    schedule, rounds = options.schedule, options.schedule_rounds or max(1, planned)
    if isinstance(schedule, int | float):
        return schedule**round_
    if not isinstance(schedule, str):
        return schedule[min(round_, len(schedule) - 1)]
    gone = min(round_, rounds - 1) / rounds
    by_name = {"cosine": (1 + math.cos(math.pi * gone)) / 2, "linear": 1 - gone, "inverse_sqrt": (1 + round_) ** -0.5}
    return by_name.get(schedule, 1.0)


def schedule_notes(options: LocalTraining, rounds: int, planned: int) -> list[str]:
    end = options.schedule_rounds or planned
    if runs_out(options) and rounds > end:
        return [f"the schedule ended at round {end}, and its last step size held since (algorithm.schedule_rounds)"]
    return []
