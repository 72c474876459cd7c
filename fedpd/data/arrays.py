"""What NumPy would lose of a caller's objects: the index of a pandas object, and the mask of a masked array."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fedpd.errors import FedpdError


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def aligned(named: Mapping[str, Any]) -> list[Any]:
    """The values, with the rows of each pandas object in the order of the first one's index."""
    labelled = [name for name, value in named.items() if is_pandas(value)]
    found = dict(named)
    for name in labelled[1:]:
        index, own = named[labelled[0]].index, named[name].index
        if own.equals(index):
            continue
        if not (own.is_unique and index.is_unique and len(own) == len(index) and own.isin(index).all()):
            raise FedpdError(
                f"the indexes of {labelled[0]} and {name} differ, so their rows cannot be matched. To match them by "
                "position, call reset_index(drop=True) on both."
            )
        found[name] = named[name].iloc[own.get_indexer(index)]
    return list(found.values())


def has_mask(value: Any) -> bool:
    """Whether it is a masked array with a masked entry."""
    return isinstance(value, np.ma.MaskedArray) and bool(value.mask.any())


def require_unmasked(name: str, value: Any) -> None:
    """For a place where nothing may be missing."""
    if has_mask(value):
        raise FedpdError(f"{name} has masked entries, which are missing values. Fill them in, or leave out their rows.")
