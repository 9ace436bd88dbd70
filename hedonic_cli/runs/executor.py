"""Independent tasks, run in this process, in local processes or on a Dask cluster.

A task always has one BLAS thread and its own seed, so where it runs never changes its result.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from hedonic_cli import limits
from hedonic_cli.errors import HedonicError
from hedonic_cli.feedback import collect_warnings, progress, warn
from hedonic_cli.runs.cluster import Cluster

T = TypeVar("T")
R = TypeVar("R")
Outcome = tuple[R, list[str]]  # a task's result, and the warnings that it gave

MOST_WINDOWS_PROCESSES = 61
TASKS_PER_SLOT = 2  # one running and one waiting, so that no process is idle


def task_seed(seed: int, *key: int) -> int:
    """The seed of one task among many."""
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


def _run(threads: int | None, memory_gb: float | None, function: Callable[[T], R], item: T) -> Outcome[R]:
    """One task, wherever it runs, under the sender's memory allowance. `threads` of None means all of them."""
    from hedonic_cli.engines.compiled import thread_count, thread_limit

    limits.memory_allowance_gb.set(memory_gb)
    with thread_limit(threads or thread_count()), collect_warnings() as warnings:
        return function(item), warnings


def _start_worker() -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


class Executor:
    """Maps a function over tasks, in order. Use it as a context manager when `jobs` or `scheduler` is given."""

    def __init__(self, jobs: int = 1, scheduler: str | None = None, *, scratch: Path | None = None) -> None:
        """`scratch` is a folder, beside the run's own, in which many markets' rows and results may wait."""
        self.jobs = jobs
        self.scratch = scratch
        self._cluster = Cluster(scheduler) if scheduler else None
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if self._cluster:
            self._cluster.close()
        if self._pool:
            if failure:
                workers = self._pool._processes or {}  # there is no public way to kill them before Python 3.14
                for worker in list(workers.values()):
                    worker.kill()
            self._pool.shutdown(cancel_futures=True)

    def shares(self, folder: Path) -> bool:
        """Whether tasks can read and write in a folder of this machine."""
        return self._cluster is None or self._cluster.shares(folder)

    def map(
        self, function: Callable[[T], R], items: Iterable[T], description: str, total: int | None = None
    ) -> Iterator[R]:
        """Results in the order of the items. Only a few tasks are under way at once, so the items may be a stream.

        `description` labels the progress bar, and `total` gives it the length of a stream. A task's warnings are
        repeated in this process.
        """
        if isinstance(items, Sized):
            total = len(items)
        if self._cluster:
            outcomes = _on_cluster(self._cluster, function, items)
        elif self.jobs == 1 or total == 1:
            outcomes = _in_this_process(function, items)
        else:
            outcomes = self._in_local_processes(function, items)
        with progress(description, total) as advance:
            for result, warnings in outcomes:
                for message in warnings:
                    warn(message)
                advance(1)
                yield result

    def _in_local_processes(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[Outcome[R]]:
        from hedonic_cli.engines.compiled import thread_count

        if self._pool is None:
            self._pool = ProcessPoolExecutor(
                max_workers=min(self.jobs, MOST_WINDOWS_PROCESSES) if sys.platform == "win32" else self.jobs,
                mp_context=multiprocessing.get_context("spawn"),
                initializer=_start_worker,
            )
        pool = self._pool
        task = _task(function, threads=max(1, thread_count() // self.jobs))
        try:
            yield from _in_order(lambda item: pool.submit(task, item).result, items, ahead=TASKS_PER_SLOT * self.jobs)
        except BrokenProcessPool:
            raise HedonicError("A worker process died, probably for lack of memory. Use fewer --jobs.") from None


def _task(function: Callable[[T], R], threads: int | None) -> Callable[[T], Outcome[R]]:
    """The function, ready to be sent to another process."""
    return partial(_run, threads, limits.memory_allowance_gb.get(), function)


def _in_this_process(function: Callable[[T], R], items: Iterable[T]) -> Iterator[Outcome[R]]:
    yield from map(_task(function, threads=None), items)


def _on_cluster(cluster: Cluster, function: Callable[[T], R], items: Iterable[T]) -> Iterator[Outcome[R]]:
    submit = partial(cluster.submit, _task(function, threads=1))
    yield from _in_order(submit, items, ahead=TASKS_PER_SLOT * cluster.slots)


def _in_order(submit: Callable[[T], Callable[[], R]], items: Iterable[T], ahead: int) -> Iterator[R]:
    """Results in order, with at most `ahead` submitted and not yet taken.

    `submit` starts an item's task, and gives a function that waits for its result.
    """
    pending: deque[Callable[[], R]] = deque()

    def oldest_result() -> R:
        wait = pending.popleft()
        return wait()

    for item in items:
        pending.append(submit(item))
        if len(pending) >= ahead:
            yield oldest_result()
    while pending:
        yield oldest_result()
