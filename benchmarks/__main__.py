"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all of them."""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import (
    accuracy,
    equity,
    explaining,
    files,
    filtering,
    indexes,
    land,
    markets,
    offices,
    registers,
    release,
    schedule,
    screening,
    spatial,
    star,
    steadiness,
)
from benchmarks.common import Bench

BENCHMARKS = {
    function.__name__: function
    for module in (
        files,
        filtering,
        spatial,
        indexes,
        registers,
        star,
        screening,
        accuracy,
        schedule,
        steadiness,
        equity,
        offices,
        land,
        explaining,
        markets,
        release,
    )
    for function in module.BENCHMARKS
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument(
        "--data", type=Path, help="a folder with data/, reference/ and offices/: see docs/benchmarks.md"
    )
    parser.add_argument("--minutes", type=float, default=10, help="for the simulation study")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    for name in options.names or BENCHMARKS:
        print(f"{name}: {BENCHMARKS[name].__doc__.splitlines()[0]}")
        with TemporaryDirectory() as scratch:
            BENCHMARKS[name](Bench(Path(scratch), options.data, options.minutes))
