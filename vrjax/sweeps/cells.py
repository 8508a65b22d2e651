"""Turns a grid or a list of points into cells, and groups those that one compiled program can serve."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from vrjax.core.modules import Path, with_fields
from vrjax.core.types import Data
from vrjax.driver.arguments import Backend, make_job
from vrjax.methods.parts.base import Method
from vrjax.problems import penalties
from vrjax.problems.base import Problem
from vrjax.sweeps import grid
from vrjax.sweeps.grid import Axis

Settings = Mapping[str, Data] | Sequence[Mapping[str, object]]
_SYNONYMS = {"step_size": "learning_rate", "learning_rate": "step_size"}


class Group(NamedTuple):
    """Cells that differ only in numbers that can be traced."""

    label: str  # of its method, if the sweep has several
    choices: dict[str, object]  # the labels of its settings that are not numbers
    method: Method
    fixed: dict[Path, object]
    swept: dict[Path, np.ndarray]  # a value for each of its own cells
    paths: dict[str, Path]  # of the numeric settings, by their names
    members: np.ndarray  # the sweep's cells that it fills
    sources: np.ndarray  # for each of those, its own cell, in ascending order. They repeat where it lacks a setting.

    @property
    def variant(self) -> str:
        return " ".join([self.label, *(f"{name}={x}" for name, x in self.choices.items())]).strip()

    @property
    def size(self) -> int:
        return int(self.sources[-1]) + 1

    def filled_by(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a place in this list of its own cells, and a cell of the sweep that that fills."""
        firsts, ends = np.searchsorted(self.sources, cells), np.searchsorted(self.sources, cells, "right")
        which = np.repeat(np.arange(len(cells)), ends - firsts)
        return which, self.members[np.concatenate(list(map(np.arange, firsts, ends)))]

    def at(self, problem: Problem, cell: int) -> SimpleNamespace:
        """The problem and the method of one of its own cells."""
        own = {path: column[cell].item() for path, column in self.swept.items()}
        return with_fields(SimpleNamespace(problem=problem, method=self.method), self.fixed | own)


class Given:
    """What the user has asked for: each setting's values, and for each cell the place of its value among them."""

    def __init__(self, settings: Settings | None) -> None:
        self.is_grid = settings is None or isinstance(settings, Mapping)
        self.values = dict(settings or {}) if self.is_grid else _columns(settings)  # type: ignore[arg-type]
        lengths = [grid.length_of(name, values) for name, values in self.values.items()]
        self.shape = tuple(lengths) if self.is_grid else (len(settings),)  # type: ignore[arg-type]
        self.count = math.prod(self.shape)

    def places(self, name: str) -> np.ndarray:
        axis = list(self.values).index(name) if self.is_grid else 0
        return np.arange(self.count) // math.prod(self.shape[axis + 1 :]) % self.shape[axis]


def _columns(points: Sequence[Mapping[str, object]]) -> dict[str, Data]:
    if not isinstance(points, Sequence) or not all(isinstance(point, Mapping) for point in points):
        raise TypeError(
            'grid must map names to values, as in {"step_size": [0.1, 1.0]}, or be a list of points, as in '
            f'[{{"step_size": 0.1, "l2": 1.0}}]; got {type(points).__name__}.'
        )
    if not points:
        raise ValueError("The list of points is empty.")
    for number, point in enumerate(points):
        if point.keys() != points[0].keys():
            raise ValueError(
                f"Every point must name the same settings, {list(points[0])}; point {number} has {list(point)}."
            )
    return {name: [point[name] for point in points] for name in points[0]}


class Cells:
    """They are numbered in the order of the result's axes.

    Attributes:
        shown: Each setting's values, as a result shows them.
    """

    def __init__(self, problem: Problem, methods: dict[str, Method], given: Given, backend: Backend) -> None:
        self.problem, self.labels, self.given, self.backend = problem, list(methods), given, backend
        self.shown: dict[str, np.ndarray] = {}
        self.groups = [
            group._replace(members=group.members + number * given.count)
            for number, (label, method) in enumerate(methods.items())
            for group in self._groups(label, method)
        ]
        for name in given.values.keys() - self.shown.keys():
            grid.refuse(name, problem, methods.values())
        if taken := {"seed", "fold", "point", "method"} & given.values.keys():
            raise ValueError(f"A sweep has an axis of its own named {min(taken)!r}. Write method.{min(taken)}.")
        self.shown = {name: self.shown[name] for name in given.values}

    @property
    def axes(self) -> dict[str, np.ndarray]:
        first = {} if self.labels == [""] else {"method": np.array(self.labels)}
        return first | (self.shown if self.given.is_grid else {"point": np.arange(self.given.count)})

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Each cell's value on each axis and of each setting."""
        axes = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        own = {name: np.tile(values[self.given.places(name)], len(self.labels)) for name, values in self.shown.items()}
        return {name: column.ravel() for name, column in axes.items()} | own

    def _groups(self, label: str, method: Method) -> Iterator[Group]:
        names = {name: self._own_name(name, method) for name in self.given.values}
        method = method.with_fields_for(names.values())
        choices = {
            name: found for name, x in self.given.values.items() if (found := grid.choices(names[name], x, method))
        }
        self.shown |= {name: found.labels for name, found in choices.items()}
        codes = [found.firsts[self.given.places(name)] for name, found in choices.items()]
        for cells in _alike(codes, np.arange(self.given.count)):
            variant, chosen = method, {}
            for name, found in choices.items():
                place = self.given.places(name)[cells[0]]
                variant, chosen[name] = grid.with_choice(variant, found.path, found.values[place]), found.labels[place]
            numeric = {names[name]: x for name, x in self.given.values.items() if name not in choices}
            axes = {axis.name: axis for axis in grid.axes_of(numeric, self.problem, variant, may_lack=True)}
            own = {name: axes[names[name]] for name in names if names[name] in axes}
            self.shown = {name: axis.values for name, axis in own.items()} | self.shown
            self._check(variant, own, cells)
            yield from self._by_static_values(label, chosen, variant, own, cells)

    def _own_name(self, name: str, method: Method) -> str:
        """Among several methods, one axis serves for step sizes and for learning rates."""
        other = _SYNONYMS.get(name)
        if other is None or len(self.labels) == 1 or other in self.given.values:
            return name
        return other if grid.has(other, method) and not grid.has(name, method) else name

    def _by_static_values(
        self, label: str, choices: dict[str, object], method: Method, axes: dict[str, Axis], cells: np.ndarray
    ) -> Iterator[Group]:
        places = {name: self.given.places(name) for name in axes}
        codes = places if self.given.is_grid else {name: np.unique_inverse(x.values)[1] for name, x in axes.items()}
        static, swept = ([name for name in axes if axes[name].is_static == kind] for kind in (True, False))
        for members in _alike([codes[name] for name in static], cells):
            _, firsts, sources = np.unique(_joined([codes[name] for name in swept], members), True, True)
            fixed = {axes[name].path: axes[name].values[places[name][members[0]]].item() for name in static}
            columns = {axes[name].path: axes[name].values[places[name][members[firsts]]] for name in swept}
            paths, order = {name: axis.path for name, axis in axes.items()}, np.argsort(sources, kind="stable")
            yield Group(label, choices, method, fixed, columns, paths, members[order], sources[order])

    def _check(self, method: Method, axes: dict[str, Axis], cells: np.ndarray) -> None:
        """Once traced, a value could no longer be refused. A grid is tried at each value, and at its corners."""
        firsts = {axis.path: axis.values[0].item() for axis in axes.values()}
        if self.given.is_grid:
            tried = [{axis.path: x} for axis in axes.values() for x in np.unique(axis.values).tolist()]
            ends = ({axis.values.min().item(), axis.values.max().item()} for axis in axes.values())
            tried += [dict(zip(firsts, corner, strict=True)) for corner in itertools.product(*ends)]
        else:
            tried = [{axis.path: axis.values[cell].item() for axis in axes.values()} for cell in cells]
        for settings in tried:
            own = with_fields(SimpleNamespace(problem=self.problem, method=method), firsts | settings)
            for path in settings:
                grid.check_owner(own, path)
            penalties.split(own.problem.l1, own.problem.l2, own.problem.penalty)
            make_job(own.problem, own.method, 0, 0, False, self.backend)


def _joined(codes: list[np.ndarray], cells: np.ndarray) -> np.ndarray:
    """For each of these cells, the rank of its codes in lexical order."""
    ranks = np.zeros(len(cells), int)
    for column in codes:
        ranks = np.unique_inverse(ranks * (column.max() + 1) + column[cells])[1]
    return ranks


def _alike(codes: list[np.ndarray], cells: np.ndarray) -> list[np.ndarray]:
    ranks = _joined(codes, cells)
    return np.split(cells[np.argsort(ranks, kind="stable")], np.cumsum(np.bincount(ranks))[:-1])
