"""Runs every benchmark and experiment that the manual's figures come from, one at a time, and keeps their output.

Each output begins with the host and the versions. A second call on the same host skips what is finished, so the run can
be interrupted. Delete the folder to measure changed code. Nothing else should run on the machine meanwhile.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).parents[1]
_NEEDS_A_CHIP = "benchmarks.on_chip"


def scripts() -> list[str]:
    paths = [*ROOT.glob("experiments/benchmarks/*.py"), *ROOT.glob("experiments/papers/*.py")]
    found = (f"{path.parent.name}.{path.stem}" for path in paths if '"__main__"' in path.read_text(encoding="utf-8"))
    return sorted({*found, "iterates"} - {_NEEDS_A_CHIP})


def host() -> str:
    about = Path("/proc/cpuinfo")
    words = re.findall(r"^(model name|cpu family|model)\s*: (.*)", about.read_text() if about.exists() else "", re.M)
    processor = ", ".join(f"{name} {value}" for name, value in dict(words).items()) or platform.processor()
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "scipy", "scikit-learn"))
    return f"{os.cpu_count()} cores of {processor}; Python {platform.python_version()}, {versions}"


def heading(module: str) -> str:
    return f"`python -m {module}` on {host()}\n\n"


def is_finished(module: str, output: Path) -> bool:
    return output.exists() and output.read_text(encoding="utf-8").startswith(heading(module))


def run(module: str, output: Path) -> bool:
    """Whether it has succeeded. The output gets its name only then."""
    (unfinished := output.with_suffix(".unfinished")).write_text(heading(module), encoding="utf-8")
    with unfinished.open("a") as file:
        if subprocess.call([sys.executable, "-u", "-m", module], stdout=file, cwd=ROOT):
            return False
    unfinished.replace(output)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these, such as `race` or `papers`; all by default")
    parser.add_argument("--out", type=Path, default=ROOT / "build/experiments", help="the folder for their output")
    args, failed = parser.parse_args(), []
    chosen = {name: [own for own in scripts() if name in (own, *own.split("."))] for name in args.names}
    if unknown := [name for name, found in chosen.items() if not found]:
        parser.error(f"there is no {unknown[0]}; the choices are {', '.join(scripts())}")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in [own for found in chosen.values() for own in found] or scripts():
        began, output = time.perf_counter(), args.out / f"{name}.md"
        is_kept = is_finished(f"experiments.{name}", output)
        is_done = is_kept or run(f"experiments.{name}", output)
        spent = "kept from an earlier run" if is_kept else f"{time.perf_counter() - began:.0f} s"
        print(f"{name}: {output if is_done else 'FAILED'}, {spent}", flush=True)
        failed += [name] * (not is_done)
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
