"""Which terms to look at, and with what importance weight."""

from vrjax.samplers.aw_sgd import aw_sgd
from vrjax.samplers.base import Draw, Sampler
from vrjax.samplers.cyclic import cyclic
from vrjax.samplers.fixed import fixed
from vrjax.samplers.full_information import oracle
from vrjax.samplers.lipschitz import lipschitz
from vrjax.samplers.mabs import mabs
from vrjax.samplers.namkoong import namkoong
from vrjax.samplers.shuffled import shuffled
from vrjax.samplers.srg import srg, srg_plus
from vrjax.samplers.systematic import systematic
from vrjax.samplers.uniform import uniform
from vrjax.samplers.vrb import vrb

__all__ = [
    "Draw",
    "Sampler",
    "aw_sgd",
    "cyclic",
    "fixed",
    "lipschitz",
    "mabs",
    "namkoong",
    "oracle",
    "shuffled",
    "srg",
    "srg_plus",
    "systematic",
    "uniform",
    "vrb",
]


def __dir__() -> list[str]:
    return __all__  # so that completion offers no private module
