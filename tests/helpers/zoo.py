"""Every method, and a small problem that all of them can solve. A line in `METHODS` puts a method under test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import vrjax as vr
from tests.references import naive
from vrjax.methods.lbfgs import Lbfgs


class Entry(NamedTuple):
    """Call it to get the method."""

    make: Callable[[], vr.Method]
    refuses: tuple[str, ...] = ()  # the traits of a problem that it cannot handle
    noisy: bool = False  # it reaches only a neighbourhood of the optimum
    passes: int = 100  # enough to come within 1e-6 of the shared problem's optimum
    sketches: bool = False  # it takes Hessian-vector products, which `passes` counts only in part

    def __call__(self):
        return self.make()


SMOOTH = ("hinge",)
L2_ONLY = ("l1", "box")
STRONGLY_CONVEX = ("no_l2", "intercept")
PROX_OF_ROW = ("multinomial", "finite_sum")

METHODS = {
    "gradient_descent": Entry(vr.gradient_descent, SMOOTH),
    "nesterov": Entry(vr.nesterov, SMOOTH),
    "newton": Entry(vr.newton, (*SMOOTH, "finite_sum")),
    "lbfgs": Entry(Lbfgs, SMOOTH, sketches=True),
    "growing_batch": Entry(vr.growing_batch, SMOOTH),
    "sgd": Entry(vr.sgd, noisy=True),
    "sgd_averaged_batches": Entry(lambda: vr.sgd(0.1, batch_size=3, average=True), noisy=True),
    "srg": Entry(vr.srg, noisy=True),
    "srg_plus": Entry(lambda: vr.srg_plus(0.1), noisy=True),  # the noise is predicted for small steps
    "pegasos": Entry(vr.pegasos, STRONGLY_CONVEX, noisy=True),
    "sag": Entry(vr.sag, SMOOTH + L2_ONLY),
    "sag_line_search": Entry(lambda: vr.sag(line_search=True), SMOOTH + L2_ONLY),
    "saga": Entry(vr.saga, SMOOTH),
    "svrg": Entry(vr.svrg, SMOOTH),
    "svrg_plus_plus": Entry(vr.svrg_plus_plus, SMOOTH, passes=150),
    "loopless_svrg": Entry(vr.loopless_svrg, SMOOTH, passes=150),
    "preconditioned_svrg": Entry(vr.preconditioned_svrg, SMOOTH, passes=600, sketches=True),
    "katyusha": Entry(vr.katyusha, SMOOTH),
    "sarah": Entry(vr.sarah, SMOOTH),
    "page": Entry(vr.page, SMOOTH, passes=300),
    "storm": Entry(vr.storm, SMOOTH, noisy=True),
    "miso": Entry(vr.miso, SMOOTH, passes=150),
    "adasvrg": Entry(vr.adasvrg, SMOOTH + L2_ONLY, passes=300),
    "point_saga": Entry(vr.point_saga, L2_ONLY + PROX_OF_ROW),
    "sdca": Entry(vr.sdca, ("box", *STRONGLY_CONVEX, *PROX_OF_ROW)),
    "catalyst_sdca": Entry(lambda: vr.catalyst(vr.sdca()), ("box", "intercept", *PROX_OF_ROW)),
    "catalyst_saga": Entry(lambda: vr.catalyst(vr.saga()), SMOOTH),
    "catalyst_svrg": Entry(lambda: vr.catalyst(vr.svrg()), SMOOTH),
}

X, Y, _ = naive.make_data("logistic", n=12, d=6)
N, D = X.shape
L2 = 0.2


def problem(dtype=np.float64, loss="logistic", l1=0.0, l2=L2, **options):
    return vr.linear_problem(X.astype(dtype), Y, loss, l1, l2, **options)


def model(l1=0.0, l2=L2):
    """The same problem in NumPy."""
    return naive.Model(X, Y, "logistic", l1, l2)
