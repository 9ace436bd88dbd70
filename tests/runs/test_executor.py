import os
import socket
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from threadpoolctl import threadpool_info

from hedonic_cli import jobs
from hedonic_cli.engines.compiled import thread_count
from hedonic_cli.errors import HedonicError, InputError
from hedonic_cli.pipeline import valuing
from tests.support import hedonic, nation, on_disk, town

FOLDS = {
    "evaluate": {"models": ["median", "svc"], "split": {"repeats": 3}},
    "index": {"strata": "kind", "frequency": "month"},
}


def threads(_):
    return thread_count(), {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def slowly(folder, number):
    """Leaves a mark with its process id, then waits until it is allowed to finish."""
    (folder / f"{number}.{os.getpid()}").touch()
    deadline = time.monotonic() + 60
    while not (folder / "go").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    return number**2


def everything(executor):
    markets = jobs.fit_svc(*nation(), executor=executor)
    return [
        jobs.evaluate(*town(200, changes=FOLDS), executor=executor)["predictions"],
        jobs.index(*town(200, changes=FOLDS), executor=executor)["index"],
        markets["coefficients"],
        jobs.value(markets, nation()[1], executor=executor)["values"],
    ]


def assert_same_as_here(executor, monkeypatch):
    monkeypatch.setattr(valuing, "BATCH_ROWS", 60)
    for there, here in zip(everything(executor), everything(jobs.Executor())):
        pd.testing.assert_frame_equal(there, here, check_exact=True)


def test_local_processes_give_the_same_bits_on_one_blas_thread_each(monkeypatch):
    with jobs.Executor(2) as executor:
        assert_same_as_here(executor, monkeypatch)
        assert list(executor.map(threads, [1, 2], "")) == [(max(1, thread_count() // 2), {1})] * 2
        with pytest.raises(HedonicError, match="worker process died"):
            list(executor.map(os._exit, [1, 1], ""))


def test_a_cluster_gives_the_same_bits_and_a_killed_worker_loses_nothing(cluster, tmp_path, monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    address, workers = cluster
    with jobs.Executor(scheduler=address) as executor, ThreadPoolExecutor(1) as waiter:
        assert_same_as_here(executor, monkeypatch)
        with pytest.raises(InputError, match="too few"):
            jobs.evaluate(*town(changes={"evaluate.split.test_size": 397}), executor=executor)
        squares = waiter.submit(list, executor.map(partial(slowly, tmp_path), range(8), ""))
        deadline = time.monotonic() + 60
        while not (begun := list(tmp_path.glob(f"*.{workers[0].pid}"))) and time.monotonic() < deadline:
            time.sleep(0.05)
        workers[0].kill()
        workers[0].wait()
        (tmp_path / "go").touch()
        assert squares.result(120) == [number**2 for number in range(8)]
        assert (tmp_path / f"{begun[0].stem}.{workers[1].pid}").exists()
    hedonic("evaluate", on_disk(tmp_path, *town(200, changes=FOLDS)), "--scheduler", address, "--out", "run")
    hedonic("verify", "run", "--tolerance", 0)


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("hedonic_cli.runs.cluster.CONNECT_SECONDS", 1)
    with socket.socket() as held:  # ours, so that nothing else can be listening there
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        output = hedonic("evaluate", on_disk(tmp_path, *town()), "--scheduler", address, "--out", "run", code=2).output
    assert output.startswith("Error: No Dask scheduler answered")
    assert not Path("run").exists()
