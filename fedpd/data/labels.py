"""The user's class labels, and the numbers that a loss wants for them."""

from typing import Any

import numpy as np

from fedpd.data.dataset import Data, Share, UserData, alone, data_warnings
from fedpd.data.numbers import BARE_NUMBER
from fedpd.data.reading import listed
from fedpd.data.spellings import few, match, sides, text_key
from fedpd.errors import FedpdError

MAX_CLASSES = 1000


def find_classes(target: np.ndarray, share: Share = alone) -> list[Any]:
    """The labels of all clients, sorted."""
    local = np.unique(target.astype(str) if target.dtype == object else target)[: MAX_CLASSES + 1].tolist()
    found = {label for labels in share(local) for label in labels}
    if len({isinstance(label, str) for label in found}) > 1:
        raise FedpdError("the labels are text at some clients and numbers at others. Write them alike.")
    classes = sorted(found)
    fractional = any(isinstance(label, float) and not label.is_integer() for label in classes)
    sparse = not isinstance(classes[0], str) and len(classes) > max(20, sum(share(len(target))) / 4)
    if len(classes) > MAX_CLASSES or sparse or (fractional and len(classes) > 2):
        raise FedpdError(
            f"the target takes values such as {classes[:3]}, too many or too fine to be classes (at most "
            f"{MAX_CLASSES}, and a quarter of the rows). To predict a number, use problem=least_squares."
        )
    if len(classes) < 2:
        raise FedpdError(f"every row has the label {classes[0]!r}, and a classifier needs more than this one class.")
    return [int(label) if isinstance(label, float) and not fractional else label for label in classes]


def classes_of(data: Data, share: Share, wanted: bool = True) -> list[Any] | None:
    """The classes, if they are `wanted`. Of two, the model gives the chance of the last."""
    positive, baseline = (data.positive, data.baseline) if isinstance(data, UserData) else (None, None)
    if not wanted:
        if positive is not None or baseline is not None:
            key = "reference" if positive is None else "positive"
            raise FedpdError(f"data.{key} names a class, and this problem predicts a number. Leave it out.")
        return None
    try:
        classes = find_classes(data.train.target, share)
    except FedpdError as error:
        raise FedpdError("\n".join([str(error), *data_warnings(data)])) from None
    texts = dict(zip(listed(classes), classes, strict=True))
    if len(classes) == 2 and isinstance(classes[0], str) and (data.encoding or {}).get("rules", 1) > 1:
        side, numeric = sides(classes), all(map(BARE_NUMBER.fullmatch, classes))
        classes.sort(key=lambda label: side.get(label, float(label) if numeric else text_key(label)))
    if baseline is not None:
        if positive is not None or len(found := match([baseline], list(texts), (), from_numbers=True)[baseline]) != 1:
            raise FedpdError(f"data.reference must name one of the classes {few(classes)}, without data.positive.")
        return sorted(classes, key=lambda label: label != texts[found[0]])
    if positive is None:
        return classes
    (name,) = listed(positive)
    found = match([name], list(texts), (), from_numbers=not isinstance(positive, str))[name]
    if len(classes) > 2 or len(found) != 1:
        raise FedpdError(f"data.positive={name} must name one of two classes, and the classes are {few(classes)}.")
    return sorted(classes, key=lambda label: label == texts[found[0]])


def encode(target: np.ndarray, classes: list[Any] | None) -> np.ndarray:
    """Numbers for a regression; −1 and +1 for two classes, the last being +1; or else 0, 1, 2, …"""
    if classes is None:
        try:
            return target.astype(float)
        except ValueError:
            raise FedpdError(
                f"the target holds text such as {str(target[0])!r}, and this problem predicts a number. "
                "For classes use problem=logistic or problem=svm."
            ) from None
    labels, places = np.unique(target.astype(str) if target.dtype == object else target, return_inverse=True)
    index = {label: place for place, label in enumerate(classes)}
    for label in labels.tolist():
        if label not in index:
            raise FedpdError(
                f"the test rows have the label {label!r}, which is not among the training rows' {classes[:10]}."
            )
    codes = np.array([index[label] for label in labels.tolist()], dtype=float)[places]
    return 2 * codes - 1 if len(classes) == 2 else codes
