"""A cluster's own troubles, on a scheduler and a worker inside this process."""

import asyncio
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from types import SimpleNamespace

import pandas as pd
import pytest

from hedonic_cli import jobs, limits
from hedonic_cli.errors import HedonicError, InputError
from hedonic_cli.runs import cluster
from tests.support import hedonic, nation, on_disk

distributed = pytest.importorskip("distributed")


@pytest.fixture
def local(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_SECONDS", 0.3)
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0.05)
    import dask

    unwatched = {f"distributed.worker.memory.{limit}": False for limit in ("target", "spill", "pause")}
    with (
        dask.config.set(unwatched),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit="1GB",
            local_directory=str(tmp_path),
        ) as running,
    ):
        yield running


def set_status(worker, status):
    worker.loop.add_callback(setattr, worker, "status", distributed.Status[status])


def pausing(seconds):
    """What Dask does to a worker that is short of memory, while its task goes on."""
    worker = distributed.get_worker()
    set_status(worker, "paused")
    time.sleep(seconds)
    set_status(worker, "running")
    return seconds


def needing(gigabytes):
    limits.require_memory(gigabytes * 1e9, "It", "Do less")
    return gigabytes


def test_a_paused_worker_is_waited_for_unless_it_is_stuck(local, monkeypatch):
    monkeypatch.setattr(cluster, "PAUSED_SECONDS", 0.4)
    with jobs.Executor(scheduler=local.scheduler_address) as executor:
        assert list(executor.map(pausing, [1.2], "")) == [1.2]
        time.sleep(0.1)
        set_status(local.workers[0], "paused")
        time.sleep(0.1)
        with pytest.raises(HedonicError, match="paused for lack of memory"):
            list(executor.map(abs, [1], ""))


def test_a_task_may_use_its_share_of_the_workers_limit(local):
    with jobs.Executor(scheduler=local.scheduler_address) as executor:
        assert list(executor.map(needing, [0.3], "")) == [0.3]
        with pytest.raises(InputError, match=r"0\.4 GB is allowed.*--memory-limit"):
            list(executor.map(needing, [0.5], ""))


@pytest.mark.parametrize(
    ("module", "words"), [(None, "no hedonic"), (SimpleNamespace(__version__="0.1"), "hedonic 0.1")]
)
def test_the_wrong_software_is_named_at_once(local, monkeypatch, module, words):
    connected = cluster.Cluster(local.scheduler_address)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "hedonic_cli", module)
        with pytest.raises(HedonicError, match=f"The scheduler at .* has {words}"):
            cluster.Cluster(local.scheduler_address)
        with pytest.raises(HedonicError, match=f"The worker at .* has {words}"):
            connected._inspect_workers()
    connected.close()


@pytest.mark.parametrize("shares", [True, False])
def test_markets_run_whether_or_not_the_workers_see_the_folder(local, tmp_path, monkeypatch, shares):
    if not shares:
        monkeypatch.setattr(cluster.Cluster, "shares", lambda self, folder: False)
    config, sales = nation()
    hedonic("check", on_disk(tmp_path, config, sales), "--scheduler", local.scheduler_address, "--out", "run")
    assert pd.read_parquet("run/sales.parquet")["row"].tolist() == jobs.check(config, sales)["sales"]["row"].tolist()
    assert not (tmp_path / ".run.scratch").exists()


def timing_out(_):
    raise TimeoutError("the task's own")


def test_a_result_may_take_many_polls_to_download(local, monkeypatch):
    gather = distributed.Client._gather

    async def slowly(self, *arguments, **named):
        await asyncio.sleep(6 * cluster.POLL_SECONDS)
        return await gather(self, *arguments, **named)

    monkeypatch.setattr(distributed.Client, "_gather", slowly)
    with jobs.Executor(scheduler=local.scheduler_address) as executor, ThreadPoolExecutor() as waiter:
        results = waiter.submit(list, executor.map(abs, [-1, -2], ""))
        finished = wait([results], timeout=20).done
        monkeypatch.undo()  # so that a failure is not a hang
        assert finished
        assert results.result() == [1, 2]


@pytest.mark.parametrize(("task", "error"), [(open, FileNotFoundError), (timing_out, TimeoutError)])
def test_a_tasks_own_error_is_not_a_lost_worker(local, task, error):
    with jobs.Executor(scheduler=local.scheduler_address) as executor, pytest.raises(error):
        list(executor.map(task, ["absent"], ""))
