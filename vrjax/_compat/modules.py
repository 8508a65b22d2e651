"""Modules and classes that have moved, under their old names too. A pickle finds each class by its module's name."""

import sys
from importlib import import_module
from types import ModuleType

from vrjax._compat import lbfgs, optimiser_states
from vrjax.problems.build_linear import linear_problem
from vrjax.problems.build_sum import finite_sum

_MOVED = {
    "jobs": "driver.arguments",
    "slices": "driver.host_loop",
    "traced": "driver.traced_loop",
    "core.devices": "backends.runtime.devices",
    "methods.choose": "driver.default_method",
    "methods.clock": "core.clock",
    "methods.table": "gradients.table",
    "problems.preconditioner": "curvature.preconditioner",
}
_MOVED |= {name: f"driver.{name}" for name in ("loop", "result", "solve")}
_MOVED |= {f"driver.{name}": f"sweeps.{name}" for name in ("sweep", "path")}
_MOVED |= {f"driver.sweep_{name}": f"sweeps.{name}" for name in ("bands", "grid", "results")}
_MOVED |= {
    f"methods.{name}": f"methods.parts.{name}" for name in ("average", "base", "descent", "line_search", "snapshot")
}


def register() -> None:
    for former, present in _MOVED.items():
        _offer(former, import_module(f"vrjax.{present}"))
    vars(import_module("vrjax.methods.lbfgs")).update(LbfgsState=lbfgs.LbfgsState, Memory=lbfgs.Memory)
    for former, function in ("linear", linear_problem), ("finite_sum", finite_sum):
        setattr(import_module(f"vrjax.problems.{former}"), function.__name__, function)
    present_state = import_module("vrjax.optax.sampling_state").SamplingState
    migrating = type("SamplingState", (), {"__new__": lambda _, *fields: present_state.of(*fields)})
    for former, kind in ("optax.sampling", migrating), ("optax.signed_clock", optimiser_states.SignedSize):
        setattr(module := ModuleType(f"vrjax.{former}"), kind.__name__, kind)
        _offer(former, module)


def _offer(former: str, module: ModuleType) -> None:
    parent, _, name = f"vrjax.{former}".rpartition(".")
    sys.modules[f"{parent}.{name}"] = module
    vars(sys.modules[parent]).setdefault(name, module)  # `vrjax.solve` stays the function
