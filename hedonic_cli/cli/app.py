"""The `hedonic` command."""

import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

from hedonic_cli import __version__
from hedonic_cli.cli.allocator import reuse_freed_memory
from hedonic_cli.cli.appraise import appraise
from hedonic_cli.cli.explain import explain
from hedonic_cli.cli.index import index
from hedonic_cli.cli.init import init
from hedonic_cli.cli.plain import check, eigenfilter, evaluate, fit_star, fit_svc, select
from hedonic_cli.cli.publish import publish
from hedonic_cli.cli.ratio_study import ratio_study
from hedonic_cli.cli.report import report
from hedonic_cli.cli.review import review
from hedonic_cli.cli.schema import schema
from hedonic_cli.cli.simulate import simulate
from hedonic_cli.cli.value import value
from hedonic_cli.cli.verify import verify

COLLECT_AFTER_OBJECTS = 200_000

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

# In the order of --help. A command's docstring is its help, and its first sentence is its line in that list.
EVERYDAY = (init, check, appraise, review, explain, value, ratio_study, report, evaluate, index)
SPECIALISED = (publish, fit_svc, fit_star, eigenfilter, select, verify, simulate, schema)
for command in EVERYDAY + SPECIALISED:
    first_sentence = str(command.__doc__).split(".")[0] + "."
    app.command(short_help=first_sentence)(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"hedonic {__version__}")
        raise typer.Exit


@app.callback()
def hedonic(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Mass appraisal of housing. Start with `hedonic init SALES_FILE`, then `hedonic appraise CONFIG`."""


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name with an accent must not fail a run under LANG=C
    if not os.environ.get("HEDONIC_DEBUG"):  # a library's remarks are not for users, and cron would mail them
        warnings.simplefilter("ignore")
    # Most of a short run is imports, whose objects all live to the end. Looking for garbage among them is wasted.
    gc.set_threshold(COLLECT_AFTER_OBJECTS)
    reuse_freed_memory()
    try:
        app(prog_name="hedonic")
    finally:
        gc.freeze()
