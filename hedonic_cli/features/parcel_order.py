"""Parcel numbers as a location. They are mostly handed out along the map, so neighbours sort close together."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

DIGITS = 12  # every run of digits is padded to so many, so that lot 9 sorts before lot 10


def sort_keys(ids: pd.Series) -> pd.Series:
    """Text whose alphabetical order is the natural order of the ids. Separators and padding make no difference."""
    # By Arrow itself: pandas 3.0 first parses a pattern as Python's, which has no class of all letters.
    spaced = pc.replace_substring_regex(pa.array(ids.fillna("").str.upper()), r"[^\pL\d]+", " ")
    words = pd.Series(pd.array(spaced, "str"), ids.index).str.strip()
    padded = words.str.replace(r"(\d+)", "0" * DIGITS + r"\1", regex=True)
    return padded.str.replace(rf"0*(\d{{{DIGITS},}})", r"\1", regex=True)
