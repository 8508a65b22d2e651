"""Models with dropout and running statistics, against plain loops."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import vrjax as vr

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(24, 3)) * [1, 4, 0.5] + [5, 0, -2]).astype(np.float32)
Y = X @ np.float32([1, -0.5, 2])
OPTIONS = {"max_passes": 2, "tol": 0}


def squares(predicted, y):
    return (predicted.reshape(y.shape) - y) ** 2


def by_nnx(rate):
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.BatchNorm(3, momentum=0.9, rngs=rngs), nnx.Dropout(rate, rngs=rngs), nnx.Linear(3, 1, rngs=rngs)
    )
    model.eval()

    def train_loss(model, batch, key):
        model.train()
        return squares(model(batch[0]), batch[1]), model

    return model, lambda model, x: model(x[None])[0], train_loss, lambda model: model.layers[0].mean[...]


def by_linen(rate):
    linen = pytest.importorskip("flax.linen")

    class Network(linen.Module):
        @linen.compact
        def __call__(self, x, train=False):
            x = linen.BatchNorm(not train, momentum=0.9)(x)
            return linen.Dense(1)(linen.Dropout(rate, deterministic=not train)(x))

    def train_loss(variables, batch, key):
        predicted, new = Network().apply(variables, batch[0], True, rngs={"dropout": key}, mutable="batch_stats")
        return squares(predicted, batch[1]), variables | new

    def mean(variables):
        return variables["batch_stats"]["BatchNorm_0"]["mean"]

    return Network().init(jax.random.key(0), X), lambda own, x: Network().apply(own, x[None])[0], train_loss, mean


class Equinox(eqx.Module):
    norm: eqx.nn.BatchNorm
    dropout: eqx.nn.Dropout
    linear: eqx.nn.Linear

    def __init__(self, rate):
        self.norm, self.dropout = (
            eqx.nn.BatchNorm(3, "batch", momentum=0.9, mode="ema", dtype=np.float32),
            eqx.nn.Dropout(rate),
        )
        self.linear = eqx.nn.Linear(3, 1, key=jax.random.key(0), dtype=np.float32)

    def __call__(self, x, state, key=None):
        x, state = self.norm(x, state)
        return self.linear(self.dropout(x, key=key)), state


def by_equinox(rate):
    def train_loss(pair, batch, key):
        mapped = jax.vmap(pair[0], (0, None, 0), (0, None), axis_name="batch")
        predicted, state = mapped(batch[0], pair[1], jax.random.split(key, len(batch[0])))
        return squares(predicted, batch[1]), (pair[0], state)

    def predict(pair, x):
        return eqx.nn.inference_mode(pair[0])(x, pair[1])[0]

    def mean(pair):
        return pair[1].get(pair[0].norm.ema_state_index)[0]

    return eqx.nn.make_with_state(Equinox)(rate), predict, train_loss, mean


def problem_of(model, predict):
    return vr.finite_sum(lambda model, row: squares(predict(model, row[0]), row[1]), (X, Y), model)


@pytest.mark.parametrize("library", [by_nnx, by_linen, by_equinox])
def test_statistics_are_kept_and_evaluation_sees_them(library, tmp_path):
    model, predict, train_loss, mean_of = library(0.3)
    problem = problem_of(model, predict)
    method = vr.from_optax(optax.sgd, sampler=vr.samplers.cyclic(), batch_size=8, train_loss=train_loss)
    metric = {"metric": lambda model: mean_of(model)[0]}
    runs = vr.sweep(problem, method, {"learning_rate": [0.01, 0.05]}, 2, keep_states=True, **OPTIONS, **metric)
    means = np.tile(X.reshape(3, 8, 3).mean(axis=1), (2, 1))
    expected = means[0] if library is by_equinox else np.zeros(3)  # which starts its average at the first batch
    for batch in means:
        expected = 0.9 * expected + 0.1 * batch
    for run in runs[0, 0], runs[1, 1]:
        np.testing.assert_allclose(mean_of(run.params), expected, rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(run.trace.metric[-1], expected[0], rtol=1e-4)
        evaluated = np.mean([squares(predict(run.params, x), y) for x, y in zip(X, Y, strict=True)])
        np.testing.assert_allclose(run.objective, evaluated, rtol=1e-4)
    assert runs.objective[1, 0] != runs.objective[1, 1]  # the rows are the same, so only the masks differ

    with pytest.warns(UserWarning, match="running statistics in params differ"):
        problem.initial_params(run.params)
    half = vr.solve(problem, run.method, key=jax.random.key(1), max_passes=1, tol=0)
    vr.save(tmp_path / "half.npz", half)
    loaded = vr.load(tmp_path / "half.npz", problem, run.method)
    np.testing.assert_array_equal(mean_of(loaded.params), mean_of(half.params))
    whole = vr.solve(problem, run.method, state=loaded.state, max_passes=1, tol=0)
    np.testing.assert_allclose(whole.objective, run.objective, rtol=1e-4)


def test_without_dropout_the_steps_are_a_plain_loops():
    variables, predict, train_loss, _ = by_linen(0.0)
    method = vr.from_optax(optax.adam(0.05), sampler=vr.samplers.cyclic(), batch_size=8, train_loss=train_loss)
    found = vr.solve(problem_of(variables, predict), method, **OPTIONS).params

    def loss(params, variables, rows):
        losses, variables = train_loss(variables | {"params": params}, (X[rows], Y[rows]), jax.random.key(0))
        return losses.mean(), variables

    state = optax.adam(0.05).init(variables["params"])
    for rows in np.arange(48).reshape(6, 8) % 24:
        gradient, new = jax.grad(loss, has_aux=True)(variables["params"], variables, rows)
        updates, state = optax.adam(0.05).update(gradient, state)
        variables = new | {"params": optax.apply_updates(variables["params"], updates)}
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6), found, variables)


@pytest.mark.parametrize("library", [by_nnx, None])
def test_each_step_has_a_new_mask(library):
    """A step adds its mask to the params, so they count how often each entry was kept."""
    model = {"w": np.zeros(400, np.float32)}

    def train_loss(model, batch, key):
        return -jnp.sum(model["w"] * jax.random.bernoulli(key, 0.5, (400,)))[None], model

    if library:
        nnx = pytest.importorskip("flax.nnx")
        model = nnx.Dict(w=nnx.Param(model["w"]), dropout=nnx.Dropout(0.5, rngs=nnx.Rngs(0)))

        def train_loss(model, batch, key):
            return -jnp.sum(model["dropout"](model["w"][...]) / 2)[None], model

    problem = vr.finite_sum(lambda model, x: x * model["w"][...].sum(), np.zeros(20, np.float32), model)
    counts = vr.solve(problem, vr.from_optax(optax.sgd(1.0), batch_size=1, train_loss=train_loss), **OPTIONS).params[
        "w"
    ][...]
    assert np.mean(counts) == pytest.approx(20, rel=0.05)
    assert np.var(counts) == pytest.approx(10, rel=0.3)  # one mask for all 40 steps would give 400


def test_a_swept_cnn_is_as_accurate_as_a_plain_loops():
    nnx = pytest.importorskip("flax.nnx")
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = images[order].reshape(-1, 8, 8, 1).astype(np.float32), labels[order]

    def network():
        rngs = nnx.Rngs(0)
        first = nnx.Conv(1, 8, (3, 3), rngs=rngs), nnx.BatchNorm(8, momentum=0.9, rngs=rngs), nnx.relu
        last = nnx.Dropout(0.2, rngs=rngs), nnx.Linear(512, 10, rngs=rngs)
        return nnx.Sequential(*first, lambda x: x.reshape(len(x), -1), *last)

    def train_loss(model, batch, key=None):
        model.train()
        return optax.softmax_cross_entropy_with_integer_labels(model(batch[0]), batch[1]), model

    def accuracy(model):
        return jnp.mean(model(images[1280:]).argmax(axis=-1) == labels[1280:])

    @nnx.jit
    def step(model, optimiser, batch):
        optimiser.update(model, nnx.grad(lambda model: train_loss(model, batch)[0].mean())(model))

    plain = network()
    plain.train()
    optimiser = nnx.Optimizer(plain, optax.adam(0.01), wrt=nnx.Param)
    for rows in np.random.default_rng(1).integers(0, 1280, (240, 32)):
        step(plain, optimiser, (images[rows], labels[rows]))
    plain.eval()

    def loss(model, row):
        return optax.softmax_cross_entropy_with_integer_labels(model(row[0][None])[0], row[1])

    (model := network()).eval()
    problem, adam = (
        vr.finite_sum(loss, (images[:1280], labels[:1280]), model),
        vr.from_optax(optax.adam, train_loss=train_loss),
    )
    runs = vr.sweep(problem, adam, {"learning_rate": [1e-4, 0.01]}, 2, max_passes=6, tol=0, metric=accuracy)
    assert accuracy(plain) > 0.95
    assert runs.metric[1].mean() > accuracy(plain) - 0.01
    assert accuracy(runs[1, 1].params) == pytest.approx(runs.metric[1, 1], abs=1e-6)  # one image is 0.002


@pytest.mark.parametrize(
    ("train_loss", "options", "error", "phrase"),
    [
        (lambda w, batch, key: batch[0] @ w, {}, TypeError, r"pair \(losses, model\)"),
        (lambda w, batch, key: ((batch[0] @ w).mean(), w), {}, ValueError, "one loss for each"),
        (
            lambda w, batch, key: (batch[0] @ w, w),
            {"gradient": vr.gradients.svrg()},
            ValueError,
            "masks and statistics would differ",
        ),
        (1, {}, TypeError, "train_loss must be a function"),
    ],
)
def test_a_wrong_train_loss_is_named(train_loss, options, error, phrase):
    problem = vr.finite_sum(lambda w, row: (row[0] @ w) ** 2, (X, Y), np.zeros(3, np.float32))
    with pytest.raises(error, match=phrase):
        vr.solve(problem, vr.from_optax(optax.sgd, batch_size=4, train_loss=train_loss, **options))
