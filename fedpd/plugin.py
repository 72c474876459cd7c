"""What a plugin imports: the base classes, the registries, and the types that give options their checks."""

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.data.dataset import Data, Dataset
from fedpd.data.partition import partitioners
from fedpd.data.sources import datasets
from fedpd.functions.losses import Loss, losses
from fedpd.network.network import Network
from fedpd.network.topologies import topologies
from fedpd.options import Count, NonNegative, Positive, Share
from fedpd.problems.consensus import Consensus
from fedpd.problems.coupled import Coupled
from fedpd.runtime.conformance import assert_conforms

__all__ = [
    "Algorithm",
    "Consensus",
    "Count",
    "Coupled",
    "Data",
    "Dataset",
    "Loss",
    "Network",
    "NonNegative",
    "Positive",
    "Requires",
    "Share",
    "assert_conforms",
    "datasets",
    "losses",
    "partitioners",
    "register",
    "topologies",
]
