"""The methods, by the names that commands take."""

import argparse
from collections.abc import Callable

import optax

import vrjax as vr

BY_NAME: dict[str, Callable[[], vr.Method]] = {
    "SAGA": vr.saga,
    "SVRG": vr.svrg,
    "SVRG++": vr.svrg_plus_plus,
    "SVRG++NUS": lambda: vr.svrg_plus_plus(sampler=vr.samplers.lipschitz()),
    "Point-SAGA": vr.point_saga,
    "SAG": vr.sag,
    "Loopless-SVRG": vr.loopless_svrg,
    "Preconditioned-SVRG": vr.preconditioned_svrg,
    "Katyusha": vr.katyusha,
    "SARAH": vr.sarah,
    "PAGE": vr.page,
    "STORM": vr.storm,
    "MISO": vr.miso,
    "AdaSVRG": vr.adasvrg,
    "SDCA": vr.sdca,
    "Catalyst-SAGA": lambda: vr.catalyst(vr.saga()),
    "Catalyst-SVRG": lambda: vr.catalyst(vr.svrg()),
    "Catalyst-SDCA": lambda: vr.catalyst(vr.sdca()),
    "SGD": vr.sgd,
    "SRG": vr.srg,
    "SRG+": vr.srg_plus,
    "Adam": lambda: vr.from_optax(optax.adam),
    "Adam-VRB": lambda: vr.from_optax(optax.adam, sampler=vr.samplers.vrb()),
    "Pegasos": vr.pegasos,
    "Growing-batch": vr.growing_batch,
    "Gradient-descent": vr.gradient_descent,
    "Nesterov": vr.nesterov,
    "Newton": vr.newton,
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
