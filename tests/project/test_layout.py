"""Imports point down the list in ARCHITECTURE.md, and never round in a circle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parents[2]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("vrjax/**/*.py")
}


def imported_by(module):
    """Also those that are imported lazily, or only for their types."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {
                name if (name := f"{node.module}.{alias.name}") in MODULES else node.module for alias in node.names
            }
    return names & set(MODULES)


def test_imports_point_down_the_documented_list():
    listing = re.search(r"```text\n(.*?)```", (ROOT / "ARCHITECTURE.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    levels = {
        f"vrjax.{part}".replace("/", "."): level
        for level, line in enumerate(listing.splitlines())
        for part in re.findall(r"([\w/]+)(?:/|\.py)", line)
    }

    def level(module):
        parts = ("vrjax.__init__" if module == "vrjax" else module).split(".")
        return levels.get(".".join(parts[:3])) or levels[".".join(parts[:2])]

    assert [(a, b) for a in MODULES for b in imported_by(a) if level(b) < level(a)] == []


def test_no_module_imports_itself_through_others():
    order = list(graphlib.TopologicalSorter({module: imported_by(module) for module in MODULES}).static_order())
    assert order.index("vrjax.core.trees") < order.index("vrjax.driver.solve") < order.index("vrjax.cli")


def test_only_the_choice_of_the_default_names_a_method():
    shared = {"vrjax.methods.parts.base", "vrjax.methods.parts.stochastic"}
    driver = [module for module in MODULES if module.startswith(("vrjax.driver.", "vrjax.sweeps."))]
    naming = {
        module
        for module in [*driver, "vrjax.backends.step_blocks", "vrjax.backends.compile_options"]
        if any(name.startswith(("vrjax.methods.", "vrjax.gradients.s")) for name in imported_by(module) - shared)
    }
    assert naming == {"vrjax.driver.default_method"}


def test_only_the_back_ends_lean_on_internals():
    """`Tracer` is in JAX's documentation. The rest of `jax.core` is not, and nor are XLA's options."""
    internal = re.compile(r"\bjax\.(_src|extend|interpreters|core(?!\.Tracer| import Tracer\n))\b|\bjaxlib\b|xla_\w+")
    users = {module for module, path in MODULES.items() if internal.search(path.read_text(encoding="utf-8"))}
    assert "vrjax.backends.whole_loops" in users
    assert {module for module in users if not module.startswith("vrjax.backends.")} == set()
