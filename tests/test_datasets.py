import bz2
import gzip
import lzma
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import vrjax as vr

TEXT = b"+1 1:0.5 4:-2e3\n-1\n2.5 2:1 3:0.1\n"
ROWS = [[0.5, 0, 0, -2000], [0, 0, 0, 0], [0, 1, 0.1, 0]]
LABELS = [1, -1, 2.5]
COMPRESSORS = {"bz2": bz2.compress, "gz": gzip.compress, "xz": lzma.compress}


def written(folder, content, name="data"):
    (folder / name).write_bytes(content)
    return folder / name


def assert_is_the_sample(X, y):
    assert isinstance(X, sparse.csr_array)
    assert isinstance(y, np.ndarray)
    assert X.dtype == y.dtype == np.float64
    np.testing.assert_array_equal(X.toarray(), ROWS)
    np.testing.assert_array_equal(y, LABELS)


@pytest.mark.parametrize("name", ["data", "data.bz2", "data.gz", "data.xz"])
@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS.values()], ids=["plain", *COMPRESSORS])
def test_compression_is_found_whatever_the_name(tmp_path, compress, name):
    assert_is_the_sample(*vr.datasets.load(written(tmp_path, compress(TEXT), name)))


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace(b"\n", b" \r\n\r\n"),
        TEXT.rstrip(),
        b"# about\n" + TEXT.replace(b"\n", b" # 9:9\n"),
        b"+1 0:0.5 3:-2e3\n-1\n2.5 1:1 2:0.1\n",
    ],
    ids=["crlf", "no last newline", "comments", "zero-based"],
)
def test_ordinary_variants(tmp_path, text):
    assert_is_the_sample(*vr.datasets.load(str(written(tmp_path, text))))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"1,0.5,0.25", "not a number"),
        (b"1 1:red", "not a number"),
        (b"1 0.5 0.25", "no colon"),
        (b"1 a:1", "not a whole number"),
        (b"1 -3:1", "negative"),
        (b"1 2:1 1:1", "out of order"),
        (b"1 4294967296:1", "index is outside"),
        (b"\xff\xfe" * 5000, "not a number"),
    ],
    ids=range(8),
)
def test_a_bad_line_is_named(tmp_path, line, cause):
    path = written(tmp_path, gzip.compress(b"# about\n" + TEXT + line + b"\n" + TEXT))
    with pytest.raises(ValueError, match=f"data, line 5: .*{cause}") as caught:
        vr.datasets.load(path)
    assert len(str(caught.value)) < len(str(path)) + 250


@pytest.mark.parametrize("damage", [lambda b: b[:-5], lambda b: b[:12] + bytes(20) + b[32:]], ids=["cut", "zeroed"])
@pytest.mark.parametrize("kind", COMPRESSORS)
def test_a_damaged_archive_is_never_read_in_part(tmp_path, kind, damage):
    with pytest.raises(ValueError, match="damaged or cut-off"):
        vr.datasets.load(written(tmp_path, damage(COMPRESSORS[kind](TEXT * 1000))))


@pytest.mark.parametrize(("text", "cause"), [(b"", "no rows"), (b"# a\n\n", "no rows"), (b"1\n2\n", "no features")])
def test_a_file_without_data(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        vr.datasets.load(written(tmp_path, text))


def test_what_is_not_a_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no file .*absent"):
        vr.datasets.load(tmp_path / "absent")
    with pytest.raises(IsADirectoryError, match="folder"):
        vr.datasets.load(tmp_path)
    with pytest.raises(TypeError, match="path must be"):
        vr.datasets.load(3)


@pytest.mark.skipif("VRJAX_DATA" not in os.environ, reason="VRJAX_DATA is not set")
def test_a9a_has_its_published_size_and_row_norm_ratio():
    X, y = vr.datasets.load(Path(os.environ["VRJAX_DATA"]) / "a9a.bz2")
    squared_norms = (X * X).sum(axis=1)
    assert X.shape == (32561, 123)
    assert np.sum(y == 1) == 7841
    assert squared_norms.max() / squared_norms.mean() == pytest.approx(1.0094, abs=1e-4)
