import json
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hedonic_cli import __version__
from tests.support import COMMAND, DATA, OFFICE, ROOT, hedonic, on_disk, spawn, town


def test_help_loads_no_numeric_library():
    script = (
        "import sys; from hedonic_cli.cli.app import app; app(['index', "
        "'--help'], standalone_mode=False); print(*sys.modules)"
    )
    loaded = set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "pyarrow", "numba", "scipy"}


def test_a_small_market_compiles_nothing_and_one_house_needs_no_fitting_library(tmp_path):
    def imported_by(*arguments):
        done = spawn(*arguments, "--quiet", env={"PYTHONPROFILEIMPORTTIME": "1"}, text=True, check=True)
        return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}

    config, sales = town(200)
    fitting = imported_by("appraise", on_disk(tmp_path, config, sales), "--out", "run")
    assert "lightgbm" in fitting
    assert "numba" not in fitting
    sales[:1].to_parquet("one.parquet")
    assert not imported_by("value", "run", "one.parquet") & {"numba", "lightgbm", "matplotlib"}


def test_version_and_completion():
    assert hedonic("--version").output == f"hedonic {__version__}\n"
    done = spawn(env={"_HEDONIC_COMPLETE": "complete_bash", "COMP_WORDS": "hedonic fit-", "COMP_CWORD": "1"})
    assert set(done.stdout.split()) == {b"fit-svc", b"fit-star"}


def test_quiet_prints_nothing_and_json_prints_only_the_summary(tmp_path):
    config = on_disk(tmp_path, *town())
    assert hedonic("index", config, "--quiet").output == ""
    result = hedonic("index", config, "--json")
    assert json.loads(result.stdout) == json.loads(Path("runs/town/index/summary.json").read_text())
    assert "Warning" in result.stderr


def test_it_works_under_cron_from_a_read_only_install(tmp_path):
    """No terminal, no home, ASCII only, another folder. A file blocks each cache, since root writes anywhere."""
    install = shutil.copytree(
        ROOT / "hedonic_cli", tmp_path / "site" / "hedonic_cli", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [install, *filter(Path.is_dir, install.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "año").mkdir()
    shutil.copy(DATA / "inputs" / "clean.csv", tmp_path / "año" / "sales.csv")
    settings = {
        "features": {"district": {"type": "category"}},
        "sales": OFFICE["sales"] | {"path": "sales.csv"},
        "svc": {"model": "gwr"},
    }
    (tmp_path / "año" / "c.yaml").write_text(json.dumps(settings))
    env = {
        "LANG": "C",
        "LC_ALL": "C",
        "PYTHONIOENCODING": "ascii",
        "HOME": os.devnull,
        "PYTHONPATH": str(install.parent),
    }
    for command in ("check", "fit-svc"):
        done = subprocess.run(
            [*COMMAND, command, tmp_path / "año" / "c.yaml", "--out", tmp_path / "año" / command],
            env=env,
            cwd="/",
            capture_output=True,
            stdin=subprocess.DEVNULL,
        )
        assert (done.returncode, done.stderr) == (0, b"")
        assert b"\x1b" not in done.stdout
        assert b"Wrote" in done.stdout


def test_progress_is_drawn_on_a_terminal(tmp_path):
    screen, terminal = pty.openpty()
    command = [*COMMAND, "check", on_disk(tmp_path, *town()), "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        drawn = b""
        while b"Reading the sales" not in drawn:
            drawn += os.read(screen, 4096)
        assert json.loads(process.communicate(timeout=60)[0])["rows_used"] == 400
    os.close(screen)


@pytest.mark.parametrize(
    "arguments",
    [
        ("check", "absent.yaml"),
        ("check", "."),
        ("check", "town.parquet"),
        ("check", "town.yaml", "--set", "sales.path=absent.csv"),
        ("check", "town.yaml", "--out", "town.parquet"),
        ("index", "town.yaml", "--as-of", "soon"),
        ("index", "town.yaml", "--as-of", "1999-01-01"),
        ("index", "town.yaml", "--refit"),
        ("fit-svc", "town.yaml", "--set", "sales.x=null", "--set", "sales.y=null"),
        ("value", ".", "town.parquet"),
        ("verify", "absent"),
        ("report", "absent"),
        ("init", "absent.csv"),
        ("ratio-study", "town.parquet", "--value", "kind", "--price", "price"),
        ("simulate", "village"),
    ],
    ids=" ".join,
)
def test_bad_input_gives_one_message_and_exit_code_2(tmp_path, arguments):
    on_disk(tmp_path, *town())
    result = hedonic(*arguments, code=2)
    assert result.stdout == ""
    assert result.stderr.startswith("Error: ")
    assert result.stderr.count("\n") == 1
