"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML config.", show_default=False)]
RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="The folder that a run wrote.", show_default=False)]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Default: runs/<config name>/<command>.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a setting; repeatable.")
]
Jobs = Annotated[int, typer.Option("--jobs", min=1, max=256, metavar="N", help="Processes for independent tasks.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print nothing on success.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="A trusted Dask scheduler to send tasks to.")
]
