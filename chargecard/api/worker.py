"""One thread for the controller's requests, which wait for the disk and take turns anyway.

An executor's two futures and their locks would add a tenth to the cost of a reading.
"""

import asyncio
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from queue import SimpleQueue

_Job = tuple[Callable[[], bytes], asyncio.Future[bytes]]


class Worker:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        threading.Thread(target=_work, args=(self._jobs,), name="requests", daemon=True).start()
        weakref.finalize(self, self._jobs.put, None)

    def run(self, work: Callable[[], bytes]) -> asyncio.Future[bytes]:
        future: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._jobs.put((partial(copy_context().run, work), future))
        return future


def _work(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        _do(*job)
        del job  # it leads back to the worker, which could then never end


def _do(work: Callable[[], bytes], future: asyncio.Future[bytes]) -> None:
    outcome: bytes | BaseException
    try:
        outcome = work()
    except BaseException as error:
        outcome = error
    with suppress(RuntimeError):  # its loop has just closed
        future.get_loop().call_soon_threadsafe(_settle, future, outcome)


def _settle(future: asyncio.Future[bytes], outcome: bytes | BaseException) -> None:
    if future.cancelled():
        return
    if isinstance(outcome, bytes):
        future.set_result(outcome)
    else:
        future.set_exception(outcome)
