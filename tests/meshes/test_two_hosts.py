"""Two processes on the loopback interface, each of which loads half the rows."""

import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import vrjax as vr
from tests.helpers.children import in_two_processes
from tests.helpers.marks import sampled
from tests.helpers.mesh_cases import logistic
from tests.meshes.test_devices import assert_same, reader, report
from tests.meshes.test_sharding import refusals

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")

BLOCKS, ROWS, D = 4, 2**13, 2**11  # 537 MB, beside which the compiler's memory is small
METHOD = vr.saga(0.01, batch_size=1024)


def block(number):
    """Rows that start on a 64-byte boundary, which JAX takes without a copy."""
    raw = np.empty(ROWS * D + 8)
    rows = raw[-raw.ctypes.data % 64 // 8 :][: ROWS * D].reshape(ROWS, D)
    np.random.default_rng(number).random(out=rows)
    rows -= 0.5
    return rows


def labels():
    """The first process sees only one class."""
    return np.where(np.arange(BLOCKS * ROWS) < 0.7 * BLOCKS * ROWS, 3, 5)


def solved(X, y, with_finite_sum):
    problems = [vr.linear_problem(X, y, l2=0.01)]
    problems += [vr.finite_sum(logistic, (X, y - 4), np.zeros(D), l2=0.01)] if with_finite_sum else []
    methods = METHOD, vr.svrg(0.01, batch_size=256, epoch_length=8)
    results = [vr.solve(*pair, max_passes=1.2, tol=0) for pair in zip(problems, methods, strict=False)]
    return jax.device_get([(result.params, result.objective) for result in results])


def memory(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def in_one_of_two(path, with_finite_sum):
    mesh = jax.make_mesh((BLOCKS,), ("rows",))
    rows = jax.NamedSharding(mesh, jax.P("rows"))

    def from_own_half(array):
        return jax.make_array_from_process_local_data(rows, np.split(array, 2)[jax.process_index()])

    def large():
        before = memory("VmRSS")
        X = jax.make_array_from_callback((BLOCKS * ROWS, D), rows, lambda index: block(index[0].start // ROWS))
        with jax.set_mesh(mesh):
            return solved(X, from_own_half(labels()), with_finite_sum), memory("VmHWM") - before

    report(path, {"refusals": lambda: refusals(from_own_half), "large": large})


@pytest.mark.parametrize("with_finite_sum", sampled([True], [False]))
def test_two_processes_equal_one_and_neither_holds_the_whole_matrix(tmp_path, with_finite_sum):
    setup = "from tests.meshes import test_two_hosts"
    in_two_processes(
        lambda rank: f"{setup}; test_two_hosts.in_one_of_two({str(tmp_path / str(rank))!r}, {with_finite_sum})"
    )
    expected = solved(np.concatenate([block(number) for number in range(BLOCKS)]), labels(), with_finite_sum)
    for rank in range(2):
        found = reader(tmp_path / str(rank))
        results, growth = found("large")
        assert_same(results, expected)
        assert 0.5 <= growth / (8 * BLOCKS * ROWS * D) < 1
        assert found("refusals") == refusals(np.asarray)
