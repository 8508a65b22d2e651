"""No shift or scale of the columns makes a run converged and wrong, and the default hardly notices them."""

from collections import Counter

import jax
import numpy as np
import pytest

import vrjax as vr
from tests.references import untidy
from tests.references.untidy import Case, Layout
from vrjax.methods.lbfgs import Lbfgs

SAMPLE = [
    Layout("dense", "logistic", "none", "float32"),
    Layout("dense", "squared", "l1", "float32", intercept=False),
    Layout("sparse", "huber", "box", "float64"),
    Layout("sparse", "multinomial", "groups", "float32"),
    Layout("finite_sum", "poisson", "l2", "float32"),
    Layout("finite_sum", "logistic", "box", "float64"),
    Layout("finite_sum", "squared", "none", "float32", 4000, 4),
]


def outcomes(layout, seeds, **options):
    """How many runs had each (converged, right)."""
    counts = Counter()
    for seed in seeds:
        case = Case(layout, seed)
        problem = case.problem()
        counts[untidy.judge(case, vr.solve(problem, **options), problem)] += 1
        assert not counts[True, False], f"{layout}, seed {seed}"
    return counts


@pytest.mark.slow_cases(r"\[(sparse-multinomial|finite_sum-squared|finite_sum-logistic)")
@pytest.mark.parametrize("layout", SAMPLE, ids=str)
def test_the_default_converges_to_the_optimum(layout):
    assert outcomes(layout, range(8)) == {(True, True): 8}


@pytest.mark.slow
@pytest.mark.survey
@pytest.mark.parametrize("fifth", range(5))
@pytest.mark.parametrize(("dtype", "share"), [("float32", 0.95), ("float64", 0.99)])
def test_a_thousand_problems_in_each_dtype(dtype, share, fifth):
    counts, layouts = Counter(), [pair for pair in enumerate(untidy.layouts(80)) if pair[1].dtype == dtype]
    for number, layout in layouts[fifth::5]:
        with jax.enable_x64(dtype == "float64"):
            counts += outcomes(layout, range(100 * number, 100 * number + 25))
        jax.clear_caches()
    print(dtype, dict(counts))
    assert counts[True, True] >= share * counts.total() == share * 200


@pytest.mark.slow_cases(r"\[finite_sum")
@pytest.mark.parametrize(
    "layout",
    [
        Layout("dense", "logistic", "l2", "float32", 400, 300),
        Layout("finite_sum", "squared", "l1", "float64", 600, 270),
    ],
    ids=str,
)
@pytest.mark.usefixtures("one_blas_thread")
def test_so_it_does_with_more_parameters_than_the_rank(layout):
    assert outcomes(layout, [1]) == {(True, True): 1}


@pytest.mark.slow
def test_many_classes_on_raw_columns_are_right_in_float32_and_seldom_at_its_limit():
    """The verdict's estimate is rounding there, and of about the size of tol."""
    counts = outcomes(Layout("finite_sum", "multinomial", "l2", "float32", 1000, 90), range(1, 9))
    assert counts[True, True] + counts[False, True] == 8
    assert counts[True, True] >= 6


@pytest.mark.slow_cases(r"\[dense")
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_centring_and_scaling_alone_solve_a_wide_linear_problem(form):
    layout = Layout(form, "logistic", "l2", "float32", 1500, 270)
    assert outcomes(layout, [1], method=Lbfgs(), max_passes=300) == {(True, True): 1}


@pytest.mark.slow_cases(r"nesterov")
@pytest.mark.parametrize("method", [vr.saga(), vr.nesterov()], ids=lambda method: method.name)
@pytest.mark.parametrize("layout", [SAMPLE[0], SAMPLE[4], SAMPLE[5]], ids=str)
def test_a_method_that_cannot_cope_does_not_say_converged(layout, method):
    assert outcomes(layout, range(6), method=method, max_passes=100)[False, False] >= 3


@pytest.mark.slow_cases(r"\[float64")
@pytest.mark.parametrize(("dtype", "origin", "spread"), [(np.float32, 1.7e9, 6e5), (np.float64, 1.7e12, 6e4)])
def test_newton_finds_the_coefficient_of_a_timestamp(dtype, origin, spread):
    rng = np.random.default_rng(0)
    X = np.c_[origin + spread * rng.random(500), rng.normal(size=500)].astype(dtype)
    centred = X - X.astype(float).mean(axis=0)
    y = (centred @ [3 / spread, 1] + 0.1 * rng.normal(size=500)).astype(dtype)
    expected = np.linalg.lstsq(centred / [spread, 1], y - y.mean())[0] / [spread, 1]
    problem = vr.linear_problem(X, y, "squared", intercept=True)
    for run in (vr.solve, jax.jit(vr.solve)):
        result = run(problem, vr.newton())
        assert result.converged
        np.testing.assert_allclose(result.params.coef, expected, rtol=2e-3 if dtype == np.float32 else 1e-6)
