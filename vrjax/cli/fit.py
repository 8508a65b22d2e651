"""`vrjax fit`: a linear model, saved for `vrjax predict`."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np

from vrjax.cli import labels, model, options, outputs, task
from vrjax.driver.result import Result, Status
from vrjax.driver.solve import solve

SUMMARY = "Fit a linear model to a file, and save it."

_NOT_CONVERGED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_arguments(parser)
    options.add_problem_arguments(parser, intercept=True)
    options.add_solver_arguments(parser, max_passes=1000, tol=1e-8)
    parser.add_argument(
        "-o", "--output", type=Path, default="model.npz", metavar="PATH", help="the model (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> int:
    outputs.check("--output", args.output, args.file)
    work = task.load(args)
    result = solve(
        work.problem,
        key=jax.random.key(args.seed),
        max_passes=args.max_passes,
        tol=args.tol,
        progress=sys.stderr.isatty(),
        backend=args.backend,
    )
    passes, error = float(result.passes), float(result.error)
    print(f"Solver:  {result.method.name}: {result.status} after {passes:.1f} passes, on the {result.backend} backend")
    if result.status == Status.DIVERGED:
        raise ValueError("The fit diverged, so no model was saved. Scale the columns, or raise --l2.")
    fitted = _model(work, result, args)
    print(f"Result:  objective {float(result.objective):.10g}, error {error:.1e}, ", end="")
    print(f"{np.count_nonzero(fitted.coef)} of {fitted.coef.size} coefficients are not zero")
    if fitted.classes is not None:
        print(f"Classes: {labels.listed(fitted.classes)}")
    model.save(fitted, args.output)
    print(f"Wrote {args.output}.", flush=True)
    if result.converged or args.tol == 0:  # with no tolerance, the whole budget is what was asked for
        return 0
    remedy = "Raise --max-passes, --l2 or --tol."
    if result.status == Status.PRECISION_LIMIT:
        remedy = "Rounding errors prevent further progress: raise --l2 or --tol."
    if args.loss == "hinge":
        remedy += " Centre and scale the columns; --loss smooth_hinge converges far sooner."
    print(
        f"vrjax fit: warning: the fit did not converge. After {passes:.0f} passes its error is {error:.1e}, above "
        f"--tol {args.tol:g}. The model was saved, but may be poor. {remedy}",
        file=sys.stderr,
    )
    return _NOT_CONVERGED


def _model(work: task.Task, result: Result, args: argparse.Namespace) -> model.Model:
    problem, data = work.problem, work.data
    classes = None if problem.loss.targets == "real" else np.unique(np.asarray(data.y))
    return model.Model(
        loss=args.loss,
        coef=np.asarray(result.params.coef),
        intercept=np.asarray(result.params.intercept),
        l1=float(problem.l1),
        l2=float(problem.l2),
        converged=bool(result.converged),
        # An array of Python strings would be pickled.
        classes=labels.as_text(classes) if classes is not None and labels.are_text(classes) else classes,
        column_names=None if data.column_names is None else np.array(data.column_names, str),
        label=data.label_name or args.label,
        zero_based=data.zero_based,
    )
