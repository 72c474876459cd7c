"""When links are down. It follows from the seed, the time and the link, so every process knows without asking."""

from dataclasses import dataclass

import numpy as np

from fedpd.draws import uniform
from fedpd.errors import FedpdError
from fedpd.limits import LEAST_UPTIME


@dataclass(frozen=True)
class Outages:
    """The outages of links. A link is kept with probability `keep`, and at least once in each `window` of exchanges.

    Apart from that it fails with probability `failure`, for `burst` exchanges at a time and with no such promise.
    """

    seed: int = 0
    keep: float = 1.0
    window: int = 5
    failure: float = 0.0
    burst: int = 1

    def __post_init__(self) -> None:
        if self.uptime < LEAST_UPTIME:
            raise FedpdError(
                f"a link would be up in {100 * self.uptime:.2g}% of the exchanges, and needs {LEAST_UPTIME:.0%}. "
                "Lower topology.failure, or raise topology.keep."
            )

    def __bool__(self) -> bool:
        return self.keep < 1 or self.failure > 0

    @property
    def uptime(self) -> float:
        return (self.keep + (1 - self.keep) ** self.window / self.window) * (1 - self.failure)

    def up(self, times: np.ndarray, count: int) -> np.ndarray:
        """A mask of the links that are up, as times × links."""
        links = np.arange(count)
        up = np.ones((len(times), count), dtype=bool)
        if self.keep < 1:
            up = uniform(self.seed, "keep", times[:, None], links) < self.keep
            if (closing := times % self.window == self.window - 1).any():
                earlier = times[closing, None, None] - np.arange(1, self.window)[:, None]
                up[closing] |= (uniform(self.seed, "keep", earlier, links) >= self.keep).all(axis=1)
        if self.failure:
            phases = (uniform(self.seed, "phase", links) * self.burst).astype(np.int64)
            up &= uniform(self.seed, "failure", (times[:, None] + phases) // self.burst, links) >= self.failure
        return up
