"""Image data sets through torchvision, with their own test sets. Pixels are in [0, 1], as ToTensor gives them."""

import numpy as np

from fedpd.data.catalog import Request, datasets
from fedpd.data.dataset import Data, Dataset
from fedpd.data.sources.download import data_folder, offline
from fedpd.errors import FedpdError, optional_module


def _images(name: str) -> Data:
    kind, folder, parts = getattr(optional_module("torchvision", "vision").datasets, name), data_folder(), []
    for train in (True, False):
        try:
            stored = kind(str(folder), train=train, download=not offline())
        except (RuntimeError, OSError, ValueError, AssertionError, EOFError) as error:
            url, place = (kind.url, folder) if name == "CIFAR10" else (kind.mirrors[0], folder / name / "raw")
            cause = (
                "it is missing, and FEDPD_OFFLINE forbids downloading it"
                if offline() and "not found" in str(error)
                else error
            )
            raise FedpdError(
                f"cannot load {name}: {cause}. To supply it yourself, unpack the files of {url} in {place}."
            ) from None
        pixels = np.asarray(stored.data)
        pixels = pixels[:, None] if pixels.ndim == 3 else pixels.transpose(0, 3, 1, 2)
        parts.append(Dataset(pixels.reshape(len(pixels), -1) / np.float32(255), np.asarray(stored.targets)))
    return Data(parts[0], parts[1], scale="none", shape=pixels.shape[1:])


@datasets.register("mnist")
def mnist(request: Request) -> Data:
    """Handwritten digits, 1 × 28 × 28."""
    return _images("MNIST")


@datasets.register("fashion_mnist")
def fashion_mnist(request: Request) -> Data:
    """Ten kinds of clothing, 1 × 28 × 28."""
    return _images("FashionMNIST")


@datasets.register("cifar10")
def cifar10(request: Request) -> Data:
    """Ten kinds of objects, 3 × 32 × 32."""
    return _images("CIFAR10")
