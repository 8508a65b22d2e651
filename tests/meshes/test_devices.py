"""Rows and sweeps over a mesh, against one device. The device count is fixed at start-up, so children do the work."""

import math
import pickle
import re
import traceback
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import vrjax as vr
from tests.helpers.children import child, in_two_processes, on_devices, wait_for
from tests.helpers.marks import sampled

pytestmark = pytest.mark.xdist_group("devices")

N, D, BATCH = 203, 5, 6  # 4 devices divide none of them
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, D)) * (RNG.random((N, D)) < 0.6)
Y = np.sign(X @ np.arange(D) + RNG.normal(size=N))
GRID, SEEDS = {"step_size": [0.01, 0.03, 0.1, 0.2, 0.3]}, 3


def logistic(params, example):
    return jax.nn.softplus(-example[1] * (example[0] @ params))


def problem_of(kind):
    if kind == "finite_sum":
        return vr.finite_sum(logistic, (X, Y), np.zeros(D), l2=0.01)
    if kind == "multinomial":
        return vr.linear_problem(X, np.arange(N) % 3, "multinomial", l2=0.01, intercept=True)
    if kind == "csr32":
        rows = scipy.sparse.csr_array(X.astype(np.float32))
        return vr.linear_problem(rows, Y, l1=0.01, l2=0.01, intercept=True, sample_weight=np.arange(N) % 3)
    return vr.linear_problem(X, Y, l2=0.01)


METHODS = {name: getattr(vr, name)(0.1, batch_size=BATCH) for name in ("sgd", "svrg", "saga")}
SOLVES = STEPS = [("dense", "saga"), ("csr32", "svrg")]
METHODS["nesterov"] = vr.nesterov()
MORE = [("dense", "sgd"), ("finite_sum", "saga")]


def mesh():
    return jax.make_mesh((2, 2), ("a", "b"))


def solved(kind, name, split=False):
    problem = vr.shard_rows(problem_of(kind), mesh()) if split else problem_of(kind)
    result = vr.solve(problem, METHODS[name], max_passes=4, tol=0)
    return jax.device_get((result.params, result.objective, result.error, result.passes))


def swept(split=False, **options):
    problem = vr.shard_rows(problem_of("dense"), mesh()) if split else problem_of("dense")
    results = vr.sweep(problem, METHODS["saga"], GRID, SEEDS, max_passes=12, tol=1e-3, **options)
    return results.params, results.objective, results.status, results.passes


def swept_on_mesh(folder):
    """In two rounds, the last of them short; then again, from the files."""
    return [swept(mesh=mesh(), chunk_size=3, checkpoint=folder) for _ in range(2)]


def shards_of_table_and_rows():
    problem = vr.shard_rows(problem_of("dense"), mesh())
    table = vr.solve(problem, METHODS["saga"], max_passes=4, tol=0).state.table.slots
    pair = table, problem.rows.parts.values
    return [{shard.device.id: np.asarray(shard.data) for shard in array.addressable_shards} for array in pair]


def compiled_step(kind, name):
    problem, method = vr.shard_rows(problem_of(kind), mesh()), METHODS[name]
    state = vr.solve(problem, method, max_passes=0, tol=0).state
    return jax.jit(method.step).lower(problem, state).compile().as_text()


def refusals():
    split, messages = vr.shard_rows(problem_of("dense"), mesh()), []
    for call in (
        lambda: vr.shard_rows(vr.linear_problem(X[:3], Y[:3], "squared"), mesh()),
        lambda: vr.sweep(split, mesh=mesh()),
        lambda: vr.solve(split, vr.saga(), backend="native"),
    ):
        with pytest.raises(ValueError, match=r"mesh|devices") as error:
            call()
        messages.append(str(error.value))
    return messages


def report(path, tasks):
    found = {}
    for name, task in tasks.items():
        try:
            found[name] = task()
        except Exception:
            found[name] = RuntimeError(traceback.format_exc())
    Path(path).write_bytes(pickle.dumps(found))


def swept_split():
    return swept(split=True)


def on_four_devices(folder):
    tasks = {case: lambda case=case: solved(*case, split=True) for case in SOLVES}
    tasks |= {("step", *case): lambda case=case: compiled_step(*case) for case in STEPS}
    tasks |= {"sweep": lambda: swept_on_mesh(f"{folder}/sweep"), "shards": shards_of_table_and_rows}
    tasks |= {"refusals": refusals}
    report(f"{folder}/found", tasks)


def in_one_of_two_processes(folder, task):
    rank = jax.process_index()
    tasks = {"rows": lambda: solved("dense", "saga", split=True), "sweep": lambda: swept_on_mesh(f"{folder}/{rank}")}
    report(
        f"{folder}/found{rank}", {task: tasks[task], "devices": lambda: (jax.local_device_count(), jax.device_count())}
    )


def reader(path):
    found = pickle.loads(path.read_bytes())

    def get(name):
        if isinstance(found[name], Exception):
            raise found[name]
        return found[name]

    return get


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    with child(f"from {__name__} import on_four_devices; on_four_devices({str(folder)!r})", devices=4) as process:
        wait_for(process)
    return reader(folder / "found")


solved_alone, swept_alone = cache(solved), cache(swept)


def assert_same(found, expected, tolerance=1e-10):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, strict=True)


@pytest.mark.parametrize(("kind", "name"), sampled([*MORE, ("multinomial", "nesterov")], SOLVES))
def test_split_rows_give_the_iterates_of_one_device(four, kind, name):
    found = four((kind, name)) if (kind, name) in SOLVES else on_devices(4, solved, kind, name, True)
    assert_same(found, solved_alone(kind, name), 1e-5 if kind == "csr32" else 1e-10)


def test_a_sweep_over_a_mesh_equals_that_on_one_device(four):
    assert_same(four("sweep"), [swept_alone()] * 2)


@pytest.mark.slow
def test_a_sweep_of_split_rows_equals_that_on_one_device():
    assert_same(on_devices(4, swept_split), swept_alone())


def test_each_device_holds_the_table_entries_of_its_own_rows(four):
    tables, rows = four("shards")
    whole = np.asarray(vr.solve(problem_of("dense"), METHODS["saga"], max_passes=4, tol=0).state.table.entries)
    for device in range(4):
        own = slice(51 * device, 51 * (device + 1))
        assert tables[device].shape == (51,)
        np.testing.assert_array_equal(rows[device][0, : len(X[own])], X[own])
        np.testing.assert_allclose(tables[device][: len(X[own])], whole[own], atol=1e-12)


@pytest.mark.parametrize(("kind", "name"), sampled(MORE, STEPS))
def test_nothing_as_large_as_a_devices_share_crosses_in_a_step(four, kind, name):
    collective = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
    text = four(("step", kind, name)) if (kind, name) in STEPS else on_devices(4, compiled_step, kind, name)
    outputs = " ".join(re.findall(collective, text))
    sizes = [math.prod(map(int, shape.split(","))) for shape in re.findall(r"\[([\d,]+)\]", outputs)]
    assert D <= max(sizes) <= BATCH * D < N // 4


def test_a_mesh_that_does_not_fit_is_named(four):
    phrases = "{'a': 2, 'b': 2} has 4 devices, more than the 3 rows", "already split over a mesh", "split over devices"
    for message, phrase in zip(four("refusals"), phrases, strict=True):
        assert phrase in message
    one = jax.make_mesh((1,), ("rows",), devices=jax.devices()[:1])
    with pytest.raises(TypeError, match="mesh must be"):
        vr.shard_rows(problem_of("dense"), jax.devices())
    with pytest.raises(TypeError, match="straight from linear_problem"):
        vr.shard_rows(vr.shard_rows(problem_of("dense"), one), one)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda problem: vr.shard_rows(problem, one))(problem_of("dense"))


@pytest.mark.parametrize("task", sampled(["sweep"], ["rows"]))
def test_two_processes_equal_one(tmp_path, task):
    in_two_processes(lambda _: f"import {__name__} as own; own.in_one_of_two_processes({str(tmp_path)!r}, {task!r})")
    for rank in range(2):
        found = reader(tmp_path / f"found{rank}")
        assert found("devices") == (2, 4)
        assert_same(found(task), solved_alone("dense", "saga") if task == "rows" else [swept_alone()] * 2)
