"""Several methods, points and parts in one sweep, and the results that a paper needs."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax as vr
from tests.helpers import zoo

pytestmark = [pytest.mark.xdist_group("comparisons"), pytest.mark.filterwarnings("ignore:The best .* grid's edge")]

PROBLEM, STEPS = zoo.problem(), [0.003, 0.03, 0.3, 300.0]
METHODS = {"SAGA": vr.saga(), "Adam": vr.from_optax(optax.adam, batch_size=2), "Newton": vr.newton()}
OPTIONS = {"max_passes": 20, "tol": 0, "trace": True}


@cache
def compared():
    return vr.sweep(PROBLEM, METHODS, {"step_size": STEPS}, 2, keep_states=True, **OPTIONS)


def assert_is_solve(run, problem, method, **options):
    expected = vr.solve(problem, method, key=jax.random.key(run.settings["seed"]), **options)
    assert (run.passes, run.status) == (expected.passes, expected.status)
    np.testing.assert_allclose(run.params.coef, expected.params.coef, rtol=1e-8)


def test_each_method_takes_the_settings_that_it_has():
    runs = compared()
    assert runs.axes["method"].tolist() == list(METHODS)
    assert runs[1, 2, 1].settings == {"method": "Adam", "step_size": 0.3, "seed": 1}
    assert_is_solve(runs[0, 1, 1], PROBLEM, vr.saga(0.03), **OPTIONS)
    assert_is_solve(runs[1, 2, 1], PROBLEM, vr.from_optax(optax.adam, batch_size=2, learning_rate=0.3), **OPTIONS)
    assert_is_solve(runs[2, 3, 0], PROBLEM, vr.newton(), **OPTIONS)


def test_a_list_of_points_may_hold_static_settings_and_samplers():
    samplers = vr.samplers.shuffled(), vr.samplers.uniform()
    rows = (0.1, 0.5, 1, 0), (0.05, 0.1, 2, 1), (0.2, 0.1, 1, 0), (0.1, 0.5, 1, 0)
    points = [{"step_size": a, "l2": b, "batch_size": c, "sampler": samplers[d]} for a, b, c, d in rows]
    runs = vr.sweep(PROBLEM, vr.sgd(), points, [7], **OPTIONS)
    assert list(runs.axes) == ["point", "seed"]
    for run, (step, l2, size, sampler) in zip(runs, rows, strict=True):
        assert (run.settings["step_size"], run.settings["l2"], run.method.batch_size) == (step, l2, size)
        assert_is_solve(run, zoo.problem(l2=l2), vr.sgd(step, samplers[sampler], size), **OPTIONS)
    assert runs.sel(sampler="shuffled").axes["point"].tolist() == [0, 2, 3]


def test_samplers_and_switches_are_an_axis():
    samplers = {"plain": vr.samplers.uniform(), "by L": vr.samplers.lipschitz()}
    runs = vr.sweep(PROBLEM, vr.sgd(0.1), {"sampler": samplers, "average": [False, True]}, **OPTIONS)
    assert runs.axes["sampler"].tolist() == list(samplers)
    for run in runs:
        method = vr.sgd(0.1, samplers[run.settings["sampler"]], average=run.settings["average"])
        assert_is_solve(run, PROBLEM, method, **OPTIONS)


def test_sel_takes_an_axis_away_or_narrows_it():
    runs = compared()
    one = runs.sel(method="Adam", step_size=[0.3, 0.003])
    assert list(one.axes) == ["step_size", "seed"]
    np.testing.assert_array_equal(one.trace.objective, runs.trace.objective[1, [2, 0]])
    assert one[0, 1].settings == runs[1, 2, 1].settings
    with pytest.raises(ValueError, match=r"No run has step_size=0\.5"):
        runs.sel(step_size=0.5)
    with pytest.raises(ValueError, match="no axis named 'l2'"):
        runs.sel(l2=0.5)


def test_passes_to_is_the_first_pass_under_the_tolerance():
    runs, least = compared(), float(vr.solve(PROBLEM).objective)
    found = runs.passes_to(1e-3)
    for index in np.ndindex(found.shape):
        trace = runs[index].trace
        under = [p for p, f in zip(*trace[:2], strict=True) if f - least <= 1e-3 * (np.log(2) - least)]
        assert found[index] == (under[0] if under else np.inf)
    assert np.isinf(found).any()
    assert np.isfinite(found[0]).any()
    np.testing.assert_array_equal(runs.sel(method="Adam").passes_to(1e-3), found[1])  # the minimum is still the whole's
    assert np.isinf(runs.passes_to(1e-3, least - 0.1)).all()


def test_each_penalty_has_a_minimum_of_its_own():
    runs = vr.sweep(PROBLEM, vr.saga(), {"l2": [0.1, 10]}, **OPTIONS)
    assert np.isfinite(runs.passes_to(1e-2)).all()
    with pytest.raises(ValueError, match="several problems"):
        runs.passes_to(1e-2, 0.3)


def test_a_run_goes_on_from_its_state_even_after_pickling():
    for run in compared()[0, 1, 1], pickle.loads(pickle.dumps(compared().sel(method="SAGA")))[1, 1]:
        longer = vr.solve(PROBLEM, run.method, state=run.state, max_passes=5, tol=0)
        whole = vr.solve(PROBLEM, vr.saga(0.03), key=jax.random.key(1), max_passes=25, tol=0)
        np.testing.assert_allclose(longer.params.coef, whole.params.coef, rtol=1e-10)


def test_the_callback_gets_every_entry_once_and_in_order():
    heard = {}

    def callback(settings, passes, values):
        heard.setdefault(tuple(settings.items()), []).append((passes, values["objective"], values["size"]))

    options = {"max_passes": 8, "tol": 0, "metric": lambda params: {"size": abs(params.coef).sum()}, "backend": "jax"}
    runs = vr.sweep(PROBLEM, vr.saga(), {"step_size": STEPS[:3]}, 2, halving=2, callback=callback, **options)
    assert len(heard) == 6
    for run in runs:
        expected = np.stack([run.trace.passes, run.trace.objective, run.trace.metric["size"]], axis=1)
        np.testing.assert_array_equal(heard[tuple(run.settings.items())], expected)


def test_the_best_of_a_curve_need_not_be_its_end():
    def distance(params):  # the long steps come nearest to this norm, and then leave it behind
        return (params.coef @ params.coef - 0.003) ** 2

    runs = vr.sweep(PROBLEM, vr.gradient_descent(), {"step_size": [0.01, 0.1]}, max_passes=20, tol=0, metric=distance)
    curves = runs.trace.metric[:, 0]
    assert curves[:, -1].argmin() != curves.min(axis=1).argmin()
    assert runs.best("metric").settings["step_size"] == runs.axes["step_size"][curves[:, -1].argmin()]
    assert runs.best("metric", by_curve=True).settings["step_size"] == runs.axes["step_size"][curves.min(1).argmin()]


def test_the_grids_edge_is_named(recwarn):
    runs = compared().sel(method="SAGA")
    assert runs.best().settings["step_size"] == 0.3
    runs.best()
    compared().sel(method="Newton").best()
    assert not recwarn
    with pytest.warns(UserWarning, match="step_size=0.3 is the greatest"):
        runs.sel(step_size=STEPS[:3]).best()


def test_tuned_methods_are_plotted_with_their_bands():
    tuned = compared().tuned()
    for place, name in enumerate(METHODS):
        best = np.nanargmin(compared().band().mean[place])
        np.testing.assert_array_equal(tuned[name].objective, compared().objective[place, best])
    ax = vr.plot.convergence(tuned).axes[0]
    rate = tuned["Adam"][0].settings["step_size"]
    assert [line.get_label() for line in ax.lines] == ["SAGA, step_size=0.3", f"Adam, step_size={rate}", "Newton"]
    assert len(ax.collections) == 3
    assert len(vr.plot.convergence(compared()).axes[0].lines) == 4 + 4 + 1
    assert [x.get_text() for x in vr.plot.heatmap(compared()).axes[0].get_xticklabels()] == list(METHODS)


def test_the_profile_counts_each_method_at_its_best():
    methods = {"SAGA": vr.saga(), "SVRG": vr.svrg(), "SGD": vr.sgd()}
    grid, options = {"l2": [0.05, 0.2, 1], "step_size": [0.05, 0.2]}, OPTIONS | {"max_passes": 150}
    runs = vr.sweep(PROBLEM, methods, grid, 2, **options)
    costs = runs.passes_to(1e-7).mean(axis=-1).min(axis=-1)
    for line, ratios in zip(vr.plot.profile([runs], 1e-7).axes[0].lines, costs / costs.min(axis=0), strict=True):
        np.testing.assert_allclose(line.get_ydata(), [np.mean(ratios <= factor) for factor in line.get_xdata()])
        assert line.get_ydata()[-1] == (line.get_label() != "SGD")
    with pytest.raises(ValueError, match="same methods"):
        vr.plot.profile([runs, compared()])


@pytest.mark.parametrize(
    ("method", "grid", "error", "phrase"),
    [
        ({}, None, ValueError, "a name for each"),
        (METHODS, {"theta": [1]}, ValueError, "'theta'"),
        (vr.sgd(), [], ValueError, "empty"),
        (vr.sgd(), [{"l2": 1}, {"l1": 1}], ValueError, "same settings"),
        (vr.sgd(), [{"step_size": 1}, {"step_size": -1}], ValueError, "step_size must be positive"),
        (vr.sgd(), {"average": [0, 2]}, TypeError, "True and False"),
        (vr.sgd(), {"sampler": [vr.saga()]}, TypeError, "sampler"),
    ],
)
def test_bad_input_names_its_cause(method, grid, error, phrase):
    with pytest.raises(error, match=phrase):
        vr.sweep(PROBLEM, method, grid)


def test_with_folds_a_lucky_seed_cannot_win():
    problem = vr.linear_problem(np.arange(8.0)[:, None], np.arange(8.0), "squared")
    runs = vr.sweep(problem, vr.sgd(), {"step_size": [1e-3, 1e-2]}, 2, folds=2, max_passes=1, tol=0)
    scores = np.array([[[0, 9], [0, 9]], [[2, 2], [2, 2]]])
    assert runs.best(scores).settings["step_size"] == 1e-2


def test_a_method_whose_survivors_all_diverge_is_shown_at_a_dropped_setting():
    problem = vr.linear_problem(np.ones((8, 1)), np.ones(8), "squared")

    def exploding(rate):
        return optax.sgd(lambda count: rate * jnp.where(count < 20, 1, 1e4))

    methods = {"late": vr.from_optax(exploding, batch_size=1, rate=0.1), "calm": vr.sgd(0.1)}
    runs = vr.sweep(problem, methods, {"rate": [0.001, 0.1]}, halving=2, max_passes=4, tol=0)
    assert runs.status[0, :, 0].tolist() == [vr.Status.DROPPED, vr.Status.DIVERGED]
    assert runs.tuned()["late"].to_frame().rate.tolist() == [0.001]


def test_runs_that_all_diverge_have_solved_nothing():
    problem = vr.linear_problem([[100.0], [200.0]], [3.0, 6.0], "squared")
    runs = vr.sweep(problem, {"SAGA": vr.saga()}, {"step_size": [0.1, 1.0]}, **OPTIONS)
    assert np.isinf(runs.passes_to(1e-3)).all()
    assert not vr.plot.profile(runs).axes[0].lines[0].get_ydata().any()


def test_a_step_size_passes_over_sdca():
    runs = vr.sweep(PROBLEM, {"SAGA": vr.saga(), "SDCA": vr.sdca()}, {"step_size": STEPS}, 2, **OPTIONS)
    assert np.ptp(runs.sel(method="SDCA").objective, axis=0).max() == 0


def test_a_fraction_among_whole_numbers_is_the_one_named():
    with pytest.raises(TypeError, match=r"batch_size must be an integer, got 4\.5"):
        vr.sweep(PROBLEM, vr.saga(), {"batch_size": [1, 4.5, 20]})


@pytest.mark.filterwarnings("error")
def test_no_batch_is_smaller_than_one():
    runs = vr.sweep(PROBLEM, vr.saga(0.003), {"batch_size": [1, 2, 4]}, max_passes=2, tol=0)
    assert runs.best().settings["batch_size"] == 1
