"""The file that `fit` writes and `predict` reads: a plain .npz, with one array for each field that is not None."""

import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vrjax.core.files import replacing
from vrjax.problems.losses import BY_NAME

FORMAT_VERSION = 1


class Model(NamedTuple):
    loss: str
    coef: np.ndarray
    intercept: np.ndarray
    l1: float
    l2: float
    converged: bool
    classes: np.ndarray | None = None  # sorted, so the second of two is the positive one
    column_names: np.ndarray | None = None
    label: str | None = None  # the name of its column, or with no header its number
    zero_based: bool | None = None


# Each field's NumPy kinds and numbers of dimensions.
_LAYOUT = {
    "loss": ("U", {0}),
    "coef": ("f", {1, 2}),
    "intercept": ("f", {0, 1}),
    "l1": ("f", {0}),
    "l2": ("f", {0}),
    "converged": ("b", {0}),
    "classes": ("Ubiuf", {1}),
    "column_names": ("U", {1}),
    "label": ("U", {0}),
    "zero_based": ("b", {0}),
}


def save(model: Model, path: Path) -> None:
    fields = {name: value for name, value in model._asdict().items() if value is not None}
    with replacing(path) as file:
        np.savez_compressed(file, format_version=FORMAT_VERSION, **fields)


def load(path: Path) -> Model:
    arrays = _arrays(path)
    version = arrays.get("format_version")
    if version is None or version.shape or version.dtype.kind not in "iu":
        raise ValueError(f"{path} is not a model from `vrjax fit`: it has no format_version.")
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, but this vrjax reads {FORMAT_VERSION}. Upgrade vrjax.")
    fields: dict[str, Any] = {}
    for name, (kinds, dimensions) in _LAYOUT.items():
        if name in arrays:
            array = arrays[name]
            if array.dtype.kind not in kinds or array.ndim not in dimensions:
                raise ValueError(f"{path} is damaged: its {name} has dtype {array.dtype} and shape {array.shape}.")
            fields[name] = array.item() if dimensions == {0} else array
        elif name not in Model._field_defaults:
            raise ValueError(f"{path} is damaged: it has no {name}.")
    model = Model(**fields)
    if flaw := _flaw(model):
        raise ValueError(f"{path} is damaged: {flaw}.")
    return model


def _arrays(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file {path}.")
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a model from `vrjax fit`, which is an .npz file. MODEL comes before FILE.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                return {name: np.asarray(archive[name]) for name in ("format_version", *_LAYOUT) if name in archive}
        except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is damaged: {error}") from None


def _flaw(model: Model) -> str | None:
    if model.loss not in BY_NAME:
        return f"its loss {model.loss!r} is unknown"
    targets, count = BY_NAME[model.loss].targets, 0 if model.classes is None else len(model.classes)
    if not {"real": count == 0, "binary": count == 2, "multiclass": count >= 2}[targets]:
        return f"it has {count} classes, with the {model.loss} loss"
    outputs = (count,) if targets == "multiclass" else ()
    if model.coef.shape[1:] != outputs or model.intercept.shape != outputs:
        return f"coef and intercept have shapes {model.coef.shape} and {model.intercept.shape}, with {count} classes"
    if model.column_names is not None and len(model.column_names) != len(model.coef):
        return f"it has {len(model.column_names)} column names for {len(model.coef)} columns"
    if not (np.isfinite(model.coef).all() and np.isfinite(model.intercept).all()):
        return "its coefficients are not finite"
    return None
