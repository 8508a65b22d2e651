"""What `finite_sum` takes beside arrays: a weight for each leaf, a data frame, and integers by mistake."""

import pickle
import warnings
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet, Ridge

import vrjax as vr
from tests.helpers import stored

pytestmark = pytest.mark.quick

X, Y = stored.rows(60, 3)
Y, START = Y + 5, {"w": np.zeros(3), "b": 0.0}


def spared(l1=0.05, l2=0.1, **options):
    return vr.finite_sum(stored.squared_error, (X, Y), START, {"w": l1, "b": 0}, {"w": l2, "b": 0}, **options)


def assert_is(params, peer, atol=1e-6):
    peer.fit(X, Y)
    np.testing.assert_allclose(np.append(params["w"], params["b"]), np.append(peer.coef_, peer.intercept_), atol=atol)


METHODS = [None, vr.preconditioned_svrg(), vr.nesterov(), vr.saga(), vr.katyusha(), vr.catalyst(vr.svrg())]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: getattr(method, "name", "default"))
@pytest.mark.slow_cases(r"\[(catalyst|katyusha|nesterov)")
def test_a_spared_bias_is_scikit_learns_intercept(method):
    result = vr.solve(spared(penalty=vr.penalties.NonNegative()), method)
    assert result.converged
    assert_is(result.params, ElasticNet(0.15, l1_ratio=1 / 3, positive=True, tol=1e-14))


def test_an_optax_optimiser_and_sag_spare_it_too():
    rule = vr.from_optax(optax.sgd(0.3), sampler=vr.samplers.cyclic(), batch_size=60)
    found = vr.solve(spared(0.01), rule, tol=0, max_passes=300).params
    assert_is(found, ElasticNet(0.11, l1_ratio=1 / 11, tol=1e-14), atol=5e-3)  # a subgradient hops about a zero
    assert_is(vr.solve(spared(0), vr.sag(), tol=0, max_passes=200).params, Ridge(6))


def test_a_path_and_a_pickle_keep_the_proportions():
    for run in vr.path(pickle.loads(pickle.dumps(spared(0))), "l2", [0.5, 0.02]):
        assert_is(run.params, Ridge(60 * run.settings["l2"]))


def test_the_top_of_an_l1_path_leaves_only_the_bias():
    runs = vr.path(spared(1, 0), "l1", 8)
    assert runs.axes["l1"][0] == pytest.approx(np.abs(X.T @ (Y - Y.mean())).max() / 60, rel=1e-4)
    np.testing.assert_allclose(runs.params["w"][0], 0, atol=1e-7)


@pytest.mark.slow
def test_the_second_derivative_in_a_tiny_weight_is_not_lost_to_rounding():
    def fitted(weight):
        problem = vr.finite_sum(lambda p, x: (p[0] + p[1] - x) ** 2 / 2, Y, (0.0, 0.0), l2=(weight, 0.3 * weight))
        return problem.penalty_value((1.0, 2.0)) ** 2

    assert jax.grad(jax.grad(fitted))(1e-200) == pytest.approx(2 * 1.1**2)


@pytest.mark.parametrize("name", ["l1", "l2"])
def test_a_traced_weight_that_is_negative_ends_as_diverged(name):
    def statuses(weight):
        own = vr.finite_sum(lambda p, x: (p[0] + p[1] - x) ** 2, Y, (0.0, 0.0), **{name: (weight, 0.1)})
        linear = replace(vr.linear_problem(X, Y, "squared"), **{name: weight})
        return [vr.solve(problem, vr.nesterov()).status_code for problem in (own, linear)]

    assert (
        np.asarray(jax.vmap(statuses)(np.array([-0.1, 0.2]))).tolist()
        == [[vr.Status.DIVERGED, vr.Status.CONVERGED]] * 2
    )


def test_each_weight_has_a_derivative():
    def bias(weights):
        problem = vr.finite_sum(stored.squared_error, (X, Y), START, l2={"w": weights[0], "b": weights[1]})
        return vr.solve(problem, derivative="implicit").params["b"]

    def exact(weights):
        A = np.c_[X, np.ones(60)]
        return jnp.linalg.solve(A.T @ A / 60 + jnp.diag(weights[np.array([0, 0, 0, 1])]), A.T @ Y / 60)[-1]

    weights = jnp.array([0.1, 0.0])
    np.testing.assert_allclose(jax.grad(bias)(weights), jax.grad(exact)(weights), rtol=1e-6)


def test_a_models_weights_can_be_made_by_a_tree_map():
    model = eqx.nn.Linear(3, "scalar", key=jax.random.key(0))
    l2 = jax.tree.map(lambda leaf: 0.1 * (leaf.ndim > 1), model)
    found = vr.solve(vr.finite_sum(lambda model, row: (model(row[0]) - row[1]) ** 2 / 2, (X, Y), model, l2=l2)).params
    assert_is({"w": found.weight, "b": found.bias}, Ridge(6))


class Own(vr.penalties.L1):
    pass


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vr.finite_sum(stored.squared_error, (X, Y), START, l2={"w": 1.0}), "a number for each part.*'b'"),
        (lambda: spared(l2=-1), r"l2\['w'\] must be non-negative"),
        (lambda: spared(l1=np.ones(3)), r"l1\['w'\] must be a single number"),
        (lambda: spared(penalty=Own(1.0)), "not with Own"),
        (lambda: vr.solve(spared(0), vr.pegasos()), "needs l2 > 0"),
        (lambda: vr.solve(spared(0), vr.point_saga(prox=print)), "one for each leaf"),
    ],
)
def test_bad_weights_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


FRAME = pd.DataFrame({"x": X[:, 0], "y": Y, "group": np.arange(60) % 2, "name": "row", "spare": np.nan})


def test_a_frame_is_read_by_its_columns_names_and_its_integers_can_index():
    result = vr.solve(vr.finite_sum(lambda means, row: (means[row["group"]] - row["y"]) ** 2, FRAME, np.zeros(2)))
    np.testing.assert_allclose(result.params, FRAME.groupby("group")["y"].mean())


@pytest.mark.parametrize("data", [FRAME[["x", "y"]], (FRAME[["x"]], FRAME["y"])], ids=["whole", "in a pair"])
def test_or_by_position(data):
    result = vr.solve(vr.finite_sum(lambda w, row: jnp.sum(w * row[0] - row[1]) ** 2, data, 0.0))
    assert result.params == pytest.approx(X[:, 0] @ Y / (X[:, 0] @ X[:, 0]))


@pytest.mark.parametrize(
    ("column", "error", "message"),
    [
        ("name", ValueError, r"data\['name'\] must hold real"),
        ("spare", ValueError, r"\['spare'\]\[0\] is NaN"),
        ("z", KeyError, "z"),
    ],
)
def test_a_bad_column_is_named_if_the_loss_reads_it(column, error, message):
    with pytest.raises(error, match=message):
        vr.finite_sum(lambda w, row: w * row[column], FRAME, 0.0)


@pytest.mark.parametrize(
    "loss",
    [
        lambda w, row: w * sum(value for label, value in row.items() if label != "name"),
        lambda w, row: w * row.get("spare", 0.0),
        lambda w, row: w * sum(jax.tree.leaves(row)),
        jax.jit(lambda w, row: w * row.get("spare", 0.0)),
    ],
    ids=["items", "get", "leaves", "jitted"],
)
def test_nor_is_it_left_out_of_a_loss_that_would_not_miss_it(loss):
    with pytest.raises(ValueError, match=r"\['spare'\]\[0\] is NaN"):
        vr.finite_sum(loss, FRAME.drop(columns="name"), 0.0)


def test_a_rows_columns_keep_their_order_and_any_labels():
    frame = pd.DataFrame({"weight": X[:, 0], 1: X[:, 1], "age": X[:, 2], "y": X @ [1, 2, 3]})

    def loss(w, row):
        return (jnp.stack([value for label, value in row.items() if label != "y"]) @ w - row["y"]) ** 2

    np.testing.assert_allclose(vr.solve(vr.finite_sum(loss, frame, np.zeros(3))).params, [1, 2, 3])


def test_a_jitted_loss_is_handed_every_column_and_still_need_not_read_them():
    result = vr.solve(vr.finite_sum(jax.jit(lambda mean, row: (mean - row["y"]) ** 2), FRAME, 0.0))
    assert result.params == pytest.approx(Y.mean())


@pytest.mark.parametrize("loss", [lambda w, row: w * next(iter(row)), lambda w, row: row @ jnp.full(3, w)])
def test_a_missing_value_does_not_turn_a_vector_into_its_labels(loss):
    with pytest.raises(ValueError, match=r"data\[0, 2\] is NaN"):
        vr.finite_sum(loss, pd.DataFrame({0: Y, 1: Y, 2: np.nan}), 0.0)


def test_integers_that_float32_would_round_are_kept_by_name_and_warned_of_in_a_vector():
    frame, first = pd.DataFrame({"time": 1_700_000_000 + np.arange(9), "y": 2.0 * np.arange(9)}), 1_700_000_000
    with jax.enable_x64(False):
        for data in frame, frame.astype({"time": object}):
            problem = vr.finite_sum(lambda w, row: (w * (row["time"] - first) - row["y"]) ** 2, data, 0.0)
            assert vr.solve(problem).params == pytest.approx(2, rel=1e-4)
            with pytest.warns(UserWarning, match=r"data\['time'\] has integers that float32 rounds"):
                vr.finite_sum(lambda w, row: w * row[0], data, 0.0)


def test_labels_that_could_be_taken_for_positions_are_warned_of():
    with pytest.warns(UserWarning, match="read as a position") as caught:
        vr.finite_sum(lambda w, row: (w * row[0] - row[1]) ** 2, pd.DataFrame({1: Y, 0: Y}), 0.0)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("bias", [0, np.array(0), jnp.array(1)], ids=["int", "numpy", "jax"])
def test_a_start_typed_as_an_integer_is_warned_of(bias):
    with pytest.warns(UserWarning, match=r"params\['b'\] holds integers, which are not trained") as caught:
        vr.finite_sum(stored.squared_error, (X, Y), START | {"b": bias})
    assert caught[0].filename == __file__


def test_a_models_own_integers_are_not():
    model = eqx.nn.MLP(3, "scalar", 2, 1, key=jax.random.key(0)), {"key": jax.random.PRNGKey(0), "training": False}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert vr.finite_sum(lambda model, x: model[0](x), X, model).n == 60
