"""A process's settings for the C allocator.

By default glibc hands a freed array of a few megabytes straight back to the system, and the next one has to be mapped
in again a page at a time. A fit makes thousands of them, and that costs it a tenth of its time.
"""

import ctypes
import sys

MEGABYTE = 2**20
# The numbers of the settings in malloc.h, and their values.
SETTINGS = {
    -1: 128 * MEGABYTE,  # M_TRIM_THRESHOLD: the most free memory that a heap keeps
    -2: 16 * MEGABYTE,  # M_TOP_PAD: the step by which it grows
    -3: 32 * MEGABYTE,  # M_MMAP_THRESHOLD: larger arrays are still mapped, and handed back, on their own
}


def reuse_freed_memory() -> None:
    """For the command's own process only: a program that imports us has its own views."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        for setting, size in SETTINGS.items():
            mallopt(setting, size)
