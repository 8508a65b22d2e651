"""How a loss reads a data frame's rows: as vectors if it can, and otherwise by the columns' labels.

That never depends on the values, and a column with a fault is left out only if the loss would not read it.
"""

import contextlib
import numbers
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from vrjax.backends.runtime.jaxprs import needs_inputs
from vrjax.core import checks, notices
from vrjax.core.trees import PyTree
from vrjax.problems import examples
from vrjax.problems.example_loss import TracedLoss

if TYPE_CHECKING:
    from pandas import DataFrame

Trace = Callable[[PyTree], tuple[TracedLoss, list[int]]]  # on some data
_MISREAD = TypeError, ValueError, IndexError, AttributeError


def has_any(data: PyTree) -> bool:
    return any(map(checks.is_frame, jax.tree.leaves(data)))


def traced(trace: Trace, data: PyTree) -> tuple[TracedLoss, list[int], PyTree]:
    """With the data as arrays."""
    named = [(examples.name_of(path), x) for path, x in jax.tree.leaves_with_path(data) if checks.is_frame(x)]
    for name, frame in named:
        _warn_of_numbered_columns(name, frame)
    try:
        whole = examples.checked(data)
    except ValueError as fault:
        blank = examples.checked(_each_frame(lambda _, frame: np.zeros(frame.shape), data))
        if _attempted(trace, blank):
            raise fault from None
    else:
        if found := _attempted(trace, whole):
            for name, frame in named:
                _warn_of_rounded_integers(name, frame)
            return *found, whole
    return _by_column(trace, data)


def _attempted(trace: Trace, data: PyTree) -> tuple[TracedLoss, list[int]] | None:
    with contextlib.suppress(*_MISREAD):
        return trace(data)
    return None


def _by_column(trace: Trace, data: PyTree) -> tuple[TracedLoss, list[int], PyTree]:
    faults: dict[Hashable, ValueError] = {}
    blanks: dict[int, ValueError] = {}  # by the identity of the array that stands for a column

    def columns(name: str, frame: "DataFrame") -> Iterator[tuple[Hashable, Array]]:
        if frame.columns.has_duplicates:
            raise ValueError(f"{name} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
        for label, column in frame.items():
            try:
                yield label, examples.array_of(f"{name}[{label!r}]", column.infer_objects())
            except ValueError as error:
                blank = examples.array_of(name, np.zeros(len(frame)))
                faults[label] = blanks[id(blank)] = error
                yield label, blank

    def is_row(node: PyTree) -> bool:
        return type(node) is OrderedDict and any(id(column) in blanks for column in node.values())

    def without_blanks(node: PyTree) -> PyTree:
        return OrderedDict(pair for pair in node.items() if id(pair[1]) not in blanks) if is_row(node) else node

    every = examples.checked(_each_frame(lambda *given: OrderedDict(columns(*given)), data))  # JAX sorts a dict
    sound = jax.tree.map(without_blanks, every, is_leaf=is_row)
    try:
        found = trace(sound)
    except Exception as error:
        if isinstance(error, KeyError) and error.args[0] in faults:
            raise faults[error.args[0]] from None
        error.add_note(" ".join(["The data frame was tried as a matrix first.", *map(str, faults.values())]))
        raise
    if blanks:
        _require_unread(trace, every, blanks)
    return *found, sound


def _require_unread(trace: Trace, data: PyTree, blanks: dict[int, ValueError]) -> None:
    """A loss that goes through all of a row's columns, or asks for one with a default, would not miss any."""
    leaves = jax.tree.leaves(data)
    try:
        needed = needs_inputs(trace(data)[0].program.code.jaxpr)[-len(leaves) :]
    except (*_MISREAD, KeyError):
        needed = [True] * len(leaves)
    for leaf, is_needed in zip(leaves, needed, strict=True):
        if is_needed and id(leaf) in blanks:
            blanks[id(leaf)].add_note("The loss may read that column. If it should not, drop it from the frame.")
            raise blanks[id(leaf)]


def _each_frame(function: Callable[[str, "DataFrame"], PyTree], data: PyTree) -> PyTree:
    def of_leaf(path: KeyPath, leaf: PyTree) -> PyTree:
        return function(examples.name_of(path), leaf) if checks.is_frame(leaf) else leaf

    return jax.tree.map_with_path(of_leaf, data)


def _warn_of_numbered_columns(name: str, frame: "DataFrame") -> None:
    if any(isinstance(label, numbers.Integral) and label != place for place, label in enumerate(frame.columns)):
        notices.warn(
            f"{name} has numbers as column labels, and they differ from the columns' positions, so example[k] is "
            "ambiguous. It is read as a position where possible. Give the columns names, or pass .to_numpy()."
        )


def _warn_of_rounded_integers(name: str, frame: "DataFrame") -> None:
    """One vector has one dtype, so beside floats they become floats."""
    frame, dtype = frame.infer_objects(), jax.dtypes.canonicalize_dtype(float)
    if not any(own.kind == "f" for own in frame.dtypes):
        return
    for label, column in frame.items():
        values = np.asarray(column)
        if values.dtype.kind in "iu" and np.any(values.astype(dtype).astype(values.dtype) != values):
            notices.warn(
                f"{name}[{label!r}] has integers that {dtype} rounds, so close times or identifiers become equal. "
                "Subtract an offset from them, or read the row by its columns' names."
            )
