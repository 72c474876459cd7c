"""Federated and decentralized optimization in PyTorch. What plugins build on is in `fedpd.plugin`."""

from fedpd.api import composite, consensus, coupled, linear_model, neural, run, solve
from fedpd.errors import FedpdError
from fedpd.oracles.clients import Client, LinearClient
from fedpd.oracles.constraints import Constraint
from fedpd.oracles.parties import Party
from fedpd.runtime.prediction import predict
from fedpd.runtime.result import Result
from fedpd.transport.gloo import connect

__all__ = [
    "Client",
    "Constraint",
    "FedpdError",
    "LinearClient",
    "Party",
    "Result",
    "composite",
    "connect",
    "consensus",
    "coupled",
    "linear_model",
    "neural",
    "predict",
    "run",
    "solve",
]
