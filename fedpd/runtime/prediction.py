"""Apply a run's model to new rows, prepared as its training rows were."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from fedpd.data.dataset import Dataset, as_dataset
from fedpd.data.encoding import Input, features_of
from fedpd.data.readers.dataframe import from_frame
from fedpd.data.readers.detect import read_file
from fedpd.data.readers.libsvm import align
from fedpd.data.scaling import Scaler
from fedpd.data.tables import ReadOptions, Table, listed
from fedpd.errors import FedpdError, unknown
from fedpd.functions.linalg import Matrix, dense
from fedpd.options import checked, options_of
from fedpd.runtime.folder import RunFolder
from fedpd.tasks.architectures import build_model, channels_for

OPTIONS = ("header", "separator", "decimal", "encoding", "sheet", "missing", "index_base")


def predict(run: str | PathLike[str], rows: Any, **reading: Any) -> Any:
    """A DataFrame with `prediction`, in the training labels, and `probability_LABEL` where the model has those.

    `rows` is a path, a DataFrame, or a matrix of the encoded columns. `reading` are options such as decimal=",". What
    was filled in or passed over is listed in the frame's `attrs["notes"]`.
    """
    import pandas as pd

    folder = RunFolder(Path(run).expanduser())
    about = folder.read_about()
    if about.get("kind") not in ("linear", "neural") or ":" in about.get("model", ""):
        raise FedpdError(
            f"{folder.path} holds no model that fedpd can apply itself. Load its model.pt with torch.load."
        )
    if folder.read_result()["status"] == "diverged":
        raise FedpdError(f"the run in {folder.path} diverged, so its model means nothing.")
    for key in reading.keys() - set(OPTIONS):
        raise unknown("option of predict:", key, OPTIONS)
    options = ReadOptions(
        **{key: checked(f"data.{key}", v, options_of(ReadOptions)[key].hint) for key, v in reading.items()}
    )
    notes: list[str] = []
    outputs = _outputs(about, folder.read_model(), _features(about, rows, options, notes))
    frame = pd.DataFrame(_answers(about, outputs))
    frame.attrs["notes"] = notes
    return frame


def _features(about: dict[str, Any], rows: Any, reading: ReadOptions, notes: list[str]) -> Matrix:
    encoding, width = about.get("encoding") or {}, about["width"]
    inputs = [Input(**each) for each in encoding.get("inputs", ())] or [
        Input(name) for name in about.get("columns") or ()
    ]
    reading = replace(reading, missing=[*encoding.get("missing", ()), *listed(reading.missing)])
    if isinstance(rows, str | PathLike):
        rows = read_file(Path(rows).expanduser(), reading, [each.name for each in inputs])
    elif hasattr(rows, "iloc"):
        rows = from_frame(rows, "the DataFrame", reading)
    if isinstance(rows, Table):
        notes += rows.notes
        return features_of(*_matched(rows, inputs, width, notes), notes)
    if isinstance(rows, Dataset):
        if encoding:
            raise FedpdError(
                "the model was trained on a table, and this is a LIBSVM file. Give a table with its columns."
            )
        base = about.get("index_base") if reading.index_base is None else reading.index_base
        matrix = sp.csr_array(align([rows], base, least_width=width)[0][0].features)
        notes += [f"passed over {matrix.shape[1] - width} features beyond the model's {width}"] * (
            matrix.shape[1] > width
        )
        return matrix[:, :width]
    if np.ndim(rows) != 2:
        raise FedpdError("predict needs a path, a DataFrame or a matrix. For one row of X, pass X[:1].")
    matrix = as_dataset(rows, np.zeros(np.shape(rows)[:1])).features
    if matrix.shape[1] != width:
        raise FedpdError(f"the model takes {width} columns, not {matrix.shape[1]}.")
    return matrix


def _matched(table: Table, inputs: Sequence[Input], width: int, notes: list[str]) -> tuple[Table, Sequence[Input]]:
    """By name. Where one side has no names, by position, if the counts agree."""
    if inputs and table.headed:
        return table, inputs
    inputs = inputs or [Input(str(place)) for place in range(width)]
    if len(table.names) == len(inputs):
        notes.append("matched the columns by position")
        return replace(table, names=[each.name for each in inputs]), inputs
    if not all(table.has(each.name) for each in inputs):
        raise FedpdError(
            f"{table.origin} needs a header with the model's columns, or else just those {len(inputs)} columns."
        )
    return table, inputs


def _outputs(about: dict[str, Any], state: dict[str, torch.Tensor], features: Matrix) -> np.ndarray:
    shift, spread = (None if about.get(key) is None else np.array(about[key]) for key in ("shift", "spread"))
    features = Scaler(about.get("scale", "none"), shift, spread).apply(features)
    if about["kind"] == "linear":
        return features @ state["weight"].double().numpy().T + state.get("bias", torch.zeros(1)).numpy()
    shape = about["shape"]
    model = build_model(
        about["model"], shape, len(about["classes"] or [None]), about["hidden"], about["dropout"]
    ).double()
    model.load_state_dict(state)
    inputs = torch.tensor(dense(features)).view(-1, *shape).expand(-1, *channels_for(about["model"], shape))
    with torch.no_grad():
        return torch.cat([model.eval()(part) for part in inputs.split(1024)]).numpy()


def _answers(about: dict[str, Any], outputs: np.ndarray) -> dict[str, np.ndarray]:
    from scipy.special import softmax

    classes, loss = about["classes"], about.get("loss", "logistic")
    if not classes:
        return {"prediction": np.exp(outputs[:, 0]) if loss == "poisson" else outputs[:, 0]}
    if outputs.shape[1] == 1:
        outputs = np.hstack([0 * outputs, outputs])
    chances = zip(classes, softmax(outputs, axis=1).T, strict=True) if loss == "logistic" else ()
    return {"prediction": np.array(classes)[outputs.argmax(axis=1)]} | {f"probability_{c}": p for c, p in chances}
