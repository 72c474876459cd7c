"""The only way from one client to another. Every call is metered."""

from fedpd.network.gossip import Gossip
from fedpd.network.sums import Sums


class Network(Gossip, Sums):
    """The graph between the clients, as `init` and `step` receive it. It counts all that is sent.

    Tensors have a row for each client that this process hosts: shape (hosted, d), for any d. A mask is a NumPy array
    with a boolean for each of all n clients. Every process must make the same calls in the same order, also if none
    of its clients is awake. A result is a new tensor unless its call says otherwise.

    An *exchange* is one step in which any clients send, and a *message* is one vector over one link. Send vectors that
    are known at the same moment together, as `torch.cat([x, y], 1)`, and they cost one exchange.

    Examples:
        >>> def spread(x, network):  # the clients' mean squared distance from their mean
        ...     mean = network.sum(x) / network.size
        ...     (squares,) = network.totals((x - mean).square().sum(1, keepdim=True))
        ...     return squares / network.size
    """
