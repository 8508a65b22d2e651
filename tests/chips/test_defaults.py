"""Defaults, guards and keys that depend on the device, with stand-ins for the devices that are not here."""

import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse

import vrjax as vr
from tests.helpers.commands import command
from vrjax.backends.runtime import gpu_programs
from vrjax.core import memory, platform
from vrjax.driver import arguments
from vrjax.methods.parts.base import batch_size_of
from vrjax.problems import copying

rng = np.random.default_rng(0)
X, Y = scipy.sparse.random_array((300, 5000), density=0.01, rng=rng).tocsr(), rng.integers(2, size=300)


def chip(kind, limit=2**30):
    return SimpleNamespace(platform=kind, memory_stats=lambda: {"bytes_limit": limit})


@pytest.fixture
def on_accelerator(monkeypatch):
    monkeypatch.setattr(platform, "is_accelerator", lambda tree: True)
    arguments._warn_of_single_terms.cache_clear()


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        ("logistic", {"l2": 0.01}),
        ("squared", {"l1": 0.01}),
        ("hinge", {"l2": 0.01}),
        ("hinge", {"l1": 0.01, "intercept": True}),
    ],
    ids=str,
)
def test_no_default_takes_single_terms_on_an_accelerator(loss, options, monkeypatch):
    problem = vr.linear_problem(X, Y, loss, **options)
    assert batch_size_of(arguments.checked_method(problem, None, must_unroll=True)) == 1
    monkeypatch.setattr(platform, "is_accelerator", lambda tree: True)
    assert batch_size_of(arguments.checked_method(problem, None)) in (None, 256)
    assert arguments.checked_method(problem, None).traits.can_unroll  # the others go one coordinate at a time


def test_nor_epochs_of_batches_where_a_whole_pass_takes_no_longer(monkeypatch):
    problem = vr.finite_sum(lambda w, x: (w - x) ** 2, np.ones(2**17), 0.0)
    assert arguments.checked_method(problem, None).name == "lbfgs(preconditioned_svrg)"
    monkeypatch.setattr(platform, "is_accelerator", lambda tree: True)
    assert arguments.checked_method(problem, None).name == "lbfgs"


def test_nor_does_a_sweep_of_step_sizes(on_accelerator):
    runs = vr.sweep(vr.linear_problem(X, Y, l2=0.01), grid={"step_size": [0.1, 1.0]}, max_passes=2, tol=0)
    assert runs.best().method.batch_size == 256


def test_a_named_method_on_single_terms_says_once_what_to_change(on_accelerator):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for method in vr.saga(batch_size=8), vr.nesterov(), vr.saga(), vr.svrg():
            arguments.make_job(vr.linear_problem(X, Y), method, 1, 0, False, "jax")
            assert len(caught) == (batch_size_of(method) == 1)
    assert "batch_size of 256" in str(caught[0].message)


@pytest.mark.parametrize("is_inside_jit", [False, True])
def test_a_large_matrix_is_checked_and_copied_on_its_chip(on_accelerator, monkeypatch, is_inside_jit):
    monkeypatch.setattr(platform, "_LARGE", 100)
    monkeypatch.setattr(copying, "dense", None)  # the host's way
    monkeypatch.setattr(gpu_programs, "options", lambda *_: (("xla_gpu_autotune_level", 0),))  # refused if nested
    dense = rng.normal(size=(300, 4)).astype("f2")

    def built(matrix, build=lambda matrix: vr.linear_problem(matrix, Y)):
        given = jax.device_put(matrix)
        problem = jax.jit(lambda: build(given))() if is_inside_jit else build(given)
        given.delete()
        return problem

    for dtype in "f2", "f4":
        problem = built(dense.astype(dtype))
        np.testing.assert_array_equal(problem.rows.values, dense.astype("f4"), strict=True)
        np.testing.assert_allclose(problem.squared_norms, np.sum(dense.astype(float) ** 2, axis=1), rtol=1e-6)
    with pytest.raises(ValueError, match="squared norm of row 0 of X overflows"):
        built(np.full((300, 4), 1e30, "f4"))
    with pytest.raises(ValueError, match="real numbers"):
        built(dense + 1j)
    dense[7, 2] = np.nan
    with pytest.raises(ValueError, match=r"X\[7, 2\] is NaN"):
        built(dense)
    with pytest.raises(ValueError, match=r"data\[7, 2\] is NaN"):
        built(dense, lambda data: vr.finite_sum(lambda w, row: w * row[0], data, 0.0))


def test_the_commands_use_float32_on_a_tpu(monkeypatch, tmp_path):
    monkeypatch.setattr(platform, "default_device", lambda: chip("tpu"))
    output = command("compare", "--methods", "newton", "--plot", tmp_path / "plot.png").out
    assert "tol=0.0001" in output
    assert " converged " in output


def test_a_guard_counts_the_one_device_or_the_mesh_or_the_host(monkeypatch):
    monkeypatch.setattr(memory, "host_capacity", lambda: 2**34)
    monkeypatch.setattr(memory, "occupied", lambda: 0)
    mesh = SimpleNamespace(count=8, mesh=SimpleNamespace(local_devices=[chip("gpu")] * 4))
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [chip(backend or "gpu")] * 4)
    with pytest.raises(ValueError, match=r"1\.1 GB of memory"):
        memory.require_room("A table", 2**31, 1, "")
    with pytest.raises(ValueError, match=r"1\.1 GB of memory"):
        memory.require_room_to_copy("X", 2**31, "")
    with pytest.raises(ValueError, match=r"8\.6 GB of memory"):
        memory.require_room("A table", 2**32, 3, "", mesh)
    memory.require_room("A table", 2**31, 3, "", mesh)
    memory.require_room_on_host("A file", 2**32, 3, "")
    with jax.default_device("cpu"):
        memory.require_room_to_copy("X", 2**33, "")


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/a/b", {"memory.max": "max", "a/memory.max": "1000", "a/b/memory.max": "2000"}),
        ("0::/a/b", {"a/b/memory.max": "1000", "other/memory.max": "5"}),
        ("4:cpu,memory:/a/b", {"memory/a/memory.limit_in_bytes": "1000"}),
        ("4:memory:/hidden/by/the/container", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_the_least_limit_of_a_container_counts(line, files, tmp_path):
    for name, text in {"proc/self/cgroup": line, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.host_capacity(tmp_path) == 1000


@pytest.mark.slow_cases(r"unsafe")
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_a_sweeps_seed_is_that_key_under_other_generators(generator):
    problem, options = vr.linear_problem(X[:20, :300], Y[:20], l2=0.1), {"max_passes": 1, "tol": 0}
    with jax.default_prng_impl(generator):
        runs, keys = vr.sweep(problem, vr.saga(), seeds=[3, 8], **options), [jax.random.key(3), jax.random.key(8)]
        singles = [vr.solve(problem, vr.saga(), key=key, **options).objective for key in keys]
        mapped = jax.vmap(lambda key: vr.solve(problem, vr.saga(), key=key, **options).objective)(jax.numpy.stack(keys))
    assert singles[0] != singles[1]
    np.testing.assert_allclose([runs.objective, mapped], [singles] * 2, rtol=1e-12)
