"""Modules and classes that have moved, under their old names too. A pickle finds each class by its module's name."""

import sys
from importlib import import_module

from vrjax._compat import lbfgs

_MOVED = {
    "jobs": "driver.arguments",
    "slices": "driver.host_loop",
    "traced": "driver.traced_loop",
    "methods.choose": "driver.default_method",
    "problems.preconditioner": "curvature.preconditioner",
}
_MOVED |= {name: f"driver.{name}" for name in ("loop", "result", "solve")}
_MOVED |= {f"driver.{name}": f"sweeps.{name}" for name in ("sweep", "path", "path_values")}
_MOVED |= {
    f"driver.sweep_{name}": f"sweeps.{name}"
    for name in ("bands", "blocks", "checkpoint", "grid", "results", "rounds", "starts")
}
_MOVED |= {f"driver.{name}": f"backends.{name}" for name in ("grid_steps", "step_blocks", "whole_loops")}


def register() -> None:
    for former, present in _MOVED.items():
        parent, _, name = f"vrjax.{former}".rpartition(".")
        sys.modules[f"{parent}.{name}"] = module = import_module(f"vrjax.{present}")
        vars(sys.modules[parent]).setdefault(name, module)  # `vrjax.solve` stays the function
    vars(import_module("vrjax.methods.lbfgs")).update(LbfgsState=lbfgs.LbfgsState, Memory=lbfgs.Memory)
