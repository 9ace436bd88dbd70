"""Bounds far above real use, checked before anything large is allocated."""

import ctypes
import os
import sys
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

from hedonic_cli.errors import InputError

CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 20
CONFIG_VALUES = 100_000  # counted after aliases are expanded
ASSUMED_MEMORY = 16e9  # where the system does not say
USABLE_SHARE = 0.8

memory_allowance_gb: ContextVar[float | None] = ContextVar("memory_allowance_gb", default=None)
worker_memory: ContextVar[float | None] = ContextVar("worker_memory", default=None)  # a Dask task's share, in bytes


def machine_memory() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's if that is less."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if sys.platform == "win32":
        sizes.append(_windows_memory())
    return min(filter(None, sizes), default=ASSUMED_MEMORY)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _windows_memory() -> int:
    """The physical memory, or 0 if the system does not say."""
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))  # type: ignore[attr-defined]
    return status.total_physical


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work whose estimated size in bytes is over the allowance."""
    setting = memory_allowance_gb.get()
    on_worker = worker_memory.get()
    allowed = setting * 1e9 if setting else USABLE_SHARE * machine_memory()
    source = "limits.memory_gb"
    if on_worker and USABLE_SHARE * on_worker < allowed:  # no setting of ours stops Dask from killing the worker
        allowed = USABLE_SHARE * on_worker
        source = "the Dask workers' --memory-limit"
    if needed > allowed:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.3g} GB of memory, and {allowed / 1e9:,.3g} GB is allowed. "
            f"{remedy}, or raise {source}."
        )
