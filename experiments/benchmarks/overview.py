"""The README's figure: the library's main methods, at their default steps, against certified optima."""

import numpy as np

import vrjax as vr
from experiments import data
from experiments.papers import figures

METHODS = {
    "SGD": vr.sgd(),
    "SRG": vr.srg(),
    "SVRG": vr.svrg(),
    "SAGA": vr.saga(),
    "SVRG++NUS": vr.svrg_plus_plus(sampler=vr.samplers.lipschitz()),
    "Point-SAGA": vr.point_saga(),
}
SETS = {"w8a": "w8a: 49,749 rows of very different norms", "news20_multiclass": "news20: 62,061 sparse columns"}
FLOOR = 1e-12


def main() -> None:
    options, (figure, axes) = figures.options(__doc__), figures.panels(1, 2, height=3.2)
    passes = 2 if options.quick else 30
    for ax, (name, title) in zip(axes[0], SETS.items(), strict=True):
        optimum = next(row for row in data.optima() if (row.data, row.loss, row.l1) == (name, "logistic", 0))
        problem = vr.linear_problem(*data.binary_task(name), l2=optimum.l2)
        for label, method in METHODS.items():
            trace = vr.sweep(problem, method, seeds=4, max_passes=passes, tol=0, trace=True).trace
            errors = np.maximum(optimum.relative(trace.objective), FLOOR)
            figures.curve(ax, label, trace.passes[0], errors, ls="--" if label in ("SGD", "SRG") else "-")
        ax.set_title(title, fontsize=11)
    figures.against_passes(figure, axes, "Relative suboptimality")
    figures.save(figure, options.out / "overview.png")


if __name__ == "__main__":
    main()
