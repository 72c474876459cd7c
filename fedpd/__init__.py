"""Federated and decentralized optimization in PyTorch. What plugins build on is in `fedpd.plugin`."""

from fedpd.api import consensus, linear_model, run, solve
from fedpd.errors import FedpdError
from fedpd.network.distributed import connect
from fedpd.problems.clients import Client, LinearClient
from fedpd.runtime.result import Result

__all__ = ["Client", "FedpdError", "LinearClient", "Result", "connect", "consensus", "linear_model", "run", "solve"]
