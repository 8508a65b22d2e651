"""Runs a command in this process."""

import contextlib
import io
import re
from types import SimpleNamespace

from vrjax.cli import main

ROW = re.compile(r"^(\S+) +([\d.]+) +([\d.]+) +(\S+) +(\S+)  (converged|out of budget|diverged) +(jax|native)$", re.M)


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main(list(map(str, words)))
        except SystemExit as stop:
            code = stop.code
    rows = {
        name: SimpleNamespace(passes=float(passes), objective=float(objective), gap=gap, status=status, backend=backend)
        for name, passes, _, objective, gap, status, backend in ROW.findall(out.getvalue())
    }
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue(), rows=rows)
