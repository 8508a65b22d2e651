"""The bytes of a data file of any format, compressed or not."""

import importlib
import io
import zipfile
import zlib
from pathlib import Path
from typing import IO

from vrjax.core import memory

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
_CHUNK = 2**24
FORMATS = "The formats are LIBSVM text, CSV, TSV and .npz, plain or compressed with bzip2, gzip, xz or zip."
ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


def content(path: Path, name: str) -> bytes:
    """What the file holds once it is unpacked. An .npz stays as it is."""
    if path.is_dir():
        raise IsADirectoryError(f"{name} is a folder, not a data file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {name}.")
    with open(path, "rb") as file:
        data = _decompressed(_all_of(file, name), name)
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


def _all_of(stream: IO[bytes], name: str) -> bytes:
    """In chunks, since neither a pipe nor a compressed stream tells its size."""
    whole = io.BytesIO()
    while chunk := stream.read(_CHUNK):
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
        with module.open(io.BytesIO(data), "rb") as stream:
            return _all_of(stream, name)
    except damage as error:
        raise damaged(name, error) from None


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
                return _all_of(stream, name)
    except ZIP_DAMAGE as error:
        raise damaged(name, error) from None
