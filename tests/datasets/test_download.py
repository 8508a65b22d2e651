"""Data sets by name. The publisher is a server on the loopback interface."""

import bz2
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from vrjax.datasets import load, named

pytestmark = pytest.mark.quick

TEXT = b"1 1:0.5 3:2\n-1 2:1.25\n"
ROWS = [[0.5, 0, 2], [0, 1.25, 0]]


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        status, body, missing = self.server.first_replies.pop(0) if self.server.first_replies else self.server.reply
        if status is None:  # hang up
            return
        self.send_response(status)
        self.send_header("Content-Length", str(len(body) + missing))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.requests, server.reply = [], (200, bz2.compress(TEXT), 0)
        monkeypatch.setattr(named, "PUBLISHER", f"http://127.0.0.1:{server.server_port}/")
        server.first_replies = []
        monkeypatch.setattr(named, "_WAITS_SECONDS", (0, 0, 0))
        monkeypatch.setitem(named.SETS, "tiny", named.Published("binary/tiny.train.bz2", 2, 3))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("VRJAX_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("VRJAX_DATA", str(tmp_path / "mine"))
        monkeypatch.chdir(tmp_path)
        (tmp_path / "mine").mkdir()
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_a_set_is_downloaded_once(server, tmp_path, capsys):
    assert load("tiny")[0].toarray().tolist() == load("tiny")[0].toarray().tolist() == ROWS
    assert server.requests == ["/binary/tiny.train.bz2"]
    assert [path.name for path in (tmp_path / "cache").iterdir()] == ["tiny.train.bz2"]
    assert capsys.readouterr().out == ""


def test_the_order_of_places(server, tmp_path):
    (tmp_path / "cache").mkdir()
    for label, place in enumerate(["cache/tiny.train.bz2", "mine/tiny.train.bz2", "mine/tiny.bz2", "tiny"]):
        (tmp_path / place).write_text(f"{label} 1:1\n{label} 3:1\n")
        assert load("tiny")[1][0] == label
    assert server.requests == []


def test_any_file_in_the_data_folder_has_a_name(tmp_path):
    (tmp_path / "mine/own.csv").write_text("a,label\n1,2\n")
    assert load("own")[1].tolist() == [2]


BROKEN = {
    "not found": (404, TEXT, 0),
    "connection lost": (200, TEXT[:-2], 2),
    "cut-off archive": (200, bz2.compress(TEXT)[:-5], 0),
    "too few rows": (200, TEXT[:12], 0),
    "a web page": (200, b"<html>Please sign in</html>", 0),
    "empty": (200, b"", 0),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_download_leaves_nothing(server, tmp_path, fault):
    sound, server.reply = server.reply, BROKEN[fault]
    with pytest.raises(OSError, match="Could not download tiny"):
        load("tiny")
    assert list((tmp_path / "cache").iterdir()) == []
    server.reply = sound
    assert load("tiny")[0].toarray().tolist() == ROWS


def test_a_passing_error_is_tried_again(server):
    server.first_replies = [(503, b"", 0), (None, b"", 0), (200, TEXT[:-2], 2)]
    assert load("tiny")[0].toarray().tolist() == ROWS
    assert len(server.requests) == 4


@pytest.mark.parametrize(("status", "tries"), [(404, 1), (403, 1), (429, 4), (502, 4)])
def test_an_error_that_stays_is_given_up(server, status, tries):
    server.reply = status, b"", 0
    with pytest.raises(OSError, match=f"Could not download tiny.*{status}"):
        load("tiny")
    assert len(server.requests) == tries


def test_offline_the_error_says_which_file_to_put_where(tmp_path, monkeypatch):
    monkeypatch.setattr(named, "_TIMEOUT_SECONDS", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(named, "PUBLISHER", f"http://127.0.0.1:{deaf.getsockname()[1]}/")
        with pytest.raises(OSError, match="VRJAX_DATA") as caught:
            load("tiny")
        target = tmp_path / "cache/tiny.train.bz2"
        assert f"{named.PUBLISHER}binary/tiny.train.bz2 by other means and save it as {target}" in str(caught.value)
        target.write_bytes(bz2.compress(TEXT))
        assert load("tiny")[0].toarray().tolist() == ROWS


def test_a_subset_does_not_pass_for_the_set(tmp_path):
    (tmp_path / "mine/a9a").write_bytes(TEXT)
    with pytest.raises(ValueError, match="2 rows, so it is not a9a"):
        load("a9a")


@pytest.mark.parametrize(("name", "meant"), [("mushroom", "mushrooms"), ("rcv1", "rcv1_train"), ("a9a.bz2", "a9a")])
def test_a_near_miss_downloads_nothing(server, name, meant):
    with pytest.raises(FileNotFoundError, match=f"Did you mean the data set {meant}"):
        load(name)
    assert server.requests == []
