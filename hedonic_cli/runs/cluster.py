"""Tasks on a Dask cluster. Dask runs whatever its scheduler sends, so the cluster must be trusted."""

import logging
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from functools import partial
from pathlib import Path
from typing import Any

from hedonic_cli import __version__, limits
from hedonic_cli.errors import HedonicError, InputError

CONNECT_SECONDS = 5  # for the scheduler to answer
WORKER_SECONDS = 30  # for it to have a worker
POLL_SECONDS = 2  # between looks at the workers, while a task is awaited
PAUSED_SECONDS = 300  # for which every worker may be paused and idle


class _Sealed:
    """A function and its argument, kept from Dask, which would look inside a tuple for tasks.

    It travels by name. A worker of another version must be able to unpickle it, to say that the versions differ.
    """

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function = function
        self.item = item


def _call(version: str, task: _Sealed) -> Any:
    """Runs on a worker. `version` is that of the process that sent the task."""
    if version != __version__:
        raise HedonicError(f"A worker has hedonic {__version__}, and this is {version}. Install the same on all.")
    from distributed import get_worker

    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    limits.worker_memory.set(limit / worker.state.nthreads if limit else None)
    return task.function(task.item)


def _inspector(folder_mark: str = "") -> Callable[..., dict[str, Any]]:
    """What reports on a scheduler or a worker. A local function travels by value, and needs no hedonic there."""

    def inspect(dask_worker: Any = None) -> dict[str, Any]:
        import importlib
        import os

        try:
            version = importlib.import_module("hedonic_cli").__version__
        except ImportError:
            version = None
        return {
            "version": version,
            "stuck": bool(
                dask_worker and dask_worker.status.name == "paused" and not dask_worker.state.executing_count
            ),
            "shares": os.path.isfile(folder_mark) and os.access(os.path.dirname(folder_mark), os.W_OK),
        }

    return inspect


def _check_version(who: str, version: str | None) -> None:
    if version != __version__:
        found = f"hedonic {version}" if version else "no hedonic"
        raise HedonicError(f"{who} has {found}, and this is {__version__}. Install the same there, and restart it.")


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
            _check_version(f"The scheduler at {address}", self._client.run_on_scheduler(_inspector())["version"])
            if not self._await_workers():
                raise HedonicError(f"The scheduler has no workers. Start some with `dask worker {address}`.")
            self._inspect_workers()
        except BaseException:
            self.close()
            raise

    def _await_workers(self) -> bool:
        """Whether there is a worker, or soon comes to be. Dask's own wait would not count a paused one."""
        deadline = time.monotonic() + WORKER_SECONDS
        while not self._client.nthreads():
            if time.monotonic() > deadline:
                return False
            time.sleep(POLL_SECONDS / 10)
        return True

    def _inspect_workers(self, folder_mark: str = "") -> list[dict[str, Any]]:
        """The reports of those that answer. One with the wrong software is named."""
        reports = self._client.run(_inspector(folder_mark), on_error="ignore")
        for worker, report in reports.items():
            _check_version(f"The worker at {worker}", report["version"])
        return list(reports.values())

    def shares(self, folder: Path) -> bool:
        """Whether every worker can write in this very folder."""
        mark = folder / uuid.uuid4().hex
        mark.touch()
        reports = self._inspect_workers(str(mark))
        mark.unlink()
        return bool(reports) and all(report["shares"] for report in reports)

    def close(self) -> None:
        """Disconnect, which cancels whatever is left."""
        self._client.close()

    @property
    def slots(self) -> int:
        """How many tasks the workers can run at once."""
        return max(1, sum(self._client.nthreads().values()))

    def submit(self, function: Callable[[Any], Any], item: Any) -> Callable[[], Any]:
        """Start a task, and return what waits for its result."""
        with warnings.catch_warnings(action="ignore"):  # that a fold's sales or a model make a large task
            future = self._client.submit(_call, __version__, _Sealed(function, item), pure=False)
        return partial(self._wait, future)

    def _wait(self, future: Any) -> Any:
        """A task's result, or its own error. A dead worker's tasks go to the others; with none left, the run fails."""
        from distributed import KilledWorker

        try:
            return self._watched(_in_background(future.result))
        except (ImportError, KilledWorker, CancelledError, OSError) as error:
            is_tasks_own = future.status == "error" and not isinstance(error, KilledWorker)
            if isinstance(error, ImportError | KilledWorker):  # perhaps from a worker that has just joined
                self._inspect_workers()
            if is_tasks_own:
                raise
            raise HedonicError(
                f"The cluster at {self.address} lost a task or all its workers ({type(error).__name__}). "
                "Check the workers' logs and memory, and run again."
            ) from None

    def _watched(self, download: Future[Any]) -> Any:
        """Wait for as long as some worker can get on."""
        last_hopeful = time.monotonic()
        while not wait([download], POLL_SECONDS).done:
            if not self._await_workers() and not download.done():
                raise TimeoutError
            if not all(report["stuck"] for report in self._inspect_workers()):
                last_hopeful = time.monotonic()
            elif time.monotonic() - last_hopeful > PAUSED_SECONDS:
                raise HedonicError(
                    f"Every worker at {self.address} has been paused for lack of memory for {PAUSED_SECONDS} s, "
                    "with nothing running. Restart them with a higher --memory-limit."
                )
        return download.result()


def _in_background(fetch: Callable[[], Any]) -> Future[Any]:
    """Dask drops a download whose timeout passes. So it gets none, and a thread that never delays the exit."""
    download: Future[Any] = Future()

    def run() -> None:
        try:
            download.set_result(fetch())
        except BaseException as error:
            download.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return download
