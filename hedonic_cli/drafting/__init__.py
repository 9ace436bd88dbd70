"""Guess from a file's contents which column is which. A name is a hint, and the data are the evidence.

Each step chooses among the columns that the steps before it left, and a `keep` rule narrows the rows that later steps
look at. All of them write to one `Guess`.
"""

from hedonic_cli.config.sales import FileFormat
from hedonic_cli.drafting.directions import guess_directions
from hedonic_cli.drafting.evidence import Prices
from hedonic_cli.drafting.features import guess_features
from hedonic_cli.drafting.identity import guess_property_id
from hedonic_cli.drafting.key_columns import guess_date, guess_price, has_dates_enough
from hedonic_cli.drafting.kinds import guess_class_rule
from hedonic_cli.drafting.objections import leave_out_unfit
from hedonic_cli.drafting.place import guess_markets, guess_place
from hedonic_cli.drafting.regions import guess_regions
from hedonic_cli.drafting.sample import Guess, read_sample
from hedonic_cli.drafting.validity import guess_recent_rule, guess_rent_rule, guess_validity_rule
from hedonic_cli.tables.table import RawTable

__all__ = ["Guess", "guess_columns"]


def guess_columns(table: RawTable, form: FileFormat) -> Guess:
    """Draft the `sales`, `regions` and `features` of a config from a sample of the table's rows."""
    everything = read_sample(table, form)
    guess = Guess(left_out=dict(everything.errors))
    price = guess_price(guess, everything)
    day = guess_date(guess, everything, form.date_format)
    points = guess_place(guess, everything)
    guess_property_id(guess, everything)

    wanted = guess_rent_rule(guess, everything, price)
    wanted &= guess_class_rule(guess, everything)
    prices = Prices.of(price, day, wanted)
    wanted &= guess_recent_rule(guess, prices)
    prices = Prices.of(price, day, wanted)
    leave_out_unfit(guess, everything, prices)
    prices = prices.explained_by(everything, guess.unused(everything))
    wanted &= guess_validity_rule(guess, everything, prices)
    prices = prices.among(wanted)

    guess.forward_test = has_dates_enough(prices)
    guess_markets(guess, everything, points, prices)
    guess_regions(guess, everything, points, prices)
    guess_features(guess, everything, prices)
    guess_directions(guess, everything, prices, points)
    return guess
