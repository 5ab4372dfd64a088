"""Running work on several threads."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

_A = TypeVar("_A")
_B = TypeVar("_B")


class Pool:
    """A thread pool that persists between calls. It starts new threads after a fork."""

    def __init__(self, threads: int | None = None) -> None:
        self._threads, self._pools = threads, dict[int, ThreadPoolExecutor]()

    def submit(self, work: Callable[..., _B], *arguments: Any) -> Future[_B]:
        pool = self._pools.get(os.getpid()) or self._pools.setdefault(
            os.getpid(), ThreadPoolExecutor(self._threads)
        )
        return pool.submit(work, *arguments)

    def map(
        self, work: Callable[[_A], _B], items: Iterable[_A], stop: Callable[[], None] | None = None
    ) -> Iterator[_B]:
        """Yield `work(item)` in order, with few items under way at a time so that memory stays
        bounded.

        No work outlives the iteration. If that ends early, `stop` is called to cut the running work
        short.
        """
        pending = deque[Future[_B]]()
        try:
            for item in items:
                pending.append(self.submit(work, item))
                if len(pending) > 2 * (self._threads or usable_cores()):
                    yield _first_result(pending)
            while pending:
                yield _first_result(pending)
        finally:
            running = [future for future in pending if not future.cancel()]
            if stop is not None:
                stop()
            wait(running)


def _first_result(pending: deque[Future[_B]]) -> _B:
    """The first pending future's result. It stays in the queue if the wait is interrupted."""
    result = pending[0].result()
    pending.popleft()
    return result


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
