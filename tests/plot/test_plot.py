"""The plots, from results whose numbers are written out here. Nothing is compiled."""

import itertools
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

import vrjax as vr
from vrjax.driver.result import Outcome, Trace
from vrjax.sweeps.grid import Axis
from vrjax.sweeps.layout import Layout
from vrjax.sweeps.results import Arrays

pytestmark = pytest.mark.quick

nan = np.nan


def traced(objectives, status=vr.Status.OUT_OF_BUDGET):
    objectives = np.array(objectives)
    trace = Trace(2.0 * np.arange(objectives.shape[-1]), objectives, objectives)
    return vr.Result(None, objectives[..., -1], 0, 0, 0, np.int32(status), trace, False, None, vr.saga(), None)


def lines_of(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_the_plot_shows_the_excess_over_the_optimum():
    results = {"a": traced([5.0, 3.0, 2.0]), "b": traced([5.0, 9.0, np.inf], vr.Status.DIVERGED)}
    given = vr.plot.convergence(results, 1.0)
    np.testing.assert_array_equal(lines_of(given)["a"].get_xydata(), [[0, 4], [2, 2], [4, 1]])
    np.testing.assert_array_equal(lines_of(given)["b (diverged)"].get_ydata(), [4, 8, np.nan])
    assert given.axes[0].get_yscale() == "log"
    found = vr.plot.convergence(results)
    np.testing.assert_array_equal(lines_of(found)["a"].get_ydata(), [3, 1, np.nan])
    assert "= 2: the lowest objective" in found.axes[0].texts[0].get_text()


def test_a_name_keeps_its_colour():
    def colours(names):
        figure = vr.plot.convergence(dict.fromkeys(names, traced([2.0, 1.0])), 0.0)
        return {name: line.get_color() for name, line in lines_of(figure).items()}

    all_of, few = (
        colours(["SAGA", "SVRG", "SVRG++", "SVRG++NUS", "Point-SAGA", "mine"]),
        colours(["mine", "svrg_plus_plus", "point_saga"]),
    )
    assert len(set(all_of.values())) == len(all_of)
    assert list(few.values()) == [all_of["mine"], all_of["SVRG++"], all_of["Point-SAGA"]]


def test_runs_with_nothing_to_show_still_give_a_plot(tmp_path):
    vr.plot.convergence({"at once": traced([1.0]), "never": traced([1.0, np.nan])}, path=tmp_path / "empty.png")
    assert imread(tmp_path / "empty.png").std() > 0


@pytest.mark.parametrize(
    ("results", "optimum", "cause"),
    [
        ({}, None, "empty"),
        ([traced([1.0])], None, "map names"),
        ({"a": replace(traced([1.0]), trace=None)}, None, "trace=True"),
        ({"a": traced([[1.0], [2.0]])}, None, "many runs"),
        ({"a": traced([1.0])}, np.nan, "finite"),
    ],
)
def test_what_cannot_be_plotted(results, optimum, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        vr.plot.convergence(results, optimum)


def swept(grid, objectives, passes=None, diverged=()):
    """A sweep with these traces, whose axes are the grid's, the seeds' and time. The error is the last objective."""
    objectives = np.array(objectives, float)
    passes = np.broadcast_to(np.arange(objectives.shape[-1]) if passes is None else passes, objectives.shape)
    last = objectives[..., -1]
    status = np.full(last.shape, vr.Status.OUT_OF_BUDGET)
    for run in diverged:
        status[run] = vr.Status.DIVERGED
    owners = {"l1": "problem", "l2": "problem"}
    axes = [Axis(name, (owners.get(name, "method"), name), np.array(grid[name]), False) for name in grid]
    trace, ran_natively = Trace(passes, objectives, objectives), np.zeros(last.shape, bool)
    outcome = Outcome(None, last, last, last, passes[..., -1], status, trace, ran_natively)
    return vr.Sweep(Layout.of_grid(vr.saga(), axes, None, np.arange(last.shape[-1])), Arrays(outcome, last))


def edges_at(figure, x):
    points = figure.axes[0].collections[0].get_paths()[0].vertices
    heights = points[points[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_a_sweep_is_its_mean_in_students_band():
    objectives = np.random.default_rng(0).uniform(2, 3, (12, 3))
    figure = vr.plot.convergence({"SVRG": swept({}, objectives), "one": traced([3.0, 2.0])}, 1.0)
    line = lines_of(figure)["SVRG"]
    np.testing.assert_allclose(line.get_ydata(), objectives.mean(axis=0) - 1)
    assert line.get_color() == vr.plot.style("svrg")["color"]
    for x, seeds in enumerate(objectives.T):
        np.testing.assert_allclose(edges_at(figure, x), stats.ttest_1samp(seeds - 1, 0).confidence_interval())
    assert "Mean of 12 seeds" in figure.axes[0].texts[0].get_text()


def test_a_band_that_would_go_below_zero_ends_at_the_lowest_seed():
    figure = vr.plot.convergence(swept({}, [[9, 1], [9, 5]]), 0.0)
    np.testing.assert_allclose(edges_at(figure, 1), (1, stats.ttest_1samp([1, 5], 0).confidence_interval().high))


def test_seeds_are_averaged_at_equal_passes_and_a_stopped_one_keeps_its_value():
    passes = [[0, 2, 4, nan], [0, 1, 3, nan]]
    figure = vr.plot.convergence(swept({}, [[10, 6, 2, nan], [10, 8, 4, nan]], passes), 0.0)
    np.testing.assert_array_equal(lines_of(figure)["saga"].get_xydata(), [[0, 10], [2, 6], [4, 3]])


def test_each_cell_is_a_curve_and_divergence_does_not_flatten_the_others(tmp_path):
    objectives = [[[4, 2], [4, 1]], [[4, 1e100], [4, 1]], [[4, 1e308], [4, np.inf]]]
    sweep = swept({"step_size": [0.1, 1, 10], "l2": [1]}, np.array(objectives)[:, None], diverged=[(1, 0, 0), 2])
    figure = vr.plot.convergence(sweep, 0.0, path=tmp_path / "cells.png")
    lines = lines_of(figure)
    assert list(lines) == ["step_size=0.1", "step_size=1 (1 of 2 diverged)", "step_size=10 (diverged)"]
    assert len({line.get_color() for line in lines.values()}) == 3
    assert len(figure.axes[0].collections) == 1
    low, high = figure.axes[0].get_ylim()
    assert 0.1 < low < 1.5 < 4 < high < 1e4


def test_each_penalty_is_measured_from_its_own_minimum():
    sweep = swept({"l2": [1, 2], "step_size": [3, 4]}, [[[[9, 2]], [[9, 1]]], [[[9, 8]], [[9, 5]]]])
    lines = lines_of(vr.plot.convergence(sweep))
    assert list(lines["l2=1, step_size=3"].get_ydata()) == [8, 1]
    assert list(lines["l2=2, step_size=3"].get_ydata()) == [4, 3]
    with pytest.raises(ValueError, match="Each value of l2 has a minimum of its own"):
        vr.plot.convergence(sweep, 0.0)


def test_seconds_are_spread_evenly_over_each_entrys_passes():
    resumed = replace(traced([3.0]), trace=Trace(np.array([10.0, 11, 14]), np.array([3.0, 2, 1]), None))
    sweep = swept({"step_size": [1, 2]}, [[[3, 2, 1]], [[3, 1, nan]]], [[[0, 1, 2]], [[0, 1, nan]]])
    figure = vr.plot.convergence({"a": resumed, "b": sweep}, 0.0, seconds={"b": 6, "a": 2})
    assert [list(line.get_xdata()) for line in figure.axes[0].lines] == [[0, 0.5, 2], [0, 3, 6], [0, 3]]
    assert "spread evenly" in figure.axes[0].get_xlabel()
    assert list(vr.plot.convergence(sweep, 0.0, seconds=4).axes[0].lines[0].get_xdata()) == [0, 2, 4]


def test_the_heat_map_puts_each_mean_in_its_place_and_marks_divergence(tmp_path):
    errors = np.random.default_rng(0).uniform(1, 2, (3, 1, 2, 2))
    sweep = swept({"step_size": [1, 2, 3], "l1": [0], "l2": [0.1, 0.01]}, errors[..., None], diverged=[(2, 0, 1, 0)])
    ax = vr.plot.heatmap(sweep, path=tmp_path / "grid.png").axes[0]
    shown = ax.images[0].get_array().filled(nan)
    for across, up in itertools.product(range(3), range(2)):
        np.testing.assert_allclose(shown[up, across], nan if (across, up) == (2, 1) else errors[across, 0, up].mean())
    assert ax.lines[0].get_xydata().tolist() == [[2, 1]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("step_size", "l2")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["0.1", "0.01"]
    assert imread(tmp_path / "grid.png").std() > 0
    own = vr.plot.heatmap(sweep, -errors, label="score")
    np.testing.assert_allclose(own.axes[0].images[0].get_array().filled(nan), -shown)
    assert own.axes[1].get_ylabel() == "score"


def test_an_error_of_zero_does_not_look_like_divergence():
    ax = vr.plot.heatmap(swept({"l2": [1, 2, 3]}, [[[0]], [[1e-9]], [[1]]])).axes[0]
    assert ax.images[0].norm(ax.images[0].get_array()).tolist() == [[0, 0, 1]]
    assert not ax.lines


def test_a_grid_that_all_diverged_still_gives_a_heat_map(tmp_path):
    sweep = swept({"step_size": [1, 2]}, [[[nan]], [[np.inf]]], diverged=[0, 1])
    assert len(vr.plot.heatmap(sweep, path=tmp_path / "grid.png").axes[0].lines[0].get_xdata()) == 2


def test_the_users_text_stays_text(tmp_path):
    words = [rf"_{place} $\bad{{$ \$" for place in ("name", "reference", "title", "label")]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        results = {words[0]: traced([2.0, 1.0])}
        vr.plot.convergence(results, 0.0, reference=words[1], title=words[2], path=tmp_path / "a.svg")
        vr.plot.heatmap(swept({}, [[1.0]]), label=words[3], path=tmp_path / "b.svg")
    drawn = (tmp_path / "a.svg").read_text() + (tmp_path / "b.svg").read_text()
    assert [word for word in words if f"{word}</text>" not in drawn] == []


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: vr.plot.convergence({"a": traced([1.0])}, seconds={"b": 1}), r"no time for results\['a'\]"),
        (lambda: vr.plot.convergence({"a": traced([1.0])}, seconds={"a": -1}), "seconds"),
        (lambda: vr.plot.convergence({"a": traced([1.0])}, seconds=1), "seconds must map"),
        (lambda: vr.plot.convergence(swept({"l2": range(25)}, np.ones((25, 1, 1)))), "25 cells.*heatmap"),
        (lambda: vr.plot.heatmap(traced([1.0])), "got Result"),
        (lambda: vr.plot.heatmap(swept(dict.fromkeys("abc", (1, 2)), np.ones((2, 2, 2, 1, 1)))), "varies a, b, c"),
        (lambda: vr.plot.heatmap(swept({}, [[1.0]]), np.ones((1, 2))), r"shape \(1,\)"),
    ],
)
def test_bad_arguments_are_named(draw, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        draw()


def test_a_lone_run_goes_by_its_methods_name():
    assert list(lines_of(vr.plot.convergence(traced([3.0, 2, 1]), 0.0, seconds=2.0))) == ["saga"]


def test_names_that_share_a_colour_differ_in_their_lines():
    lines = lines_of(vr.plot.convergence(dict.fromkeys(("first", "more"), traced([3.0, 2, 1])), 0.0)).values()
    assert len({line.get_color() for line in lines}) == 1 < len({line.get_linestyle() for line in lines})


def test_runs_on_one_problem_share_a_reference_however_they_were_chosen():
    runs = swept({"l2": [0.1, 1.0]}, [[[5.0, 2.0]], [[5.0, 4.0]]])
    for chosen in runs.sel(l2=0.1), runs.sel(l2=[0.1]):
        results = {"swept": chosen, "alone": traced([5.0, 3.0])}
        np.testing.assert_array_equal(lines_of(vr.plot.convergence(results))["alone"].get_ydata(), [3, 1])
        np.testing.assert_array_equal(lines_of(vr.plot.convergence(results, 1.0))["alone"].get_ydata(), [4, 2])
    apart = vr.plot.convergence({"weak": runs.sel(l2=[0.1]), "strong": runs.sel(l2=[1.0])})
    np.testing.assert_array_equal(lines_of(apart)["strong"].get_ydata(), [1, nan])
    with pytest.warns(UserWarning, match="The l2 of 'alone' is not known"):
        vr.plot.convergence({"swept": runs, "alone": traced([5.0, 3.0])})
