"""Lets a loader's worker processes fetch their draws from the training process. They then start no JAX back end."""

import contextlib
import os
import threading
import weakref
from multiprocessing import AuthenticationError
from multiprocessing.connection import Client, Listener
from typing import NamedTuple

from vrjax.optax.draw_queue import DrawQueue
from vrjax.samplers import Draw


class Link(NamedTuple):
    """A local socket or pipe, which only a holder of the secret can use."""

    address: str
    secret: bytes

    @staticmethod
    def to(queue: DrawQueue) -> "Link":
        """It lasts as long as the queue does."""
        listener = Listener(backlog=128, authkey=(secret := os.urandom(32)))
        link, alive = Link(listener.address, secret), weakref.ref(queue)  # type: ignore[arg-type]
        threading.Thread(target=_serve, args=(listener, alive), name="vrjax draws", daemon=True).start()
        weakref.finalize(queue, _wake, link.address).atexit = False
        return link

    def fetch(self, item: int) -> Draw | None:
        """None if the queue has gone, or is on another machine."""
        try:
            with Client(self.address, authkey=self.secret) as connection:
                connection.send(item)
                answer = connection.recv()
        except (OSError, EOFError, AuthenticationError):
            return None
        if isinstance(answer, Exception):
            raise answer
        return answer


def _serve(listener: Listener, alive: weakref.ref[DrawQueue]) -> None:
    with listener:
        while alive() is not None:
            with contextlib.suppress(OSError, EOFError, AuthenticationError), listener.accept() as connection:
                connection.send(_answer(alive(), connection.recv()))  # unless the worker was stopped meanwhile


def _answer(queue: DrawQueue | None, item: int) -> Draw | Exception | None:
    try:
        return None if queue is None else queue.fetch(item)
    except Exception as error:  # raised again in the worker
        return error


def _wake(address: str) -> None:
    with contextlib.suppress(OSError):
        Client(address).close()
