"""Compiled kernels on disk. This imports numba, and is itself imported only when a kernel is first called.

numba judges a cached kernel by its own file alone, though the code holds every kernel and constant that it uses. So
the cache's files are named for all the engines' source: another release's are never opened.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class KernelCache(FunctionCache):
    """A cache that is only ever a saving of time: a file that cannot be read or written is done without."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__name__}"
        self._pattern = f"{name}-*.nb[ic]"
        self._cache_file = type(self._cache_file)(
            cache_path=self.cache_path,
            filename_base=f"{name}-{_source_digest()}-{sys.implementation.cache_tag}",
            source_stamp=None,
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a file that was cut short fails in many ways
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # saving reads the index first, which may be damaged and read-only
            for path in Path(self.cache_path).glob(self._pattern):
                if _source_digest() not in path.name:
                    path.unlink()
            super().save_overload(signature, compiled)
