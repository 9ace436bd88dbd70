"""Windows' rules, imposed by fakes: nothing here has been run on Windows itself."""

import ctypes
import ntpath
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from hedonic_cli import jobs, limits
from hedonic_cli.errors import InputError
from hedonic_cli.runs import folder
from hedonic_cli.runs.names import market_of, names_on_disk
from tests.support import contents, hedonic, on_disk, town


def is_safe(name):
    stem = name.partition(".")[0].upper()
    return (
        not name.endswith((".", " ")) and stem not in ("CON", "PRN", "AUX", "NUL") and not set(name) & set('<>:"/\\|?*')
    )


@pytest.fixture
def open_files(monkeypatch):
    """The files in this list cannot be renamed or replaced, and nor can a folder that holds one."""
    held = []

    def refusing(move):
        def moved(source, target):
            if any(file.is_relative_to(Path(each).resolve()) for file in held for each in (source, target)):
                raise PermissionError(13, "Access is denied")
            return move(source, target)

        return moved

    monkeypatch.setattr(folder, "_exchange", lambda first, second: False)
    monkeypatch.setattr(folder, "RENAME_PAUSES", (0,))
    monkeypatch.setattr(os, "rename", refusing(os.rename))
    monkeypatch.setattr(os, "replace", refusing(os.replace))
    return held


def test_a_finished_run_is_kept_when_a_workbook_is_open(tmp_path, open_files):
    config = on_disk(tmp_path, *town())
    hedonic("check", config, "--out", "run")
    open_files.append(tmp_path / "run" / "doubtful_sales.xlsx")
    Path("run/~$doubtful_sales.xlsx").write_text("Excel's lock")
    before = contents(Path("run"))
    for kept in ("run-new", "run-new-2"):
        output = hedonic("check", config, "--out", "run", "--set", "seed=2", code=1).output
        assert f"is in {tmp_path / kept}." in output
        assert "Close doubtful_sales.xlsx" in output
        assert contents(Path("run")) == before
    hedonic("verify", "run-new")
    open_files.clear()
    hedonic("check", config, "--out", "run")
    assert not Path("run/~$doubtful_sales.xlsx").exists()


def test_an_open_report_is_to_be_closed(tmp_path, open_files):
    hedonic("check", on_disk(tmp_path, *town()), "--out", "run")
    open_files.append(tmp_path / "run" / "report.html")
    assert "Close it" in hedonic("report", "run", code=1).output


def test_sales_on_another_drive_get_an_absolute_path(tmp_path, monkeypatch):
    town()[1].to_parquet("sales.parquet")
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda path, start: ntpath.relpath(f"D:{path}", f"C:{start}"))
        hedonic("init", "sales.parquet", "--out", "configs/a.yaml")
        hedonic("check", "configs/a.yaml", "--out", "run")
        Path("run").rename("moved")
        hedonic("verify", "moved")
    assert jobs.load_config("configs/a.yaml").sales.path == str(tmp_path / "sales.parquet")


def test_markets_with_awkward_names_have_safe_folders_and_their_own_models(tmp_path):
    names = ["Kent", "KENT", "Kent Co.", "Kent Co", "CON"]
    config, sales = town(60, changes={"sales.market": "city", "star.iterations": 100})
    sales = pd.concat([sales.assign(city=name, price=10**n * sales["price"]) for n, name in enumerate(names)])
    hedonic("fit-star", on_disk(tmp_path, config, sales), "--out", "run")
    paths = [path.relative_to("run") for path in Path("run").rglob("*")]
    assert all(is_safe(path.name) for path in paths)
    assert len({str(path).casefold() for path in paths}) == len(paths)
    assert set(pd.read_parquet("run/parameters.parquet")["market"]) == set(names)
    level = jobs.value("run", sales)["values"].groupby("market")["value"].median()[names]
    assert (level / level.iloc[0]).tolist() == pytest.approx([1, 10, 100, 1000, 10_000], rel=0.02)


def test_a_run_stored_under_the_plain_names_still_opens(tmp_path, monkeypatch):
    config, sales = town(60, changes={"sales.market": "city", "star.iterations": 100})
    sales = pd.concat([sales.assign(city="Kent."), sales.assign(city="KENT.")])
    with monkeypatch.context() as patch:
        patch.setattr("hedonic_cli.runs.write.names_on_disk", lambda names: {name: f"market={name}" for name in names})
        jobs.save(jobs.fit_star(config, sales), "run")
    assert Path("run/model/market=Kent.").is_dir()
    assert jobs.value("run", sales)["values"]["value"].notna().all()


def test_a_long_name_fits_or_is_refused():
    name = "東京都千代田区" * 5
    on_disk_name = names_on_disk([name])[name]
    assert len(on_disk_name.encode()) <= 255
    assert market_of(f"model/{on_disk_name}") == name
    with pytest.raises(InputError, match="too long a name"):
        names_on_disk([name * 3])


def test_the_memory_is_the_machines(monkeypatch):
    def global_memory_status(pointer):
        assert pointer.contents.length == 64
        ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))[1] = 3 * 2**30
        return 1

    kernel = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=global_memory_status))
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "windll", kernel, raising=False)
        patch.setattr(sys, "platform", "win32")
        patch.delattr(os, "sysconf")
        assert limits.machine_memory() == 3 * 2**30
