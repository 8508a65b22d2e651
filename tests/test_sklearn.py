"""The scikit-learn estimators."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import check_estimator

import vrjax as vr
from experiments.benchmarks.peers import logistic_regression

X, NUMBERS = load_iris(return_X_y=True)
NAMES = np.array(["setosa", "versicolor", "virginica"])[NUMBERS]
WEIGHTS = np.arange(150) % 4 + (NUMBERS == 2)


@pytest.mark.parametrize("name", ["LinearClassifier", "LinearRegressor"])
def test_scikit_learns_own_checks_pass(name):
    assert "passed" in {check["status"] for check in check_estimator(getattr(vr.sklearn, name)())}


@pytest.mark.parametrize("first", [0, 50], ids=["three classes", "two"])
def test_probabilities_are_logistic_regressions_in_float64_whatever_jax_is_set_to(first):
    rows, y, weights, by_class = X[first:], NAMES[first:], WEIGHTS[first:], {"virginica": 3.0}
    with jax.enable_x64(False):
        ours = vr.sklearn.LinearClassifier(l2=0.01, class_weight=by_class, tol=1e-14)
        ours.fit(scipy.sparse.csc_array(rows), y, weights)
    total = np.sum(weights * np.where(y == "virginica", 3, 1))
    peer = logistic_regression(0.01 * total, class_weight=by_class, solver="newton-cg", tol=1e-12).fit(rows, y, weights)
    assert (ours.coef_.dtype, ours.coef_.shape) == (np.float64, peer.coef_.shape)
    np.testing.assert_allclose(ours.predict_proba(rows), peer.predict_proba(rows), atol=1e-6)
    np.testing.assert_array_equal(ours.predict(rows), peer.predict(rows))


def test_the_hinge_fits_each_class_against_the_rest():
    ours = vr.sklearn.LinearClassifier("hinge", l2=0.01).fit(X, NAMES)
    peer = OneVsRestClassifier(SVC(C=1 / 1.5, kernel="linear", tol=1e-10)).fit(X, NAMES)
    np.testing.assert_allclose(ours.coef_, [one.coef_[0] for one in peer.estimators_], atol=2e-3)
    assert not hasattr(ours, "predict_proba")


def test_poisson_regression_predicts_rates():
    ours = vr.sklearn.LinearRegressor("poisson", l2=0.1, tol=1e-13).fit(X, NUMBERS, WEIGHTS)
    peer = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, NUMBERS, WEIGHTS)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X), rtol=1e-5)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["LinearClassifier", "LinearRegressor"])
def test_a_search_over_a_pipeline_with_a_method_and_a_penalty(name):
    model = getattr(vr.sklearn, name)(method=vr.newton(), penalty=vr.penalties.Box(-5, 5))
    key = f"{name.lower()}__l1"
    search = GridSearchCV(make_pipeline(StandardScaler(), model), {key: [10.0, 1e-3]}, cv=2, error_score="raise")
    order = np.random.default_rng(0).permutation(150)
    assert search.fit(X[order], NUMBERS[order]).best_params_ == {key: 1e-3}
    assert search.best_score_ > 0.85


def test_a_run_that_stops_short_warns_and_one_that_diverges_raises():
    with pytest.warns(ConvergenceWarning, match="Raise max_passes") as caught:
        vr.sklearn.LinearRegressor(method=vr.saga(1e-3), max_passes=2).fit(X, NUMBERS)
    assert caught[0].filename == __file__
    with pytest.raises(FloatingPointError, match="diverged"):
        vr.sklearn.LinearRegressor(method=vr.saga(10.0)).fit(X, NUMBERS)


def test_a_loss_of_the_other_kind_is_refused():
    with pytest.raises(ValueError, match="Use LinearRegressor"):
        vr.sklearn.LinearClassifier("huber").fit(X, NAMES)
    with pytest.raises(ValueError, match="Use LinearClassifier"):
        vr.sklearn.LinearRegressor("hinge").fit(X, NUMBERS)


def test_scikit_learn_is_imported_only_when_it_is_asked_for():
    code = "import sys, vrjax; assert 'sklearn' not in sys.modules; print(vrjax.sklearn.LinearRegressor())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "LinearRegressor()\n"


def regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4))
    return X, X @ [1, -2, 0, 3] + rng.normal(size=200)


@pytest.mark.parametrize(
    ("part", "name", "best", "worst"),
    [
        ({"penalty": vr.penalties.GroupLasso(9.0)}, "penalty__weight", 0.01, 1.0),
        ({"penalty": vr.penalties.L1(9.0)}, "penalty__weight", 0.01, 1.0),
        ({"loss": "huber", "l2": 0.1}, "loss__delta", 5.0, 0.01),
    ],
)
def test_a_search_reaches_the_settings_of_a_part(part, name, best, worst):
    search = GridSearchCV(vr.sklearn.LinearRegressor(**part), {name: [worst, best]}, cv=2, error_score="raise")
    assert search.fit(*regression()).best_estimator_.get_params()[name] == best


def test_a_nested_setting_is_checked_and_the_given_part_stays():
    method = vr.saga(0.1, vr.samplers.lipschitz(mix=0.5))
    model = vr.sklearn.LinearRegressor(method=method).set_params(method__step_size=0.2, method__sampler__mix=0.1)
    assert (model.method.step_size, model.method.sampler.mix, method.step_size) == (0.2, 0.1, 0.1)
    with pytest.raises(ValueError, match="step_size must be"):
        model.set_params(method__step_size=-1)
    with pytest.raises(ValueError, match="no setting 'weight'"):
        model.set_params(penalty__weight=1)


@pytest.mark.parametrize("settings", [{"l1": 0.3}, {"penalty": vr.penalties.L1(0.3)}])
def test_a_selector_keeps_every_coefficient_that_l1_does(settings):
    selector = SelectFromModel(vr.sklearn.LinearRegressor(**settings)).fit(*regression())
    assert selector.get_support().tolist() == [True, True, False, True]
    assert selector.estimator_.get_params()["penalty"] == settings.get("penalty")


@pytest.mark.parametrize("name", ["fit_intercept", "warm_start"])
def test_a_flag_given_as_text_is_refused(name):
    with pytest.raises(TypeError, match=f"{name} must be True or False"):
        vr.sklearn.LinearRegressor(**{name: "False"}).fit(*regression())


@pytest.mark.parametrize("edges", [[0], [-2, 2]], ids=["two classes", "three"])
def test_log_probabilities_stay_finite_and_a_warm_start_saves_passes(edges):
    X, y = regression()
    model = vr.sklearn.LinearClassifier(warm_start=True).fit(X, np.digitize(y, edges))
    np.testing.assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))
    assert np.isfinite(model.predict_log_proba(1e4 * X)).all()
    cold, coef = model.n_passes_, model.coef_
    assert model.fit(X, np.digitize(y, edges)).n_passes_ <= cold / 3
    np.testing.assert_allclose(model.coef_, coef, atol=1e-3)
    assert model.set_params(warm_start=False).fit(X, np.digitize(y, edges)).n_passes_ == cold


def test_a_warm_start_of_another_shape_and_the_same_size_starts_cold():
    X, model = (
        np.random.default_rng(0).normal(size=(60, 4)),
        vr.sklearn.LinearClassifier("multinomial", l2=0.1, warm_start=True),
    )
    model.fit(X, np.arange(60) % 3)
    assert model.fit(X[:, :3], np.arange(60) % 4).coef_.shape == (4, 3)
