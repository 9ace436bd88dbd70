"""What the config alone says of the terms: which there are, and the columns that they need."""

from hedonic_cli.config import Config
from hedonic_cli.config import star as settings
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import ExtraColumns

DATE = "date"  # what a term calls the date of sale, whatever its column is called in the file
LABELLED_TYPES = ("mrf", "random")  # terms of a label; the others are of numbers
SURFACE_TYPES = ("surface", "kriging")  # terms of two numbers, by default the location


def input_names(name: str, term: settings.Term) -> list[str]:
    """The columns that a term is a function of; none if it is a function of the location."""
    if term.type in SURFACE_TYPES:
        return list(term.columns or ())
    return [term.column or name]


def planned_terms(config: Config) -> dict[str, settings.Term]:
    """The config's terms, a P-spline for each `smooth` feature that has none, and the mean of each varying slope."""
    terms = dict(config.star.terms)
    for column, feature in config.features.items():
        if feature.smooth and column not in replaced_columns(terms):
            name = f"{column}_curve" if column in terms else column
            terms[name] = settings.Term(type="pspline", column=column)
    for term in list(terms.values()):
        if term.by and term.by not in (*config.features, DATE, *replaced_columns(terms)):
            name = f"{term.by}_mean" if term.by in terms else term.by
            terms[name] = settings.Term(type="linear", column=term.by)
    return terms


def replaced_columns(terms: dict[str, settings.Term]) -> set[str]:
    """The columns that have a term of their own, and so need no default one."""
    return {term.column or name for name, term in terms.items() if not term.by and term.type not in SURFACE_TYPES}


def term_columns(config: Config) -> ExtraColumns:
    """The columns that terms use beside features, regions and the date."""
    columns: ExtraColumns = {}
    for name, term in config.star.terms.items():
        for column in input_names(name, term):
            if column == config.sales.date and column != DATE:
                raise InputError(f"star.terms.{name}: write `column: {DATE}` for the date of sale.")
            columns[column] = "label" if term.type in LABELLED_TYPES else "number"
        if term.by:
            columns[term.by] = "number"
    already_read = (*config.features, *config.regions, DATE)
    return {column: kind for column, kind in columns.items() if column not in already_read}


def level_settings(config: Config) -> list[settings.Level]:
    """The settings of each equation above the first that has any: the levels', then the scales'."""
    scales = [term.scale for term in config.star.terms.values() if term.scale]
    return [*config.star.levels.values(), *scales]
