"""Holds the BLAS to one thread while a run needs it so, and then leaves it as it was.

After each small factorisation, its idle threads would spin on the cores that XLA's passes need.
"""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_LOCK, _LIMIT = threading.Lock(), ExitStack()
_holders = 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Runs may overlap. The first sets the limit and the last lifts it, so none takes another's for the user's own."""
    global _holders
    with _LOCK:
        if _holders == 0:
            _LIMIT.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _holders -= 1
            if _holders == 0:
                _LIMIT.close()


@functools.cache
def _libraries(has_scipy: bool) -> Any:
    """Looked for again once SciPy's LAPACK, which JAX's programs call, has been loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
