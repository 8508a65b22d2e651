"""What was made with no method named goes on, although the default for its problem is now another."""

import numpy as np
import pytest
import scipy.sparse

import vrjax as vr

X, Y = np.sin(np.arange(90.0) ** 2).reshape(30, 3), np.arange(30) % 2
SAGA = vr.saga(sampler=vr.samplers.lipschitz(mix=0.5))


def own_model(**options):
    return vr.finite_sum(squared_error, (X, Y), np.zeros(3), l2=0.1, **options)


def squared_error(coef, row):
    return (row[0] @ coef - row[1]) ** 2


def wide(loss):
    rows = scipy.sparse.hstack([1e4 + X[:, :1], scipy.sparse.eye_array(30, 5000)])
    return vr.linear_problem(rows, Y, loss, l2=0.1)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (own_model(), SAGA),
        (vr.linear_problem(X, Y, penalty=vr.penalties.GroupLasso(0.01)), SAGA),
        (wide("multinomial"), vr.nesterov()),
        (wide("logistic"), vr.point_saga(sampler=vr.samplers.shuffled())),
    ],
    ids=["finite_sum", "groups", "wide multinomial", "wide and raw"],
)
def test_a_state_resumes_with_the_method_that_made_it(problem, method):
    state = vr.solve(problem, method, max_passes=2, tol=0).state
    named, chosen = (vr.solve(problem, given, state=state, max_passes=2, tol=0) for given in (method, None))
    assert chosen.method.name == method.name
    assert chosen.objective == named.objective


def test_a_state_of_todays_default_resumes_too_when_l1_is_added():
    first = vr.solve(own_model(), max_passes=4, tol=0)
    resumed = vr.solve(own_model(l1=0.05), state=first.state)
    assert resumed.method.name == first.method.name
    assert float(resumed.objective) == pytest.approx(float(vr.solve(own_model(l1=0.05), SAGA).objective), rel=1e-12)


class Ridge(vr.penalties.Penalty):
    def value(self, params):
        return params @ params / 2

    def prox(self, params, step_size):
        return params / (1 + step_size)


@pytest.mark.parametrize("penalty", [vr.penalties.GroupLasso(0.05), Ridge()], ids=["groups", "own"])
@pytest.mark.parametrize(
    "made", [own_model, lambda **options: vr.linear_problem(X, Y, **options)], ids=["own", "linear"]
)
def test_it_starts_afresh_from_its_solution_if_a_new_penalty_rules_its_method_out(made, penalty):
    resumed = vr.solve(made(penalty=penalty), state=vr.solve(made(), max_passes=4, tol=0).state)
    assert resumed.converged
    assert float(resumed.objective) == pytest.approx(float(vr.solve(made(penalty=penalty), SAGA).objective), rel=1e-7)


def test_a_sweep_folder_opens(tmp_path):
    stored = vr.sweep(own_model(), SAGA, {"l2": [0.1, 0.2]}, max_passes=3, tol=0, checkpoint=tmp_path)
    opened = vr.sweep(own_model(), None, {"l2": [0.1, 0.2]}, max_passes=3, tol=0, checkpoint=tmp_path)
    np.testing.assert_array_equal(opened.params, stored.params)


def test_a_grid_of_step_sizes_keeps_their_meaning():
    named, chosen = (vr.sweep(own_model(), given, {"step_size": [0.1]}, max_passes=3, tol=0) for given in (SAGA, None))
    np.testing.assert_array_equal(chosen.params, named.params)
