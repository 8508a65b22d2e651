"""Holds the BLAS to one thread during a run: after each small factorisation, its idle threads spin on XLA's cores."""

import functools
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager:
    """The setting is the process's. Runs on other threads leave it alone, or one could restore another's limit."""
    if threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


@functools.cache
def _libraries(has_scipy: bool) -> "ThreadpoolController":
    """Looked for again once SciPy's LAPACK, which JAX's programs call, has been loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
