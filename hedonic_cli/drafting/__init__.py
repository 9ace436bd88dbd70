"""Guess from a file's contents which column is which. A name is a hint, and the data are the evidence.

Each step chooses among the columns that the steps before it left, and a `keep` rule narrows the rows that later steps
look at. All of them write to one `Guess`.
"""

from collections.abc import Mapping
from typing import Any

from hedonic_cli.config.sales import FileFormat, columns_of
from hedonic_cli.drafting.dates import guess_date, has_dates_enough
from hedonic_cli.drafting.directions import guess_directions
from hedonic_cli.drafting.evidence import Prices, map_cells
from hedonic_cli.drafting.features import guess_features
from hedonic_cli.drafting.identity import guess_property_id
from hedonic_cli.drafting.kinds import check_class_codes, guess_class_rule
from hedonic_cli.drafting.land import guess_land, vacant_rows
from hedonic_cli.drafting.leaks import facts_of_the_sale, leave_out_leaks
from hedonic_cli.drafting.objections import leave_out_unfit
from hedonic_cli.drafting.place import guess_markets, guess_place
from hedonic_cli.drafting.price import guess_price
from hedonic_cli.drafting.regions import guess_regions
from hedonic_cli.drafting.sample import Guess, Sample, read_sample
from hedonic_cli.drafting.units import strip_units
from hedonic_cli.drafting.validity import guess_recent_rule, guess_rent_rule
from hedonic_cli.drafting.verdicts import check_cheap_codes, guess_validity_rules
from hedonic_cli.errors import InputError
from hedonic_cli.tables.table import RawTable, header_key

__all__ = ["KEY_SETTINGS", "Guess", "as_given", "guess_columns"]

KEY_SETTINGS = (*(f"sales.{key}" for key in ("price", "date", "property_id", "x", "y", "crs", "market")), "regions")


def guess_columns(
    table: RawTable,
    form: FileFormat,
    given: Mapping[str, Any] | None = None,
    has_only_dwellings: bool = False,
    everything: RawTable | None = None,
) -> Guess:
    """Draft the `sales`, `regions` and `features` of a config. `given` has any of `KEY_SETTINGS` that the user set.

    `everything` is the table with any rows that a join has taken out of it, among which vacant lots may be.
    """
    sample = read_sample(table, form)
    guess = as_given(given or {}, sample)
    price = guess_price(guess, sample)
    day = guess_date(guess, sample, price)
    points = guess_place(guess, sample)
    guess_property_id(guess, sample, price)
    sample = strip_units(guess, sample)

    with_lots = sample if everything is None or len(everything) == len(table) else read_sample(everything, form)
    wanted = guess_rent_rule(guess, sample, price) & ~vacant_rows(guess, sample, with_lots)
    if not has_only_dwellings:
        wanted &= guess_class_rule(guess, sample, price)
    wanted &= guess_recent_rule(guess, Prices.of(price, day, wanted))
    prices = Prices.of(price, day, wanted)
    guess_markets(guess, sample, points, prices)
    leave_out_unfit(guess, sample, prices)
    leave_out_leaks(guess, sample, prices)
    places = [sample.labels[name] for name in guess.regions] + ([] if points is None else [map_cells(points)])
    prices = prices.among(guess_validity_rules(guess, sample, prices, facts_of_the_sale(guess, sample, prices), places))

    guess_land(guess, with_lots)
    guess.forward_test = has_dates_enough(prices)
    guess_regions(guess, sample, points, prices)
    guess_features(guess, sample, prices)
    guess_directions(guess, sample, prices, points)
    check_cheap_codes(guess, sample, prices, places)
    if not has_only_dwellings:
        check_class_codes(guess, sample, prices)
    return guess


def as_given(given: Mapping[str, Any], sample: Sample) -> Guess:
    """A guess that starts from the user's settings, with their columns spelt as the file spells them."""
    guess = Guess(left_out=dict(sample.errors), given={key.removeprefix("sales.") for key in given})
    if ("x" in guess.given) != ("y" in guess.given):
        raise InputError("--set: give both sales.x and sales.y, or neither.")
    spelling = {header_key(name): name for name in sample.labels}
    for setting, value in given.items():
        key = setting.removeprefix("sales.")
        if key == "crs":
            guess.sales[key] = str(value)
            continue
        columns = [str(name) for name in columns_of(value if isinstance(value, list | None) else str(value))]
        for name in columns:
            sample.table.column(name, f"--set {setting}")
        columns = [name if name in sample.labels else spelling[header_key(name)] for name in columns]
        if key == "regions":
            guess.regions = columns
        elif len(columns) == 1 or (columns and key in ("date", "property_id")):
            guess.sales[key] = columns[0] if len(columns) == 1 else columns
        elif columns or key in ("price", "x", "y"):
            raise InputError(f"--set {setting} needs the name of one column.")
    return guess
