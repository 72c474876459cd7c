"""The registry of data sources, and the options that all of them have."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from fedpd.data.dataset import Data, Scale, Share, alone
from fedpd.errors import FedpdError
from fedpd.functions.draws import generator, uniform
from fedpd.options import Bound, Count
from fedpd.registry import Choice, Registry

HeldOut = Annotated[float, Bound("a number from 0 to below 1", lambda v: 0 <= v < 1)]


@dataclass(frozen=True)
class Request:
    """What a source may need to know about the run."""

    seed: int = 0
    clients: int | None = None
    rank: int = 0
    ranks: int = 1
    share: Share = alone

    @property
    def rng(self) -> np.random.Generator:
        return generator(self.seed, "data")


def _common(scale: Scale | None = None, rows: Count | None = None, test_share: HeldOut = 0.0) -> None:
    """`rows` keeps only the first rows, and `test_share` holds out a random share of them for the test scores."""


datasets: Registry[Data] = Registry("data", common=_common)


def load_data(choice: Choice, request: Request) -> Data:
    _, options = datasets.resolve(choice)
    data = datasets.build(choice, request)
    if data.sizes is not None and (options["rows"] or options["test_share"]):
        raise FedpdError("data.rows and data.test_share need the rows in one place. Use data.test_path with sites.")
    if options["rows"]:
        data = replace(data, train=data.train.take(slice(options["rows"])))
    if options["test_share"]:
        order = np.argsort(uniform(request.seed, "test rows", np.arange(len(data.train))))
        count = max(1, round(options["test_share"] * len(order)))
        if count == len(order):
            raise FedpdError(f"data.test_share={options['test_share']} leaves none of the {count} rows to train on.")
        train, test = (data.train.take(np.sort(rows)) for rows in (order[count:], order[:count]))
        data = replace(data, train=train, test=test)
    return replace(data, scale=options["scale"] or data.scale)
