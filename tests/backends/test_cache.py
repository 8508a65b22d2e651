"""The library keeps a bounded number of programs, and leaves the user's alone."""

import functools
import gc

import jax
import numpy as np
import pytest
import scipy.sparse

import vrjax as vr
from vrjax.backends.runtime import cache

RNG = np.random.default_rng(0)


def squared(w, row):
    return (row[0] @ w - row[1]) ** 2


def solve_and_judge(X, y):
    problem = vr.linear_problem(X, y, "squared", l2=0.1)
    params = vr.solve(problem, vr.saga()).params
    return problem.objective(params), problem.duality_gap(params)


JOBS = {
    "dense": solve_and_judge,
    "sparse": lambda X, y: vr.solve(vr.linear_problem(scipy.sparse.csr_array(X), y > 0, sample_weight=y**2), vr.sgd()),
    "finite_sum": lambda X, y: vr.solve(vr.finite_sum(squared, (X, y), np.zeros(2)), vr.sgd(0.1), max_passes=1, tol=0),
}


def programs_alive():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.slow_cases(r"\[sparse")
@pytest.mark.parametrize("job", JOBS)
def test_more_shapes_keep_no_more_programs(job, monkeypatch, compiled):
    monkeypatch.setattr(cache, "program", functools.lru_cache(4)(cache.program.__wrapped__))
    own = jax.jit(lambda x: x + 1)
    own(1.0)
    alive = []
    for n in range(101, 105):
        JOBS[job](RNG.normal(size=(n, 2)), RNG.normal(size=n))
        alive += [programs_alive()] if n in (102, 104) else []
    assert compiled.count("jit(proceed)") == 4
    assert alive[1] <= alive[0]
    compiled.clear()
    own(2.0)
    assert compiled == []


def test_a_shape_that_is_in_use_is_not_compiled_again(monkeypatch, compiled):
    monkeypatch.setattr(cache, "program", functools.lru_cache(2)(cache.program.__wrapped__))
    double = cache.jit(lambda x: 2 * x)
    for n in range(2, 7):
        assert double(np.ones(1)).sum() + double(np.ones(n)).sum() == 2 + 2 * n
    assert compiled.count("jit(<lambda>)") == 6
