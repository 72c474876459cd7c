"""What a plugin imports: the base classes, the registries, and the types that give options their checks."""

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.conformance.checks import assert_conforms
from fedpd.data.catalog import datasets
from fedpd.data.dataset import Data, Dataset
from fedpd.data.partition import partitioners
from fedpd.functions.losses import Loss, losses
from fedpd.network.network import Network
from fedpd.network.topologies import topologies
from fedpd.options import Count, NonNegative, Positive, Share
from fedpd.problems.consensus import Consensus
from fedpd.problems.coupled import Coupled
from fedpd.runtime.loggers import Logger, loggers

__all__ = [
    "Algorithm",
    "Consensus",
    "Count",
    "Coupled",
    "Data",
    "Dataset",
    "Logger",
    "Loss",
    "Network",
    "NonNegative",
    "Positive",
    "Requires",
    "Share",
    "assert_conforms",
    "datasets",
    "loggers",
    "losses",
    "partitioners",
    "register",
    "topologies",
]
