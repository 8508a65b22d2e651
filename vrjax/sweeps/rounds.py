"""Cuts a group's runs into rounds, and makes them or reads them from a checkpoint."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from vrjax.backends import threads
from vrjax.backends.runtime.devices import Devices
from vrjax.core.trees import PyTree
from vrjax.driver.job import Carry
from vrjax.sweeps.checkpoint import Checkpoint, Shape
from vrjax.sweeps.table import Kept, at
from vrjax.sweeps.ways import InTurn, Paused, Place, Runs, SideBySide, even_part


class Round(NamedTuple):
    number: int
    places: list[Place]  # one for each device

    @property
    def runs(self) -> np.ndarray:
        """The numbers of each run's seed and cell, with the axes (2, devices, seeds, cells)."""
        return np.stack([np.meshgrid(*place, indexing="ij") for place in self.places], axis=1)


def places(seeds: int, cells: np.ndarray, shape: Shape, width: int) -> list[list[Place]]:
    """Those of each round. Short blocks and rounds repeat their last entry."""
    parts = (
        [own[np.minimum(first + np.arange(size), len(own) - 1)] for first in range(0, len(own), size)]
        for own, size in zip((np.arange(seeds), cells), shape, strict=True)
    )
    every: list[PyTree] = list(itertools.product(*parts))
    every += every[-1:] * (-len(every) % width)
    return [every[first : first + width] for first in range(0, len(every), width)]


class Rounds:
    """It numbers all the rounds of a sweep, in their order."""

    def __init__(
        self, devices: Devices | None, chunk_size: int | None, saved: Checkpoint | None, show: Callable
    ) -> None:
        self.devices, self.chunk_size, self.saved, self.show = devices, chunk_size, saved, show
        self._numbers = itertools.count()

    def run(
        self, runs: Runs, cells: np.ndarray, shape: Shape, paused: Paused, watch: Callable | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Kept]]:
        """For each round, its runs' seeds and cells, and what is kept of them. `watch` gets those, and their traces."""
        is_alone, width = shape == (1, 1) and not self.devices, self.devices.count if self.devices else 1
        if paused:  # the survivors are packed anew, so that the others cost nothing
            shape = shape[0], even_part(len(cells), min(shape[1], -(-len(cells) // width)))
        every = places(len(runs.keys), cells, shape, width)
        way = InTurn(runs) if is_alone else SideBySide(runs, every[0][0], self.devices)
        saved, waiting = self.saved, []
        for round_ in (Round(next(self._numbers), own) for own in every):
            found = saved and saved.outcome(round_.number, round_.runs, partial(way.shapes, round_.places))
            if found is None:
                waiting.append(round_)
            else:
                self.show(None, round_.number)
                yield _each_once(round_, found)
        at_once = self.chunk_size if way.can_share_cores else 1
        for round_, found in threads.interleaved((self._slices(way, own, paused) for own in waiting), at_once):
            if isinstance(found, Kept):
                if saved:
                    saved.finish(round_.number, round_.runs, found)
                self.show(None, round_.number)
                yield _each_once(round_, found)
                continue
            self.show(found, round_.number)
            if watch:
                watch(*_each_once(round_, way.on_all_axes(found.trace)))
            if saved and way.can_be_saved:
                saved.save_if_due(round_.number, round_.runs, found)

    def _slices(self, way: InTurn | SideBySide, round_: Round, paused: Paused) -> Iterator[tuple[Round, Carry | Kept]]:
        runner, carry = way.started(round_.places, paused)
        if self.saved and way.can_be_saved:
            carry = self.saved.resume(round_.number, round_.runs, carry)
        for carry in runner.slices(carry, bool(self.devices)):  # noqa: B020
            yield round_, carry
        yield round_, way.ended(runner, carry)


def _each_once(round_: Round, tree: PyTree) -> tuple[np.ndarray, np.ndarray, PyTree]:
    """Along one axis, without the filling."""
    runs = round_.runs
    (seeds, cells), firsts = np.unique(runs.reshape(2, -1), axis=1, return_index=True)
    return seeds, cells, at(tree, np.unravel_index(firsts, runs.shape[1:]))
