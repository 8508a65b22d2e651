"""Preconditioners are bounded by the Hessian that they were measured on, and L-BFGS's memory is the textbook's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax as vr
from vrjax.backends import hosted
from vrjax.core import arrays
from vrjax.curvature import sketch
from vrjax.curvature.flat import Flat
from vrjax.curvature.local_model import most_negative
from vrjax.curvature.preconditioner import Inverse
from vrjax.curvature.quasi_newton import Pairs

SIZE, KEY = 280, np.array([1, 2], np.uint32)
DIAGONAL = jax.jit(lambda problem: sketch.approximate_hessian(Flat(problem, problem.params), KEY).diagonal)


def quadratic(x, row):
    return (row[0] @ x) * (row[1] @ x) / 2 + x[5:] @ x[5:] / 600


@pytest.mark.parametrize("kind", ["groups", "raw", "indefinite"])
@pytest.mark.parametrize("seed", range(3))
def test_no_entry_is_far_above_the_hessians_own(kind, seed):
    """For a convex loss a row's size is within a factor of sqrt(SIZE) of its diagonal entry, whatever the units."""
    rng = np.random.default_rng(seed)
    rows = np.c_[rng.normal(size=(300, 5)), np.eye(SIZE - 5)[rng.zipf(1.3, 300) % (SIZE - 5)]]
    if kind != "groups":
        rows = (rng.normal(size=rows.shape) + 1000 * rng.normal(size=SIZE)) * 10 ** rng.uniform(-4, 4, SIZE)
    signs = rng.choice([1, -1 if kind == "indefinite" else 1], (300, 1))
    found = DIAGONAL(vr.finite_sum(quadratic, (rows, signs * rows), np.zeros(SIZE)))
    ratios = found / (np.mean(rows**2, axis=0) + (np.arange(SIZE) >= 5) / 300)
    assert 0 < ratios.min() <= ratios.max() < 8 * SIZE**0.5
    assert kind == "indefinite" or ratios.min() > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_saturated_logit_does_not_raise_the_other_entries(seed):
    """Its own curvature is far below the rounding of its products with the others'."""

    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 6)) * [1e-70, 1, 1, 1, 1, 1]  # singular, so that the products are taken twice
    rounding = np.outer(np.eye(6)[0], [0, *1e-33 * rng.normal(size=5)])
    with arrays.on_host():
        found = sketch._on_params(lambda x: x @ (root.T @ root + rounding), np.eye(6), 2.0**-52, 0, False)
    np.testing.assert_allclose(np.sum(found.root**2, axis=0) + found.damping, np.sum(root**2, axis=0), rtol=1e-3)


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("rare", [1, 8])
def test_a_rare_group_that_the_sample_misses_gets_its_own_curvature(rare, x64):
    group, counts = np.zeros(100_000, int), 1 + (np.arange(rare) < 3)
    group[9 + 1000 * np.arange(counts.sum())] = np.repeat(1 + np.arange(rare), counts)

    def diagonal(problem):
        params = problem.initial_params()
        return sketch.approximate_hessian(
            Flat(problem, params), KEY, problem.mean_loss_and_gradient(params)[1]
        ).diagonal

    with jax.enable_x64(x64):
        own = vr.finite_sum(lambda w, k: 50 * (w[k] - 1e-4) ** 2, group, np.zeros(1 + rare))
        linear = vr.linear_problem(10 * np.eye(1 + rare)[group], np.full(len(group), 1e-3), "squared", intercept=False)
        for found in hosted.evaluated(diagonal, own), jax.jit(diagonal)(own), hosted.evaluated(diagonal, linear):
            np.testing.assert_allclose(found[1 : 1 + rare], 100 * counts / len(group), rtol=1e-4)


@pytest.mark.parametrize("size", [20, 260, 300])
def test_a_missed_group_keeps_its_correlation_at_any_rank(size):
    rng, years = np.random.default_rng(0), np.zeros(200_000)
    years[[9, 1009, 2009]] = 2000, 2010, 2020

    def loss(w, row):
        return (w[2 + row[0]] - 1) ** 2 + (row[1] > 0) * (w[0] + w[1] * row[1] - 1e-4) ** 2 / 2

    def sketched(problem):
        params = problem.initial_params()
        found = sketch.approximate_hessian(Flat(problem, params), KEY, problem.mean_loss_and_gradient(params)[1])
        return found, sketch.blank(problem)[0]

    found, blank = hosted.evaluated(
        sketched, vr.finite_sum(loss, (rng.integers(size - 2, size=len(years)), years), np.zeros(size))
    )
    assert found.factor.shape == blank.factor.shape
    turn = np.r_[-2010, 1, np.zeros(size - 2)]
    np.testing.assert_allclose(turn @ found.times(turn), 200 / len(years), rtol=1e-5)


@pytest.mark.parametrize("rank", [2, 12, 19])
def test_the_room_for_missed_params_never_makes_a_low_rank_look_whole(rank):
    problem = vr.finite_sum(lambda w, x: (w @ x - 1) ** 2, np.random.default_rng(0).random((9000, 20)), np.zeros(20))

    def sketched(problem):
        params = problem.initial_params()
        return sketch.sketch(Flat(problem, params), KEY, rank, 2048, problem.mean_loss_and_gradient(params)[1])

    assert not hosted.evaluated(sketched, problem).is_whole


@pytest.mark.parametrize("is_on_host", [False, True])
@pytest.mark.parametrize("least", [-0.5, 0.0, 0.5])
@pytest.mark.parametrize("size", [3, 50])
def test_lanczos_finds_the_most_negative_direction_or_none(size, least, is_on_host):
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = vectors * np.r_[least, min(least, 0) / 50, rng.uniform(0.7, 1, size - 2)] @ vectors.T
    with arrays.on_host(is_on_host):
        found = most_negative(lambda x: matrix @ x, rng.normal(size=size), 10)
    np.testing.assert_allclose(np.abs(found @ vectors), np.eye(size)[0] * (least < 0), atol=1e-3)


@pytest.mark.parametrize("is_on_host", [False, True])
def test_the_compact_form_is_bfgs(is_on_host):
    rng = np.random.default_rng(0)
    moves, slope, scales = rng.normal(size=(5, 4)), rng.normal(size=4), rng.uniform(1, 9, 4)
    changes = moves * scales + rng.normal(size=(5, 4)) / 9
    changes[2] *= -1  # of negative curvature, and so left out
    inverse = np.diag(scales) * (moves[-1] @ changes[-1]) / (changes[-1] @ (scales * changes[-1]))
    with arrays.on_host(is_on_host):
        pairs = Pairs.none(4, jnp.float64)
        for move, change in zip(moves, changes, strict=True):
            pairs = pairs.including(move, change)
            if move @ change > 0:
                turn = np.eye(4) - np.outer(move, change) / (move @ change)
                inverse = turn @ inverse @ turn.T + np.outer(move, move) / (move @ change)
        first = Inverse(scales[None] ** 0.5, None, np.eye(4)[None])
        np.testing.assert_allclose(pairs.direction(slope, first), -inverse @ slope, rtol=1e-12)


def test_no_derivative_flows_through_a_rare_groups_preconditioner():
    group = np.zeros(100_000, int)
    group[9] = 1

    def diagonal(target):
        problem = vr.finite_sum(lambda w, k: (w[k] - target) ** 2, group, np.zeros(2))
        gradient = problem.mean_loss_and_gradient(problem.params)[1]
        return sketch.approximate_hessian(Flat(problem, problem.params), KEY, gradient).diagonal

    found, change = jax.jit(lambda: jax.jvp(diagonal, (1e3,), (1.0,)))()
    assert found[1] > 1e3 * 2 / len(group)  # since its gradient is large
    assert not change.any()
