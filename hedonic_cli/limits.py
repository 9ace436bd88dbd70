"""Bounds far above real use, checked before anything large is allocated."""

import os
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

from hedonic_cli.errors import InputError

CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 20
CONFIG_VALUES = 100_000  # counted after aliases are expanded

memory_allowance_gb: ContextVar[float | None] = ContextVar("memory_allowance_gb", default=None)


def machine_memory() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's if that is less."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=16e9)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work whose estimated size in bytes is over the allowance."""
    setting = memory_allowance_gb.get()
    allowed = setting * 1e9 if setting else 0.8 * machine_memory()
    if needed > allowed:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.3g} GB of memory, and {allowed / 1e9:,.3g} GB is allowed. "
            f"{remedy}, or raise limits.memory_gb."
        )
