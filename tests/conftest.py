import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from hedonic_cli.cli.allocator import reuse_freed_memory
from hedonic_cli.cli.app import COLLECT_AFTER_OBJECTS

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")

# As the command sets up its own process.
gc.set_threshold(COLLECT_AFTER_OBJECTS)
reuse_freed_memory()

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """Each test works in its own folder, and leaves the process's settings as it found them."""
    from hedonic_cli import limits

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HEDONIC_DEBUG", raising=False)
    monkeypatch.delenv("COLUMNS", raising=False)
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)
    limits.memory_allowance_gb.set(None)


@pytest.fixture
def cluster(tmp_path_factory):
    """A real Dask scheduler and two worker processes, all on the loopback address."""
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("dask")
    processes = []
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent)}

    def start(*arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", folder / "scheduler.json"]
        processes.append(subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", folder)
        with distributed.Client(scheduler_file=folder / "scheduler.json", timeout=90, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
            address = client.scheduler.address
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
