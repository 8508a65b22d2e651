"""Real data, against optima that other solvers have certified."""

import numpy as np
import pytest
import scipy.special

import vrjax as vr
from experiments import data

SETS = ["a9a", "ijcnn1", "skin_nonskin", "w8a", "covtype_binary_scale", "australian_scale", "mushrooms", "phishing"]
SETS += ["news20_multiclass"]


def test_no_set_is_left_out(data_folder):
    assert {row.data for row in data.optima()} == set(SETS)


@pytest.mark.slow_cases(r"\[(covtype|ijcnn1|skin)")
@pytest.mark.parametrize("name", SETS)
def test_the_optimum_is_reached_and_converged_is_true(name, data_folder):
    X, y = data.binary_task(name)
    for row in (row for row in data.optima() if row.data == name):
        problem = vr.linear_problem(X, y, row.loss, l1=row.l1, l2=row.l2)
        runs = [(None, 1000), (vr.saga(sampler=vr.samplers.lipschitz(0.5)), 30)]
        if name in ("w8a", "ijcnn1", "mushrooms"):
            runs += [(vr.svrg_plus_plus(sampler=vr.samplers.lipschitz()), 60)]
            runs += [(vr.point_saga(), 60)] if row.l1 == 0 else []
        errors = []
        for method, budget in runs:
            result = vr.solve(problem, method, max_passes=budget, tol=1e-8)
            errors.append(row.relative(row.objective(X, y, np.asarray(result.params.coef))))
            assert errors[-1] > -1e-12
            assert errors[-1] <= 1e-8 or not result.converged, (row, result)
        assert errors[0] <= 1e-8, row


@pytest.mark.slow_cases(r"\[kdd04")
@pytest.mark.parametrize("name", ["australian", "kdd04_bio_train"])
def test_the_default_solves_unscaled_sets(name, data_folder):
    X, y = data.binary_task(name)
    result = vr.solve(vr.linear_problem(X, y, l2=1e-4), max_passes=300, tol=1e-6)
    assert result.converged
    # By strong convexity, F - min F <= ||gradient||^2 / (2 l2).
    coef = np.asarray(result.params.coef)
    gradient = X.T @ (-y * scipy.special.expit(-y * (X @ coef))) / len(y) + 1e-4 * coef
    assert gradient @ gradient / 2e-4 <= 1e-6 * np.log(2)
