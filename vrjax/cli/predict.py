"""`vrjax predict`: a saved model's predictions for a file."""

import argparse
import re
import sys
from pathlib import Path

import numpy as np

from vrjax import datasets
from vrjax.cli import labels, model, options, outputs
from vrjax.cli.model import Model
from vrjax.core.files import csv_text, write_csv
from vrjax.core.types import NumpyOrJax

SUMMARY = "Predict the labels of a file's rows, with a model from `vrjax fit`."

# A spreadsheet runs a cell that starts with one of these signs, unless it is a number or the sign alone.
_FORMULA = re.compile(r"\s*(?![-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z)[-+=@].", re.DOTALL)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="what `vrjax fit` wrote")
    options.add_data_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help="the CSV (default: standard output)")
    parser.add_argument(
        "--scores", action="store_true", help="add each class's probability, or for a hinge loss the margin"
    )


def run(args: argparse.Namespace) -> None:
    if args.output:
        outputs.check("--output", args.output, args.file, args.model)
    fitted = model.load(args.model)
    if args.scores and fitted.classes is None:
        raise ValueError(f"--scores is for classifiers, but {args.model} is a regression, with the {fitted.loss} loss.")
    data = _read(fitted, args)
    with np.errstate(over="ignore", invalid="ignore"):
        scores = data.X @ fitted.coef.astype(float) + fitted.intercept
        scores = np.exp(scores) if fitted.loss == "poisson" else scores
    if not np.isfinite(scores).all():
        row = np.argwhere(~np.isfinite(scores))[0, 0] + 1
        raise ValueError(f"Row {row} of {args.file} has no finite score: a value is missing, infinite or too large.")

    if fitted.classes is None:
        predicted, columns = scores, {"prediction": scores.tolist()}
    else:
        chosen = scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(int)
        names = labels.as_text(fitted.classes)
        predicted, cells = names[chosen], np.array([f"'{name}" if _FORMULA.match(name) else name for name in names])
        columns = {"prediction": cells[chosen].tolist()} | (_scores(fitted.loss, names, scores) if args.scores else {})
    if args.output:
        write_csv(args.output, columns)
    else:
        print(csv_text(columns), end="", flush=True)

    # On standard error, so that standard output is the CSV alone.
    if not fitted.converged:
        print(f"vrjax predict: warning: the fit that made {args.model} did not converge.", file=sys.stderr)
    if data.y is not None:
        print(_quality(fitted, predicted, np.asarray(data.y)), file=sys.stderr)


def _read(fitted: Model, args: argparse.Namespace) -> datasets.Dataset:
    """The way the training file was read, unless a flag says otherwise."""
    return datasets.read(
        args.file,
        label=fitted.label if args.label is None else args.label,
        columns=len(fitted.coef) if fitted.column_names is None else fitted.column_names.tolist(),
        zero_based=fitted.zero_based if args.zero_based is None else args.zero_based,
        need_labels=args.label is not None,
        has_text_labels=fitted.classes is not None and labels.are_text(fitted.classes),
    )


def _scores(loss: str, names: np.ndarray, scores: np.ndarray) -> dict[str, NumpyOrJax]:
    from scipy.special import expit, softmax

    if loss not in ("logistic", "multinomial"):
        return {f"margin({names[1]})": scores.tolist()}
    shares = softmax(scores, axis=1).T if loss == "multinomial" else expit([-scores, scores])
    return {f"p({name})": column.tolist() for name, column in zip(names, shares, strict=True)}


def _quality(fitted: Model, predicted: np.ndarray, y: np.ndarray) -> str:
    if fitted.classes is None:
        if labels.are_text(y):
            return "vrjax predict: warning: the file's labels are text, so the predictions were not scored."
        return f"Root mean squared error: {np.sqrt(np.mean((predicted - y) ** 2)):.6g} over {len(y)} rows."
    truth = labels.as_text(y)
    right = int(np.sum(predicted == truth))
    report = f"Accuracy: {right / len(y):.2%} ({right} of {len(y)} rows)."
    if len(unknown := np.setdiff1d(truth, labels.as_text(fitted.classes))):
        report += f"\nvrjax predict: warning: labels that the model never saw count as wrong: {labels.listed(unknown)}."
    return report
