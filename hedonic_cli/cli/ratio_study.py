"""`hedonic ratio-study`."""

from pathlib import Path
from typing import Annotated

import typer

from hedonic_cli.cli.options import Jobs, Json, Out, Quiet, Scheduler, Settings
from hedonic_cli.cli.session import Session


def ratio_study(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Any file of values and prices.")],
    value: Annotated[str, typer.Option("--value", metavar="COL", help="The column of values.")],
    price: Annotated[str, typer.Option("--price", metavar="COL", help="The column of sale prices.")],
    by: Annotated[
        list[str] | None, typer.Option("--by", metavar="COL", help="A column to group by; repeatable.")
    ] = None,
    trim: Annotated[bool, typer.Option("--trim", help="Leave out each group's ratios beyond its fences.")] = False,
    iqr: Annotated[
        float | None, typer.Option("--iqr", help="Trim at so many interquartile ranges: 1.5, as --trim does, or 3.")
    ] = None,
    date: Annotated[str | None, typer.Option("--date", metavar="COL", help="The column of sale dates.")] = None,
    adjust: Annotated[
        str | None,
        typer.Option("--adjust", metavar="HOW", help="For time: `ratios`, an index run, or a table of factors."),
    ] = None,
    adjust_by: Annotated[
        str | None, typer.Option("--adjust-by", metavar="COL", help="A column whose groups have their own trends.")
    ] = None,
    valuation_date: Annotated[
        str | None, typer.Option("--valuation-date", metavar="DATE", help="Adjust to this day. Default: the last sale.")
    ] = None,
    previous: Annotated[
        str | None, typer.Option("--previous", metavar="COL", help="Last year's values, to test for sales chasing.")
    ] = None,
    like: Annotated[
        list[str] | None, typer.Option("--like", metavar="COL", help="What like neighbours share; repeatable.")
    ] = None,
    x: Annotated[str | None, typer.Option("--x", metavar="COL", help="Eastings or longitudes, for Moran's I.")] = None,
    y: Annotated[str | None, typer.Option("--y", metavar="COL", help="Northings or latitudes.")] = None,
    out: Out = None,
    settings: Settings = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Judge values against sale prices by the IAAO's statistics.

    Example: hedonic ratio-study roll.xlsx --value assessed --price price --by district
    """
    settings = list(settings or ())
    if trim or iqr is not None:
        settings.insert(0, f"ratio_study.trim={1.5 if iqr is None else iqr}")  # first, so that --set can override it
    session = Session("ratio-study", quiet=quiet, as_json=as_json, out=out, jobs=jobs, scheduler=scheduler)
    with session.running():
        from hedonic_cli import jobs as api

        def job(executor: api.Executor, folder: Path) -> api.Result:
            return api.ratio_study(
                file,
                value,
                price,
                by=by or (),
                x=x,
                y=y,
                settings=settings,
                date=date,
                adjust=adjust,
                valuation_date=valuation_date,
                previous=previous,
                like=like or (),
                adjust_by=adjust_by,
            )

        result, where = session.publish(file.stem, job)
    session.finish(result, where)
