"""How many exchanges DPDA-TV and DPDA-D take, and the cheaper step for λ that they take by default where they can.

Both set λ⁺ = γ(ω − R(ω)) for ω = λ/γ + x̃. On an undirected graph the mean of λ is exactly 0, so there is no need to
estimate it: λ⁺ = λ + γ(x̃ − R(x̃)). The error of R then vanishes as the clients agree, and q_k hardly needs to grow.
"""

import math

from fedpd.network.network import Network


def exchanges_per_log(network: Network) -> float:
    """1 / ln(1/β), for the rate β of gossip: the exchanges that shrink the disagreement by the factor e."""
    return -1 / math.log(max(network.contraction, 1e-9))


def few_exchanges(k: int, network: Network) -> int:
    """The q_k for which R leaves about 1 / (e·√k) of the disagreement."""
    return math.ceil((1 + math.log(k + 2) / 2) * exchanges_per_log(network))
