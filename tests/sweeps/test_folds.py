"""Cross-validation, against scikit-learn's and against problems that are built from each fold's rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, StratifiedKFold

import vrjax as vr
from tests.references import naive
from vrjax.problems import subsets

X, Y, _ = naive.make_data("logistic", n=61, d=5)
X = X * [1, 5, 0.2, 1, 1] + 1
RNG = np.random.default_rng(0)
REAL, WEIGHTS, NUMBERS = X @ [1, 0, 2, 0, 0] + RNG.normal(size=61), RNG.integers(0, 4, 61), np.arange(61) % 3


@pytest.mark.filterwarnings("ignore:The best run is on the grid's edge")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("splitter", [KFold(4), ShuffleSplit(2, test_size=3, random_state=0)], ids=["parts", "draws"])
def test_a_path_chooses_as_lasso_cv_does(store, dtype, splitter):
    peer = LassoCV(alphas=12, cv=splitter, tol=1e-12, max_iter=10**5).fit(X, REAL)
    problem = vr.linear_problem(store(X.astype(dtype)), REAL, "squared", intercept=True)
    path = vr.path(problem, "l1", peer.alphas_, folds=splitter)
    assert list(path.axes) == ["l1", "fold", "seed"]
    np.testing.assert_allclose(2 * path.held_out[..., 0], peer.mse_path_, rtol=5e-3 if dtype == np.float32 else 1e-4)
    assert path.best().settings["l1"] == pytest.approx(peer.alpha_)


def test_a_sweep_has_scikit_learns_weighted_held_out_loss():
    penalties, splitter = [1e-3, 0.1], StratifiedKFold(3, shuffle=True, random_state=0)
    problem = vr.linear_problem(X, Y, "logistic", intercept=True, sample_weight=WEIGHTS)
    runs = vr.sweep(problem, None, {"l2": penalties}, folds=splitter)
    for fold, (train, test) in enumerate(splitter.split(X, Y)):
        for cell, l2 in enumerate(penalties):
            peer = LogisticRegression(C=1 / (l2 * WEIGHTS[train].sum()), solver="newton-cholesky", tol=1e-12)
            peer.fit(X[train], Y[train], WEIGHTS[train])
            expected = log_loss(Y[test], peer.predict_proba(X[test]), sample_weight=WEIGHTS[test])
            np.testing.assert_allclose(runs.held_out[cell, fold, 0], expected, rtol=1e-4)


def linear(rows):
    return vr.linear_problem(X[rows], Y[rows], "logistic", l2=0.1, sample_weight=WEIGHTS[rows])


def own(rows):
    return vr.finite_sum(
        lambda w, row: jnp.logaddexp(0, -row[1] * (row[0] @ w)), (X[rows], Y[rows]), np.zeros(5), l2=0.1
    )


@pytest.mark.parametrize("make", [linear, own])
@pytest.mark.parametrize("is_viewed", [False, True], ids=["copied", "viewed"])
def test_each_run_is_the_single_solve_on_its_folds_rows(make, is_viewed, monkeypatch):
    if is_viewed:  # as on a chip
        monkeypatch.setattr(subsets, "subset", lambda whole, rows, _=True: subsets.viewed(whole, jnp.asarray(rows)))
    options = {"max_passes": 5, "tol": 0, "backend": "jax"}
    runs = vr.sweep(make(slice(None)), vr.svrg(), {"step_size": [0.003, 0.01]}, 2, folds=NUMBERS, **options)
    for index in (0, 0, 1), (1, 1, 0), (1, 2, 1):
        run, is_out = runs[index], index[1] == NUMBERS
        expected = vr.solve(make(~is_out), run.method, key=jax.random.key(index[2]), **options)
        assert run.passes == expected.passes
        np.testing.assert_allclose(jax.tree.leaves(run.params)[0], jax.tree.leaves(expected.params)[0], rtol=1e-9)
        losses = np.logaddexp(0, -Y * (X @ jax.tree.leaves(run.params)[0]))
        mean = np.average(losses[is_out], weights=WEIGHTS[is_out] if make is linear else None)
        np.testing.assert_allclose(runs.held_out[index], mean, rtol=1e-12)


def test_a_count_shares_out_the_labels_of_a_sorted_file():
    labels = np.arange(61) < 6
    runs = vr.path(vr.linear_problem(0 * X, labels, "logistic", intercept=True), "l2", [1.0], folds=3)
    np.testing.assert_allclose(jax.nn.sigmoid(runs.params.intercept), 0.1, atol=0.003)


def test_cells_with_other_settings_of_the_loss_are_scored_by_the_problems_own():
    runs = vr.sweep(vr.linear_problem(X, REAL, vr.losses.Huber(2.0), l2=0.1), grid={"delta": [0.01, 2]}, folds=NUMBERS)
    errors = np.abs(runs.params.coef[:, 0, 0] @ X[::3].T - REAL[::3])
    np.testing.assert_allclose(runs.held_out[:, 0, 0], np.where(errors < 2, errors**2 / 2, 2 * errors - 2).mean(axis=1))
    assert runs.best().settings["delta"] == 2


def test_the_best_goes_by_the_mean_over_folds():
    groups = GroupKFold(3).split(X, groups=np.arange(61) // 7)
    runs = vr.path(linear(slice(None)), "l2", np.geomspace(1e-4, 100, 9), folds=groups)
    means = runs.held_out.mean(axis=(1, 2))
    assert runs.best().settings["l2"] == runs.axes["l2"][means.argmin()]
    np.testing.assert_array_equal(runs.sel(fold=1).held_out, runs.held_out[:, 1])


@pytest.mark.parametrize(
    ("folds", "error", "phrase"),
    [
        (1, ValueError, "from 2 to"),
        (62, ValueError, "from 2 to"),
        (2.5, TypeError, "folds"),
        ("five", ValueError, "folds must be a count"),
        (NUMBERS[:5], ValueError, "each of the 61 rows"),
        (0 * NUMBERS, ValueError, "no rows to train on"),
        ((WEIGHTS > 0).astype(int), ValueError, "all their weights are 0"),
        ([([0, 1], [61])], ValueError, "indices from 0 to 60"),
        (GroupKFold(2), ValueError, "groups"),
    ],
)
def test_bad_folds_are_named(folds, error, phrase):
    with pytest.raises(error, match=phrase):
        vr.sweep(linear(slice(None)), vr.saga(), folds=folds)
