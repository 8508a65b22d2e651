import gc
import os
import re
import zlib
from pathlib import Path

import jax
import pytest
from threadpoolctl import threadpool_limits

os.environ["TPU_SKIP_MDS_QUERY"] = "1"  # an installed libtpu may otherwise ask a cloud's metadata server
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests' programs are tiny, so their time goes into compiling. These settings more than halve it.
if not os.environ.get("VRJAX_OPTIMISED"):
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):
        FLAGS = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS


def pytest_configure(config):
    """Without `-m`, a bare `pytest` runs the quick tests, and one with a path or `-k` all but the slow ones."""
    # All tests but one file's expect the CPU's methods, kernel and rounding.
    if not any("test_on_device" in path for path in config.args):
        jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
    if not config.option.markexpr:
        config.option.markexpr = (
            "not slow" if config.option.file_or_dir or config.option.keyword else "quick and not slow"
        )


def pytest_report_header(config):
    return f'-m "{config.option.markexpr}"; `pytest -m every` runs all the tests'


def pytest_itemcollected(item):
    for name in "quick", "slow":
        if any(re.search(mark.args[0], item.name) for mark in item.iter_markers(f"{name}_cases")):
            item.add_marker(name)
    number = zlib.crc32(item.nodeid.encode())
    item.add_marker("every")
    item.add_marker(pytest.mark.turn(of_8=number % 8, of_32=number % 32))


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
def one_blas_thread():
    """Beside another worker, the threads of many small factorisations spend most of their time waiting."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture
def as_a_new_user(tmp_path, monkeypatch):
    """JAX's own defaults, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield tmp_path
    jax.config.update("jax_enable_x64", True)
