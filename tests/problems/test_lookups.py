"""An index that is out of range is no error in JAX, so `finite_sum` must name it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import vrjax as vr

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]

TABLE, PARENTS = np.zeros((4, 2)), jnp.array([0, 1, 2, 2])
# Each is a loss, and its data as a function of one id for each example. The ids 0 to 3 are in range.
WAYS = {
    "a dict": (lambda table, row: table[row["id"]].sum(), lambda ids: {"id": ids}),
    "a data frame": (
        lambda table, row: table[row["id"], 1] * row["x"],
        lambda ids: pd.DataFrame({"id": ids, "x": 1.5}),
    ),
    "a column of floats": (lambda table, row: table[row[1].astype(int), 0], lambda ids: np.c_[ids / 2, ids]),
    "a shifted id": (lambda table, one: table[one - 1].sum(), lambda ids: ids + 1),
    "several ids": (lambda table, row: table[row].sum(), lambda ids: np.c_[0 * ids, ids]),
    "two axes": (lambda table, row: table.T[row[:1], row[1:]].sum(), lambda ids: np.c_[0 * ids, ids]),
    "a jitted loss": (jax.jit(lambda table, one: table[one].sum()), lambda ids: ids),
    "a constant's entry": (lambda table, one: table[PARENTS[one]].sum(), lambda ids: ids),
}


@pytest.mark.parametrize("way", WAYS)
def test_an_index_out_of_range_is_named_with_its_example(way):
    loss, data = WAYS[way]
    vr.finite_sum(loss, data(np.array([3, 0, -1, -4])), TABLE)
    for index in 4, -5:
        with pytest.warns(UserWarning, match=f"example 2, loss_fn reads index {index} of an axis of size 4"):
            vr.finite_sum(loss, data(np.array([3, 0, index, 1])), TABLE)


@pytest.mark.parametrize(
    "loss",
    [
        lambda table, one: table.at[one[None]].get(mode="clip").sum(),
        lambda table, one: table.at[one].get(mode="fill", fill_value=0).sum(),
        lambda table, one: table[jnp.clip(one, 0, 3)].sum(),
        lambda table, one: table[one % 4].sum(),
        lambda table, one: jax.lax.dynamic_slice_in_dim(table, one, 2).sum(),
        lambda table, one: optax.softmax_cross_entropy(table[:, 0], jax.nn.one_hot(one, 4)),
    ],
)
def test_an_index_that_the_loss_deals_with_is_not(loss):
    assert vr.finite_sum(loss, np.array([0, 9]), TABLE).n == 2


def test_the_example_is_found_beyond_the_first_block():
    starts, window = np.zeros(3000, int), np.arange(1000)
    starts[2500] = 1
    with pytest.warns(UserWarning, match="example 2500, loss_fn reads index 1000 of"):
        vr.finite_sum(lambda series, start: series[start + window].sum(), starts, np.zeros(1000))


def test_traced_data_is_not_read():
    loss, data = WAYS["a dict"]
    objective = jax.jit(lambda ids: vr.finite_sum(loss, data(ids), TABLE + 1).objective(TABLE + 1))
    assert objective(np.array([0, 3])) == 2


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_names_of_groups_are_refused_with_the_remedy(kind):
    with pytest.raises(ValueError, match=r"data\['id'\].*integers from 0"):
        vr.finite_sum(WAYS["a dict"][0], kind({"id": np.array(["north", "south"]), "x": np.ones(2)}), TABLE)


@pytest.mark.parametrize(
    "feature",
    [lambda x: x**2, jnp.square, lambda x: x * x, lambda x: -40_000 * x, lambda x: x**3],
    ids=["power", "square", "product", "by a number", "cube"],
)
def test_a_product_of_integers_that_overflows_is_warned_of(feature):
    incomes = np.int32([900, 1200, 60_000, 70_000])
    vr.finite_sum(lambda w, x: w * feature(x), incomes[:2], 0.0)
    vr.finite_sum(lambda w, x: w * feature(x.astype(float)), incomes, 0.0)
    with pytest.warns(UserWarning, match="example 2, a product of integers in loss_fn overflows int32"):
        vr.finite_sum(lambda w, x: w * feature(x), incomes, 0.0)


@pytest.mark.parametrize(
    "feature", [lambda x: 2**x, lambda x: jnp.sum(x ** jnp.arange(3, dtype="i4")), lambda x: jnp.where(x < 9, x**9, 0)]
)
def test_one_that_is_discarded_is_not(feature):
    with jax.enable_x64(False):
        assert vr.finite_sum(lambda w, x: w * feature(x), np.int32([1, 30, 20]), 0.0).n == 3
