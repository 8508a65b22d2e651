"""Modules and classes that have moved, under their old names too. A pickle finds each class by its module's name."""

import sys
from importlib import import_module
from types import ModuleType

from vrjax._compat import lbfgs

_IN_THE_DRIVER = {
    "jobs": "arguments",
    "loop": "loop",
    "result": "result",
    "slices": "host_loop",
    "solve": "solve",
    "traced": "traced_loop",
    "methods.choose": "default_method",
    "sweeps.bands": "sweep_bands",
    "sweeps.blocks": "sweep_blocks",
    "sweeps.checkpoint": "sweep_checkpoint",
    "sweeps.grid": "sweep_grid",
    "sweeps.results": "sweep_results",
    "sweeps.rounds": "sweep_rounds",
    "sweeps.sweep": "sweep",
}
_MOVED = {former: f"driver.{present}" for former, present in _IN_THE_DRIVER.items()}
_MOVED |= {"problems.preconditioner": "curvature.preconditioner"}


def register() -> None:
    sys.modules["vrjax.sweeps"] = vars(sys.modules["vrjax"])["sweeps"] = ModuleType("vrjax.sweeps")
    for former, present in _MOVED.items():
        parent, _, name = f"vrjax.{former}".rpartition(".")
        sys.modules[f"{parent}.{name}"] = module = import_module(f"vrjax.{present}")
        vars(sys.modules[parent]).setdefault(name, module)  # `vrjax.solve` stays the function
    vars(import_module("vrjax.methods.lbfgs")).update(LbfgsState=lbfgs.LbfgsState, Memory=lbfgs.Memory)
