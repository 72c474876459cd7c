"""The registry of data sources, and the options that all of them have."""

from dataclasses import dataclass, replace

import numpy as np

from fedpd.data.dataset import Data, Scale, Share, alone
from fedpd.draws import generator, uniform
from fedpd.errors import FedpdError
from fedpd.options import BelowOne, Count
from fedpd.registry import Choice, Registry

DEFAULT_CLIENTS = 10


@dataclass(frozen=True)
class Request:
    """What a source may need to know about the run."""

    seed: int = 0
    clients: int | None = None
    rank: int = 0
    ranks: int = 1
    share: Share = alone
    vertical: bool = False
    group: str | None = None
    """The column that names each row's client."""
    rows: int | None = None
    test_share: float = 0.0

    @property
    def rng(self) -> np.random.Generator:
        return generator(self.seed, "data")

    def divide(self, count: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows to train on, and those held out."""
        rows = np.arange(min(count, self.rows or count))
        if not self.test_share:
            return rows, None
        order, held = np.argsort(uniform(self.seed, "test rows", rows)), max(1, round(self.test_share * len(rows)))
        if held == len(rows):
            raise FedpdError(f"data.test_share={self.test_share} leaves none of the {held} rows to train on.")
        return np.sort(order[held:]), np.sort(order[:held])


def _common(scale: Scale | None = None, rows: Count | None = None, test_share: BelowOne = 0.0) -> None:
    """`rows` keeps only the first rows, and `test_share` holds out a random share of them for the test scores."""


datasets: Registry[Data] = Registry("data", common=_common)


def load_data(choice: Choice, request: Request) -> Data:
    _, options = datasets.resolve(choice)
    request = replace(request, rows=options["rows"], test_share=options["test_share"])
    data = datasets.build(choice, request)
    if data.encoding is None and (request.rows or request.test_share):  # a table is divided before it is encoded
        train_rows, held_out = request.divide(len(data.train))
        data = replace(
            data, train=data.train.take(train_rows), test=data.test if held_out is None else data.train.take(held_out)
        )
    return replace(data, scale=options["scale"] or data.scale)
