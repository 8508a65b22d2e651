"""Which of a table's columns are the features, and which is the label."""

import re
from collections import defaultdict
from typing import NamedTuple

from vrjax.datasets import cells
from vrjax.datasets.dataset import Request, listed, quoted
from vrjax.datasets.layout import LABEL_NAMES, Layout


class Columns(NamedTuple):
    features: list[int]
    label: int | None
    blank: list[int]  # left by stray separators
    names: list[str] | None

    def title(self, column: int) -> str:
        if self.names and self.names[column]:
            return f"column {quoted(self.names[column])}"
        return f"column {column} (counting from 0)"


class _Header:
    """Finds a name as it is written, or else in any letter case."""

    def __init__(self, names: list[str], line: int, request: Request) -> None:
        self.names, self.line, self.request = names, line, request
        self.places = defaultdict(list)
        for column, name in enumerate(names):
            self.places[name.casefold()].append(column)

    def find(self, name: str) -> int | None:
        name = cells.cleaned(name)
        alike = self.places.get(name.casefold(), [])
        found = [column for column in alike if self.names[column] == name] or alike
        if len(found) > 1:
            raise self.request.error(self.line, f"{len(found)} columns are named {quoted(name)}.")
        return found[0] if found else None

    def find_all(self, names: tuple[str, ...]) -> list[int]:
        found = {name: self.find(name) for name in names}
        # 'a' must not stand in for a missing 'A' when both are wanted.
        owners = {column: name for name, column in found.items() if column is not None}
        owners |= {column: self.names[column] for column in owners if self.names[column] in found}
        if missing := [name for name, column in found.items() if column is None or owners[column] != name]:
            cause = f"the header lacks {listed(missing)}, which the training data has. It has {listed(self.names)}."
            raise self.request.error(self.line, cause)
        return list(owners)


def choose(layout: Layout, request: Request) -> Columns:
    names = [cells.cleaned(name) for name in layout.header.cells] if layout.header else None
    header = _Header(names or [], (layout.header or layout.sample[0]).line, request)
    blank = _blank(layout)
    used = [column for column in range(layout.width) if column not in blank]
    if names and names[0] in ("", "Unnamed: 0") and 0 in used:
        used.remove(0)  # the row names that pandas and R write
    if names and (unnamed := [column for column in used if not names[column]]):
        raise request.error(header.line, f"column {unnamed[0]} (counting from 0) has values but no name.")
    features = header.find_all(request.column_names) if names and request.column_names else None
    label = _label(header, used, features, request)
    if features is None:
        features = [column for column in used if column != label]
        if names:
            header.find_all(tuple(names[column] for column in features))  # refuses a repeated name
    elif label in features:
        raise request.error(header.line, f"{quoted(header.names[label])} cannot be both the label and a feature.")
    request.require_width(len(features))
    return Columns(features, label, blank, names)


def _blank(layout: Layout) -> list[int]:
    """Columns with no name and no values. With no header, only those at the right edge."""
    blank = []
    for column in reversed(range(layout.width)):
        records = [layout.header, *layout.sample] if layout.header else layout.sample
        if not any(any(record.cells[column : column + 1]) for record in records):
            blank.append(column)
        elif layout.header is None:
            break
    return blank


def _label(header: _Header, used: list[int], features: list[int] | None, request: Request) -> int | None:
    label, names = request.label, header.names
    taken = set(features or ())
    spare = [column for column in used if column not in taken]
    present = f"The columns are {listed(name for name in names if name)}." if names else "There is no header."
    if isinstance(label, str):
        if (found := header.find(label)) is not None:
            return found
        if re.fullmatch(r"-?\d{1,10}", label):
            label = int(label)
    may_lack = not request.need_labels
    usual = [column for column in spare if names and names[column].casefold() in set(LABEL_NAMES) - {"y"}]
    if may_lack and len(used) == request.width and not usual:
        return None
    if isinstance(label, int):
        # From the end, stray separators do not count.
        found = label if label >= 0 else used[label] if -label <= len(used) else None
        if found is None or not (found in used or found == 0):
            raise request.error(header.line, f"there is no column {label}: there are {len(used)}, counting from 0.")
        return None if may_lack and found in taken else found
    if label is not None:
        if may_lack and (features is not None or request.width is None):
            return None
        raise request.error(header.line, f"no column is named {quoted(label)}. {present}")
    # A 'y' is as often a coordinate.
    usual = usual or [column for column in spare if names and names[column] in "yY" and column in (used[0], used[-1])]
    if len(usual) == 1:
        return usual[0]
    if may_lack and not usual and (features is not None or request.width is None):
        return None
    if len(spare) == 1:
        return spare[0]
    if not spare:
        raise request.error(header.line, f"there is no column of labels. {present}")
    cause = f"which column is the label? Give label as its name, or its number: 0 is the first, -1 the last. {present}"
    raise request.error(header.line, cause)
