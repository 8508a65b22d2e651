"""`sweep`: each cell against a single `solve`, and what is done with the results."""

import csv
import itertools
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import vrjax as vr
from tests.helpers import zoo
from tests.helpers.marks import sampled
from tests.helpers.pairings import ALL, COVER, SAMPLERS
from vrjax.sweeps import blocks as sweep_blocks

PROBLEM = vr.linear_problem(zoo.X, zoo.Y, "squared", l2=0.1)
GRID, SEEDS = {"step_size": [0.02, 0.1, 1e3], "l2": [0.01, 0.3, 0.1]}, [5, 0, 2**31 + 1]
OPTIONS = {"max_passes": 25, "tol": 1e-4, "trace": True}
pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:The best run is on the grid's edge")]
shares_programs = pytest.mark.xdist_group("sweep")


def with_setting(module, name, value):
    """By the modules' own constructors, rather than as the sweep does it."""
    if name in getattr(module, "numbers", ()):  # an optax optimiser's
        return replace(module, numbers=module.numbers | {name: value})
    if hasattr(module, name):
        return replace(module, **{name: value})
    inside = next(field for field in ("inner", "sampler", "loss", "penalty") if hasattr(module, field))
    return replace(module, **{inside: with_setting(getattr(module, inside), name, value)})


def assert_cells_equal_solves(results, problem, method, rtol=1e-9, **options):
    for index in np.ndindex(results.objective.shape):
        settings = {name: values[i].item() for (name, values), i in zip(results.axes.items(), index, strict=True)}
        run, own = results[index], {True: problem, False: method}
        assert run.settings == settings
        key = jax.random.key(settings.pop("seed"))
        for name, value in settings.items():
            of_problem = name in ("l1", "l2", "delta")
            own[of_problem] = with_setting(own[of_problem], name, value)
        single = vr.solve(own[True], own[False], key=key, **options)
        assert (run.status, run.passes) == (single.status, single.passes), settings
        if single.status != vr.Status.DIVERGED:
            ours, theirs = (jax.tree.leaves((r.params, r.objective, r.gap, r.trace)) for r in (run, single))
            for found, expected in zip(ours, theirs, strict=True):
                assert found.dtype == expected.dtype
                np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol)


@cache
def mixed():
    return vr.sweep(PROBLEM, vr.saga(), GRID, SEEDS, **OPTIONS)


@pytest.mark.parametrize("name", sampled(COVER, ["srg+srg", "nesterov"]))
@pytest.mark.slow_cases(r"\[srg\+srg")
def test_cells_equal_single_solves(name):
    grid = {"l2": [0.05, 0.4]}
    if "sdca" not in name and name not in ("sag_line_search", "newton", "lbfgs"):
        grid["learning_rate" if name == "adam" else "step_size"] = [0.05, 0.11, 0.2]
    if "+" in name:
        grid |= SAMPLERS[name.split("+")[1]][2]
    results = vr.sweep(zoo.problem(), ALL[name], grid, 2, max_passes=9, tol=1e-3)
    assert results.objective.shape == (*map(len, grid.values()), 2)
    assert np.all(results.status != vr.Status.DIVERGED)
    assert_cells_equal_solves(results, zoo.problem(), ALL[name], max_passes=9, tol=1e-3)


@pytest.mark.parametrize("name", sampled(["loopless_svrg", "saga"], ["loopless_svrg"]))
def test_cells_equal_single_solves_on_the_jax_path_with_sparse_float32_rows(name):
    rows = scipy.sparse.csr_array(zoo.X.astype(np.float32))
    problem = vr.linear_problem(rows, 3 * zoo.Y, "huber", l2=0.1, intercept=True)
    options = {"max_passes": 7.5, "tol": 0, "backend": "jax", "params": (np.ones(zoo.D), 0.5)}
    grid = {"l1": [0, 0.05], "delta": [0.5, 2]} | ({"probability": [0.1, 0.5]} if name == "loopless_svrg" else {})
    results = vr.sweep(problem, ALL[name], grid, 2, **options)
    assert results.backend == "jax"
    assert_cells_equal_solves(results, problem, ALL[name], rtol=1e-4, **options)


@pytest.mark.slow
def test_a_finite_sum_and_an_axis_that_sets_shapes():
    problem = vr.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, (zoo.X, zoo.Y), np.zeros(zoo.D))
    grid = {"step_size": [0.01, 0.02, 0.03], "batch_size": [1, 5], "epoch_length": [2, 7]}
    results = vr.sweep(problem, vr.svrg(), grid, 2, max_passes=6, trace=True)
    assert_cells_equal_solves(results, problem, vr.svrg(), max_passes=6, trace=True)


@shares_programs
def test_runs_that_diverge_or_stop_early_do_not_disturb_the_others():
    assert set(mixed().status.flat) == {vr.Status.CONVERGED, vr.Status.OUT_OF_BUDGET, vr.Status.DIVERGED}
    assert len(set(mixed().passes[mixed().converged])) > 1
    assert_cells_equal_solves(mixed(), PROBLEM, vr.saga(), **OPTIONS)


@shares_programs
@pytest.mark.parametrize("chunk_size", sampled([5, 18], [5]))
def test_uneven_chunks_give_the_same_results_and_fill_the_progress_bar(chunk_size, capsys):
    results = vr.sweep(PROBLEM, vr.saga(), GRID, SEEDS, chunk_size=chunk_size, progress=True, **OPTIONS)
    alive = mixed().status != vr.Status.DIVERGED
    np.testing.assert_array_equal(results.status, mixed().status)
    np.testing.assert_allclose(results.params.coef[alive], mixed().params.coef[alive], atol=1e-12)
    np.testing.assert_allclose(results.trace.objective[alive], mixed().trace.objective[alive], rtol=1e-12)
    assert "100%" in capsys.readouterr().err


@shares_programs
def test_a_plain_vmap_of_solve_agrees():
    def run(step):
        return vr.solve(replace(PROBLEM, l2=0.3), vr.saga(step), key=jax.random.key(5), **OPTIONS)

    results = jax.jit(jax.vmap(run))(np.array(GRID["step_size"]))
    np.testing.assert_array_equal(results.status, mixed().status[:, 1, 0])
    np.testing.assert_allclose(results.params.coef[:2], mixed().params.coef[:2, 1, 0], atol=1e-12)


@shares_programs
def test_best_leaves_out_the_runs_that_diverged():
    results = mixed()
    alive = [run for run in results if run.status != vr.Status.DIVERGED]
    assert len(alive) == 18

    def size(params):
        return np.abs(params.coef).sum()

    assert results.best().settings == min(alive, key=lambda run: run.objective).settings
    assert results.best(size).settings == min(alive, key=lambda run: size(run.params)).settings
    assert results.best(size, highest=True).settings == max(alive, key=lambda run: size(run.params)).settings
    by_mean = results.best(by_mean=True)
    assert by_mean.objective == results.objective[..., 0].flat[np.nanargmin(results.band().mean)]
    assert results.best().method.step_size == results.best().settings["step_size"]
    with pytest.raises(ValueError, match="NaN for every run"):
        results.best(lambda params: np.nan)

    backwards = vr.sweep(PROBLEM, vr.saga(), GRID | {"step_size": [1e3, 0.1, 0.2]}, SEEDS, **OPTIONS)
    assert backwards.best(lambda params: np.inf).status != vr.Status.DIVERGED
    hopeless = vr.sweep(PROBLEM, vr.saga(), GRID | {"step_size": [1e3, 1e4, 1e5], "l2": [0, 1e-3, 1e-2]}, 3, **OPTIONS)
    with pytest.raises(ValueError, match="Every run diverged"):
        hopeless.best()


@shares_programs
def test_a_run_cannot_be_resumed_as_if_it_had_a_state():
    with pytest.raises(ValueError, match="no state to resume from"):
        vr.solve(PROBLEM, mixed().best().method, state=mixed().best().state)


@shares_programs
def test_the_band_is_students_interval():
    results = mixed()
    for values, cell in ((results.objective, (0, 1)), (results.trace.objective, (1, 0, 2))):
        band, sample = results.band(values, 0.9), np.moveaxis(values, 2, -1)[cell]
        expected = scipy.stats.ttest_1samp(sample, 0).confidence_interval(0.9)
        np.testing.assert_allclose([part[cell] for part in band], [sample.mean(), *expected], rtol=1e-9)
        assert np.isnan(band.mean[2]).all()
    with pytest.raises(ValueError, match="confidence"):
        results.band(confidence=95)
    with pytest.raises(ValueError, match="must start with the sweep's shape"):
        results.band(np.ones(3))
    with pytest.raises(IndexError, match="step_size"):
        results[0]


@shares_programs
def test_the_table_has_a_row_for_each_run(tmp_path):
    results = mixed()
    results.to_csv(tmp_path / "runs.csv")
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    found = [(float(row["step_size"]), float(row["l2"]), int(row["seed"])) for row in rows]
    assert found == list(itertools.product(*GRID.values(), SEEDS))
    np.testing.assert_array_equal([float(row["objective"]) for row in rows], results.objective.ravel())
    assert [row["status"] for row in rows] == [str(run.status) for run in results]
    pandas = pytest.importorskip("pandas")
    pandas.testing.assert_frame_equal(results.to_frame(), pandas.read_csv(tmp_path / "runs.csv"))


class Planned(Exception):
    pass


def planned(monkeypatch, *arguments, **options):
    """What a sweep is about to compile, without running it."""

    def stop(*inputs):
        raise Planned(*inputs)

    with monkeypatch.context() as patch:
        patch.setattr(sweep_blocks, "programs", stop)
        with pytest.raises(Planned) as plan:
            vr.sweep(*arguments, **options)
    return plan.value.args


def large_problem():
    return vr.linear_problem(np.ones((5003, 400)), np.ones(5003), "squared", l2=0.1)


def test_the_jax_path_keeps_one_copy_of_the_data_and_cells_share_their_draws(monkeypatch):
    problem, grid = large_problem(), {"step_size": [0.1, 0.2, 0.3], "l2": [1, 2]}
    job, params, _, block, *_ = plan = planned(monkeypatch, problem, vr.loopless_svrg(), grid, 4, backend="jax")
    programs = sweep_blocks.programs(*plan)
    carry = jax.eval_shape(programs.begin, block, job, params)
    assert carry.state.params.coef.shape == (4, 6, 400)
    assert carry.state.clock.stream.shape == (4, 2)
    assert carry.state.steps_left.shape == (4,)
    memory = programs.proceed.lower((block, carry), job, 1).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 2 * problem.rows.values.nbytes  # for 24 runs


@pytest.mark.parametrize("method", [vr.saga(), vr.sgd()], ids=["table", "no table"])
def test_the_default_chunk_leaves_room_for_a_full_pass(method, monkeypatch):
    monkeypatch.setattr("vrjax.core.memory.capacity", lambda: 2e7)
    problem = vr.linear_problem(np.ones((5003, 2)), np.ones(5003), "squared")
    block = planned(monkeypatch, problem, method, {"l2": np.linspace(1, 2, 50)}, 20, backend="jax")[3]
    assert 1 < len(block.keys) * len(block.cells) < 2e7 / 4 / (8 * problem.n)


@pytest.mark.parametrize("name", ["l1", "problem.l1"])
def test_the_default_method_can_solve_the_whole_grid(name):
    assert vr.sweep(zoo.problem(loss="hinge"), None, {name: [0, 0.1]}).converged.all()


BOXED = zoo.problem(penalty=vr.penalties.Box(0, 1))


def sweep(grid=None, method=None, problem=PROBLEM, **options):
    return vr.sweep(problem, method or vr.saga(), grid, **options)


@pytest.mark.parametrize(
    ("call", "error", "phrase"),
    [
        (lambda: sweep({"stepsize": [1]}), ValueError, "'stepsize'.*settings.* are .*step_size"),
        (lambda: sweep({"l2": []}), ValueError, "'l2' is empty"),
        (lambda: sweep({"step_size": []}), ValueError, "'step_size' is empty"),
        (lambda: sweep({"step_size": 0.1}), ValueError, "'step_size' must be a list"),
        (lambda: sweep({"step_size": ["big"]}), ValueError, "'step_size'. must hold real numbers"),
        (lambda: sweep({"step_size": [1, -1]}), ValueError, "step_size must be positive"),
        (lambda: sweep({"l2": [1, np.nan]}), ValueError, "l2 must be finite"),
        (lambda: sweep({"batch_size": [1.5]}), TypeError, "batch_size must be an integer"),
        (lambda: sweep({"l2": [1], "problem.l2": [2]}), ValueError, "twice"),
        (lambda: sweep([0.1]), TypeError, "grid must map names"),
        (lambda: sweep({"l1": [0, 1]}, vr.sag()), ValueError, "L1"),
        (lambda: sweep({"l2": [1, 0]}, vr.sdca()), ValueError, "l2 > 0"),
        (lambda: sweep({"lower": [0, 2], "upper": [3, 1]}, None, BOXED), ValueError, "<= upper"),
        (lambda: sweep({"l2": np.ones(2000)}, seeds=2000), ValueError, "4,000,000 runs"),
        (lambda: sweep(seeds=0), ValueError, "seeds"),
        (lambda: sweep(seeds=[]), ValueError, "'seeds' is empty"),
        (lambda: sweep(seeds=[-1]), ValueError, "seeds"),
        (lambda: sweep(seeds=[0.5]), ValueError, "seeds"),
        (lambda: sweep(chunk_size=0), ValueError, "chunk_size"),
        (lambda: sweep(mesh=4), TypeError, "mesh"),
        (lambda: sweep(problem=zoo.X), TypeError, "problem"),
        (lambda: jax.jit(lambda: sweep())(), TypeError, "jax.vmap of solve"),
        (lambda: jax.jit(lambda l2: sweep({"l2": l2}))(np.ones(2)), TypeError, "jax.vmap of solve"),
    ],
)
def test_bad_input_names_its_cause(call, error, phrase):
    with pytest.raises(error, match=phrase):
        call()


@pytest.mark.slow
def test_a_heat_map_takes_a_metrics_name():
    problem, grid = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared"), {"step_size": [0.01, 0.1]}
    runs = vr.sweep(problem, vr.saga(), grid, max_passes=2, metric=lambda params: {"slope": params.coef[0]})
    np.testing.assert_allclose(vr.plot.heatmap(runs, "slope").axes[0].images[0].get_array(), runs.params.coef[..., 0].T)


@pytest.mark.parametrize("kind", ["linear", "own"])
def test_the_default_takes_a_grid_of_a_boxs_bounds_which_may_be_in_float32(kind):
    ones, box = np.ones((3, 1)), vr.penalties.Box(-1, 1)
    problem = vr.finite_sum(lambda w, x: (w - x) @ (w - x), 3 * ones, np.zeros(1), penalty=box)
    problem = vr.linear_problem(ones, np.full(3, 3), "squared", penalty=box) if kind == "linear" else problem
    runs = vr.sweep(problem, grid={"upper": np.float32([0.2, 5])})
    found = [jax.tree.leaves(runs.sel(upper=upper).params)[0].item() for upper in (0.2, 5)]
    assert found == pytest.approx([0.2, 3])
