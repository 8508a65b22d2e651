"""A loss is known by what it computes: one defined again compiles nothing, and one that changed is not stale."""

import gc
import pickle
import weakref
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax as vr

TARGET = 1.0


def fitted(loss, method=None, rows=8):
    result = vr.solve(vr.finite_sum(loss, np.zeros(rows), 0.0), method)
    assert result.converged
    return float(result.params)


def test_a_loss_defined_again_on_other_rows_with_other_numbers_compiles_nothing(compiled):
    def fit(n):
        rng = np.random.default_rng(n)
        X, y, offsets = rng.normal(size=(n, 3)), rng.random(n), rng.normal(size=3)

        def loss(w, row):
            score = row[0] @ (w + offsets)
            return jax.nn.softplus(score) + jax.nn.relu(score) ** 3 - row[1] * score + w @ w / (2 * n)

        assert vr.solve(vr.finite_sum(loss, (X, y), np.zeros(3), l2=1 / n), trace=True).converged

    fit(100)
    assert sorted(compiled) == ["jit(hessian_products)", "jit(loss_and_gradient)"]
    fit(77), fit(9000)
    assert len(compiled) == 2


def test_nor_does_it_for_a_named_method(compiled):
    assert fitted(lambda w, x: (w - 3.0 - x) ** 2, vr.nesterov()) == pytest.approx(3)
    compiled.clear()
    assert fitted(lambda w, x: (w - 4.0 - x) ** 2, vr.nesterov()) == pytest.approx(4)
    assert compiled == []


def of_a_global(w, x):
    return (w - TARGET - x) ** 2


class Holder:
    def __init__(self):
        self.number, self.array = 1.0, np.ones(3)

    def set(self, value):
        self.number = self.array[:] = value

    def attribute(self, w, x):
        return (w - self.number - x) ** 2

    def changed_in_place(self, w, x):
        return jnp.sum((w - self.array - x) ** 2)

    def inside_jit(self, w, x):
        return jax.jit(lambda w: self.changed_in_place(w, x))(w)

    def inside_a_loop(self, w, x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + self.attribute(w, x) + self.inside_jit(w, x), 0.0)


@pytest.mark.parametrize("method", [None, vr.gradient_descent()], ids=["default", "named"])
@pytest.mark.parametrize("name", ["global", "attribute", "changed_in_place", "inside_jit", "inside_a_loop"])
def test_a_change_reaches_new_problems(name, method, monkeypatch):
    holder = Holder()
    loss = getattr(holder, name, of_a_global)
    for value in (3.0, 5.0, 2.0):
        holder.set(value), monkeypatch.setitem(globals(), "TARGET", value)
        assert fitted(loss, method) == pytest.approx(value)


def step(total, _):
    return total + TARGET, None


JITTED = jax.jit(of_a_global)


@pytest.mark.parametrize(
    "loss", [lambda w, x: (w - jax.lax.scan(step, x, length=1)[0]) ** 2, JITTED], ids=["scan", "jit"]
)
def test_even_where_jax_remembers_its_own_trace(loss, monkeypatch):
    for value in (4.0, 6.0):
        monkeypatch.setitem(globals(), "TARGET", value)
        assert fitted(loss) == pytest.approx(value)


def test_a_backward_rule_that_has_changed_since_is_refused():
    holder = Holder()
    square = jax.custom_vjp(lambda w: (w - holder.number) ** 2)
    square.defvjp(lambda w: (square(w), w), lambda w, back: (2 * back * (w - holder.number),))
    problem = vr.finite_sum(lambda w, x: square(w), np.zeros(8), 0.0)
    holder.set(5.0)
    with pytest.raises(ValueError, match="has changed since the problem was built"):
        vr.solve(problem)
    assert fitted(lambda w, x: square(w)) == pytest.approx(5)


def test_and_leaves_old_ones_as_they_were():
    holder = Holder()
    problem = vr.finite_sum(holder.changed_in_place, np.zeros(8), 0.0)
    holder.set(5.0)
    assert float(vr.solve(problem).params) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["jvp", "vjp", "callback"])
def test_so_does_a_change_that_only_a_rule_or_a_callback_shows(kind):
    def with_slope(slope):
        forward, backward = jax.custom_jvp(lambda w: w), jax.custom_vjp(lambda w: w)
        forward.defjvp(lambda w, dw: (w[0], slope * dw[0]))
        backward.defvjp(lambda w: (w, None), lambda _, back: (slope * back,))
        called = partial(
            jax.pure_callback, lambda x: x + slope, jax.ShapeDtypeStruct((), float), vmap_method="expand_dims"
        )
        return {
            "jvp": lambda w, x: forward(w),
            "vjp": lambda w, x: backward(w),
            "callback": lambda w, x: w * called(x),
        }[kind]

    for slope in (3.0, 5.0):
        state = vr.solve(vr.finite_sum(with_slope(slope), np.zeros(8), 0.0), max_passes=0, tol=0).state
        assert state.gradient == slope


RUNS = {
    "default": vr.solve,
    "named": lambda problem: vr.solve(problem, vr.svrg(0.01), max_passes=2),
    "sweep": lambda problem: vr.sweep(problem, vr.sgd(0.01), seeds=2, max_passes=1, tol=0),
    "metric": lambda problem: vr.solve(problem, max_passes=1, metric=problem.objective),
}


@pytest.mark.parametrize("run", RUNS)
def test_no_program_keeps_an_array_of_the_closure(run):
    def fit():
        table = jnp.asarray(np.random.default_rng(0).random((1237, 2)))
        RUNS[run](vr.finite_sum(lambda w, j: (table[j] @ w - 1) ** 2, np.arange(8), np.zeros(2)))
        return weakref.ref(table)

    table = fit()
    gc.collect()
    assert table() is None
    assert (1237, 2) not in [array.shape for array in jax.live_arrays()]


def test_a_pickled_problem_keeps_the_numbers_that_it_was_built_with(monkeypatch):
    monkeypatch.setitem(globals(), "TARGET", 3.0)
    stored = pickle.dumps(jax.device_put(vr.finite_sum(of_a_global, np.zeros(8), 0.0)))
    monkeypatch.setitem(globals(), "TARGET", 7.0)
    assert float(vr.solve(pickle.loads(stored)).params) == pytest.approx(3)


def test_a_number_of_a_loss_that_is_a_module_can_be_swept():
    class Loss(eqx.Module):
        centre: jax.Array

        def __call__(self, w, x):
            return (w - self.centre - x) ** 2

    problem = vr.finite_sum(Loss(jnp.zeros(())), np.zeros(8), 0.0)
    np.testing.assert_allclose(vr.sweep(problem, vr.gradient_descent(), {"centre": [3.0, 4.0]}).params, [[3], [4]])


def test_a_change_reaches_a_callable_object_that_jax_has_traced():
    class Shifted:
        def __call__(self, x):
            return x + self.by

    shifted = Shifted()
    for helper in (jax.jit(shifted), jax.checkpoint(shifted)):
        for shifted.by in (3.0, 5.0):
            assert fitted(lambda w, x, helper=helper: (w - helper(x)) ** 2) == pytest.approx(shifted.by)


@pytest.mark.parametrize("kind", ["vjp", "jvp"])
def test_a_rule_whose_helper_jax_remembers_with_an_old_value_is_refused(kind):
    holder = Holder()
    scaled = jax.jit(lambda x: holder.number * x)
    ruled = {"vjp": jax.custom_vjp, "jvp": jax.custom_jvp}[kind](lambda w: holder.number * w)
    if kind == "vjp":
        ruled.defvjp(lambda w: (ruled(w), None), lambda _, pull: (scaled(pull),))
    else:
        ruled.defjvp(lambda at, push: (ruled(*at), scaled(*push)))

    def loss(w, x):
        return w**2 / 2 - ruled(w) + x

    holder.set(3.0)
    assert fitted(loss) == fitted(loss) == pytest.approx(3)
    holder.set(5.0)
    with pytest.raises(ValueError, match="has changed since JAX traced it"):
        fitted(loss)
    jax.clear_caches()
    assert fitted(loss) == pytest.approx(5)
