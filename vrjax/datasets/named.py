"""Data sets by name: from the folder VRJAX_DATA, from the cache, or from their publisher."""

import difflib
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from vrjax.datasets import formats
from vrjax.datasets.dataset import Request

PUBLISHER = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/"
_ENDINGS = ("", ".bz2", ".gz", ".xz", ".npz", ".csv", ".tsv")
_TIMEOUT_SECONDS = 30
_WAITS_SECONDS = (1, 3, 9)  # before each further try
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


class Published(NamedTuple):
    address: str  # under PUBLISHER
    rows: int
    columns: int

    @property
    def file(self) -> str:
        return self.address.rpartition("/")[2]


# No checksum of the publisher's files is known here, so a download is checked by reading it and by its shape.
SETS = {
    "a9a": Published("binary/a9a", 32561, 123),
    "australian": Published("binary/australian", 690, 14),
    "australian_scale": Published("binary/australian_scale", 690, 14),
    "covtype_binary_scale": Published("binary/covtype.libsvm.binary.scale.bz2", 581012, 54),
    "ijcnn1": Published("binary/ijcnn1.bz2", 49990, 22),
    "mushrooms": Published("binary/mushrooms", 8124, 112),
    "news20_multiclass": Published("multiclass/news20.bz2", 15935, 62061),
    "phishing": Published("binary/phishing", 11055, 68),
    "rcv1_train": Published("binary/rcv1_train.binary.bz2", 20242, 47236),
    "skin_nonskin": Published("binary/skin_nonskin", 245057, 3),
    "w8a": Published("binary/w8a", 49749, 300),
}


def is_name(source: str) -> bool:
    """A file in the current folder wins over a set of the same name."""
    return os.path.basename(source) == source and (os.path.isdir(source) or not os.path.exists(source))


def near(name: str) -> list[str]:
    stem = name.lower().partition(".")[0]
    longer = [known for known in SETS if known.partition("_")[0] == stem]
    return longer or difflib.get_close_matches(stem, SETS, cutoff=0.65)


def locate(name: str) -> Path | None:
    """The set's file, or None if there is no such set."""
    published = SETS.get(name)
    if folder := _folder("VRJAX_DATA"):
        for file in [name + ending for ending in _ENDINGS] + ([published.file] if published else []):
            if os.path.isfile(folder / file):
                return folder / file
    if published is None:
        return None
    import pooch

    cached = (_folder("VRJAX_CACHE") or Path(pooch.os_cache("vrjax"))) / published.file
    if not os.path.isfile(cached):
        _download(name, published, cached)
    return cached


def _folder(variable: str) -> Path | None:
    return Path(os.path.expanduser(os.environ[variable])) if os.environ.get(variable) else None


def _download(name: str, published: Published, target: Path) -> None:
    url = PUBLISHER + published.address
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".download-") as folder:
            draft = Path(folder) / target.name
            _fetch(url, draft)
            shape = formats.read(draft, Request("the download")).X.shape
            if shape != (expected := (published.rows, published.columns)):
                raise ValueError(f"the download has shape {shape}, not {expected}")
            os.replace(draft, target)
    except (OSError, ValueError) as error:
        raise OSError(
            f"Could not download {name}. Fetch {url} by other means and save it as {target}, "
            f"or as {published.file} in the folder that VRJAX_DATA names. The cause: {error}"
        ) from None


def _fetch(url: str, file: Path) -> None:
    """It tries again if a server has answered, and its error may pass. With no network it fails at once."""
    import pooch
    from requests import exceptions

    for wait in (*_WAITS_SECONDS, None):
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, str(file), None)
            return
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            is_cut_off = file.exists() and file.stat().st_size > 0
            is_dropped = isinstance(error, exceptions.ChunkedEncodingError | exceptions.ReadTimeout)
            is_reset = any(isinstance(cause, ConnectionResetError) for cause in _causes(error))
            may_pass = status in _PASSING_STATUSES or is_cut_off or is_dropped or is_reset
            if wait is None or not (isinstance(error, exceptions.RequestException) and may_pass):
                raise
            time.sleep(wait)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__context__
