"""A traced loss as a graph, in which each value says what it depends on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from vrjax.backends.runtime.jaxprs import evaluate
from vrjax.core.trees import PyTree

ALONE = -1  # the axis of the examples, in a loss of one example


class Kind(NamedTuple):
    is_trained: bool = False  # whether a gradient flows through it to the params
    axis: int | None = None  # along which the examples lie, each in an equal block
    mixer: str | None = None  # the operation after which they could no longer be told apart

    @property
    def is_shared(self) -> bool:
        """Whether it is made of params, and is the same for every example."""
        return self.is_trained and self.axis is None and self.mixer is None


@dataclass(eq=False)
class Node:
    aval: Any
    kind: Kind = field(default_factory=Kind)
    constant: PyTree = None
    source: "Step | None" = None
    is_live: bool = False  # whether the loss's gradient flows through it
    is_covered: bool = False  # whether a rule gives its gradient's norm

    @property
    def has_shadow(self) -> bool:
        """Whether each example's gradient of it must be formed."""
        return self.kind.is_shared and self.is_live and not self.is_covered


@dataclass(eq=False)
class Step:
    equation: Any  # None for a step that only gives each example a shared value as its own
    inputs: list[Node]
    outputs: list[Node] = field(default_factory=list)
    axes: list[int | None] = field(default_factory=list)  # in a batch, each input's axis that matches the outputs'
    body: "Graph | None" = None  # of a scan or a checkpoint

    @property
    def name(self) -> str:
        return "own" if self.equation is None else self.equation.primitive.name

    def apply(self, *inputs: PyTree) -> Sequence[PyTree]:
        return inputs if self.equation is None else evaluate(self.equation, *inputs)


class Graph(NamedTuple):
    inputs: list[Node]
    steps: list[Step]
    outputs: list[Node]


def scan_parts(equation: Any) -> tuple[slice, slice, slice]:
    """A scan's constant, carried and scanned inputs. By their ranks, since JAX's releases record them variously."""
    body = equation.params["jaxpr"]
    carried = sum(whole.aval.ndim == one.aval.ndim for whole, one in zip(equation.outvars, body.outvars, strict=True))
    scanned = sum(whole.aval.ndim > one.aval.ndim for whole, one in zip(equation.invars, body.invars, strict=True))
    end = len(body.invars) - scanned
    return slice(0, end - carried), slice(end - carried, end), slice(end, None)
