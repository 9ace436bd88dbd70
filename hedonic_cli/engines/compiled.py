"""Compiled kernels, and threads to run them on.

Work is cut into blocks of a fixed size and the results are combined in order, so the number of threads never changes
a result. Kernels release the GIL, and Python regains control between blocks, which keeps Ctrl-C prompt.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from threading import Event
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the thread pools are looked up)
from numba.extending import intrinsic
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# Sums may be reordered, so that loops vectorise; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def kernel(function: Callable[..., R], allocates: bool = True) -> Callable[..., R]:
    """Compile a function, caching the code wherever a folder is writable."""
    options = _OPTIONS | {"_nrt": allocates}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install and no home folder
        return numba.njit(**options)(function)


def lean_kernel(function: Callable[..., R]) -> Callable[..., R]:
    """A kernel that allocates nothing, and so can skip the atomic reference counts on every array view."""
    return kernel(function, allocates=False)


def thread_count() -> int:
    """Threads that one task may use: a set limit, else OMP_NUM_THREADS, else the cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return _threads.get() or (min(cores, int(asked)) if asked.isdigit() and int(asked) else cores)


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[object]:
    """One BLAS thread: faster on small matrices, and the same bits on any number of cores."""
    return _pools().limit(limits=1, user_api="blas")


def rescan_blas() -> None:
    """Call after importing a library that brings a BLAS of its own."""
    _pools.cache_clear()


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Hold a block to this many kernel threads and one BLAS thread."""
    token = _threads.set(threads)
    try:
        with serial_blas():
            yield
    finally:
        _threads.reset(token)


def threaded(
    function: Callable[[T], R],
    items: Iterable[T],
    done: Callable[[float], None] | None = None,
    cancel: Event | None = None,
) -> list[R]:
    """Map over threads, in order, calling `done(1)` after each item. Long items watch `cancel`, set on the way out."""
    items = list(items)
    threads = min(thread_count(), len(items))
    pool = ThreadPoolExecutor(max(1, threads))
    results = []
    with serial_blas():
        try:
            for result in pool.map(function, items) if threads > 1 else map(function, items):
                results.append(result)
                if done:
                    done(1)
        finally:
            if cancel:
                cancel.set()
            pool.shutdown(cancel_futures=True)
    return results


def blocks(count: int, size: int) -> list[slice]:
    """Cut range(count) into slices."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


@intrinsic
def _power_of_two(context: Any, shifted: Any) -> Any:
    """2^k, for a float whose lowest bits hold k + 1023."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(numba.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), arguments[0].type)

    return numba.float64(numba.float64), generate


@numba.njit(fastmath={"contract"}, forceinline=True)
def decay(x: float) -> float:
    """exp(−x) for x ≥ 0, within 2e-14 relative for x up to 50. Unlike libm's, it vectorises."""
    x = min(x, 200.0)  # smaller results would breed subnormal numbers, which are slow
    shifted = (1.5 * 2.0**52 + 1023) - x * 1.4426950408889634  # the large constant rounds x / log 2 to a whole number
    r = ((1.5 * 2.0**52 + 1023) - shifted) * 0.6931471805599453 - x
    r2 = r * r  # Estrin's scheme, whose products do not wait on each other
    r4 = r2 * r2
    low = (1 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    return (low + r4 * (middle + r4 * high)) * _power_of_two(shifted)  # type: ignore[call-arg]
