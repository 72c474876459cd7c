"""Public data sets. datasets/README.md gives their sources and credits."""

import io
import json
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from fedpd.data.catalog import Request, datasets
from fedpd.data.dataset import Data, Dataset
from fedpd.data.readers.libsvm import align, parse_libsvm
from fedpd.data.readers.text import read_text
from fedpd.data.sources.download import Remote, fetch
from fedpd.errors import FedpdError
from fedpd.storage import cache_folder, write_text

LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets"
W8A = Remote("w8a", f"{LIBSVM}/binary/w8a")
W8A_TEST = Remote("w8a.t", f"{LIBSVM}/binary/w8a.t")
SPACE_GA = Remote("space_ga_scale", f"{LIBSVM}/regression/space_ga_scale")
CALIFORNIA = Remote(
    "cal_housing.data",
    "https://ndownloader.figshare.com/files/5976036",
    "CaliforniaHousing/cal_housing.data",
    checksum="sha256:aaa5c9a6afe2225cc2aed2723682ae403280c4a3695a2ddda4ffb5d8215ea681",  # as scikit-learn has it
)
PARKINSONS = Remote(
    "pd_speech_features.csv", "https://archive.ics.uci.edu/dataset/470/parkinson+s+disease+classification", direct=False
)


def _bundled(loader: str) -> Data:
    """Load a data set that ships with scikit-learn.

    A copy is kept in the cache, since importing scikit-learn takes longer than a run on these.
    """
    path = cache_folder() / "bundled" / f"{loader}_{version('scikit-learn')}.json"
    try:
        features, target, columns = json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        import sklearn.datasets

        bunch = getattr(sklearn.datasets, loader)()
        features, target, columns = bunch.data.tolist(), bunch.target.tolist(), list(map(str, bunch.feature_names))
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_text(path, json.dumps([features, target, columns]))
    return Data(Dataset(np.array(features), np.array(target), tuple(columns)))


def _expect(path: Path, found: tuple[int, ...], shape: tuple[int, int]) -> None:
    if found != shape:
        raise FedpdError(f"{path.name} should hold {shape[0]} rows of {shape[1]} columns, but its shape is {found}.")


def _libsvm(path: Path, shape: tuple[int, int]) -> Dataset:
    (file,), _ = align([parse_libsvm(read_text(path), path)], base=1)
    _expect(path, file.features.shape, shape)
    return file


def _numbers(path: Path, shape: tuple[int, int], skip: int = 0) -> np.ndarray:
    try:
        table = np.loadtxt(io.StringIO(read_text(path)), delimiter=",", skiprows=skip, ndmin=2)
    except ValueError as error:
        raise FedpdError(f"{path.name} is not a table of numbers: {error}") from None
    _expect(path, table[np.isfinite(table).all(axis=1)].shape, shape)
    return table


@datasets.register("breast_cancer")
def breast_cancer(request: Request) -> Data:
    """569 rows, 30 features, two classes. Ships with scikit-learn."""
    return _bundled("load_breast_cancer")


@datasets.register("diabetes")
def diabetes(request: Request) -> Data:
    """442 rows, 10 features, regression. Ships with scikit-learn."""
    return _bundled("load_diabetes")


@datasets.register("digits")
def digits(request: Request) -> Data:
    """1,797 rows, 64 features, ten classes. Ships with scikit-learn."""
    return replace(_bundled("load_digits"), shape=(1, 8, 8))


@datasets.register("w8a")
def w8a(request: Request) -> Data:
    """49,749 sparse rows, 300 features, two classes, with a test set."""
    train = fetch(W8A, partial(_libsvm, shape=(49_749, 300)))
    return Data(train, fetch(W8A_TEST, partial(_libsvm, shape=(14_951, 300))), scale="none")


@datasets.register("space_ga")
def space_ga(request: Request) -> Data:
    """3,107 rows, 6 features in [−1, 1], regression."""
    return Data(fetch(SPACE_GA, partial(_libsvm, shape=(3_107, 6))), scale="none")


@datasets.register("california_housing")
def california_housing(request: Request) -> Data:
    """20,640 rows, 8 features, regression, in scikit-learn's form."""
    table = fetch(CALIFORNIA, partial(_numbers, shape=(20_640, 9)))
    longitude, latitude, age, rooms, bedrooms, people, households, income, value = table.T
    columns = {
        "MedInc": income,
        "HouseAge": age,
        "AveRooms": rooms / households,
        "AveBedrms": bedrooms / households,
        "Population": people,
        "AveOccup": people / households,
        "Latitude": latitude,
        "Longitude": longitude,
    }
    return Data(Dataset(np.column_stack(list(columns.values())), value / 100_000, tuple(columns)))


@datasets.register("parkinsons")
def parkinsons(request: Request) -> Data:
    """756 voice recordings, 753 features, two classes."""
    table = fetch(PARKINSONS, partial(_numbers, shape=(756, 755), skip=2))
    return Data(Dataset(table[:, 1:-1], table[:, -1]))
