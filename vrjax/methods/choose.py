"""What `solve` runs when it is given no method."""

from vrjax.methods.base import Method, remedy
from vrjax.methods.catalyst import catalyst
from vrjax.methods.point_saga import point_saga
from vrjax.methods.saga import saga
from vrjax.methods.sdca import sdca
from vrjax.methods.sgd import sgd
from vrjax.problems.base import Problem
from vrjax.samplers import lipschitz


def choose_method(problem: Problem) -> Method:
    if problem.is_smooth:
        return saga(sampler=lipschitz(mix=0.5))
    choices = {"point_saga": point_saga(), "sdca": sdca(), "catalyst(sdca())": catalyst(sdca())}
    return choices.get(remedy(problem), sgd(average=True))
