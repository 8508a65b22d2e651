"""What every method in the zoo must do."""

import inspect
import itertools
import re
from collections import Counter
from dataclasses import replace
from functools import cache

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax as vr
from tests.helpers import zoo
from tests.helpers.zoo import METHODS, N
from tests.references import naive

RUNS = 8
STEPS = 200 * N
FIRST_STEPS = 2 * N + 2  # into the second epoch
KEYS = jax.random.split(jax.random.key(0), RUNS)
TALLY = Counter()


def over(names):
    """A method's tests share compiled programs, so they go to one worker."""
    return pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names])


class CountedLogistic(vr.losses.Logistic):
    """Counts the derivatives and proxes that a compiled program really computes."""

    def derivative(self, z, y):
        return counted(super().derivative(z, y))

    def second_derivative(self, z, y):
        return counted(super().second_derivative(z, y))

    def prox_derivative(self, z, y, step):
        return counted(vr.losses.Logistic().prox_derivative(z, y, step))


def counted(value):
    def count(values):
        TALLY["evaluations"] += values.size
        return values

    return jax.pure_callback(count, jax.ShapeDtypeStruct((), value.dtype), value, vmap_method="expand_dims")


@jax.jit
def jitted_step(method, problem, state):
    TALLY["traces"] += 1
    return method.step(problem, state)


@jax.jit
def scanned_runs(method, problem, keys, l2s):
    """Each run's solution, and its params, passes and step size at every step."""
    TALLY["traces"] += 1

    def run(key, l2):
        own = replace(problem, l2=l2)

        def step(state, _):
            state, info = method.step(own, state)
            return state, (state.params.coef, state.passes, info.step_size)

        state, history = jax.lax.scan(step, method.init(own, key), length=STEPS)
        return method.solution(own, state).coef, *history

    return jax.vmap(run)(keys, l2s)


def runs(name, l1=0.0, l2s=(zoo.L2,) * RUNS):
    return jax.device_get(scanned_runs(METHODS[name](), zoo.problem(l1=l1), KEYS, np.array(l2s)))


def states(method, problem, key):
    state = method.init(problem, key)
    for _ in range(FIRST_STEPS):
        state, info = jitted_step(method, problem, state)
        yield state, info


@cache
def optimum(l1=0.0):
    return naive.minimiser(zoo.model(l1))


def test_the_zoo_has_every_method():
    exported = (getattr(vr, name) for name in vr.__all__)
    factories = {f.__name__ for f in exported if inspect.isfunction(f) and f.__module__.startswith("vrjax.methods.")}
    assert factories - {"catalyst", "from_optax"} <= set(METHODS)
    assert "saga" in factories
    assert all(getattr(vr, name)().name == name for name in factories - {"catalyst", "from_optax"})


@over(name for name, entry in METHODS.items() if not entry.noisy)
def test_converges_to_the_optimum(name):
    for l1 in (0.0,) if "l1" in METHODS[name].refuses else (0.0, 0.05):
        solutions, iterates, passes, _ = runs(name, l1)
        at_budget = iterates[np.arange(RUNS), np.argmax(passes >= METHODS[name].passes, axis=1)]
        assert np.abs(at_budget - optimum(l1)).max() < 1e-6
        assert np.abs(solutions - optimum(l1)).max() < 1e-7  # and it stays there
        assert np.all((solutions == 0) == (np.abs(optimum(l1)) < 1e-9))


@over(name for name, entry in METHODS.items() if entry.noisy and name != "storm")  # whose noise is in test_baselines.py
def test_reaches_the_predicted_neighbourhood(name):
    """Near the optimum, the error along an eigenvector of the Hessian follows e <- (1 - step h) e - step noise."""
    method, best = METHODS[name](), optimum()
    solutions, iterates, _, step_sizes = runs(name)
    chances = 1 / (1 + np.exp(zoo.X @ best))
    curvatures, basis = np.linalg.eigh(zoo.X.T * (chances * (1 - chances)) @ zoo.X / N + zoo.L2 * np.eye(zoo.D))
    noise = np.var(zoo.model().gradients(best) @ basis, axis=0) / method.batch_size
    squares, predicted = (best @ basis) ** 2, []
    for step in step_sizes[0]:
        squares = (1 - step * curvatures) ** 2 * squares + step**2 * noise
        predicted.append(squares.sum())
    predicted = np.mean(predicted[STEPS // 4 :])
    assert 2 / 3 < np.mean(np.sum((iterates[:, STEPS // 4 :] - best) ** 2, axis=-1)) / predicted < 3 / 2
    assert np.sum((iterates[:, STEPS // 4 :].mean(axis=(0, 1)) - best) ** 2) < predicted / 4
    expected = iterates.mean(axis=1) if method.average else iterates[:, -1]
    np.testing.assert_allclose(solutions, expected, atol=1e-12)


@over(name for name, entry in METHODS.items() if "finite_sum" in entry.refuses)
def test_converges_in_float32(name):
    """The other methods do so in test_finite_sum.py."""
    method, problem = METHODS[name](), zoo.problem(np.float32)

    @jax.jit
    def solution(problem, key):
        state = jax.lax.fori_loop(0, STEPS, lambda _, s: method.step(problem, s)[0], method.init(problem, key))
        return method.solution(problem, state).coef

    np.testing.assert_allclose(solution(problem, KEYS[0]), optimum(), atol=1e-5)


@pytest.mark.slow_cases(r"\[preconditioned")
@over(METHODS)
def test_jit_vmap_and_scan_agree_with_eager_steps(name):
    method, l2s, run = METHODS[name](), np.linspace(0.01, 0.08, RUNS), 2
    problem = zoo.problem(l2=l2s[run])
    jitted = list(states(method, zoo.problem(loss=CountedLogistic(), l2=l2s[run]), KEYS[run]))
    # Eager steps are slow, so only the one that begins the second epoch is repeated.
    with jax.disable_jit():
        eager = method.step(problem, jitted[2 * N - 1][0])
    chex.assert_trees_all_close(jitted[2 * N], eager, rtol=1e-9, atol=1e-12)
    history = zip(*((state.params.coef, state.passes, info.step_size) for state, info in jitted), strict=True)
    steps = 5 if METHODS[name].sketches else FIRST_STEPS  # at the optimum, rounding decides which trials descend
    for scanned, expected in zip(runs(name, l2s=l2s)[1:], history, strict=True):
        np.testing.assert_allclose(scanned[run, :steps], expected[:steps], rtol=1e-9, atol=1e-12)


@over(METHODS)
def test_keeps_the_protocol(name):
    vr.testing.check_method(METHODS[name](), zoo.problem())


@over(METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_state_keeps_its_shapes_and_dtypes(name, dtype):
    method, problem = METHODS[name](), zoo.problem(dtype, sample_weight=np.arange(N))
    before = jax.eval_shape(method.init, problem, KEYS[0], np.ones(zoo.D))
    after, info = jax.eval_shape(method.step, problem, before)

    def layout(state):
        return jax.tree.structure(state), [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(state)]

    assert layout(after) == layout(before)
    assert after.params.coef.dtype == info.step_size.dtype == dtype
    arrays = (leaf for leaf in jax.tree.leaves(after) if leaf.shape == (zoo.D,))
    assert {leaf.dtype for leaf in arrays} == {np.dtype(dtype)}


@over(METHODS)
def test_nothing_retraces(name):
    problem = zoo.problem(loss=CountedLogistic())
    next(states(METHODS[name](), problem, KEYS[0]))
    runs(name)
    traces = TALLY["traces"]
    other = vr.linear_problem(zoo.X[::-1] / 2, -zoo.Y, CountedLogistic(), l2=np.float32(3))
    list(states(METHODS[name](), other, KEYS[1]))
    scanned_runs(METHODS[name](), vr.linear_problem(zoo.X / 2, -zoo.Y, l2=1), KEYS[::-1], np.ones(RUNS))
    assert TALLY["traces"] == traces


@over(name for name, entry in METHODS.items() if not entry.sketches)
@pytest.mark.parametrize("params", [None, np.ones(zoo.D)], ids=["cold", "warm"])
def test_passes_are_the_evaluations_made(name, params):
    method, problem = METHODS[name](), zoo.problem(loss=CountedLogistic())
    TALLY["evaluations"] = 0
    state = jax.block_until_ready(method.init(problem, KEYS[0], params))
    for _ in range(5 * N):
        before = TALLY["evaluations"]
        state, info = jax.block_until_ready(jitted_step(method, problem, state))
        assert int(info.evaluations) == TALLY["evaluations"] - before > 0
        assert float(state.passes) == pytest.approx(TALLY["evaluations"] / N, rel=1e-12)


def squared_error(params, example):
    return jnp.sum(params * example) ** 2


@cache
def problem_with(traits):
    options = {
        "l1": 0.1 * ("l1" in traits),
        "l2": 0.1 * ("no_l2" not in traits),
        "penalty": vr.penalties.Box(-1, 1) if "box" in traits else None,
    }
    if "finite_sum" in traits:
        return vr.finite_sum(squared_error, zoo.X, np.ones(zoo.D), **options)
    loss = next((loss for loss in ("hinge", "multinomial") if loss in traits), "logistic")
    return zoo.problem(loss=loss, intercept="intercept" in traits, **options)


def all_traits():
    kinds = [None, "hinge", "multinomial", "finite_sum"]
    for choice in itertools.product(kinds, *([None, trait] for trait in ("l1", "no_l2", "box", "intercept"))):
        if not {"finite_sum", "intercept"} <= set(choice):
            yield tuple(filter(None, choice))


def refusal(method, traits):
    try:
        method.check(problem_with(traits))
    except ValueError as error:
        return str(error)
    return None


@over(METHODS)
def test_refuses_what_it_cannot_do_and_nothing_else(name):
    for traits in all_traits():
        method = METHODS[name]()
        message = refusal(method, traits)
        assert (message is not None) == bool(set(traits) & set(METHODS[name].refuses)), (traits, message)
        if message is not None:
            with pytest.raises(ValueError, match=re.escape(message)):
                vr.solve(problem_with(traits), method)
            with pytest.raises(ValueError, match=re.escape(message)):
                method.init(problem_with(traits), KEYS[0])


def test_a_refusal_names_a_method_that_can():
    def named_in(message):
        words = re.findall(r"catalyst\(\w+|\w+", re.split(r"\b[Uu]se ", message)[-1])
        return [METHODS[name]() for word in words if (name := word.replace("(", "_")) in METHODS]

    dead_ends = {}
    for entry, traits in itertools.product(METHODS.values(), all_traits()):
        message = refusal(entry(), traits)
        if message is not None and all(refusal(other, traits) for other in named_in(message)):
            dead_ends.setdefault(message, traits)
    assert not dead_ends, "\n".join(f"{traits}: {message}" for message, traits in dead_ends.items())
