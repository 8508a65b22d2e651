"""A folder from which a killed sweep goes on.

`sweep.json` says which sweep it is. Each finished round is an .npz file of its results, and the round in progress is
saved now and then as another. Such a file has a checksum for each array, so a damaged one is found, and run again.
"""

import contextlib
import hashlib
import io
import json
import os
import time
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from vrjax._compat import defaults
from vrjax.backends.runtime.devices import to_host
from vrjax.core import notices, trees
from vrjax.core.files import replacing
from vrjax.core.trees import PyTree
from vrjax.driver.job import Carry
from vrjax.sweeps.identity import first_difference

Shape = tuple[int, int]  # the seeds and the cells of a block

_FORMAT = 1
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError
_SECONDS_BETWEEN_SAVES = 10.0


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any], shapes: list[Shape]) -> None:
        """`shapes` has each group's block."""
        self.folder = Path(folder)
        self.saved_at: dict[int, float] = {}
        self.folder.mkdir(parents=True, exist_ok=True)
        record = self.folder / "sweep.json"
        if not record.exists():
            blocks = {"block_shape": shapes[0], "block_shapes": shapes}
            with replacing(record) as file:
                file.write(json.dumps({"format": _FORMAT, "sweep": identity} | blocks).encode())
        self.record = _mended(record)
        try:
            stored = json.loads(self.record)
            version, described = stored["format"], stored["sweep"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{record} is not the record of a sweep. Choose another folder.") from None
        if version != _FORMAT:
            raise ValueError(f"{record} has format {version}, and this release reads {_FORMAT}. Choose another folder.")
        if name := first_difference(defaults.present_record(described), identity):
            raise ValueError(f"{self.folder} holds another sweep: its {name} differs. Choose another folder.")
        # The memory that chose them may have changed.
        self.shapes = list(map(tuple, stored.get("block_shapes", [stored["block_shape"]] * len(shapes))))

    def outcome(self, round_: int, runs: np.ndarray, like: Callable[[], PyTree]) -> PyTree:
        """That of a finished round, or None. `runs` numbers its runs, and `like` gives its shapes."""
        path = self.folder / f"round_{round_}.npz"
        found = _read(path, like(), runs) if path.exists() else None
        if jax.process_count() > 1:  # each may have a disk of its own, and all must run the same rounds
            from jax.experimental import multihost_utils

            return found if multihost_utils.process_allgather(np.int32(found is not None)).all() else None
        return found

    def finish(self, round_: int, runs: np.ndarray, outcome: PyTree) -> None:
        _write(self.folder / f"round_{round_}.npz", outcome, runs=runs, record=np.frombuffer(self.record, np.uint8))
        for path in self.folder.glob(f"round_{round_}_*"):
            path.unlink(missing_ok=True)

    def resume(self, round_: int, runs: np.ndarray, fresh: Carry) -> Carry:
        path = self._in_progress(round_, fresh)
        found = _read(path, fresh, runs) if path.exists() and jax.process_count() == 1 else None
        return fresh if found is None else jax.tree.map(_placed_like, found, fresh)

    def save_if_due(self, round_: int, runs: np.ndarray, carry: Carry) -> None:
        began = time.monotonic()
        if began - self.saved_at.setdefault(round_, began) > _SECONDS_BETWEEN_SAVES and jax.process_count() == 1:
            _write(self._in_progress(round_, carry), carry, runs=runs)
            self.saved_at[round_] = began + 10 * (time.monotonic() - began)  # a large state is saved less often

    def _in_progress(self, round_: int, carry: Carry) -> Path:
        """Named after its layout. A release with another one runs the round again, to the same result."""
        layout = [(jax.tree_util.keystr(name), x.shape, str(x.dtype)) for name, x in jax.tree.leaves_with_path(carry)]
        return self.folder / f"round_{round_}_{hashlib.sha256(repr(layout).encode()).hexdigest()[:8]}.npz"


def _placed_like(array: np.ndarray, like: PyTree) -> PyTree:
    return jax.device_put(array, like.sharding if like.committed else None) if isinstance(like, Array) else array


def _mended(record: Path) -> bytes:
    """Its content. Each finished round has a copy, with a checksum, from which a damaged record is restored."""
    content = record.read_bytes()
    for path in sorted(record.parent.glob("round_*.npz")):
        if (copy := _record_in(path)) is None:
            continue
        if copy != content:
            notices.warn(f"{record} is damaged, and is restored from the copy in {path.name}.")
            with replacing(record) as file:
                file.write(copy)
        return copy
    return content


def _record_in(path: Path) -> bytes | None:
    with contextlib.suppress(*_DAMAGE), np.load(path) as arrays:
        return arrays["record"].tobytes()
    return None


def _write(path: Path, tree: PyTree, **others: PyTree) -> None:
    arrays: PyTree = {
        jax.tree_util.keystr(name): to_host(trees.as_numbers(x)) for name, x in jax.tree.leaves_with_path(tree)
    }
    with replacing(path) as file:
        np.savez(file, **arrays, **others)


def _read(path: Path, like: PyTree, runs: np.ndarray) -> PyTree:
    """None if the file is damaged."""
    content = path.read_bytes()  # apart, since a disk that cannot be read is no reason to run a round again
    try:
        with np.load(io.BytesIO(content)) as arrays:
            if (
                damaged := arrays.zip.testzip()
            ):  # NumPy stops reading where a damaged header says, short of the checksum
                raise ValueError(f"the checksum of {damaged} is wrong")
            if not np.array_equal(arrays.get("runs", runs), runs):  # an earlier rung was run again, and chose others
                raise ValueError("it holds other runs")

            def array(name: KeyPath, leaf: Array) -> PyTree:
                found = arrays[jax.tree_util.keystr(name)]
                if trees.is_key(leaf):
                    return jax.random.wrap_key_data(found, impl=jax.random.key_impl(jnp.zeros((), leaf.dtype)))
                is_raw = found.dtype.kind == "V"  # as NumPy stores bfloat16
                return (found.view if is_raw else found.astype)(leaf.dtype).reshape(leaf.shape)

            return jax.tree.map_with_path(array, like)
    except _DAMAGE as error:
        notices.warn(f"{path} is damaged ({error}), so its runs are made again.")
        return None


def stored_record(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """What the folder says of its sweep, if anything."""
    try:
        return dict(json.loads(_mended(Path(folder) / "sweep.json"))["sweep"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
