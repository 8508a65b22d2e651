"""Which settings and method each run of a result has."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from vrjax.core.modules import Path, with_fields
from vrjax.core.trees import PyTree
from vrjax.methods.parts.base import Method
from vrjax.sweeps.cells import Cells
from vrjax.sweeps.folds import Fold
from vrjax.sweeps.grid import Axis


class Variant(NamedTuple):
    method: Method
    paths: dict[str, Path]  # of the numeric settings that apply to it
    fixed: dict[Path, object]  # the values of those that are static
    choices: tuple[str, ...] = ()  # the names of its other settings


class Layout(NamedTuple):
    """Its arrays have the result's shape."""

    axes: dict[str, np.ndarray]
    columns: dict[str, np.ndarray]  # each run's value on each axis and of each setting
    variants: list[Variant]
    variant_of: np.ndarray

    @staticmethod
    def of(cells: Cells, folds: list[Fold] | None, seeds: np.ndarray) -> "Layout":
        variant_of = np.empty(len(cells.labels) * cells.given.count, int)
        for number, group in enumerate(cells.groups):
            variant_of[group.members] = number
        variants = [Variant(group.method, group.paths, group.fixed, tuple(group.choices)) for group in cells.groups]
        return Layout._spread(cells.axes, cells.columns, variants, variant_of, folds, seeds)

    @staticmethod
    def of_grid(method: Method, axes: list[Axis], folds: list[Fold] | None, seeds: np.ndarray) -> "Layout":
        """For one method, and numeric settings."""
        values = {axis.name: axis.values for axis in axes}
        columns = dict(zip(values, np.meshgrid(*values.values(), indexing="ij"), strict=True))
        variant = Variant(method, {axis.name: axis.path for axis in axes}, {})
        return Layout._spread(values, columns, [variant], np.zeros(tuple(map(len, values.values())), int), folds, seeds)

    @staticmethod
    def _spread(
        axes: dict[str, np.ndarray],
        columns: dict[str, np.ndarray],
        variants: list[Variant],
        variant_of: np.ndarray,
        folds: list[Fold] | None,
        seeds: np.ndarray,
    ) -> "Layout":
        last = ({"fold": np.array([fold.name for fold in folds])} if folds else {}) | {"seed": seeds}
        cells, shape = tuple(map(len, axes.values())), tuple(map(len, (axes | last).values()))

        def spread(column: np.ndarray) -> np.ndarray:
            return np.broadcast_to(column.reshape(cells + (1,) * len(last)), shape)

        own = zip(last, np.meshgrid(*last.values(), indexing="ij"), strict=True)
        columns = {name: spread(x) for name, x in columns.items()} | {
            name: np.broadcast_to(x, shape) for name, x in own
        }
        return Layout(axes | last, columns, variants, spread(variant_of))

    @property
    def problem_settings(self) -> list[str]:
        named = (name for variant in self.variants for name, path in variant.paths.items() if path[0] == "problem")
        return list(dict.fromkeys(named))

    def settings(self, index: tuple[int, ...]) -> dict[str, PyTree]:
        return {name: column[index].item() for name, column in self.columns.items()}

    def in_effect(self, index: tuple[int, ...]) -> dict[str, PyTree]:
        """Without the settings that its method lacks, and without the sweep's own axes."""
        variant = self.variants[self.variant_of[index]]
        return {name: x for name, x in self.settings(index).items() if name in (*variant.paths, *variant.choices)}

    def cell(self, index: tuple[int, ...]) -> tuple[tuple[int, ...], "Layout"]:
        """The index of this run's folds and seeds, and their layout."""
        axes = {name: x for name, x in self.axes.items() if name in ("fold", "seed")}
        return self._part(index[: -len(axes)], axes)

    def method(self, index: tuple[int, ...]) -> Method:
        variant, settings = self.variants[self.variant_of[index]], self.settings(index)
        own = {path: settings[name] for name, path in variant.paths.items()} | variant.fixed
        return with_fields(
            SimpleNamespace(method=variant.method), {k: x for k, x in own.items() if k[0] == "method"}
        ).method

    def selection(self, name: str, wanted: PyTree) -> tuple[tuple[PyTree, ...], "Layout"]:
        """The index of the runs that have this value, or any of this list, and their layout."""
        if name not in self.axes and not ("point" in self.axes and name in self.columns):
            raise ValueError(f"There is no axis named {name!r}. The sweep has {', '.join(self.axes)}.")
        axis = name if name in self.axes else "point"
        place = list(self.axes).index(axis)
        values = np.moveaxis(self.columns[name], place, 0).reshape(len(self.axes[axis]), -1)[:, 0]
        found = [_places(name, values, each) for each in np.atleast_1d(wanted)]
        is_dropped = np.ndim(wanted) == 0 and name in self.axes and name != "seed"
        chosen = found[0][0] if is_dropped else np.concatenate(found)
        index = (slice(None),) * place + (chosen,)
        axes = {
            key: x[chosen] if key == axis else x for key, x in self.axes.items() if not (is_dropped and key == axis)
        }
        return self._part(index, axes)

    def _part(self, index: tuple[PyTree, ...], axes: dict[str, np.ndarray]) -> tuple[tuple[PyTree, ...], "Layout"]:
        columns = {name: column[index] for name, column in self.columns.items()}
        return index, Layout(axes, columns, self.variants, self.variant_of[index])


def in_words(value: object, digits: int = 4) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _places(name: str, values: np.ndarray, wanted: PyTree) -> np.ndarray:
    """A number matches to rounding, since `geomspace` seldom gives exactly 0.01."""
    are_numbers = values.dtype.kind == "f" and wanted.dtype.kind in "fiu"
    is_near = np.isclose(values, wanted, 1e-9, 0) if are_numbers else values == wanted
    if are_numbers and not is_near.any():  # either may have been in float32
        is_near = np.isclose(values, wanted, 1e-6, 0)
    if not len(places := np.flatnonzero(is_near)):
        raise ValueError(f"No run has {name}={wanted.item()!r}. Its values are {np.unique(values).tolist()}.")
    return places
