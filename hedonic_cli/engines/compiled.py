"""Compiled kernels, and threads to run them on.

Work is cut into blocks of a fixed size and the results are combined in order, so the number of threads never changes
a result. Kernels release the GIL, and Python regains control between blocks, which keeps Ctrl-C prompt.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, update_wrapper
from threading import Event, RLock
from typing import Any, Generic, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the thread pools are looked up)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# Sums may be reordered, so that loops vectorise; infinities and NaN keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
_building = RLock()
_threads: ContextVar[int | None] = ContextVar("threads", default=None)
_unwanted: ContextVar[Event | None] = ContextVar("unwanted", default=None)  # set once `meanwhile` is left

# The constants of `decay`, which depend on the layout of a 64-bit float.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Floats of this size are one apart, so adding it rounds to a whole number k and leaves k + 1023 in the lowest bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS + _EXPONENT_BIAS
_LOG_2 = 0.6931471805599453
_INVERSE_LOG_2 = 1.4426950408889634
_LARGEST_DECAY = 200.0  # smaller results than exp(−200) would breed subnormal numbers, which are slow


class Deferred(Generic[R]):
    """A function that is handed to numba when it is first called. A run that calls none is spared numba's import."""

    def __init__(self, function: Callable[..., R], build: Callable[[Any, Callable[..., R]], Callable[..., R]]) -> None:
        """`build` takes the module `numba` and the function, and gives what is to be called in its place."""
        update_wrapper(self, function)
        self._function = function
        self._build = build
        self._built: Callable[..., R] | None = None

    def built(self) -> Callable[..., R]:
        """What kernels see under this function's name."""
        with _building:
            if self._built is None:
                import numba

                self._built = self._build(numba, with_callees_built(self._function))
            return self._built

    def __call__(self, *arguments: Any, **named: Any) -> R:
        return (self._built or self.built())(*arguments, **named)


def with_callees_built(function: Callable[..., R]) -> Callable[..., R]:
    """The function, once each `Deferred` that it names has been replaced in its module by what numba can call."""
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if isinstance(callee, Deferred):
            function.__globals__[name] = callee.built()
    return function


def kernel(function: Callable[..., R], allocates: bool = True) -> Callable[..., R]:
    """Compile a function, caching the code wherever a folder is writable."""
    options = OPTIONS | {"_nrt": allocates}

    def build(numba: Any, function: Callable[..., R]) -> Callable[..., R]:
        from hedonic_cli.engines.kernel_cache import KernelCache

        compiled = numba.njit(**options)(function)
        with suppress(RuntimeError):  # a read-only install and no home folder
            compiled._cache = KernelCache(function)  # as `cache=True` would set numba's own
        return compiled

    return Deferred(function, build)


def lean_kernel(function: Callable[..., R]) -> Callable[..., R]:
    """A kernel that allocates nothing, and so can skip the atomic reference counts on every array view."""
    return kernel(function, allocates=False)


def inlined(function: Callable[..., R]) -> Callable[..., R]:
    """A function that is pasted into the kernels that call it, and so compiles as if it were written there."""
    return Deferred(function, lambda numba, function: numba.njit(inline="always", **OPTIONS)(function))


def thread_count() -> int:
    """Threads that one task may use: a set limit, else OMP_NUM_THREADS, else the cores."""
    limit = _threads.get()
    if limit:
        return limit
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return min(_core_count(), int(asked))
    return _core_count()


def _core_count() -> int:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[object]:
    """One BLAS thread: faster on small matrices, and the same bits on any number of cores."""
    return _pools().limit(limits=1, user_api="blas")


@contextmanager
def serial_openmp() -> Iterator[None]:
    """No OpenMP team at all in this thread. CHOLMOD asks for four by number, which takes twice as long on two cores."""
    runtimes = [pool.dynlib for pool in _pools().select(user_api="openmp").lib_controllers]
    runtimes = [runtime for runtime in runtimes if hasattr(runtime, "omp_set_max_active_levels")]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    for runtime in runtimes:
        runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for runtime, level in zip(runtimes, levels):
            runtime.omp_set_max_active_levels(level)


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
    """`function` of each item, computed on threads and returned in the items' order.

    `done(1)` is called after each item. `cancel` is set on the way out, also after an error or Ctrl-C, so that long
    items which watch it can stop early.
    """
    items = list(items)
    threads = min(thread_count(), len(items))
    pool = ThreadPoolExecutor(max(1, threads))
    results = []
    with serial_blas():
        try:
            outcomes = pool.map(function, items) if threads > 1 else map(function, items)
            for result in outcomes:
                if (unwanted := _unwanted.get()) and unwanted.is_set():
                    raise CancelledError
                results.append(result)
                if done:
                    done(1)
        finally:
            if cancel:
                cancel.set()
            pool.shutdown(cancel_futures=True)
    return results


@contextmanager
def meanwhile(work: Callable[[], R]) -> Iterator[Callable[[], R]]:
    """Do some work beside a block, so that each has the cores while the other is in Python. Yields what waits for it.

    With one thread it is done when it is waited for. If the block fails, the work stops at its next kernel.
    """
    if thread_count() == 1:
        yield work
        return
    unwanted = Event()
    context = copy_context()
    context.run(_unwanted.set, unwanted)
    with serial_blas(), ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(context.run, work).result
        finally:
            unwanted.set()


def blocks(count: int, size: int) -> list[slice]:
    """Cut range(count) into slices of `size`; the last may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _intrinsic(function: Callable[..., R]) -> Callable[..., R]:
    return Deferred(function, lambda numba, function: numba.extending.intrinsic(function))


def _exactly_ordered(function: Callable[..., R]) -> Callable[..., R]:
    """Inlined, and with its sums in the order written."""
    return Deferred(function, lambda numba, function: numba.njit(fastmath={"contract"}, forceinline=True)(function))


@_intrinsic
def _power_of_two(context: Any, shifted: Any) -> Any:
    """2^k, for a float whose lowest bits hold k + 1023."""
    import numba

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(numba.int64))
        return builder.bitcast(builder.shl(bits, bits.type(_MANTISSA_BITS)), arguments[0].type)

    return numba.float64(numba.float64), generate


@_exactly_ordered
def decay(x: float) -> float:
    """exp(−x) for x ≥ 0, within 2e-14 relative for x up to 50. Unlike libm's, it vectorises.

    It writes −x = k log 2 + r with k whole, and multiplies 2^k by the Taylor series of exp(r) up to r¹¹.
    """
    x = min(x, _LARGEST_DECAY)
    shifted = _ROUNDER - x * _INVERSE_LOG_2
    r = (_ROUNDER - shifted) * _LOG_2 - x
    r2 = r * r  # Estrin's scheme, whose products do not wait on each other
    r4 = r2 * r2
    low = (1 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    return (low + r4 * (middle + r4 * high)) * _power_of_two(shifted)
