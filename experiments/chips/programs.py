"""Reads a compiled program's text."""

import math
import re
from typing import NamedTuple

_FREE = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast", "after-all", "opt-barrier"}
_CALLERS = {"while", "conditional", "call"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%?[\w.-]+ = (\(.*?\)|\S+) ([a-z][\w-]*)\(")


class Instruction(NamedTuple):
    shape: str
    kind: str
    line: str

    @property
    def called(self) -> list[str]:
        lists = re.findall(r"(?:body|condition|to_apply|\w+_computations?)=(\{.*?\}|[%\w.-]+)", self.line)
        return re.findall(r"[\w.-]+", " ".join(lists)) if self.kind in _CALLERS else []

    @property
    def entries(self) -> int:
        sizes = re.search(r"\[([\d,]*)\]", self.shape)
        return math.prod(map(int, filter(None, sizes[1].split(",")))) if sizes else 0


class Step(NamedTuple):
    kernels: int
    has_known_length: bool  # the loop of steps, and every loop and branch inside it
    largest_copy: int  # in entries


def computations(text: str) -> dict[str, list[Instruction]]:
    found = re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    return {
        name: [Instruction(*match.groups(), line) for line in body.splitlines() if (match := _INSTRUCTION.match(line))]
        for name, body in found
    }


def step(text: str) -> Step:
    """A turn of the loop over a block's steps; else of the loop over single steps; else the whole program."""
    parts = computations(text)
    loops = [each for part in parts.values() for each in part if each.kind == "while"]
    for scope in "block_of_steps", "single_steps":
        for loop in loops:
            if re.search(rf'op_name="[^"]*{scope}\)*/while"', loop.line):
                return _summary(_within(parts, re.findall(r"body=%?([\w.-]+)", loop.line)), [loop])
    return _summary(_within(parts, re.findall(r"^ENTRY %?([\w.-]+)", text, re.MULTILINE)), [])


def _within(parts: dict[str, list[Instruction]], names: list[str]) -> list[Instruction]:
    own = [each for name in names for each in parts[name]]
    return own + [inner for each in own for inner in _within(parts, each.called)]


def _summary(instructions: list[Instruction], loops: list[Instruction]) -> Step:
    branches = [each for each in instructions if each.kind in ("while", "conditional")] + loops
    copies = [each.entries for each in instructions if re.search(r" copy(-start)?\(|wrapped_copy", each.line)]
    return Step(
        sum(each.kind not in _FREE | _CALLERS and not each.kind.endswith("-done") for each in instructions),
        all("known_trip_count" in each.line for each in branches),
        max(copies, default=0),
    )
