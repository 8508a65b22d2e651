"""The commands keep what they compile in the user's cache folder."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME names the folder only on Linux")


def run(folder, words="fit data -o model.npz", **variables):
    (folder / "data").write_text("1 1:1\n-1 1:-1\n")
    environment = {name: value for name, value in os.environ.items() if "_COMPILATION_CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONPATH": str(Path(__file__).parents[2])} | variables
    command = [sys.executable, "-m", "vrjax", *words.split()]
    finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stderr


def test_a_second_run_compiles_nothing_and_a_damaged_entry_is_replaced(tmp_path):
    words = "compare data --methods saga"  # the default compiles nothing
    assert run(tmp_path, words) == ""
    assert run(tmp_path, words, JAX_LOG_COMPILES="1").count("Persistent compilation cache hit") >= 3
    for entry in (tmp_path / "cache/vrjax/compiled").glob("*-cache"):
        entry.write_bytes(b"damaged")
    assert run(tmp_path, words) == ""
    assert run(tmp_path, words, JAX_LOG_COMPILES="1").count("Persistent compilation cache hit") >= 3


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "cache").write_text("a file")
    assert run(tmp_path) == ""


def test_jaxs_own_setting_turns_it_off(tmp_path):
    run(tmp_path, JAX_ENABLE_COMPILATION_CACHE="false")
    assert not (tmp_path / "cache").exists()
