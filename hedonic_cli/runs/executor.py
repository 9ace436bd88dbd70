"""Independent tasks, run in this process, in local processes or on a Dask cluster.

A task always has one BLAS thread and its own seed, so where it runs never changes its result.
"""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from hedonic_cli import limits
from hedonic_cli.errors import HedonicError
from hedonic_cli.feedback import collect_warnings, progress, warn
from hedonic_cli.runs.cluster import Cluster

T = TypeVar("T")
R = TypeVar("R")


def task_seed(seed: int, *key: int) -> int:
    """The seed of one task among many."""
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


def _run(threads: int | None, memory_gb: float | None, function: Callable[[T], R], item: T) -> tuple[R, list[str]]:
    from hedonic_cli.engines.compiled import thread_count, thread_limit

    limits.memory_allowance_gb.set(memory_gb)
    with thread_limit(threads or thread_count()), collect_warnings() as heard:
        return function(item), heard


def _serve() -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


class Executor:
    """Maps a function over tasks, in order. Use it as a context manager when `jobs` or `scheduler` is given."""

    def __init__(self, jobs: int = 1, scheduler: str | None = None) -> None:
        self.jobs = jobs
        self._cluster = Cluster(scheduler) if scheduler else None
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if self._cluster:
            self._cluster.close()
        if self._pool:
            for worker in list((self._pool._processes or {}).values()) if failure else ():  # no public way before 3.14
                worker.kill()
            self._pool.shutdown(cancel_futures=True)

    def map(
        self, function: Callable[[T], R], items: Iterable[T], description: str, total: int | None = None
    ) -> Iterator[R]:
        """Results in the order of the items. Only a few tasks are under way at once, so the items may be a stream."""
        total = len(items) if isinstance(items, Sized) else total
        with progress(description, total) as advance:
            for result, heard in self._results(function, items, total):
                for message in heard:
                    warn(message)
                advance(1)
                yield result

    def _results(self, function: Callable[[T], R], items: Iterable[T], total: int | None) -> Iterator[Any]:
        memory = limits.memory_allowance_gb.get()
        if self._cluster:
            yield from _in_order(
                partial(self._cluster.submit, partial(_run, 1, memory, function)), items, 2 * self._cluster.slots
            )
            return
        if self.jobs == 1 or total == 1:
            yield from map(partial(_run, None, memory, function), items)
            return
        from hedonic_cli.engines.compiled import thread_count

        self._pool = self._pool or ProcessPoolExecutor(self.jobs, multiprocessing.get_context("spawn"), _serve)
        pool, task = self._pool, partial(_run, max(1, thread_count() // self.jobs), memory, function)
        try:
            yield from _in_order(lambda item: pool.submit(task, item).result, items, 2 * self.jobs)
        except BrokenProcessPool:
            raise HedonicError("A worker process died, probably for lack of memory. Use fewer --jobs.") from None


def _in_order(submit: Callable[[T], Callable[[], Any]], items: Iterable[T], ahead: int) -> Iterator[Any]:
    """Results in order, with at most `ahead` submitted and not yet taken."""
    pending: deque[Any] = deque()
    for item in items:
        pending.append(submit(item))
        if len(pending) >= ahead:
            yield pending.popleft()()
    while pending:
        yield pending.popleft()()
