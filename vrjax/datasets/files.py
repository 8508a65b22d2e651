"""Opening a data file of any format, compressed or not."""

import importlib
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

# By a file's first bytes, since names lie. Python can be built without these modules, so they load on demand.
_DECOMPRESSORS = {b"BZh": "bz2", b"\x1f\x8b": "gzip", b"\xfd7zXZ\x00": "lzma"}


@contextmanager
def decompressed(path: Path) -> Iterator[BinaryIO]:
    """The file's content. Damage that is met while it is read becomes a ValueError."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a data file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    with open(path, "rb") as file:
        head = file.peek(8)  # not read and seek, so that a pipe works too
        name = next((name for magic, name in _DECOMPRESSORS.items() if head.startswith(magic)), None)
        if name is None:
            yield file
            return
        module = importlib.import_module(name)
        damage = (EOFError, OSError, module.LZMAError if name == "lzma" else zlib.error)
        try:
            with io.BufferedReader(module.open(file, "rb")) as stream:
                yield stream
        except damage as error:
            raise ValueError(f"{path} is a damaged or cut-off archive: {error}.") from None
