"""Numbers that are written with their unit, such as 120 m², become columns of `extract`."""

import re
from dataclasses import replace

import pyarrow as pa

from hedonic_cli.drafting.sample import Guess, Sample, read_sample
from hedonic_cli.tables.labels import extracted

NUMBER = r"\d[\d.,]*"
UNITS = (r"m²|m2|㎡|sq\.? ?m\.?|qm|mq", r"ft²|ft2|sq\.? ?ft\.?|sf", r"acres?|ac", "ha", "坪", r"years?|年")
LEAST_WITH_UNIT = 0.2  # of the cells; among plain numbers, a rare unit is likely another one
LEAST_READ = 0.8


def strip_units(guess: Guess, sample: Sample) -> Sample:
    """The sample with a column of numbers for each that has one unit. A cell in any other unit is a blank."""
    whole = sample.whole
    for name in guess.unused(sample):
        pattern = None if name in sample.numbers else _pattern_for(name, sample)
        stripped = f"{name}_plain"
        if pattern is None or whole.has(stripped):
            continue
        guess.extract[stripped] = {"column": name, "pattern": pattern}
        guess.left_out[name] = f"it is {stripped}, with a unit"
        cells = extracted(sample.all_labels(name), pattern).to_numpy(object, na_value=None)
        whole = replace(whole, cells=whole.cells.append_column(stripped, pa.array(cells, pa.large_string())))
    return sample if whole is sample.whole else read_sample(whole, sample.form)


def _pattern_for(name: str, sample: Sample) -> str | None:
    labels = sample.labels[name].dropna()
    for unit in UNITS:
        pattern = rf"(?i)^({NUMBER}) ?(?:{unit})?$"
        has_unit = labels.str.fullmatch(rf"{NUMBER} ?(?:{unit})", flags=re.IGNORECASE)
        if has_unit.sum() > LEAST_WITH_UNIT * len(labels) and extracted(labels, pattern).notna().mean() > LEAST_READ:
            return pattern
    return None
