"""The cache of compiled kernels, in a copy of the package that has two kernels more."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import hedonic_cli

HEADER = "from hedonic_cli.engines.compiled import kernel\n"
INNER = HEADER + "@kernel\ndef inner():\n    return {}\n"
OUTER = HEADER + "from hedonic_cli.engines.inner import inner\n@kernel\ndef outer():\n    return inner()\n"
CALL = "from hedonic_cli.engines.outer import outer; print(outer(), len(outer.built().stats.cache_hits))"


def result_and_hits():
    env = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", CALL], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return tuple(map(int, done.stdout.split()))


def test_a_changed_callee_and_a_damaged_file_are_compiled_again():
    shutil.copytree(Path(hedonic_cli.__file__).parent, "hedonic_cli", ignore=shutil.ignore_patterns("__pycache__"))
    engines = Path("hedonic_cli", "engines")
    (engines / "outer.py").write_text(OUTER)
    (engines / "inner.py").write_text(INNER.format(1))
    assert result_and_hits() == (1, 0)
    files = len(list(Path("cache").rglob("*.nb?")))

    (engines / "inner.py").write_text(INNER.format(2))
    assert result_and_hits() == (2, 0)
    assert len(list(Path("cache").rglob("*.nb?"))) == files

    for kind in ("nbc", "nbi"):
        for path in Path("cache").rglob(f"*.{kind}"):
            os.truncate(path, path.stat().st_size // 2)
        assert result_and_hits() == (2, 0)
    assert result_and_hits() == (2, 1)
