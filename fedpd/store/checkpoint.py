"""A state as plain arrays and JSON, with the rows of all clients, whichever processes host them."""

import io
import json
import zipfile
from dataclasses import MISSING, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.problems.base import Problem
from fedpd.storage import atomic_write
from fedpd.store.migrate import FORMAT, migrated, with_buffers


@dataclass
class Checkpoint:
    header: dict[str, Any]
    """The runner's counters, and under `state` the tree of the algorithm's state."""
    arrays: dict[str, np.ndarray]

    def save(self, path: Path) -> None:
        header = np.frombuffer(json.dumps({"format": FORMAT} | self.header).encode(), dtype=np.uint8)
        with atomic_write(path, private=True) as file:
            np.savez(file, header=header, **self.arrays)  # type: ignore[arg-type]

    @classmethod
    def round_in(cls, path: Path) -> int | None:
        return cls.load(path).header["round"] if path.exists() else None

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
                arrays = dict(stored)
            header = json.loads(arrays.pop("header").tobytes())
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            cause = "it is not an archive of plain arrays" if "pickle" in str(error) else error
            raise FedpdError(
                f"{path} is damaged: {cause}. Restore it. Or delete it and any result.json, to resume from round 0."
            ) from None
        header = migrated("checkpoint", header if isinstance(header, dict) else {}, path)
        if not {"round", "state", "recent", "oracles"} <= header.keys():
            raise FedpdError(f"{path} is not the checkpoint of a run.")
        return cls(header, arrays)


def pack(state: Any, problem: Problem, root: str = "state") -> Checkpoint:
    """A state as a checkpoint. Every rank calls this. Rank 0 gets all rows, unless each site keeps its own."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any, name: str) -> Any:
        if isinstance(value, Tensor) and value.ndim >= 2:
            if len(value) != len(problem.hosted):
                raise FedpdError(f"{name} has shape {tuple(value.shape)}, but needs one row for each hosted client.")
            arrays[name] = problem.transport.gather_rows(value.detach().cpu(), problem.size).numpy()
            return {"rows": name}
        if isinstance(value, Tensor | np.ndarray):
            arrays[name] = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
            return {"tensor" if isinstance(value, Tensor) else "array": name}
        if is_dataclass(value):
            entries = {field.name: getattr(value, field.name) for field in fields(value)}
            return {"fields": {key: encode(entry, f"{name}.{key}") for key, entry in entries.items()}}
        if isinstance(value, tuple | list):
            kind = "list" if isinstance(value, list) else "tuple"
            return {kind: [encode(entry, f"{name}.{place}") for place, entry in enumerate(value)]}
        if value is None or isinstance(value, bool | int | float | str | np.generic):
            return {"value": value.item() if isinstance(value, np.generic) else value}
        raise FedpdError(f"{name} is a {type(value).__name__}, which a checkpoint cannot hold.")

    return Checkpoint({root: encode(state, root)}, arrays)


def unpack(tree: Any, arrays: dict[str, np.ndarray], fresh: Any, problem: Problem) -> Any:
    """The hosted part of a packed state. `arrays` come from the run's folder, and `fresh` supplies the classes."""
    transport = problem.transport
    forms = transport.from_first(lambda: {name: [array.shape, array.dtype.name] for name, array in arrays.items()})

    def receive(name: str, rows: bool) -> Tensor:
        if transport.federated:
            return torch.from_numpy(arrays[name]).clone()
        shape, dtype = forms[name]
        if transport.rank == 0:
            whole = torch.from_numpy(arrays[name])
            blocks = [transport.block(problem.size, rank) for rank in range(transport.size)]
            parts = [whole[block.start : block.stop] if rows else whole for block in blocks]
            transport.swap(dict(list(enumerate(parts))[1:]), {})
            return parts[0].clone()
        part = torch.from_numpy(np.empty([len(problem.hosted), *shape[1:]] if rows else shape, dtype))
        transport.swap({}, {0: part})
        return part

    def decode(node: dict[str, Any], like: Any) -> Any:
        ((kind, content),) = node.items()
        if kind in ("rows", "tensor"):
            return with_buffers(receive(content, kind == "rows").to(problem.device), like, problem)
        if kind == "array":
            return receive(content, False).numpy()
        if kind == "fields":
            if not is_dataclass(like) or not _fits(content, like):
                raise FedpdError("the checkpoint does not match this version of the algorithm's state.")
            return type(like)(**{name: decode(each, getattr(like, name)) for name, each in content.items()})  # type: ignore[misc]
        if kind in ("tuple", "list"):
            likes = list(like) if isinstance(like, tuple | list) and like else [None]
            entries = [decode(entry, likes[min(place, len(likes) - 1)]) for place, entry in enumerate(content)]
            return entries if kind == "list" else getattr(like, "_make", tuple)(entries)
        return content

    return decode(tree, fresh)


def _fits(stored: dict[str, Any], state: Any) -> bool:
    """Whether a state can be made of the stored fields. One with a default may be missing."""
    needed = {field.name for field in fields(state) if field.default is field.default_factory is MISSING}
    return needed <= stored.keys() <= {field.name for field in fields(state)}
