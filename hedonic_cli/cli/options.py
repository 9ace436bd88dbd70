"""The arguments and options that commands share."""

import json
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
Csv = Annotated[bool, typer.Option("--csv", help="Also write the main tables as CSV.")]
Xlsx = Annotated[bool, typer.Option("--xlsx", help="Also write them as workbooks, and a roll to read.")]
Overrides = Annotated[
    Path | None, typer.Option("--overrides", metavar="FILE", help="Appraisers' own values, such as review.xlsx.")
]
RoundTo = Annotated[float | None, typer.Option("--round-to", metavar="N", help="Round values to a multiple of this.")]


def final_roll_settings(
    csv: bool, xlsx: bool, overrides: Path | None = None, round_to: float | None = None
) -> list[str]:
    """Those options, as `--set` would give them."""
    chosen = {
        "formats": [name for name, is_asked in {"csv": csv, "xlsx": xlsx}.items() if is_asked] or None,
        "overrides": overrides and str(overrides.absolute()),
        "round_to": round_to,
    }
    return [f"appraise.{key}={json.dumps(to, ensure_ascii=False)}" for key, to in chosen.items() if to is not None]
