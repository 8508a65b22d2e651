"""Prints the lowest version that pyproject.toml allows of each dependency, as pip takes them."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for dependency in project["dependencies"]:
    print(re.sub(r">=([\d.]+).*", r"==\1", dependency))
