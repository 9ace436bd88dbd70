"""Workbooks as LibreOffice works them out and saves them."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

needs_libreoffice = pytest.mark.skipif(
    not shutil.which("soffice") and not os.environ.get("CI"), reason="needs LibreOffice"
)


def saved_by_libreoffice(*paths):
    """The paths of the copies."""
    profile = f"-env:UserInstallation={Path('office profile').absolute().as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "saved", *map(str, paths)]
    subprocess.run(command, capture_output=True, timeout=300, check=True)
    return [Path("saved") / Path(path).name for path in paths]
