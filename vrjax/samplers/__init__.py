"""Which terms to look at, and with what importance weight."""

from vrjax.samplers.base import Draw, Sampler
from vrjax.samplers.cyclic import cyclic
from vrjax.samplers.fixed import fixed
from vrjax.samplers.lipschitz import lipschitz
from vrjax.samplers.shuffled import shuffled
from vrjax.samplers.uniform import uniform

__all__ = ["Draw", "Sampler", "cyclic", "fixed", "lipschitz", "shuffled", "uniform"]
