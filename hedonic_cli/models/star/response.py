"""What `star.family` and `star.response` make of the sales, or of rows that are not sales at all."""

from dataclasses import replace

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.config import star as settings
from hedonic_cli.engines.star.families import FAMILIES, GAUSSIAN, Response
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import ExtraColumns, Properties, Sales
from hedonic_cli.models.predictive import LARGEST_LOG


def response_columns(star: settings.Star, fitting: bool) -> ExtraColumns:
    """The columns that the response needs."""
    columns: ExtraColumns = {}
    if fitting:
        columns |= {column: "number" for column in (star.response, star.weights, star.per_area) if column}
    if star.exposure:
        columns[star.exposure] = "positive number"
    if star.trials:
        columns[star.trials] = "positive count"
    return columns


def sizes(properties: Properties, column: str | None) -> np.ndarray:
    """The exposures or trials in a column; ones if there is none."""
    return properties.extras[column].to_numpy() if column else np.ones(len(properties))


def positive_column(sales: Sales, column: str | None, setting: str) -> np.ndarray:
    """The column that a setting names, which must be positive; ones if it names none."""
    values = sizes(sales, column)
    if (values <= 0).any():
        row = sales.row[values <= 0].min()
        raise InputError(
            f"{setting}: '{column}' is not positive in row {row}. Mend it, or leave it out with sales.keep."
        )
    return values


def response_of(sales: Sales, star: settings.Star) -> Response:
    """The response of these sales, with weights that average 1. One outside its family's range is refused."""
    family = FAMILIES[star.family]
    if star.response:
        y = sales.extras[star.response].to_numpy()
    else:
        y = sales.log_price if family is GAUSSIAN else sales.price
    size = sizes(sales, star.exposure or star.trials)
    impossible = np.flatnonzero(~family.allows(y, size))
    if len(impossible):
        first = impossible[sales.row[impossible].argmin()]
        others = f", and {len(impossible) - 1:,} more rows are like it" if len(impossible) > 1 else ""
        raise InputError(
            f"star.response: '{star.response}' is {y[first]:g} in row {sales.row[first]}{others}. A {star.family} "
            f"response must be {family.allowed}. Mend it, leave it out with sales.keep, or change star.family."
        )
    if star.response and (np.ptp(y / size) == 0):
        raise InputError(f"star.response: '{star.response}' never varies, so there is nothing to explain. Check it.")
    weights = positive_column(sales, star.weights, "star.weights")
    return Response(family=family, y=y, size=size, weights=weights / weights.mean())


def without_price(config: Config) -> Config:
    """The config for a job on `star.response`, which reads no price and screens nothing."""
    unscreened = {"price": None, "screen": "none", "overrides": None, "multi_parcel": "keep"}
    return config.model_copy(update={"sales": config.sales.model_copy(update=unscreened)})


def with_stand_in_prices(sales: Sales, star: settings.Star) -> Sales:
    """Rows without prices, given a log price that is their response on the scale of the sampler's predictor.

    The steps before the model ask how log price goes with the features, to judge odd values and what a blank costs.
    """
    response = response_of(sales, star)
    centre, scale = response.centre_and_scale()
    standardised = (response.family.linked(response.y, response.size) - centre) / scale
    return replace(sales, price=np.exp(np.clip(standardised, -LARGEST_LOG, LARGEST_LOG)))
