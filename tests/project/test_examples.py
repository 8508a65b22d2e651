"""Everything that the docs show runs: their code, the notebooks, and the experiments in their quick mode."""

import importlib
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from experiments import __main__ as every_experiment
from tests.helpers.commands import command

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "ARCHITECTURE.md", *sorted(ROOT.glob("docs/*.md"))]
QUICK = ["svrg_nus", "point_saga", "srg", "vrb", "lecture", "adaptive_variance_reduction"]
COMMANDS = {
    name for page in PAGES for name in re.findall(r"-m experiments\.([\w.]+)", page.read_text(encoding="utf-8"))
}
BENCHMARKS = {
    f"benchmarks.{path.stem}" for path in ROOT.glob("experiments/benchmarks/*.py") if '"__main__"' in path.read_text()
}


def code_of(path):
    """A page's Python, with its `vrjax` commands turned into calls."""
    if path.suffix == ".ipynb":
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", path.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [
        code if language == "python" else f"run_command({line!r})"
        for language, code in blocks
        for line in ([code] if language == "python" else re.findall(r"^vrjax .*", code, re.MULTILINE))
    ]


def run_command(line):
    output = command(*shlex.split(line, comments=True)[1:])
    assert output.code == 0, output.err


@pytest.mark.quick_cases(r"README|tutorial-fit")
@pytest.mark.slow_cases(r"\[flax_sweep")
@pytest.mark.parametrize(
    "path", [*filter(code_of, PAGES), *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda p: p.name
)
def test_the_code_runs(path, as_a_new_user):
    for optional in re.findall(r"^(?:import|from) (flax|grain|optuna)\b", "\n".join(code_of(path)), re.MULTILINE):
        pytest.importorskip(optional)
    names = {"__name__": "__main__", "run_command": run_command}
    for number, block in enumerate(code_of(path), 1):
        exec(compile(block, f"{path.name}, block {number}", "exec"), names)
    assert "vr" in names or any(as_a_new_user.iterdir())


@pytest.mark.slow_cases(r"\[(vrb|point_saga|adaptive|lecture)")
@pytest.mark.parametrize("name", QUICK)
def test_the_experiment_draws_its_figures(name, data_folder, as_a_new_user, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(as_a_new_user)])
    runpy.run_module(f"experiments.papers.{name}", run_name="__main__")
    drawn = {path.name for path in as_a_new_user.glob("*.png")}
    assert drawn
    assert drawn <= {path.name for path in ROOT.glob("docs/figures/*.png")}


def test_the_manual_uses_every_benchmark():
    named = re.findall(r"`(\w+)`", (ROOT / "docs/performance.md").read_text(encoding="utf-8"))
    assert not BENCHMARKS - COMMANDS - {f"benchmarks.{name}" for name in named}


def test_one_command_runs_all_that_the_manual_names():
    assert set(every_experiment.scripts()) == (COMMANDS | BENCHMARKS) - {"chips", "benchmarks.on_chip"}


def test_that_command_keeps_only_finished_output_of_this_host(tmp_path, monkeypatch):
    assert not every_experiment.run("no_such_module", tmp_path / "failed.md")
    assert not (tmp_path / "failed.md").exists()
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments/short.py").write_text("print('measured')")
    (tmp_path / "experiments/__init__.py").touch()
    monkeypatch.setattr(every_experiment, "ROOT", tmp_path)
    monkeypatch.setattr(every_experiment, "scripts", lambda: ["short"])
    monkeypatch.setattr(sys, "argv", ["experiments", "--out", str(tmp_path)])
    every_experiment.main()
    output = tmp_path / "short.md"
    output.write_text(marked := output.read_text() + "a mark")
    every_experiment.main()
    assert output.read_text() == marked
    monkeypatch.setattr(every_experiment, "host", lambda: "another host")
    every_experiment.main()
    assert output.read_text() == "`python -m experiments.short` on another host\n\nmeasured\n"


@pytest.mark.parametrize("name", sorted((COMMANDS | BENCHMARKS) - {f"papers.{name}" for name in QUICK}))
def test_the_benchmark_imports(name):
    """Running one takes minutes, and a quiet machine."""
    if peer := {"benchmarks.jax_peer": "nemos", "benchmarks.any_model": "optimistix"}.get(name):
        pytest.importorskip(peer)
    assert importlib.import_module(f"experiments.{name}").__doc__


@pytest.mark.parametrize("page", PAGES[:3], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    """Those of the manual are checked when its site is built."""
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []
