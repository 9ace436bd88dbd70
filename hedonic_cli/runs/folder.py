"""A run folder appears whole or not at all.

A run is written into a hidden folder beside its destination, flushed, and swapped in by one rename. A lock on a file
beside it keeps other runs out; the system releases that lock however the process ends.

    .NAME.lock       the lock
    .NAME.partial    the new run, while it is written
    .NAME.scratch    each market's rows and results, while a run of many is under way
    .NAME.old        the earlier run, for a moment, where the system cannot swap two folders in one step

Windows renames no folder while a file in it is open. The finished run is then kept beside it, as NAME-new.
"""

import ctypes
import itertools
import os
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from hedonic_cli.errors import BusyError, HedonicError, InputError, listing
from hedonic_cli.runs import manifest
from hedonic_cli.runs.result import Result
from hedonic_cli.runs.write import write_result

OFFICE_LOCK = "~$"  # Excel makes a file with this prefix beside a workbook that it has open
RENAME_PAUSES = (0.05, 0.2, 0.75)  # seconds

# Linux's constants for renameat2.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


class RunFolder:
    """A destination, locked for the length of a `with` block."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).resolve()
        self._staging = self._beside("partial")
        self._retired = self._beside("old")
        self.scratch = self._beside("scratch")  # made by whoever needs it, and removed with the lock
        self._lock = FileLock(self._beside("lock"), timeout=0)
        self.manifest: manifest.Manifest | None = None  # of the run that is there now

    def _beside(self, suffix: str) -> Path:
        return self.path.parent / f".{self.path.name}.{suffix}"

    def __enter__(self) -> Self:
        if self.path.is_file() or os.path.ismount(self.path):
            raise InputError(f"{self.path} is a file or a mount point, and cannot be replaced. Give --out a folder.")
        self._acquire_lock()
        try:
            self._recover()
            if self.path.exists() and any(self.path.iterdir()):
                advice = "It will not be overwritten: give --out a new or empty folder."
                self.manifest = manifest.read(self.path, advice)
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *failure: object) -> None:
        self._clear_leftovers()
        self._lock.release()

    def _acquire_lock(self) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise BusyError(f"Another run is writing {self.path}. Wait for it, or give another --out.") from None
        except OSError as error:
            raise InputError(f"Cannot write beside {self.path}: {error.strerror}. Give another --out.") from None

    def _recover(self) -> None:
        """Undo whatever a killed run left."""
        if self._retired.exists() and not self.path.exists():  # it was killed between two renames
            self._retired.rename(self.path)
        self._clear_leftovers()

    def _clear_leftovers(self) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)
        shutil.rmtree(self.scratch, ignore_errors=True)
        if self.path.exists():
            shutil.rmtree(self._retired, ignore_errors=True)

    def publish(self, result: Result, replace_series: bool = False) -> None:
        """Put the result in place of the run that is there, keeping any files that a user added."""
        self.protect_series(replace_series or bool(result.arguments.get("update")))
        inputs = {str(path): digest for path, digest in result.inputs.items()}
        has_files = all((self.path / name).exists() for name in result.deferred)
        if result.unchanged and has_files and self.manifest and self.manifest.inputs == inputs:
            return
        owned = self.manifest.owned() if self.manifest else ()
        ours = {self.path / name for name in owned}
        for path in result.inputs:
            if path.resolve() in ours:
                raise InputError(
                    f"This run reads {path}, and would delete it by writing there. "
                    "Move that file out of the folder, or give another --out."
                )
        ours -= self._edited_workbooks()
        with self._writing():
            self._staging.mkdir()
            write_result(self._staging, result, self.path)
            try:
                self._swap_in(ours)
            except (PermissionError, FileExistsError):
                raise self._kept_aside(is_update=bool(result.arguments.get("update"))) from None

    def _kept_aside(self, is_update: bool) -> HedonicError:
        """Give the staged run a name of its own, and say so."""
        names = (f"{self.path.name}-new{f'-{number}' if number > 1 else ''}" for number in itertools.count(1))
        kept = next(path for path in map(self.path.with_name, names) if not path.exists())
        self._staging.rename(kept)
        in_use = [path.name.removeprefix(OFFICE_LOCK) for path in sorted(self.path.glob(f"{OFFICE_LOCK}*"))]
        remedy = "run the update again" if is_update else f"run again, or put {kept.name} in its place"
        return HedonicError(
            f"The run is finished, and is in {kept}. It could not replace {self.path}, which is as it was: something "
            f"there is open or read-only. Close {listing(in_use) or 'any workbook, map or window that shows it'}, "
            f"and then {remedy}."
        )

    def _edited_workbooks(self) -> set[Path]:
        """Workbooks of the earlier run that someone has since written in. They are now the user's."""
        outputs = self.manifest.outputs if self.manifest else {}
        workbooks = {self.path / name: digest for name, digest in outputs.items() if name.endswith(".xlsx")}
        return {path for path, digest in workbooks.items() if _was_edited(path, digest)}

    def add(self, name: str, content: bytes) -> None:
        """Add a file derived from the run, such as its report. The next run will not keep it."""
        assert self.manifest
        derived = sorted({*self.manifest.derived, name})
        updated = self.manifest.model_copy(update={"derived": derived})
        with self._writing():
            self._staging.mkdir()
            # The manifest goes first, so that the file is never there unlisted, and taken for a user's.
            self._replace_file(manifest.NAME, updated.model_dump_json(indent=2).encode())
            self._replace_file(name, content)

    def _replace_file(self, name: str, content: bytes) -> None:
        staged = self._staging / name
        staged.write_bytes(content)
        _flush(staged)
        staged.replace(self.path / name)

    def protect_series(self, allowed: bool) -> None:
        """Refuse to overwrite the vintages of a series that `index --update` made."""
        if self.manifest and self.manifest.arguments.get("update") and not allowed:
            raise InputError(
                f"{self.path} holds a series made by `index --update`. Continue it with --update, "
                "give another --out, or discard it and its vintages with `index --replace`."
            )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a full disk, or the like, into a message."""
        try:
            yield
        except PermissionError:
            raise HedonicError(
                f"Cannot write {self.path}: a file there is open or read-only. Close it and run again; it is as it was."
            ) from None
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error
            raise HedonicError(
                f"Cannot write {self.path}: {reason}. Make room and run again; it is as it was."
            ) from None

    def _swap_in(self, ours: set[Path]) -> None:
        """Put the staged run in place. `ours` are the files that the earlier run wrote, which are not kept."""
        for path in [*self._staging.rglob("*"), self._staging]:
            _flush(path)
        if self.path.exists():
            shutil.copymode(self.path, self._staging)
            our_folders = {parent for path in ours for parent in path.parents}
            self._carry_over(self.path, ours, our_folders)
        with _uninterrupted():
            if not self.path.exists():
                _rename(self._staging, self.path)
            elif not _exchange(self._staging, self.path):
                self._swap_by_two_renames()
            _flush(self.path.parent)

    def _swap_by_two_renames(self) -> None:
        _rename(self.path, self._retired)
        try:
            _rename(self._staging, self.path)
        except OSError:
            self._retired.rename(self.path)
            raise

    def _carry_over(self, folder: Path, ours: set[Path], our_folders: set[Path]) -> None:
        """Give the staged run whatever a user put in this folder of the earlier one, or in a folder of ours in it."""
        for path in sorted(set(folder.iterdir()) - ours):
            if path.name.startswith(OFFICE_LOCK):
                continue
            target = self._staging / path.relative_to(self.path)
            if path in our_folders:
                self._carry_over(path, ours, our_folders)
                continue
            while os.path.lexists(target):  # a user's file has the name of one of ours
                target = target.with_name(f"{target.stem}_kept{target.suffix}")
            target.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir() and not path.is_symlink():
                shutil.copytree(path, target, symlinks=True, copy_function=_link_or_copy)
            else:
                _link_or_copy(path, target)


def _was_edited(workbook: Path, digest: str) -> bool:
    """One that cannot be read, because it is open, may have been."""
    try:
        return workbook.is_file() and manifest.sha256(workbook) != digest
    except PermissionError:
        return True


def _rename(source: Path, target: Path) -> None:
    """A virus scanner or an indexer may hold a new file for a moment, so a refusal is tried again."""
    for pause in RENAME_PAUSES:
        with suppress(PermissionError):
            source.rename(target)
            return
        time.sleep(pause)
    source.rename(target)


def _link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(source, target, follow_symlinks=False)


def _flush(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut."""
    is_folder = path.is_dir()
    with suppress(PermissionError):  # Windows cannot open a folder
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        except OSError:
            if not is_folder:  # not every file system can flush a folder
                raise
        finally:
            os.close(descriptor)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can. Says whether it did."""
    if os.name != "posix":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    return renameat2(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM come too late once the swap has begun."""
    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        yield
        return
    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def write_new_file(path: Path, content: bytes, overwrite: bool) -> None:
    """Write one file that is not part of a run, whole or not at all."""
    if path.is_dir():
        raise InputError(f"{path} already exists. Give another --out.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Give another --out, or --force.")
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another --out.") from None
