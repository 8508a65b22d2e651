"""What `solve` runs when it is given no method."""

from vrjax.methods.base import Method
from vrjax.methods.point_saga import point_saga
from vrjax.methods.saga import saga
from vrjax.problems.base import Problem
from vrjax.samplers import lipschitz


def choose_method(problem: Problem) -> Method:
    return saga(sampler=lipschitz(mix=0.5)) if problem.is_smooth else point_saga()
