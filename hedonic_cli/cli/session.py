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

from hedonic_cli.errors import HedonicError

if TYPE_CHECKING:
    from hedonic_cli.config import Config
    from hedonic_cli.runs.executor import Executor
    from hedonic_cli.runs.result import Result


@dataclass(frozen=True)
class Session:
    """One command's options."""

    command: str
    quiet: bool = False
    as_json: bool = False
    out: Path | None = None
    jobs: int = 1
    scheduler: str | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show progress, and turn any failure into one message and an exit code."""
        from hedonic_cli.cli.display import progress_bars

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))  # so that clean-up runs
        try:
            with progress_bars(not self.quiet and sys.stderr is not None and sys.stderr.isatty()):
                yield
        except typer.Exit:
            raise
        except KeyboardInterrupt:
            _fail("Interrupted. Earlier output is as it was.", 130)
        except HedonicError as error:
            _fail(str(error), error.exit_code)
        except MemoryError:
            _fail("Out of memory. Use fewer --jobs, or set limits.memory_gb to be told which setting to change.", 1)
        except Exception as error:
            if os.environ.get("HEDONIC_DEBUG"):
                raise
            _fail(f"{type(error).__name__}: {error}. This is a fault in hedonic; HEDONIC_DEBUG=1 shows where.", 1)

    def publish(
        self, name: str, job: Callable[[Executor, Path], Result], replace_series: bool = False
    ) -> tuple[Result, Path]:
        """Lock the output folder, run the job and write its result."""
        from hedonic_cli.runs.executor import Executor
        from hedonic_cli.runs.folder import RunFolder

        out = self.out or Path("runs") / name / self.command
        with RunFolder(out) as folder, Executor(self.jobs, self.scheduler) as executor:
            folder.protect_series(replace_series)
            result = job(executor, folder.path)
            folder.publish(result, replace_series)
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
                return getattr(jobs, self.command.replace("-", "_"))(config, executor=executor)

            done = self.publish(config.name or path.stem, run, replace_series)
        self.finish(*done)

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
                typer.echo(f"Warning: {warning}", err=True)
        for failure in result.failures:
            typer.echo(failure, err=True)
        if result.failures:
            raise typer.Exit(1)


def _fail(message: str, code: int) -> None:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(code)
