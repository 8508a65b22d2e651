"""The samplers that learn: alone, and inside the methods."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax as vr
from tests.helpers import zoo
from tests.helpers.frequencies import assert_follows
from tests.references import naive
from tests.references import naive_samplers as plain
from vrjax import samplers

pytestmark = pytest.mark.quick

N, BATCH, STEPS, ROUNDS = 20, 3, 4000, 150
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
SCALES = RNG.permutation(np.geomspace(0.1, 1, N))
NORMS = SCALES * RNG.uniform(0.5, 1, (STEPS, N))
SMOOTHNESS = RNG.permutation(np.geomspace(0.2, 5, N))
LABELS = np.where(SCALES > 0.6, 7, np.arange(N) % 2)
ONE_HEAVY = np.tile(np.where(np.arange(N) == 17, 1, 0.01), (STEPS, 1))


def decay(count):
    return 0.2 + 0.8 / (1 + count / 50)


CASES = {
    "srg": (samplers.srg(), partial(plain.Srg, N)),
    "srg_options": (
        samplers.srg(decay, always_refresh=True, initial_norms=SCALES[::-1]),
        partial(plain.Srg, N, decay, True, SCALES[::-1]),
    ),
    "srg_plus": (samplers.srg_plus(0.6), partial(plain.Srg, N, lambda count: 0.6, smoothness=SMOOTHNESS)),
    "vrb": (samplers.vrb(), partial(plain.Vrb, N)),
    "vrb_horizon": (samplers.vrb(bound=1.0, horizon=500), partial(plain.Vrb, N, 1.0, horizon=500)),
    "vrb_theta": (samplers.vrb(theta=0.3), partial(plain.Vrb, N, theta=0.3)),
    "vrb_doubling": (samplers.vrb(bound=SCALES**2), partial(plain.Vrb, N, SCALES**2)),
    "ftrl": (samplers.vrb(bound=1.0, full_information=True), partial(plain.Ftrl, N, 1.0)),
    "oracle": (samplers.oracle(), partial(plain.Oracle, N)),
    "mabs": (samplers.mabs(bound=SCALES**2, horizon=450), partial(plain.Mabs, N, SCALES**2, 450)),
    "namkoong": (
        samplers.namkoong(bound=0.1, learning_rate=2e-3, floor=0.3),
        partial(plain.Namkoong, N, 0.1, 2e-3, 0.3 / N),
    ),
    "aw_sgd": (samplers.aw_sgd(learning_rate=0.2), partial(plain.AwSgd, np.arange(N), 0.2, 0.1)),
    "aw_sgd_groups": (samplers.aw_sgd(LABELS, learning_rate=0.1, theta=0.2), partial(plain.AwSgd, LABELS, 0.1, 0.2)),
}
IN_FLOAT32 = ("srg_plus", "vrb", "ftrl", "mabs", "namkoong", "aw_sgd")
EVERY_CASE = pytest.mark.parametrize(
    ("name", "x64"),
    [
        pytest.param(name, x64, id=f"{name}-float{64 if x64 else 32}", marks=pytest.mark.xdist_group(f"sampler {name}"))
        for name, x64 in [*((name, True) for name in CASES), *((name, False) for name in IN_FLOAT32)]
    ],
)


@jax.jit
def _play(sampler, norms, rounds, smoothness):
    def step(state, inputs):
        count, key, norms = inputs
        draw = sampler.sample(state, key, BATCH)
        after = jax.lax.cond(count < rounds, lambda: sampler.update(state, draw, norms[draw.watched]), lambda: state)
        return after, (draw, sampler.probabilities(state))

    inputs = jnp.arange(STEPS), jax.random.split(KEY, STEPS), norms
    return jax.lax.scan(step, sampler.init(N, smoothness), inputs)[1]


def play(sampler, norms=NORMS, rounds=ROUNDS, smoothness=SMOOTHNESS, x64=True):
    """Every step's draw and distribution. The sampler learns for `rounds` steps, and is then left as it is."""
    with jax.enable_x64(x64):
        sampler = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, sampler)
        return jax.device_get(_play(sampler, norms, rounds, smoothness))


@cache
def played(name, x64=True):
    return play(CASES[name][0], x64=x64)


def row(draws, step):
    return draws.indices[step], draws.watched[step], None if draws.memo is None else draws.memo[step]


@EVERY_CASE
def test_updates_equal_the_naive_ones(name, x64):
    (draws, found), model = played(name, x64), CASES[name][1]()
    assert found.dtype == draws.weights.dtype == (np.float64 if x64 else np.float32)
    for step in range(ROUNDS):
        np.testing.assert_allclose(found[step], model.p, rtol=1e-7 if x64 else 1e-4)
        np.testing.assert_allclose(
            draws.weights[step] * N * model.p[draws.indices[step]], 1, rtol=1e-7 if x64 else 1e-4
        )
        model.update(*row(draws, step), NORMS[step])
    assert np.abs(found[ROUNDS] / found[0] - 1).max() > 0.2  # it has moved


@EVERY_CASE
def test_frequencies_follow_the_probabilities(name, x64):
    draws, probabilities = played(name, x64)
    assert_follows(draws.indices[ROUNDS:], plain.normalised(probabilities[-1].astype(float)))


@EVERY_CASE
def test_the_estimate_is_unbiased_by_enumeration(name, x64):
    draws, probabilities = played(name, x64)
    indices, first = np.unique(draws.indices[ROUNDS:], return_index=True)
    weights, terms = draws.weights[ROUNDS:].ravel()[first], NORMS[:5].T
    expectation = (probabilities[-1, indices] * weights) @ terms[indices]
    np.testing.assert_allclose(expectation, terms.mean(axis=0), rtol=1e-12 if x64 else 1e-6)


def assert_valid(draws, probabilities):
    assert (probabilities >= 0).all()
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, rtol=1e-5)
    assert ((draws.indices >= 0) & (draws.indices < N)).all()
    np.testing.assert_allclose(N * draws.weights * np.take_along_axis(probabilities, draws.indices, 1), 1, rtol=1e-5)


@EVERY_CASE
def test_nan_and_infinite_norms_do_not_poison_it(name, x64):
    norms, rng = NORMS.copy(), np.random.default_rng(1)
    norms[:5], norms[5:10] = np.nan, np.inf
    spoilt = rng.random(norms.shape) < 0.1
    norms[spoilt] = rng.choice([np.nan, np.inf, -np.inf], spoilt.sum())
    draws, probabilities = play(CASES[name][0], norms, x64=x64)
    assert_valid(draws, probabilities)
    assert probabilities.min() > 0
    assert probabilities[ROUNDS].max() < 2 * played(name, x64)[1][ROUNDS].max()  # no term has taken over for good
    assert np.abs(probabilities[ROUNDS] / probabilities[10] - 1).max() > 0.2  # and it still learns


@EVERY_CASE
def test_zero_and_huge_norms_leave_a_distribution(name, x64):
    draws, probabilities = play(CASES[name][0], 0 * NORMS, STEPS, x64=x64)
    assert_valid(draws, probabilities)
    assert probabilities.min() > 0
    assert_valid(*play(CASES[name][0], np.finfo(np.float64 if x64 else np.float32).max * NORMS, x64=x64))


@pytest.mark.xdist_group("sampler namkoong")
@pytest.mark.parametrize("x64", [True, False])
def test_namkoong_keeps_its_floor_and_finds_the_heavy_term(x64):
    probabilities = play(samplers.namkoong(bound=0.1, learning_rate=2e-3, floor=0.3), 3 * ONE_HEAVY, STEPS, x64=x64)[1]
    assert probabilities.min() == pytest.approx(0.3 / N, rel=1e-5)
    assert probabilities[STEPS // 2 :].mean(axis=0).argmax() == 17


@pytest.mark.xdist_group("sampler srg")
def test_srg_explores_uniformly_with_probability_theta():
    draws, _ = play(samplers.srg(0.3), ONE_HEAVY)
    assert_follows(draws.memo.ravel().astype(int), np.array([0.7, 0.3]))
    assert_follows(draws.indices[draws.memo], np.full(N, 1 / N))


@pytest.mark.xdist_group("sampler srg_plus")
@pytest.mark.parametrize(
    "smoothness", [SMOOTHNESS, SMOOTHNESS * (SCALES > 0.3), np.eye(N)[4]], ids=["skewed", "zeros", "one"]
)
def test_the_coupling_is_maximal(smoothness):
    draws, _ = play(samplers.srg_plus(0.9), smoothness=smoothness)
    v, i, j = plain.normalised(smoothness), draws.indices[draws.memo], draws.watched[draws.memo]
    if np.count_nonzero(v) > 1:
        assert_follows(i, v)
    assert (v[i] > 0).all()
    assert_follows(j, np.full(N, 1 / N))
    distance = np.abs(v - 1 / N).sum() / 2
    assert_follows((i == j).astype(int), np.array([distance, 1 - distance]))
    np.testing.assert_array_equal(draws.watched[~draws.memo], draws.indices[~draws.memo])


@pytest.mark.xdist_group("sampler srg_plus")
@pytest.mark.parametrize("level", [0.0, 0.3])
def test_with_equal_smoothness_the_coupling_always_meets(level):
    draws, _ = play(samplers.srg_plus(0.9), smoothness=np.full(N, level))
    np.testing.assert_array_equal(draws.watched, draws.indices)


def regrets(norms, probabilities):
    paid = np.cumsum((norms**2 / probabilities).sum(axis=1))
    return (paid - np.sqrt(np.cumsum(norms**2, axis=0)).sum(axis=1) ** 2) / N**2


@pytest.mark.xdist_group("sampler ftrl")
def test_ftrl_keeps_the_bound_of_theorem_3():
    def limit(norms):
        return 27 / N * np.sqrt(np.cumsum(norms**2, axis=0)).sum(axis=1) + 44

    lone = np.floor(ONE_HEAVY)
    each_starved_in_turn = np.eye(N)[(2 * np.log2(1 + np.arange(STEPS))).astype(int) % N]
    for norms in (NORMS, lone, each_starved_in_turn):
        assert (regrets(norms, play(CASES["ftrl"][0], norms, STEPS)[1]) <= limit(norms)).all()
    assert regrets(lone, 1 / N)[-1] > limit(lone)[-1]  # uniform sampling breaks it


@pytest.mark.xdist_group("sampler vrb")
def test_vrb_has_sublinear_regret_far_below_that_of_uniform():
    regret = regrets(ONE_HEAVY, play(samplers.vrb(), ONE_HEAVY, STEPS)[1])
    assert regret[-1] < regrets(ONE_HEAVY, 1 / N)[-1] / 20
    assert regret[-1] / regret[STEPS // 8] < 8 ** (2 / 3)


@pytest.mark.xdist_group("sampler vrb_horizon")
def test_with_the_papers_settings_regret_grows_as_the_horizon_to_two_thirds():
    def final_regret(rounds):
        probabilities = play(samplers.vrb(bound=1.0, horizon=BATCH * rounds), ONE_HEAVY, rounds)[1]
        return regrets(ONE_HEAVY, probabilities)[rounds - 1]

    assert final_regret(STEPS) < regrets(ONE_HEAVY, 1 / N)[-1] / 4
    exponent = np.log(final_regret(STEPS) / final_regret(STEPS // 8)) / np.log(8)
    assert exponent == pytest.approx(2 / 3, abs=0.1)


@partial(jax.jit, static_argnames="steps")
def history(method, problem, steps):
    """The iterate before each step, its info, and the passes after it."""

    def step(state, _):
        after, info = method.step(problem, state)
        return after, (state.params.coef, info, after.passes)

    return jax.lax.scan(step, method.init(problem, KEY), length=steps)[1]


@pytest.mark.parametrize(("n", "ratio"), [(8, 1.9), (16, 3.3), (32, 6.2), (64, 12), (128, 24)])
def test_srg_beats_sgd_on_the_toy_problem_by_a_ratio_linear_in_n(n, ratio):
    """f_i = (x - a_i)^2 / 2, with a_n = 1 and the others 0. The ratios are an independent implementation's."""
    targets, step = np.eye(n)[-1], 1 / 24
    problem = vr.linear_problem(np.ones((n, 1)), targets, "squared")
    iterates = np.asarray(history(vr.srg(step), problem, 80_000)[0])
    sgd_error = step * targets.var() / (2 - step)  # exact, since x <- (1 - step) x + step a_i
    assert sgd_error / np.mean((iterates[5000:] - 1 / n) ** 2) == pytest.approx(ratio, rel=0.12)


SKEWED_X = zoo.X * np.geomspace(0.3, 2, zoo.N)[:, None]
MODEL = naive.Model(SKEWED_X, zoo.Y, "logistic", 0.0, zoo.L2)
ROW_SMOOTHNESS = (SKEWED_X**2).sum(axis=1) / 4
INSIDE = {
    "srg_plus": (samplers.srg_plus(), partial(plain.Srg, zoo.N, smoothness=ROW_SMOOTHNESS)),
    "vrb": (samplers.vrb(), partial(plain.Vrb, zoo.N)),
    "oracle": (samplers.oracle(), partial(plain.Oracle, zoo.N)),
}


@pytest.mark.parametrize(
    ("method", "name"),
    [("sgd", "srg_plus"), ("saga", "srg_plus"), ("saga", "vrb"), ("svrg", "vrb"), ("svrg", "oracle")],
)
def test_inside_a_method_the_feedback_is_the_norm_of_the_gradient_difference(method, name):
    """Also that the probes are counted in the passes, and that svrg and saga converge."""
    problem, n = vr.linear_problem(SKEWED_X, zoo.Y, "logistic", l2=zoo.L2), zoo.N
    iterates, infos, passes = jax.device_get(history(getattr(vr, method)(sampler=INSIDE[name][0]), problem, 12_000))
    model, anchors, evaluations, probed = INSIDE[name][1](), np.zeros(SKEWED_X.shape), 0, 0
    for step in range(10 * n):
        gradients, ((i,), watched, _) = MODEL.gradients(iterates[step]), row(infos.draw, step)
        if method == "svrg" and step % (2 * n) == 0:
            anchors, evaluations = gradients, evaluations + n
        norms = np.linalg.norm(gradients - anchors, axis=1)
        if name == "oracle":
            model.update(*row(infos.draw, step), norms)
        weight, size = 1 / (n * model.p[i]), infos.step_size[step]
        assert infos.draw.weights[step, 0] == pytest.approx(weight, rel=1e-8)
        moved = iterates[step] - size * (weight * (gradients[i] - anchors[i]) + anchors.mean(axis=0))
        np.testing.assert_allclose(iterates[step + 1], moved / (1 + size * zoo.L2), atol=1e-12)
        model.update(*row(infos.draw, step), norms)
        if method == "saga":
            anchors[i] = gradients[i]
        probed += n if name == "oracle" else watched[0] != i
        evaluations += 1
        assert passes[step] == pytest.approx((evaluations + probed) / n)
    assert (probed > 0) == (name != "vrb")
    if method == "sgd":
        assert size == pytest.approx(0.5 / (2 * ROW_SMOOTHNESS.mean()))
    else:
        np.testing.assert_allclose(iterates[-1], naive.minimiser(MODEL), atol=1e-7)


def update(sampler, norms):
    def run():
        state = sampler.init(N)
        return sampler.update(state, sampler.sample(state, KEY, 2), norms)

    return jax.eval_shape(run)


@pytest.mark.parametrize(
    ("call", "error", "phrase"),
    [
        (lambda: samplers.srg(0), ValueError, "theta must be positive"),
        (lambda: samplers.srg(1.5), ValueError, "theta must be at most 1"),
        (lambda: samplers.srg(initial_norms=[1, 2]).init(3), ValueError, "2 entries"),
        (lambda: samplers.srg_plus().init(N), ValueError, "smoothness"),
        (lambda: samplers.vrb(bound=-1), ValueError, "bound"),
        (lambda: samplers.vrb(bound=[1, np.nan]), ValueError, "NaN"),
        (lambda: samplers.vrb(bound=[1, 2]).init(3), ValueError, "2 entries"),
        (lambda: samplers.vrb(theta=0.5, horizon=10), ValueError, "one or the other"),
        (lambda: samplers.vrb(full_information=True), ValueError, "needs a bound"),
        (lambda: samplers.vrb(bound=[1, 0], full_information=True), ValueError, "positive"),
        (lambda: samplers.mabs(bound=1, horizon=0), ValueError, "horizon"),
        (lambda: samplers.mabs(bound=0, horizon=10), ValueError, "bound must be positive"),
        (lambda: samplers.namkoong(bound=1, floor=2), ValueError, "floor"),
        (lambda: samplers.aw_sgd([[0, 1]]), ValueError, "one label"),
        (lambda: samplers.aw_sgd([0, 1]).init(3), ValueError, "2 labels"),
        (lambda: update(samplers.vrb(), None), TypeError, "needs the gradient norms"),
        (lambda: update(samplers.srg(), np.ones(N)), ValueError, r"shape \(2,\)"),
        (lambda: update(samplers.oracle(), np.ones(2)), ValueError, r"shape \(20,\)"),
    ],
)
def test_bad_input_names_its_cause(call, error, phrase):
    with pytest.raises(error, match=phrase):
        call()
