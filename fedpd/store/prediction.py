"""Apply a run's model to new rows, prepared as its training rows were."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from fedpd.data.arrays import as_numpy, is_pandas
from fedpd.data.dataset import Dataset, as_dataset
from fedpd.data.inputs import Input
from fedpd.data.readers.dataframe import from_frame
from fedpd.data.readers.detect import read_file
from fedpd.data.readers.image import files_under, is_image, read_image
from fedpd.data.readers.libsvm import align
from fedpd.data.reading import Paths, ReadOptions, by_column
from fedpd.data.scaling import Scaler
from fedpd.data.schema import Schema
from fedpd.data.sites import files_of
from fedpd.data.sources.memory import TARGET
from fedpd.data.spellings import few
from fedpd.data.tables import Table
from fedpd.errors import FedpdError, counted, unknown
from fedpd.functions.families import INVERSE_LINKS
from fedpd.functions.linalg import Matrix, dense
from fedpd.models.architectures import build_model, channels_for, is_users
from fedpd.options import checked_options, options_of
from fedpd.store.folder import RunFolder
from fedpd.store.new_rows import NewRows, of_parties, of_table

OPTIONS = (
    "id",
    "site",
    "header",
    "body",
    "separator",
    "decimal",
    "encoding",
    "sheet",
    "index_base",
    "missing",
    "not_missing",
)
IMAGES_AT_ONCE = 32


def predict(run: str | PathLike[str], rows: Any, **reading: Any) -> Any:
    """Apply a stored run's model to new rows, prepared as its training rows were.

    Args:
        run: The run's folder.
        rows: A path, a DataFrame, or a matrix: like the one that training was given, or else of the encoded columns.
            A list of paths or DataFrames, a glob or a folder is one table for each party. They are joined by id.
            For a run on `data=images`, the path of an image or of a folder of them.
        **reading: How to read a table, if not as in training, such as decimal=",". With id=COLUMN, that column comes
            first in the result. `site=NAME` says whose rows they are, for a model with an effect for each site.

    Returns:
        A DataFrame with `prediction`, in the training labels, and `probability_LABEL` where the model has those. What
            was filled in or passed over is listed in its `attrs["notes"]`.

    Examples:
        >>> task = fedpd.linear_model([[0], [1], [2], [3]], [1, 3, 5, 7], "least_squares", clients=2)
        >>> fedpd.predict(fedpd.solve(task, out="runs/line").out, [[10]])["prediction"].round(6).tolist()
        [21.0]
    """
    import pandas as pd

    pieces = list(predictions(run, rows, **reading))
    frame = pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True)
    frame.attrs["notes"] = [note for piece in pieces for note in piece.attrs["notes"]]
    return frame


def predictions(run: str | PathLike[str], rows: Any, **reading: Any) -> Iterator[Any]:
    """What `predict` returns, in pieces. A long text file is never held whole."""
    folder = RunFolder(Path(run).expanduser())
    about = folder.read_about()
    if about.get("kind") not in ("linear", "neural") or is_users(about.get("model", "")):
        raise FedpdError(
            f"{folder.path} holds no model that fedpd can apply itself. Load its model.pt with torch.load."
        )
    if folder.read_result()["status"] == "diverged":
        raise FedpdError(f"the run in {folder.path} diverged, so its model means nothing.")
    pictures = about.get("image_shape") and isinstance(rows, str | PathLike)
    allowed = () if pictures else OPTIONS
    if others := sorted(reading.keys() - set(allowed)):
        raise unknown("option of predict:", others[0], allowed)
    if pictures:
        yield _for_images(about, folder, Path(rows).expanduser())
        return
    apply, any_known, notes = _applier(about, folder.read_model()), False, list[str]()
    for new in _new_rows(rows, reading, about, folder, notes):
        if about.get("offset") and new.offset is None and new.features.shape[0]:
            notes.append("the model was fitted with an offset, and these predictions are for an offset of 0")
        frame = _frame(about, apply(new.features), new)
        frame.attrs["notes"] = list(dict.fromkeys(notes))
        if not (any_known := any_known or bool(new.features.shape[0])) and new.last:
            raise FedpdError(f"no row can be predicted. {notes[-1]}")
        notes.clear()
        yield frame


def _frame(about: dict[str, Any], outputs: np.ndarray, new: NewRows) -> Any:
    import pandas as pd

    frame = pd.DataFrame(_answers(about, outputs if new.offset is None else outputs + new.offset[:, None]))
    if new.known is not None and not new.known.all():  # the other rows keep their lines, without a prediction
        if about["classes"]:
            frame = frame.astype({"prediction": object})
        frame = frame.set_axis(np.flatnonzero(new.known)).reindex(range(len(new.known)))
    for name, each in new.ids.items():
        frame.insert(0, f"{name} (id)" if name in frame else name, each)
    return frame


def _new_rows(
    rows: Any, reading: dict[str, Any], about: dict[str, Any], folder: RunFolder, notes: list[str]
) -> Iterator[NewRows]:
    """The rows as the model's features, piece by piece."""
    site, schema = reading.pop("site", None), _schema(about)
    options = ReadOptions(**checked_options(options_of(ReadOptions), reading, "data.", "option of predict:"))
    options = replace(options, not_missing=by_column(schema.not_missing, options.not_missing))
    options = replace(options, missing=by_column(schema.missing, options.missing))
    read = partial(read_file, reading=options, expected=schema.expected)
    frames = isinstance(rows, list | tuple) and rows and all(is_pandas(each) and each.ndim == 2 for each in rows)
    files = [] if frames else _files(rows, read, notes)
    if len(rows if frames else files) > 1:
        key = options.id or (folder.read_config().get("data") or {}).get("id") or "id"
        parties: list[Any] = [next(read(file, reading=replace(options, id=key))) for file in files]
        parties += [
            from_frame(each, f"DataFrame {place}", options) for place, each in enumerate(rows if frames else ())
        ]
        if site is not None or not (about.get("columns") and all(isinstance(each, Table) for each in parties)):
            raise FedpdError("several files are the parties' tables, with named columns and an id. Give one file.")
        yield of_parties(parties, key, about, schema, notes)
        return
    pieces = read(files[0], whole=False) if files else [_in_memory(rows[0] if frames else rows, schema, options)]
    for place, (piece, after) in enumerate(pairwise(chain(pieces, [None]))):
        if isinstance(piece, Table):
            new = replace(of_table(piece, about, schema, site, notes), last=after is None)
            if place or after is not None:
                notes[:] = [f"in lines {piece.lines[0]:,} to {piece.lines[-1]:,}: {note}" for note in notes]
            yield new
        elif options.id or site is not None:
            raise FedpdError(
                f"data.{'id' if options.id else 'site'} needs a table, and these rows have no named columns."
            )
        else:
            if schema.columns and about["columns"] != [name for name in schema.columns if name in about["columns"]]:
                notes.append(f"took the matrix's columns as {few(about['columns'], 20)}")
            yield NewRows(_matrix(about, piece, options, notes))


def _files(rows: Any, read: Callable[[Path], Iterator[Table | Dataset]], notes: list[str]) -> list[Path]:
    """One file, or those of a list, a glob or a folder. Rows in memory have none.

    A folder whose files have the same columns is one table, in Parquet parts.
    """
    if isinstance(rows, str | PathLike):
        path: Paths = os.fspath(rows)
    elif isinstance(rows, list | tuple) and rows and all(isinstance(each, str | PathLike) for each in rows):
        path = list(map(os.fspath, rows))
    else:
        return []
    files = list(map(Path, files_of(path, set(), notes).values()))
    if isinstance(path, str) and Path(path).expanduser().is_dir():
        first = (next(read(file)) for file in files[:2])
        if len({frozenset(each.names) for each in first if isinstance(each, Table)}) < 2:
            return [Path(path).expanduser()]
    if not files:
        raise FedpdError(f"{path} matches no file. Check the path.")
    return files


def _in_memory(rows: Any, schema: Schema, options: ReadOptions) -> Any:
    """The rows as a table, if they are like one."""
    import pandas as pd

    if is_pandas(rows) and np.ndim(rows) == 2:
        return from_frame(rows, "the DataFrame", options)
    return from_frame(pd.DataFrame(as_numpy(rows)), "the matrix", options) if _is_as_trained(rows, schema) else rows


def _is_as_trained(rows: Any, schema: Schema) -> bool:
    """Whether the rows are like the matrix that training was given, before any columns were chosen or encoded."""
    given = [name for name in schema.columns if not name.startswith("(")]
    by_position = TARGET in schema.columns and given == list(map(str, range(len(given))))
    return by_position and not sp.issparse(rows) and np.shape(rows)[1:] == (len(given),)


def _for_images(about: dict[str, Any], folder: RunFolder, path: Path) -> Any:
    import pandas as pd

    found = files_under(path) if path.is_dir() else [path]
    files = [each for each in found if is_image(each) or each is path]
    apply = _applier(about, folder.read_model())
    if not files:
        raise FedpdError(f"{path} holds no images.")
    batches = (files[start : start + IMAGES_AT_ONCE] for start in range(0, len(files), IMAGES_AT_ONCE))
    pixels = (np.array([read_image(file, about["image_shape"]).ravel() for file in each], float) for each in batches)
    frame = pd.DataFrame({"file": list(map(str, files))} | _answers(about, np.concatenate([*map(apply, pixels)])))
    others = len(found) - len(files)
    frame.attrs["notes"] = [f"passed over {others:,} files that are no images"] if others else []
    return frame


def _schema(about: dict[str, Any]) -> Schema:
    if "inputs" in (about.get("encoding") or {}):
        return Schema.restore(about["encoding"])
    return Schema([Input(name) for name in about.get("columns") or ()])


def _matrix(about: dict[str, Any], rows: Any, reading: ReadOptions, notes: list[str]) -> Matrix:
    encoding, width = about.get("encoding"), about["width"]
    if isinstance(rows, Dataset):
        if encoding:
            raise FedpdError(
                "the model was trained on a table, and this is a LIBSVM file. Give a table with its columns."
            )
        base = about.get("index_base") if reading.index_base is None else reading.index_base
        matrix = sp.csr_array(align([rows], base, least_width=width)[0][0].features)
        if matrix.shape[1] > width:
            notes.append(f"passed over {counted(matrix.shape[1] - width, 'feature')} beyond the model's {width}")
        return matrix[:, :width]
    if np.ndim(rows) != 2:
        raise FedpdError("predict needs a path, a DataFrame or a matrix. For one row of X, pass X[:1].")
    matrix = as_dataset(rows, np.zeros(np.shape(rows)[:1])).features
    if matrix.shape[1] != width:
        raise FedpdError(f"the model takes {width} columns, not {matrix.shape[1]}.")
    return matrix


def _applier(about: dict[str, Any], state: dict[str, torch.Tensor]) -> Callable[[Matrix], np.ndarray]:
    """A function that gives the model's outputs for unscaled rows."""
    shift, spread = (None if about.get(key) is None else np.array(about[key]) for key in ("shift", "spread"))
    scaled = Scaler(about.get("scale", "none"), shift, spread).apply
    if about["kind"] == "linear":
        weight, bias = state["weight"].double().numpy(), state.get("bias", torch.zeros(1)).numpy()
        return lambda features: scaled(features) @ weight.T + bias
    shape, outputs = about["shape"], len(about["classes"] or [None])
    model = build_model(about["model"], shape, outputs, about["hidden"], about["dropout"]).double().eval()
    model.load_state_dict(state)

    @torch.no_grad()
    def apply(features: Matrix) -> np.ndarray:
        inputs = (
            torch.tensor(dense(scaled(features))).reshape(-1, *shape).expand(-1, *channels_for(about["model"], shape))
        )
        return torch.cat([model(part) for part in inputs.split(1024)]).numpy()

    return apply


def _answers(about: dict[str, Any], outputs: np.ndarray) -> dict[str, np.ndarray]:
    from scipy.special import softmax

    classes, loss = about["classes"], about.get("loss", "logistic")
    if not classes:
        return {"prediction": INVERSE_LINKS[about.get("link", "identity")](outputs[:, 0])}
    if outputs.shape[1] == 1:
        outputs = np.hstack([0 * outputs, outputs])
    chances = zip(classes, softmax(outputs, axis=1).T, strict=True) if loss == "logistic" else ()
    return {"prediction": np.array(classes)[outputs.argmax(axis=1)]} | {f"probability_{c}": p for c, p in chances}
