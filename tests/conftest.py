import gc
import os
import re
import zlib
from pathlib import Path

import jax
import pytest

os.environ["TPU_SKIP_MDS_QUERY"] = "1"  # an installed libtpu may otherwise ask a cloud's metadata server
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests' programs are tiny, so their time goes into compiling. These settings more than halve it.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11) and not os.environ.get("VRJAX_FULL"):
    FLAGS = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS


def pytest_addoption(parser):
    parser.addoption("--share", type=int, default=1, help="run about one test in this many, chosen by name")
    parser.addoption("--turn", type=int, help="run the third of the tests whose turn this number is")
    parser.addoption("--rest", action="store_true", help="run the tests that a bare `pytest` leaves out")


def patterns(file):
    return re.compile("|".join(Path(__file__).with_name(file).read_text().splitlines()[1:]))


def is_bare(config):
    """Whether no test was asked for, by a path or in any other way."""
    is_chosen = config.option.file_or_dir or config.option.keyword or config.getoption("share") > 1
    return not (is_chosen or config.getoption("rest") or os.environ.get("VRJAX_FULL"))


def pytest_report_header(config):
    return "the quick tests; `pytest --rest` runs the others" if is_bare(config) else None


def pytest_collection_modifyitems(config, items):
    items[:] = [item for item in items if zlib.crc32(item.nodeid.encode()) % config.getoption("share") == 0]
    quick, slow = patterns("quick.txt"), patterns("slow.txt")
    if is_bare(config) or config.getoption("rest"):
        left_out = {item for item in items if bool(quick.search(item.nodeid)) != is_bare(config)}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]
    if (turn := config.getoption("turn")) is not None:
        items[:] = [item for item in items if (zlib.crc32(item.nodeid.encode()) // 32 + turn) % 3 == 0]
    for item in items:
        if slow.search(item.nodeid) and not os.environ.get("VRJAX_FULL"):
            item.add_marker(pytest.mark.skip(reason="slow: set VRJAX_FULL=1"))


@pytest.fixture(autouse=True, scope="module")
def _room_for_more_programs():
    """The tests' own programs hold memory mappings, and XLA crashes when a process reaches Linux's limit of 65,530."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("VRJAX_DATA"):
        pytest.skip("VRJAX_DATA is not set")
    return Path(os.environ["VRJAX_DATA"])


@pytest.fixture
def compiled():
    """The names of the programs that are compiled during the test."""
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def as_a_new_user(tmp_path, monkeypatch):
    """JAX's own defaults, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield tmp_path
    jax.config.update("jax_enable_x64", True)
