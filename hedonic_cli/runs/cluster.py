"""Tasks on a Dask cluster. Dask runs whatever its scheduler sends, so the cluster must be trusted."""

import logging
from collections.abc import Callable
from typing import Any

from hedonic_cli import __version__
from hedonic_cli.errors import HedonicError, InputError

CONNECT_SECONDS = 5
WORKER_SECONDS = 30


def _identity(function: Any) -> Any:
    return function


def _call(version: str, function: Callable[[Any], Any], item: Any) -> Any:
    if version != __version__:
        raise HedonicError(f"A worker has hedonic {__version__}, and this is {version}. Install the same on all.")
    return function(item)


class Cluster:
    """A connection to a scheduler."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask. Install it with `pip install 'dask[distributed]'`.") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        self.address = address
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"No Dask scheduler answered at {address} within {CONNECT_SECONDS} s. Check the address, "
                "start one with `dask scheduler`, or leave out --scheduler."
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            self.close()
            raise HedonicError(f"The scheduler has no workers. Start some with `dask worker {address}`.") from None

    def close(self) -> None:
        """Disconnect, which cancels whatever is left."""
        self._client.close()

    def submitter(self, function: Callable[[Any], Any]) -> tuple[Callable[[Any], Any], int]:
        """What submits one item, and how many to keep under way.

        The function, which may hold a model, is sent once. As a task's result it can be remade if its worker dies.
        """
        shared = self._client.submit(_identity, _Opaque(function), pure=False)
        slots = sum(self._client.nthreads().values())
        return lambda item: _Watched(self, self._client.submit(_call, __version__, shared, item, pure=False)), 2 * max(
            slots, 1
        )

    def wait(self, future: Any) -> Any:
        """A task's result. The scheduler gives a dead worker's tasks to the others; with none left, the run fails."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            while True:
                try:
                    return future.result(timeout=WORKER_SECONDS)
                except TimeoutError:
                    self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except (KilledWorker, CancelledError, OSError) as error:
            raise HedonicError(
                f"The cluster at {self.address} lost a task or all its workers ({type(error).__name__}). "
                "Check the workers' logs and memory, and run again."
            ) from None


class _Opaque:
    """Keeps Dask from looking inside a function's arguments for tasks."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, item: Any) -> Any:
        return self._function(item)


class _Watched:
    def __init__(self, cluster: Cluster, future: Any) -> None:
        self.result = lambda: cluster.wait(future)
