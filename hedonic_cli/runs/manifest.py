"""`manifest.json`: what a run was given, what it wrote, and with which software."""

import datetime
import hashlib
import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field, ValidationError

from hedonic_cli import __version__
from hedonic_cli.errors import InputError
from hedonic_cli.runs.records import FORMAT_VERSION
from hedonic_cli.runs.result import Result

NAME = "manifest.json"
FITTED_BY = "fitted_by"  # among a run's arguments
_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "numba", "pyproj", "lightgbm", "scikit-sparse")


class Manifest(BaseModel):
    """Outputs are by path within the folder. Inputs are by absolute path, as are the paths in the config."""

    format_version: int
    command: str
    created: str
    folder: str  # where the run was written, so that inputs can be found again if both have moved
    name: str  # the config's, for default output folders
    config: dict[str, Any] | None
    seed: int | None
    arguments: dict[str, Any]
    inputs: dict[str, str]  # SHA-256
    outputs: dict[str, str]
    derived: list[str] = []  # files added later by `report`
    versions: dict[str, str]
    factorisation: str

    @property
    def release(self) -> str:
        """The version of hedonic that wrote the run; or that fitted it, if `review` has written it again."""
        return self.arguments.get(FITTED_BY) or self.versions["hedonic"]

    @property
    def from_earlier_release(self) -> bool:
        """Whether an earlier release than this one wrote the run."""
        if self.format_version < FORMAT_VERSION:
            return True
        return _release_numbers(self.release) < _release_numbers(__version__)

    def owned(self) -> list[str]:
        """Every file in the folder that is not a user's."""
        return [NAME, *self.outputs, *self.derived]


def _release_numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def sha256(path: Path) -> str:
    """A file's digest."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def describe(result: Result, written: Path, destination: Path) -> Manifest:
    """The manifest of a result whose files are in `written`."""
    versions = {"hedonic": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    cholmod_installed = versions.get("scikit-sparse", "").startswith("0.4")
    cholmod = cholmod_installed and os.environ.get("HEDONIC_FACTORISATION") != "superlu"
    files = sorted(path for path in written.rglob("*") if path.is_file())
    return Manifest(
        format_version=FORMAT_VERSION,
        command=result.command,
        created=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        folder=str(destination),
        name=result.name,
        config=result.config.model_dump(mode="json", by_alias=True) if result.config else None,
        seed=result.config.seed if result.config else None,
        arguments=result.arguments,
        inputs={str(path): digest for path, digest in result.inputs.items()},
        outputs={path.relative_to(written).as_posix(): sha256(path) for path in files},
        versions=versions,
        factorisation=result.summary.get("factorisation", "cholmod" if cholmod else "superlu"),
    )


def read(folder: Path, remedy: str = "Give the folder that a hedonic command wrote.") -> Manifest:
    """A run folder's manifest."""
    try:
        text = (folder / NAME).read_bytes()
        written_with = _Versioned.model_validate_json(text)
        refuse_later_format(folder, written_with.format_version, written_with.versions.get("hedonic"))
        found = Manifest.model_validate_json(text)
    except (OSError, ValidationError):
        raise InputError(f"{folder} is not a run folder: it has no readable {NAME}. {remedy}") from None
    if any(Path(name).is_absolute() or ".." in Path(name).parts for name in found.owned()):
        raise InputError(f"{folder / NAME} lists a file outside its folder. {remedy}")
    return found


def refuse_later_format(folder: Path, format_version: int, release: str | None = None) -> None:
    """Stop at a folder whose format this release cannot know. `release` is the one that wrote it."""
    if format_version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format {format_version}, from a later hedonic than {__version__}, which reads formats up "
            f"to {FORMAT_VERSION}. Upgrade hedonic{f' to {release} or later' if release else ''}."
        )


class _Versioned(BaseModel):
    """The part of a manifest that every format has."""

    format_version: Annotated[int, Field(ge=1)]
    versions: dict[str, str] = {}


def is_run(path: str | Path) -> bool:
    """Whether a path is a run's folder, where a setting may name either that or a table."""
    return (Path(path) / NAME).is_file()
