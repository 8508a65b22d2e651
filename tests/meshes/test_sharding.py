"""JAX's own sharding on four simulated devices, against one device. A child process does the work."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vrjax as vr
from tests.helpers.children import child, on_devices, wait_for
from tests.helpers.marks import sampled
from tests.helpers.mesh_cases import (
    CASES,
    CHOSEN,
    EVERY,
    ROWS,
    SAGA,
    SHORT,
    D,
    N,
    X,
    Y,
    logistic,
    mesh_for,
    on_each_device,
    outcome,
    put,
)
from tests.meshes.test_devices import assert_same, reader, report
from vrjax.problems.rows import DenseRows

pytestmark = pytest.mark.xdist_group("meshes")

LARGE = 256
BAD = {
    "X": {"X": np.where(np.arange(N)[:, None] * np.arange(D)[None] >= 60, np.nan, X)},
    "norm": {"X": X * np.where(np.arange(N) == 30, 1e200, 1)[:, None]},
    "y": {"y": np.where(np.arange(N) == 40, np.inf, Y)},
    "labels": {"y": np.where(np.arange(N) == 40, 7, Y)},
    "length": {"y": Y[:40]},
    "negative": {"sample_weight": 20.0 - np.arange(N)},
    "zero": {"sample_weight": np.zeros(N)},
}


def refusals(place):
    calls = [partial(vr.linear_problem, **jax.tree.map(place, {"X": X, "y": Y} | bad)) for bad in BAD.values()]
    messages = []
    for call in (*calls, partial(vr.finite_sum, logistic, (place(BAD["X"]["X"]), place(Y)), np.ones(D))):
        with pytest.raises(ValueError, match=r"X|y|data|weight") as error:
            call()
        messages.append(str(error.value))
    return messages


def homes():
    """The devices of a problem's arrays and of its result's."""
    rows, labels = jax.device_put((X, Y), jax.devices()[2])
    problems = vr.linear_problem(rows, Y, l2=0.1), vr.finite_sum(logistic, (rows, labels), np.ones(D))
    arrays = problems[0].rows, problems[0].targets, vr.solve(problems[0], SAGA, **SHORT).params, problems[1].data
    return {device.id for leaf in jax.tree.leaves(arrays) for device in leaf.devices()}


def is_matrix_shared():
    rows = put(mesh_for("explicit"), X, ROWS)
    pair = rows, vr.linear_problem(rows, Y).rows.parts.values
    return len({tuple(shard.data.unsafe_buffer_pointer() for shard in array.addressable_shards) for array in pair}) == 1


def large_batches(mesh, kind):
    """The products of a spread batch and of one that a single device owns, and the rows that the devices read."""
    rows = vr.linear_problem(scipy.sparse.csr_array(X[:-1]) if kind == "csr" else X[:-1], Y[:-1])
    rows, read, take = (rows if mesh is None else vr.shard_rows(rows, mesh)).rows, [], DenseRows.take

    def counted(self, indices):
        jax.debug.callback(lambda indices: read[-1].append(len(indices)), indices)
        return take(self, indices)

    @jax.jit
    def products(rows, indices):
        batch = rows.take(indices)
        return batch.times(jnp.arange(1.0, D + 1)), batch.transpose_times(jnp.arange(1.0, LARGE + 1))

    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DenseRows, "take", counted)
        for most in (N - 1, 5):
            read.append([])
            found.append(jax.device_get(products(rows, np.random.default_rng(0).integers(most, size=LARGE))))
            jax.effects_barrier()
    return found, read


def varying_closure():
    def fit(scale):
        problem = vr.finite_sum(lambda params, one: logistic(scale * params, one), (X, Y), np.ones(D))
        return vr.solve(problem, SAGA, **SHORT).params

    mesh = mesh_for("auto")
    with pytest.raises((TypeError, ValueError)) as error:
        jax.jit(partial(on_each_device, mesh, fit))(put(mesh, np.arange(4.0), ROWS))
    return error.value.__notes__


def on_four_devices(path):
    tasks = {case: partial(outcome, *case) for case in CHOSEN}
    tasks |= {kind: partial(large_batches, mesh_for("explicit"), kind) for kind in ("dense", "csr")}
    tasks |= {"refusals": partial(refusals, lambda array: put(mesh_for("explicit"), array, ROWS))}
    report(path, tasks | {"homes": homes, "shared": is_matrix_shared, "closure": varying_closure})


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    path = tmp_path_factory.mktemp("meshes") / "found"
    work = f"from tests.meshes import test_sharding; test_sharding.on_four_devices({str(path)!r})"
    with child(work, devices=4) as process:
        wait_for(process)
    return reader(path)


@cache
def alone(name):
    return jax.device_get(CASES[name](None))


@pytest.mark.parametrize(("name", "mode"), sampled(EVERY, CHOSEN))
def test_a_mesh_gives_the_result_of_one_device(four, name, mode):
    found = four((name, mode)) if (name, mode) in CHOSEN else on_devices(4, outcome, name, mode)
    assert_same(found, alone(name), 1e-9)


def test_split_arrays_are_refused_in_the_same_words_as_whole_ones(four):
    assert four("refusals") == refusals(np.asarray)


def test_data_stays_on_the_device_that_it_is_committed_to(four):
    assert four("homes") == {2}


def test_a_split_matrix_is_not_copied(four):
    assert four("shared")


@pytest.mark.parametrize("kind", ["dense", "csr"])
def test_a_large_batch_has_the_products_of_one_device_however_it_falls(four, kind):
    assert_same(four(kind)[0], large_batches(None, kind)[0])


def test_each_device_reads_about_its_share_of_a_large_batch(four):
    spread, lopsided = four("dense")[1]
    assert LARGE / 4 <= min(spread) <= max(spread) <= 1.5 * LARGE / 4
    assert sorted(lopsided) == [max(spread)] * 6 + [LARGE] * 2


def test_a_loss_that_closes_over_a_devices_own_value_is_refused(four):
    assert "not from its closure" in " ".join(four("closure"))
