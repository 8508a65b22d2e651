"""The methods, by the names that commands take."""

import argparse
from collections.abc import Callable

from vrjax import samplers
from vrjax.methods.base import Method
from vrjax.methods.catalyst import catalyst
from vrjax.methods.gradient_descent import gradient_descent
from vrjax.methods.growing_batch import growing_batch
from vrjax.methods.katyusha import katyusha
from vrjax.methods.loopless_svrg import loopless_svrg
from vrjax.methods.nesterov import nesterov
from vrjax.methods.newton import newton
from vrjax.methods.pegasos import pegasos
from vrjax.methods.point_saga import point_saga
from vrjax.methods.sag import sag
from vrjax.methods.saga import saga
from vrjax.methods.sarah import sarah
from vrjax.methods.sdca import sdca
from vrjax.methods.sgd import sgd
from vrjax.methods.srg import srg, srg_plus
from vrjax.methods.svrg import svrg
from vrjax.methods.svrg_plus_plus import svrg_plus_plus

BY_NAME: dict[str, Callable[[], Method]] = {
    "SAGA": saga,
    "SVRG": svrg,
    "SVRG++": svrg_plus_plus,
    "SVRG++NUS": lambda: svrg_plus_plus(sampler=samplers.lipschitz()),
    "Point-SAGA": point_saga,
    "SAG": sag,
    "Loopless-SVRG": loopless_svrg,
    "Katyusha": katyusha,
    "SARAH": sarah,
    "SDCA": sdca,
    "Catalyst-SAGA": lambda: catalyst(saga()),
    "Catalyst-SVRG": lambda: catalyst(svrg()),
    "Catalyst-SDCA": lambda: catalyst(sdca()),
    "SGD": sgd,
    "SRG": srg,
    "SRG+": srg_plus,
    "Pegasos": pegasos,
    "Growing-batch": growing_batch,
    "Gradient-descent": gradient_descent,
    "Nesterov": nesterov,
    "Newton": newton,
}
LISTED = ", ".join(BY_NAME).lower()


def name(text: str) -> str:
    """The key in `BY_NAME`, from any case or from the Python spelling."""
    word = text.strip().lower().replace("_plus", "+").replace("_", "-")
    for known in BY_NAME:
        if known.lower() == word:
            return known
    raise argparse.ArgumentTypeError(f"unknown method {word!r}; the methods are {LISTED}")


def names(text: str) -> list[str]:
    return list(BY_NAME) if text == "all" else list(dict.fromkeys(map(name, text.split(","))))
