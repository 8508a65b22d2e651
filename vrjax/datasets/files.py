"""The bytes of a data file of any format, compressed or not."""

import importlib
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

from vrjax.core import memory, notices

# By a file's first bytes, since names lie. Python can be built without these modules, so they load on demand.
_DECOMPRESSORS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\x00": "lzma", **{b"BZh%d" % level: "bz2" for level in range(1, 10)}}
_OTHER_FORMATS = {
    b"\x93NUMPY": "a single .npy array",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}
_CHUNK, _PIECE = 2**24, 2**20  # bytes that come out of a decompressor at once, and that go in
_NOT_PADDING = re.compile(rb"[^\0]")
FORMATS = "The formats are LIBSVM text, CSV, TSV and .npz, plain or compressed with bzip2, gzip, xz or zip."
ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


def content(path: Path, name: str) -> bytes:
    """What the file holds once it is unpacked. An .npz stays as it is."""
    if path.is_dir():
        raise IsADirectoryError(f"{name} is a folder, not a data file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {name}.")
    with open(path, "rb") as file:
        data = _decompressed(_joined(_chunks(file), name), name)
    if is_zip(data):
        data = _unzipped(data, name)
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise ValueError(f"{name} is {kind}. {FORMATS}")
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        raise ValueError(f"{name} is a tar archive. Unpack it first.")
    return data


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def require_room(name: str, size: int) -> None:
    memory.require_room_on_host(f"The content of {name}", size, 3, "Use a part of the file.")


def damaged(name: str, error: Exception) -> ValueError:
    return ValueError(f"{name} is a damaged or cut-off archive: {error}.")


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, _CHUNK), b"")


def _joined(chunks: Iterable[bytes], name: str) -> bytes:
    """Neither a pipe nor a compressed stream tells its size beforehand."""
    whole = io.BytesIO()
    for chunk in chunks:
        whole.write(chunk)
        require_room(name, whole.tell())
    return whole.getvalue()


def _decompressed(data: bytes, name: str) -> bytes:
    kind = next((kind for magic, kind in _DECOMPRESSORS.items() if data.startswith(magic)), None)
    if kind is None:
        return data
    module = importlib.import_module(kind)
    damage = (EOFError, OSError, module.LZMAError if kind == "lzma" else zlib.error)
    try:
        if kind == "gzip":
            return _joined(_chunks(module.open(io.BytesIO(data))), name)
        return _joined(
            _streams(data, module.LZMADecompressor if kind == "lzma" else module.BZ2Decompressor, name), name
        )
    except damage as error:
        raise damaged(name, error) from None


def _streams(data: bytes, new_decompressor: Callable, name: str) -> Iterator[bytes]:
    """One after another, as parallel compressors write them. Python's readers take a damaged one for the file's end."""
    place = 0
    while data.startswith(tuple(_DECOMPRESSORS), place):
        stream = new_decompressor()
        while not stream.eof:
            piece = data[place : place + _PIECE] if stream.needs_input else b""
            if stream.needs_input and not piece:
                raise EOFError("it ends in the middle of a stream")
            place += len(piece)
            yield stream.decompress(piece, _CHUNK)
        following = _NOT_PADDING.search(data, place - len(stream.unused_data))
        place = following.start() if following else len(data)
    if place < len(data):
        notices.warn(f"The last {len(data) - place:,} bytes of {name} are damaged or not compressed, and are left out.")


def _unzipped(data: bytes, name: str) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.namelist() if not each.endswith("/") and "__MACOSX/" not in each]
            if any(each.endswith(".npy") for each in members):
                require_room(name, sum(each.file_size for each in archive.infolist()))
                return data
            if "xl/workbook.xml" in members:
                raise ValueError(f"{name} is an Excel workbook. Save it as CSV.")
            if len(members) != 1:
                raise ValueError(f"{name} is a zip archive of {len(members)} files. Unpack the one that you mean.")
            with archive.open(members[0]) as stream:
                return _joined(_chunks(stream), name)
    except ZIP_DAMAGE as error:
        raise damaged(name, error) from None
