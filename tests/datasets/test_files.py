import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import vrjax as vr
from vrjax.core import memory
from vrjax.datasets import read

pytestmark = pytest.mark.quick

TEXT = b"+1 1:0.5 4:-2e3\n-1\n2.5 2:1 3:0.1\n"
ROWS = [[0.5, 0, 0, -2000], [0, 0, 0, 0], [0, 1, 0.1, 0]]
LABELS = [1, -1, 2.5]
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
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
        TEXT.replace(b"\n", b"\r"),
        TEXT.replace(b" ", b" \t"),
        b"+1 qid:7 1:0.5 4:-2e3\n-1 qid:7\n2.5 qid:8 2:1 3:0.1\n",
        *(f"# café, 1\n{TEXT.decode()}".encode(encoding) for encoding in ENCODINGS),
    ],
    ids=["crlf", "no last newline", "comments", "zero-based", "cr", "tabs", "qid", *ENCODINGS],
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
        (b"1 2:1 1:1 2:3", "an index is repeated"),
        (b"1 4294967296:1", "index is outside"),
        (b"1 2147483647:1", "index is outside"),
        (b"1 1:nan", "value is NaN"),
        (b"inf 1:1", "label is NaN or infinite"),
        (b"1 1:1\0", "NUL"),
        (b"\xff\xfe" * 5000, "not a number"),
    ],
    ids=range(12),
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
    with pytest.raises(TypeError, match="source must be"):
        vr.datasets.load(3)


def test_a9a_has_its_published_size_and_row_norm_ratio(data_folder):
    X, y = vr.datasets.load(data_folder / "a9a.bz2")
    squared_norms = (X * X).sum(axis=1)
    assert X.shape == (32561, 123)
    assert np.sum(y == 1) == 7841
    assert squared_norms.max() / squared_norms.mean() == pytest.approx(1.0094, abs=1e-4)


@pytest.mark.parametrize("zero_based", [False, True])
def test_a_narrower_test_file_keeps_its_columns(tmp_path, zero_based):
    rows = np.array([[1.0, 0, 0, 4], [0, 2, 3, 0]])
    dump_svmlight_file(rows, [1, -1], str(tmp_path / "train"), zero_based=zero_based)
    dump_svmlight_file(rows[1:], [-1], str(tmp_path / "test"), zero_based=zero_based)
    train = read(tmp_path / "train")
    X, _ = vr.datasets.load(tmp_path / "test", columns=train.X.shape[1], zero_based=train.zero_based)
    assert train.zero_based is zero_based
    np.testing.assert_array_equal(X.toarray(), rows[1:])
    with pytest.raises(ValueError, match="from 0 or from 1"):
        vr.datasets.load(tmp_path / "test", columns=4)
    dump_svmlight_file(rows[1:], [-1], str(tmp_path / "test"), zero_based=zero_based, comment="states its base")
    np.testing.assert_array_equal(vr.datasets.load(tmp_path / "test", columns=4)[0].toarray(), rows[1:])


def test_indices_that_contradict_the_training_file(tmp_path):
    with pytest.raises(ValueError, match=r"line 3: .*beyond the training data's 3 columns"):
        vr.datasets.load(written(tmp_path, b"1 3:1\n\n1 4:1\n"), columns=3)
    with pytest.raises(ValueError, match="line 3: there is an index 0"):
        vr.datasets.load(written(tmp_path, b"1 3:1\n-1\n1 0:1\n"), zero_based=False)


def test_libsvm_without_labels_or_without_features(tmp_path):
    path = written(tmp_path, b"# about\n1:5 2:6\n2:7\n")
    dataset = read(path, need_labels=False)
    assert (dataset.X.toarray().tolist(), dataset.y) == ([[5, 6], [0, 7]], None)
    with pytest.raises(ValueError, match="line 2: there is no label"):
        vr.datasets.load(path)
    X, y = vr.datasets.load(written(tmp_path, b"1\n-1\n"), columns=2, zero_based=False)
    assert (X.toarray().tolist(), y.tolist()) == ([[0, 0], [0, 0]], [1, -1])


def test_a_huge_index_takes_no_memory(tmp_path):
    path = written(tmp_path, b"1 1:1 1000000000:2\n")
    tracemalloc.start()
    try:
        X, _ = vr.datasets.load(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert X.shape == (1, 10**9)
    assert peak < 10**8


def test_an_archive_that_outgrows_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "host_capacity", lambda: 2**27)
    with pytest.raises(ValueError, match="GB of memory"):
        vr.datasets.load(written(tmp_path, gzip.compress(b"\n" * 2**20) * 1000))


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def npz(**arrays):
    np.savez_compressed(content := io.BytesIO(), **arrays)
    return content.getvalue()


def test_a_zip_of_one_file(tmp_path):
    assert_is_the_sample(*vr.datasets.load(written(tmp_path, zipped({"a": TEXT, "__MACOSX/._a": b"?"}))))


def test_npz(tmp_path):
    path = written(tmp_path, npz(X=np.uint8([[1, 200], [3, 4]]), y=[["no"], ["yes"]], age=[30, 40]))
    X, y = vr.datasets.load(path)
    assert (X.dtype, X.tolist(), y.tolist()) == (np.float64, [[1, 200], [3, 4]], ["no", "yes"])
    assert vr.datasets.load(path, label="age")[1].tolist() == [30, 40]
    assert read(written(tmp_path, npz(X=ROWS)), need_labels=False).y is None
    with pytest.raises(ValueError, match="4 columns of features, and the training data has 5"):
        read(path, columns=5, need_labels=False)


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_npz_is_never_unpickled(tmp_path):
    path = written(tmp_path, npz(X=[[1.0]], y=np.array([MakesAFile(tmp_path / "made")])))
    with pytest.raises(ValueError, match="'y' holds Python objects"):
        vr.datasets.load(path)
    assert not (tmp_path / "made").exists()


BAD_ARCHIVES = {
    "no array named 'X'.*'data'": npz(data=ROWS, y=LABELS),
    "no array named 'y'": npz(X=ROWS),
    "2-D array": npz(X=LABELS, y=LABELS),
    "y must be 3": npz(X=ROWS, y=[1, 2]),
    r"X.1, 0. is NaN": npz(X=[[1], [np.nan]], y=[1, 2]),
    "cut-off archive": npz(X=ROWS, y=LABELS)[:-30],
    "damaged": zipped({"X.npy": b"\x93NUMPY\x01\x00\x20\x00{", "y.npy": b""}),
    "2 files": zipped({"a": TEXT, "b": TEXT}),
    "Excel workbook": zipped({"xl/workbook.xml": b""}),
    "cut-off UTF-16": TEXT.decode().encode("utf-16")[:-1],
}


@pytest.mark.parametrize("cause", BAD_ARCHIVES)
def test_a_bad_archive(tmp_path, cause):
    with pytest.raises(ValueError, match=cause):
        vr.datasets.load(written(tmp_path, BAD_ARCHIVES[cause]))


@pytest.mark.parametrize(
    "options", [{"label": 1.5}, {"label": True}, {"columns": "ab"}, {"columns": 0}, {"zero_based": "auto"}], ids=str
)
def test_a_bad_keyword_is_named(tmp_path, options):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(options))} must be"):
        vr.datasets.load(written(tmp_path, TEXT), **options)


@pytest.mark.parametrize(
    "text",
    [
        "0 1:1.00 3: .75\n1 2: .25 3:1.00\n",
        "0 1:  1.00 3:\t.75\n1 2:  0.25 3:  1.00 # note: padded\n",
        "0 3:.75 1:1\n1 2:.25 3:1\n",
        "0 qid:7 3: .75 1:1 # 2:9\n\n1 qid:7 3:1 2:.25\n",
    ],
)
def test_padded_values_and_columns_in_any_order_are_read(text, tmp_path):
    (tmp_path / "rows").write_text(text)
    X, y = vr.datasets.load(tmp_path / "rows")
    assert (X.toarray().tolist(), y.tolist()) == ([[1, 0, 0.75], [0, 0.25, 1]], [0, 1])


@pytest.mark.parametrize("text", ["4, 7 1:0.5 3:1\n2 1:0.2 2:1\n", "2 1:0.2 2:1\n4,7 1:0.5\n"])
def test_a_multilabel_file_is_named_as_such(text, tmp_path):
    (tmp_path / "rows").write_text(text)
    with pytest.raises(ValueError, match="several labels"):
        vr.datasets.load(tmp_path / "rows")


@pytest.mark.parametrize("kind", ["bz2", "xz"])
def test_no_later_stream_of_an_archive_is_lost_in_silence(kind, tmp_path):
    first, second = (COMPRESSORS[kind](row * 50) for row in (b"1 1:2\n", b"-1 1:3\n"))

    def rows(content):
        (tmp_path / "data").write_bytes(content)
        return len(vr.datasets.load(tmp_path / "data")[1])

    assert rows(first + second) == rows(first + bytes(4) + second + bytes(8)) == 100
    with pytest.raises(ValueError, match="damaged"):
        rows(first + second[:25] + bytes([second[25] ^ 255]) + second[26:])
    with pytest.warns(UserWarning, match=f"The last {len(second)} bytes"):
        assert rows(first + b"?" + second[1:]) == 50
