"""What a config asks of a file."""

from dataclasses import replace

from hedonic_cli.config import Config
from hedonic_cli.config.sales import SalesSource, columns_of
from hedonic_cli.tables.table import Request


def request_for(config: Config, batch_rows: int | None = None) -> Request:
    """What a config wants of a file."""
    source = config.sales
    named = [
        source.price or config.star.response,
        *columns_of(source.date),
        *columns_of(source.property_id),
        source.market,
    ]
    wanted = [name for name in named if name] + describing_columns(config)
    wanted = [config.extract[name].column if name in config.extract else name for name in wanted]
    wanted = [name for name in wanted if name not in config.map_columns]
    wanted += [name for join in config.joins for name in join.key]
    return Request(
        form=source, wanted=tuple(wanted), limits=config.limits, batch_rows=batch_rows, wkt_unless=wkt_unless(source)
    )


def wkt_unless(source: SalesSource) -> tuple[str, ...] | None:
    """For a `Request`. Text is taken for geometry only by a config that names a CRS, and x and y come first."""
    return tuple(axis for axis in (source.x, source.y) if axis) if source.crs else None


def describing_columns(config: Config) -> list[str]:
    """The columns that a roll needs to be valued."""
    source = config.sales
    kinds = [name for name, rule in source.keep.items() if rule.roll]
    features = [
        column for name, feature in config.features.items() for column in feature.sum or [config.column_of(name)]
    ]
    if land := config.land:
        of_site = [
            column for name, feature in land.features.items() for column in feature.sum or [feature.column or name]
        ]
        features += [land.area, *land.vacant, *land.flats, *of_site]
    return [name for name in (source.x, source.y, source.market) if name] + config.regions + features + kinds


def request_for_other(config: Config, batch_rows: int | None = None) -> Request:
    """The same of a roll or a file of points, whose sheet and separator need not be the sales'."""
    form = config.sales.model_copy(update={"sheet": None, "separator": None})
    return replace(request_for(config, batch_rows), form=form)
