"""What a release has offered or saved keeps working."""

import gzip
import json
import pickle
import re
import shutil
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import chex
import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import vrjax as vr
from tests.helpers import zoo
from tests.helpers.commands import command
from tests.helpers.public_names import public, signature
from vrjax.cli import methods

pytestmark = pytest.mark.quick

HERE = Path(__file__).parent
FIXTURES = HERE.parent / "fixtures"
X, Y = np.sin(np.arange(60.0) ** 2).reshape(20, 3), np.arange(20) % 2
SAMPLERS = {
    "shuffled": vr.samplers.shuffled(),
    "cyclic": vr.samplers.cyclic(),
    "lipschitz": vr.samplers.lipschitz(),
    "vrb": vr.samplers.vrb(),
    "ftrl": vr.samplers.vrb(bound=1.0, full_information=True),
    "mabs": vr.samplers.mabs(bound=1.0, horizon=100),
    "aw_sgd": vr.samplers.aw_sgd(Y),
    "namkoong": vr.samplers.namkoong(bound=1.0),
}
METHODS = {name: entry() for name, entry in zoo.METHODS.items()}
METHODS |= {f"sgd with {name}": vr.sgd(sampler=sampler) for name, sampler in SAMPLERS.items()}


def problem():
    return vr.linear_problem(X, Y, l2=0.01)


def fresh(name):
    if name == "kmeans":
        return vr.kmeans.minibatch(2, batch_size=4).init(X, jax.random.key(0))
    if name == "optax":
        parts = vr.optax.importance_sampling(vr.samplers.srg(), 20, 4), vr.optax.svrg(5), vr.optax.sag(20, 4)
        return optax.chain(*parts, vr.optax.proximal(vr.penalties.L1(0.1), 0.1)).init(jax.numpy.ones(3))
    return METHODS[name].init(problem(), jax.random.key(0))


def paths(state):
    """Orbax finds a leaf by its path, and Equinox by its place."""
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]


def saved_sweep(folder):
    return vr.sweep(problem(), vr.saga(), {"step_size": [0.1, 0.3]}, 2, max_passes=3, trace=True, checkpoint=folder)


def offered():
    yield from (name + signature(name, value) for name, value in public())
    for name in ("compare", "sweep", "fit", "predict"):
        flags = " ".join(re.findall(r"^  (-.*?)(?:  |$)", command(name, "--help").out, re.MULTILINE))
        yield from (f"vrjax {name} {flag}" for flag in sorted(re.findall(r"-[\w-]+(?: {.*?})?", flags)))
    yield from (f"vrjax compare --methods {name.lower()}" for name in methods.BY_NAME)


def test_the_public_names_signatures_and_flags_are_pinned():
    assert list(offered()) == (HERE / "public_api.txt").read_text().splitlines()


def test_the_documented_attributes_are_there(tmp_path):
    runs = saved_sweep(shutil.copytree(FIXTURES / "sweep", tmp_path / "sweep"))
    outcome = "params.coef params.intercept objective gap error passes status converged backend"
    outcome += " trace.passes trace.objective trace.gap trace.metric"
    draw, clustering = vr.samplers.Draw(np.arange(20), np.ones(20)), vr.kmeans.minibatch(2, batch_size=4)
    attributes = [
        (runs, f"{outcome} axes"),
        (runs.best(), f"{outcome} state method settings"),
        (runs.band(), "mean low high"),
        (problem(), "l1 l2"),
        (vr.losses.Loss, "targets smooth"),
        (jax.eval_shape(lambda: fresh("saga")), "params clock"),
        (jax.eval_shape(lambda: fresh("kmeans")), "centroids"),
        (jax.eval_shape(lambda: clustering.step(X, fresh("kmeans"))[1]), "cost draw"),
        (jax.eval_shape(lambda: vr.optax.weighted_grad(jax.numpy.dot, X[0], X, draw)[1]), "loss norms aux value_fn"),
    ]
    for owner, names in attributes:
        attrgetter(*names.split())(owner)
    codes = {"CONVERGED": 0, "OUT_OF_BUDGET": 1, "DIVERGED": 2, "RUNNING": 3}  # saved sweeps hold them
    codes |= {"PRECISION_LIMIT": 4, "WORSENED": 5, "KINK": 6, "DOMAIN_EDGE": 7, "SADDLE_POINT": 8, "STALLED": 9}
    codes |= {"DROPPED": 10}
    assert {status.name: status.value for status in vr.Status} == codes


def test_saved_states_open_and_go_on():
    record = json.loads((FIXTURES / "states.json").read_text())
    like = {name: jax.eval_shape(lambda name=name: fresh(name)) for name in record["paths"]}
    assert {name: paths(state) for name, state in like.items()} == record["paths"]
    states = eqx.tree_deserialise_leaves(FIXTURES / "states.eqx", like)
    for name, coef in record["coef after two more passes"].items():
        result = vr.solve(problem(), METHODS[name], state=states[name], max_passes=2, tol=0)
        np.testing.assert_allclose(result.params.coef, coef, rtol=1e-10)


def test_pickles_of_the_first_release_open_and_go_on():
    with gzip.open(FIXTURES / "results.pickle.gz") as file:
        saved = pickle.load(file)
    assert set(saved["results"]) >= {"saga", "newton", "sgd with vrb"}
    assert all(isinstance(result, vr.Result) for result in saved["results"].values())
    for name, coef in saved["coef after two more passes"].items():
        result = saved["results"][name]
        assert (result.status, result.trace.passes[0] <= 1) == (vr.Status.OUT_OF_BUDGET, True)
        resumed = vr.solve(saved["problem"], result.method, state=result.state, max_passes=2, tol=0)
        np.testing.assert_allclose(resumed.params.coef, coef, rtol=1e-10)
    runs = saved["sweep"]
    assert runs.best().settings == saved["best"].settings
    np.testing.assert_array_equal(runs.band().mean, saved["band"].mean)
    assert runs.to_frame().shape[0] == 4
    assert saved["status"] is vr.Status.DIVERGED


@pytest.mark.parametrize(("module", "name"), [("linear", "linear_problem"), ("finite_sum", "finite_sum")])
def test_a_pickled_function_is_found_where_it_was(module, name):
    assert pickle.loads(f"cvrjax.problems.{module}\n{name}\n.".encode()) is getattr(vr, name)


def test_a_moved_module_imports_by_its_old_name_in_a_new_process():
    code = "from vrjax.sweeps.results import Sweep; from vrjax.solve import solve; import vrjax.result; "
    code += "assert (Sweep, solve, vrjax.result.Result) == (vrjax.Sweep, vrjax.solve, vrjax.Result)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_saved_sweep_opens(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep", tmp_path / "sweep")
    written = (folder / "round_0.npz").stat().st_mtime_ns
    results = saved_sweep(folder)
    assert (folder / "round_0.npz").stat().st_mtime_ns == written
    assert results.objective[1, 1] == pytest.approx(float(problem().objective(results[1, 1].params)), rel=1e-12)


def test_importing_loads_no_heavy_library():
    code = "import sys, vrjax; print(*{'matplotlib', 'pandas', 'pooch', 'sklearn', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize("release", ["14c6eed", "a300ab9"])
def test_pickled_optimisers_go_on_and_draw_as_they_did(release):
    serialization = pytest.importorskip("flax.serialization")
    from tests.helpers import stored_optimisers

    with gzip.open(FIXTURES / f"optimisers/{release}.pickle.gz") as file:
        saved = pickle.load(file)
    assert set(saved) == set(stored_optimisers.PARTS)
    for name, record in saved.items():
        runs = [record["run"], pickle.loads(pickle.dumps(record["run"]))]
        if "flax" in record:
            like = record["run"][0], stored_optimisers.optimiser(name).init(record["run"][0])
            runs.append(serialization.from_bytes(like, record["flax"]))
            for run in runs:
                chex.assert_trees_all_close(vr.optax.draw(run[1], key=jax.random.key(5))[:2], record["drawn"])
        params, state = stored_optimisers.stepped(name, runs[-1])
        chex.assert_trees_all_close(params, record["params later"], rtol=1e-12)
        assert len(vr.optax.draw(state, key=jax.random.key(0)).indices) == 4
