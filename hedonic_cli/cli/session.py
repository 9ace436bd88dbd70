"""What every command does around its job: the lock, progress, signals, messages and the exit code.

Numeric libraries are imported inside functions here and in the commands, so that `--help` stays quick.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from hedonic_cli.cli.wording import wrapped
from hedonic_cli.errors import HedonicError

if TYPE_CHECKING:
    from hedonic_cli.config import Config
    from hedonic_cli.runs.executor import Executor
    from hedonic_cli.runs.result import Result

FAILED = 1
SIGNALLED = 128  # shells add the signal's number to this


@dataclass(frozen=True)
class Session:
    """One command's options."""

    command: str  # as it is typed
    quiet: bool = False
    as_json: bool = False  # print the summary as JSON, in place of tables
    out: Path | None = None  # None for runs/<name>/<command>
    jobs: int = 1  # local processes
    scheduler: str | None = None  # a Dask scheduler's address

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show progress, and turn any failure into one message and an exit code."""
        from hedonic_cli.cli.display import progress_bars

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, _exit_on_signal)
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        try:
            with progress_bars(shown=on_terminal and not self.quiet):
                yield
        except typer.Exit:
            raise
        except KeyboardInterrupt:
            _fail("Interrupted. Earlier output is as it was.", SIGNALLED + signal.SIGINT)
        except HedonicError as error:
            _fail(str(error), error.exit_code)
        except MemoryError:
            _fail(
                "Out of memory. Use fewer --jobs, or set limits.memory_gb to be told which setting to change.", FAILED
            )
        except Exception as error:
            if os.environ.get("HEDONIC_DEBUG"):
                raise
            _fail(f"{type(error).__name__}: {error}. This is a fault in hedonic; HEDONIC_DEBUG=1 shows where.", FAILED)

    def publish(
        self, name: str, job: Callable[[Executor, Path], Result], replace_series: bool = False
    ) -> tuple[Result, Path]:
        """Lock the output folder, run the job and write its result. Gives the result and the folder.

        The job gets an executor and the locked folder, which still holds any earlier run. `name` is for the default
        folder. A series made by `index --update` is overwritten only with `replace_series`.
        """
        from hedonic_cli.cli.display import HEADLINE_TABLES
        from hedonic_cli.runs.executor import Executor
        from hedonic_cli.runs.folder import RunFolder

        out = self.out or Path("runs") / name / self.command
        with RunFolder(out) as folder, Executor(self.jobs, self.scheduler, scratch=folder.scratch) as executor:
            folder.protect_series(replace_series)
            result = job(executor, folder.path)
            folder.publish(result, replace_series)
            result.tables |= {name: result[name] for name in result.parts if name in HEADLINE_TABLES}
            result.parts = {}  # they go with the scratch folder
        return result, out

    def run_config(
        self,
        path: Path,
        settings: list[str] | None,
        job: Callable[[Config, Executor, Path], Result] | None = None,
        replace_series: bool = False,
    ) -> None:
        """All of a command that takes a config. By default its job is the API's function of the same name."""
        with self.running():
            from hedonic_cli.config import load_config

            config = load_config(path, settings or ())

            def run(executor: Executor, folder: Path) -> Result:
                from hedonic_cli import jobs

                if job:
                    return job(config, executor, folder)
                default_job = getattr(jobs, self.command.replace("-", "_"))
                return default_job(config, executor=executor)

            result, where = self.publish(config.name or path.stem, run, replace_series)
        self.finish(result, where)

    def finish(self, result: Result, where: Path | None) -> None:
        """Print the result, and exit with 1 if it has failures."""
        from hedonic_cli.cli.display import show
        from hedonic_cli.runs.write import to_json

        if self.as_json:
            typer.echo(to_json(result.summary), nl=False)
        if not self.quiet:
            if not self.as_json:
                show(result, where)
            for warning in result.summary.get("warnings", ()):
                _complain(f"Warning: {warning}")
        else:
            for notice in result.notices:
                _complain(notice)
        for failure in result.failures:
            _complain(failure)
        if result.failures:
            raise typer.Exit(FAILED)


def _exit_on_signal(number: int, frame: object) -> None:
    """Leave by an exception, so that locks are released and partial output is removed."""
    sys.exit(SIGNALLED + number)


def _complain(message: str) -> None:
    typer.echo(wrapped(message, sys.stderr), err=True)


def _fail(message: str, code: int) -> None:
    _complain(f"Error: {message}")
    raise typer.Exit(code)
