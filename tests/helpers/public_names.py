"""Every public name, with its signature."""

import inspect
from collections.abc import Iterator
from typing import Any

import vrjax

# Of a class, or of what a function returns, only these members are public.
MEMBERS = {
    "Clock": "start key count passes tick",
    "Method": "init step name check solution trace_values resumed step_within_epoch",
    "Problem": "n dtype smoothness objective initial_params terms mean_loss_and_gradient prox_step",
    "Result": "status converged",
    "State": "passes",
    "Status": "message",
    "Sweep": "best score band to_frame to_csv",
    "Terms": "values derivatives gradient combine norms",
    "gradients.Batch": "count key gradient derivatives combine",
    "gradients.Estimator": "init estimate begin_epoch next_epoch_length norms check",
    "gradients.Setup": "table snapshot",
    "gradients.Snapshot": "",
    "gradients.Table": "at updated",
    "optax.Batches": "follow",
    "samplers.Draw": "watched",
    "samplers.Sampler": "adaptive init sample update probabilities lowest_probabilities",
    "losses.Loss": "value curvature derivative second_derivative prox_derivative conjugate",
    "penalties.Penalty": "value prox",
    "sklearn.LinearClassifier": "fit decision_function predict predict_proba predict_log_proba",
    "sklearn.LinearRegressor": "fit predict",
    "finite_sum": "model",
    "linear_problem": "duality_gap",
    "sag": "stopping_estimate",
    "kmeans.minibatch": "init step",
}
NOT_CONSTRUCTED = set(MEMBERS) - {
    "optax.Batches",
    "samplers.Draw",
    "sklearn.LinearClassifier",
    "sklearn.LinearRegressor",
}


def public(module: Any = vrjax, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every public name and its object, with each module's names after it."""
    names = dir(module) if module is vrjax else module.__all__
    for name in sorted(names, key=lambda name: (inspect.ismodule(getattr(module, name)), name[0].isupper(), name)):
        found = getattr(module, name)
        yield prefix + name, found
        if inspect.ismodule(found):
            yield from public(found, f"{name}.")
        for member in MEMBERS.get(prefix + name, "").split():
            owner = found if inspect.isclass(found) else inspect.signature(found).return_annotation
            yield f"{prefix}{name}.{member}", inspect.getattr_static(owner, member)


def signature(name: str, found: Any) -> str:
    """Without annotations, and empty for what is not called."""
    found = getattr(found, "fn", found)  # inside scikit-learn's `available_if`
    found = getattr(found, "method", getattr(found, "__func__", found))
    if not callable(found) or (inspect.isclass(found) and name in NOT_CONSTRUCTED):
        return ""
    parameters = inspect.signature(found).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))
