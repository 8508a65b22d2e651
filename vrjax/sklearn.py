"""Linear models as scikit-learn estimators, for pipelines and searches. They are thin over `solve`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import jax
import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from vrjax.backends.runtime import transfers
from vrjax.core import checks, notices
from vrjax.core.modules import settings_of, with_setting
from vrjax.core.types import Data, NumpyOrJax
from vrjax.driver.result import Result, Status
from vrjax.driver.solve import solve
from vrjax.methods.parts.base import Method
from vrjax.problems import inputs
from vrjax.problems.build_linear import linear_problem
from vrjax.problems.linear_terms import LinearParams
from vrjax.problems.losses import Logistic, Loss, Multinomial, Poisson, as_loss
from vrjax.problems.penalties import L1, Penalty
from vrjax.samplers.bits import words_of_seeds

__all__ = ["LinearClassifier", "LinearRegressor"]

_ARRAYS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


_PARTS = ("loss", "penalty", "method")


class _LinearModel(BaseEstimator):
    @property
    def penalty(self) -> Penalty | None:
        """`SelectFromModel` keeps all of a fit's non-zero coefficients only if this equals "l1", as an `L1` does."""
        given = vars(self)["penalty"]
        return L1(0.0) if given is None and vars(self).get("_has_l1") else given

    @penalty.setter
    def penalty(self, given: Penalty | None) -> None:
        self.__dict__["penalty"] = given

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also the settings of the loss, the penalty and the method, such as `penalty__weight`."""
        own = super().get_params(deep=False) | {"penalty": vars(self)["penalty"]}
        return own | {f"{part}__{name}": x for part in _PARTS * deep for name, x in settings_of(own[part]).items()}

    def set_params(self, **params: Any) -> Self:
        """A part cannot change, so a new setting of it replaces it with a copy."""
        super().set_params(**{name: value for name, value in params.items() if "__" not in name})
        for name, value in params.items():
            part, *path = name.split("__")
            if path:
                owner: Any = self.get_params(deep=False).get(part)
                setattr(self, part, with_setting(as_loss(owner) if part == "loss" else owner, path, value, part))
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"warm_start": False} | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(self, X: NumpyOrJax, y: Data | None, **options: object) -> tuple[NumpyOrJax, np.ndarray]:
        """scikit-learn's checks take longer than a small fit, and plain arrays need only those of `linear_problem`."""
        if not (_is_plain(X) and type(y) is np.ndarray and y.shape == X.shape[:1] and y.dtype.kind in "biuf"):
            return validate_data(self, X, y, **_ARRAYS, **options)
        checks.require_finite("y", y)
        self.n_features_in_ = X.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        return X, y

    def _fit(
        self, X: NumpyOrJax, tasks: list[np.ndarray], loss: Loss, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, with a row for each score of each task, and the intercepts."""
        for name in ("fit_intercept", "warm_start"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}.")
        seed = 0 if self.random_state is None else check_random_state(self.random_state).randint(2**31)
        found, starts = [], vars(self).get("_solutions", []) if self.warm_start else []
        with _as_numpy():
            options = {"key": words_of_seeds(np.array([seed]))[0], "max_passes": self.max_passes, "tol": self.tol}
            settings = loss, self.l1, self.l2, self.fit_intercept, weights
            for y, start in zip(tasks, starts if len(starts) == len(tasks) else [None] * len(tasks), strict=True):
                problem = linear_problem(X, y, *settings, penalty=vars(self)["penalty"])
                shape = (X.shape[1], problem.class_count) if problem.class_count else X.shape[1:]
                fits = start is not None and start.coef.shape == shape
                found.append(_checked(solve(problem, self.method, params=start if fits else None, **options)))
        self._solutions, self._has_l1 = [params for params, _ in found], problem.l1 > 0
        self.n_passes_ = max(passes for _, passes in found)
        return np.vstack([x.coef.T for x in self._solutions]), np.hstack([x.intercept for x in self._solutions])

    def _scores(self, X: NumpyOrJax) -> np.ndarray:
        check_is_fitted(self, "coef_")
        is_known = _is_plain(X) and X.shape[1] == self.n_features_in_ and not hasattr(self, "feature_names_in_")
        X = X if is_known and np.isfinite(X).all() else validate_data(self, X, reset=False, **_ARRAYS)
        return X @ self.coef_.T + self.intercept_


def _is_plain(X: NumpyOrJax) -> bool:
    return type(X) is np.ndarray and X.ndim == 2 and X.size > 0 and X.dtype in _ARRAYS["dtype"]


@contextmanager
def _as_numpy() -> Iterator[None]:
    """Users of scikit-learn expect the precision of their data, but an accelerator's float64 is slow or missing."""
    if jax.default_backend() != "cpu":
        yield
        return
    with jax.enable_x64(True), transfers.skipped():
        yield


def _checked(result: Result) -> tuple[LinearParams, float]:
    if (status := result.status) == Status.DIVERGED:
        raise FloatingPointError(f"{result.method.name} diverged, so there is no model. {result.status.message}")
    if status != Status.CONVERGED:
        spent = f"after {float(result.passes):.0f} passes, with an error of {float(result.error):.1e}"
        remedy = "Raise max_passes or tol." if result.status == Status.OUT_OF_BUDGET else result.status.message
        notices.warn(f"{result.method.name} has not converged {spent}. {remedy}", ConvergenceWarning)
    return jax.tree.map(np.array, result.trained), float(result.passes)


def _classes(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels, and each row's place among them. Two whole numbers need neither a check nor a sort."""
    if y.dtype.kind in "biu" and (low := y.min()) < (high := y.max()) and ((is_high := y == high) | (y == low)).all():
        return np.array([low, high]), is_high.astype(int)
    check_classification_targets(y)
    return np.unique(y, return_inverse=True)


def _has_probabilities(model: "LinearClassifier") -> bool:
    return model.loss in ("logistic", "multinomial") or type(model.loss) in (Logistic, Multinomial)


class LinearClassifier(ClassifierMixin, _LinearModel):
    """Minimises the mean loss plus `l1 ||coef||_1 + l2/2 ||coef||^2`, in the precision of `X`.

    With more than two classes the logistic loss becomes the multinomial, and any other fits each class against the
    rest. A run that stops short gives a `ConvergenceWarning`, and one that diverges a `FloatingPointError`.

    Args:
        loss: "logistic", "hinge", "smooth_hinge", "squared_hinge", "multinomial", or a `Loss` that classifies.
        l1: The weight of the L1 penalty.
        l2: The weight of the L2 penalty.
        penalty: One of `vrjax.penalties`, added to those two.
        fit_intercept: Whether to fit an intercept. It is never penalised.
        class_weight: A dict from labels to weights, or "balanced" to give all classes the same total weight.
        method: As in `solve`, and so are `max_passes` and `tol`.
        random_state: The seed of the draws. With None they are the same at every fit.
        warm_start: Whether a fit starts from the last one's solution, where the shapes are the same.

    Attributes:
        coef_, intercept_: A row and a number for each class; with two classes, only for the second.
        classes_: The labels, sorted.
        n_passes_: The number of passes; with one fit for each class, the largest.

    Examples:
        >>> model = vr.sklearn.LinearClassifier(l2=0.1).fit([[0.0], [1.0], [3.0], [4.0]], ["a", "a", "b", "b"])
        >>> model.predict([[0.5], [3.5]]).tolist()
        ['a', 'b']
    """

    def __init__(
        self,
        loss: str | Loss = "logistic",
        *,
        l1: float = 0.0,
        l2: float = 1e-4,
        penalty: Penalty | None = None,
        fit_intercept: bool = True,
        class_weight: Mapping[object, float] | str | None = None,
        method: Method | None = None,
        max_passes: float = 1000,
        tol: float | None = None,
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
    ) -> None:
        self.loss, self.l1, self.l2, self.penalty, self.fit_intercept = loss, l1, l2, penalty, fit_intercept
        self.method, self.max_passes, self.tol, self.random_state = method, max_passes, tol, random_state
        self.class_weight, self.warm_start = class_weight, warm_start

    def fit(self, X: Data, y: Data | None, sample_weight: Data | None = None) -> Self:
        """Fit the model. `X` may be sparse."""
        X, y = self._validated(X, y)
        loss, (classes, numbers) = as_loss(self.loss), _classes(y)
        if loss.targets == "real":
            raise ValueError(f"The loss {type(loss).__name__} is a regression loss. Use LinearRegressor.")
        weights = self._weights(y, numbers, sample_weight)
        if len(classes) < 2 or (weights is not None and len(np.unique(numbers[weights > 0])) < 2):
            raise ValueError("A classifier needs at least 2 classes with a positive weight, but y has only one class.")
        loss = Multinomial() if type(loss) is Logistic and len(classes) > 2 else loss
        is_one_task = loss.targets == "multiclass" or len(classes) == 2
        tasks = [numbers] if is_one_task else [numbers == number for number in range(len(classes))]
        coef, intercept = self._fit(X, tasks, loss, weights)
        if loss.targets == "multiclass":  # only their differences are determined
            intercept = intercept - intercept.mean()
        if len(coef) == 2:
            coef, intercept = np.diff(coef, axis=0), np.diff(intercept)
        self.classes_, self.coef_, self.intercept_ = classes, coef, intercept
        return self

    def decision_function(self, X: Data) -> np.ndarray:
        """A score for each class; with two classes, one score that is positive for the second."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Data) -> np.ndarray:
        """The label with the highest score."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(_has_probabilities)
    def predict_proba(self, X: Data) -> np.ndarray:
        """A column for each of `classes_`. Only the logistic and multinomial losses have it."""
        scores = self.decision_function(X)
        return expit(np.stack([-scores, scores], axis=1)) if scores.ndim == 1 else softmax(scores, axis=1)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Data) -> np.ndarray:
        """Their logarithms, which stay finite where a probability rounds to 0."""
        scores = self.decision_function(X)
        return log_expit(np.stack([-scores, scores], axis=1)) if scores.ndim == 1 else log_softmax(scores, axis=1)

    def _weights(self, y: np.ndarray, numbers: np.ndarray, sample_weight: Data | None) -> np.ndarray | None:
        if sample_weight is None and self.class_weight is None:
            return None
        weights = np.ones(len(y)) if sample_weight is None else _sample_weights(sample_weight, len(y))
        if self.class_weight != "balanced":
            return weights * compute_sample_weight(self.class_weight, y)
        totals = np.bincount(numbers, weights)[numbers]
        return weights / np.where(totals > 0, totals, 1)


def _sample_weights(given: Data, n: int) -> np.ndarray:
    """A single number stands for all rows, as in scikit-learn."""
    weights = checks.real_array("sample_weight", given)
    weights = inputs.one_per_row("sample_weight", np.full(n, weights) if weights.ndim == 0 else weights, n)
    return np.asarray(checks.weight_vector("sample_weight", weights), float)


class LinearRegressor(RegressorMixin, _LinearModel):
    """Linear regression with L1, L2 or another penalty. Its other settings are those of `LinearClassifier`.

    Args:
        loss: "squared", "huber", "poisson", or a `Loss` of real targets.

    Attributes:
        coef_, intercept_: A vector and a number.
        n_passes_: The number of passes.

    Examples:
        >>> model = vr.sklearn.LinearRegressor().fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
        >>> print(model.predict([[3.0]]).round(1))
        [7.]
    """

    def __init__(
        self,
        loss: str | Loss = "squared",
        *,
        l1: float = 0.0,
        l2: float = 1e-4,
        penalty: Penalty | None = None,
        fit_intercept: bool = True,
        method: Method | None = None,
        max_passes: float = 1000,
        tol: float | None = None,
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
    ) -> None:
        self.loss, self.l1, self.l2, self.penalty, self.fit_intercept = loss, l1, l2, penalty, fit_intercept
        self.method, self.max_passes, self.tol, self.random_state = method, max_passes, tol, random_state
        self.warm_start = warm_start

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._is_poisson()
        return tags

    def fit(self, X: Data, y: Data | None, sample_weight: Data | None = None) -> Self:
        """Fit the model. `X` may be sparse."""
        X, y = self._validated(X, y, y_numeric=True)
        if (loss := as_loss(self.loss)).targets != "real":
            raise ValueError(f"The loss {type(loss).__name__} is a classification loss. Use LinearClassifier.")
        weights = None if sample_weight is None else _sample_weights(sample_weight, len(y))
        [self.coef_], [self.intercept_] = self._fit(X, [y], loss, weights)
        return self

    def predict(self, X: Data) -> np.ndarray:
        """The score; with the Poisson loss, its exponential."""
        scores = self._scores(X)
        return np.exp(scores) if self._is_poisson() else scores

    def _is_poisson(self) -> bool:
        return self.loss == "poisson" if isinstance(self.loss, str) else isinstance(self.loss, Poisson)
