import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedonic_cli.errors import InputError
from hedonic_cli.tables.dates import day_of, parse_dates
from hedonic_cli.tables.labels import match_labels, parse_labels, spelling_among
from hedonic_cli.tables.numbers import parse_numbers


def text(*cells):
    return pa.array(cells, pa.large_string())


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=20),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("\u00a0", ","), ("'", "."), ("", "."), ("", ",")]),
    st.sampled_from(["{}", "${}", "{} €", " {} ", "CHF {}", "R$ {}"]),
)
def test_money_survives_any_marks_and_currency(cents, marks, frame):
    thousands_mark, decimal_mark = marks
    local_marks = str.maketrans({",": thousands_mark, ".": decimal_mark})
    cells = [frame.format(f"{amount / 100:,.2f}".translate(local_marks)) for amount in cents]
    np.testing.assert_array_equal(parse_numbers(text(*cells), "a").values, np.array(cents) / 100)


@given(st.lists(st.integers(0, 10**8), min_size=1, max_size=8), st.sampled_from(",."))
def test_grouped_whole_numbers_are_read_rightly_or_refused(values, mark):
    cells = text(*(f"{value:,}".replace(",", mark) for value in values))
    if max(values) >= 10**6 or max(values) < 1000:
        assert parse_numbers(cells, "a").values.tolist() == values
    else:
        with pytest.raises(InputError, match=r"sales\.decimal"):
            parse_numbers(cells, "a")
    assert parse_numbers(cells, "a", "," if mark == "." else ".").values.tolist() == values


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["Yes", "no", "Y", "FALSE", "1"], [1, 0, 1, 0, 1]),
        (["(1,200.50)", "−3", "4-", "1,20,000.5", "3.5e+04"], [-1200.5, -3, -4, 120000.5, 35000]),
        (["0.125", "1.250"], [0.125, 1.25]),
        (["35.000,-", "1,5"], [35000, 1.5]),
    ],
)
def test_spellings_of_numbers(cells, values):
    assert parse_numbers(text(*cells), "a").values.tolist() == values


def test_missing_words_differ_from_unreadable_cells():
    parsed = parse_numbers(text("3", "#N/A", "", "null", "12 13", "about 4", "inf", "no"), "a")
    assert np.isnan(parsed.values[1:]).all()
    assert parsed.unreadable.tolist() == [False] * 4 + [True] * 4


def test_two_currencies_are_refused():
    with pytest.raises(InputError, match="mixes currencies"):
        parse_numbers(text("$5", "€6"), "a")


SPELLINGS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%m/%d/%y",
    "%Y%m%d",
    "%y%m%d",
    "%d%m%Y",
    "%d-%b-%y",
    "%y-%b-%d",
    "%B %d, %Y",
    "%a %d %b %Y",
    "%Y-%m-%dT23:30:00-08:00",
    "%m/%d/%Y 12:00:00 AM",
    "%Y%m%dT000000",
]


@given(
    st.lists(st.dates(datetime.date(1970, 1, 1), datetime.date(2024, 12, 31)), min_size=1, max_size=30),
    st.sampled_from(SPELLINGS),
)
def test_dates_are_read_rightly_or_refused(dates, spelling):
    cells = text(*(date.strftime(spelling) for date in dates))
    days = [day_of(date) for date in dates]
    try:
        assert parse_dates(cells, "a").values.tolist() == days
    except InputError as error:
        assert "sales.date_format" in str(error)
        assert not spelling.startswith(("%Y-", "%B"))
        assert parse_dates(cells, "a", spelling).values.tolist() == days


@pytest.mark.parametrize("cells", [["01/02/2024", "03/04/2024"], ["13/01/2024", "01/13/2024", "02/03/2024"]])
def test_day_first_or_month_first_is_never_guessed(cells):
    with pytest.raises(InputError, match=r"sales\.date_format"):
        parse_dates(text(*cells), "a")


@pytest.mark.parametrize(
    ("column", "date_format", "date"),
    [
        (pa.array([960423]), None, "1996-04-23"),
        (pa.array([50423]), "%y%m%d", "2005-04-23"),
        (pa.array([45292.5]), None, "2024-01-01"),
        (pa.array([2015.10]), "%Y.%m", "2015-10-01"),
        (pa.array([201503]), None, "2015-03-01"),
        (text("2017-03"), None, "2017-03-01"),
        (text("3. März 2021"), None, "2021-03-03"),
        (pa.array(pd.to_datetime(["2020-01-01 23:00"]).tz_localize("America/Los_Angeles")), None, "2020-01-01"),
    ],
)
def test_other_forms_of_date(column, date_format, date):
    assert parse_dates(column, "a", date_format).values[0] == day_of(datetime.date.fromisoformat(date))


def test_years_with_months_are_not_misread():
    assert parse_dates(pa.array([2015.1, 2015.5]), "a").unreadable.all()
    with pytest.raises(InputError, match="%Y%m"):
        parse_dates(pa.array([201001, 201002, 201105]), "a")


def test_labels_keep_zeros_and_agree_across_types():
    labels = parse_labels(text(" 007 ", '="008"', "'009", "Pen\u0303a", "None"))
    assert labels.tolist() == ["007", "008", "009", "Peña", "None"]
    assert parse_labels(pa.array([79.0, None])).fillna("?").tolist() == ["79", "?"]


def test_a_label_matches_loosely_where_only_one_known_label_fits():
    labels = pd.Series(["7", "SFR", "Y", "x", "1"], dtype="str")
    assert match_labels(labels, ["007", "sfr", "true"]).tolist() == [0, 1, 2, -1, 2]
    assert match_labels(pd.Series(["7"], dtype="str"), ["007", "07"]).tolist() == [-1]


def test_among_lettered_codes_f_is_not_false():
    labels = pd.Series(["F", "a"], dtype="str")
    assert match_labels(labels, ["0", "A", "B"]).tolist() == [-1, 1]
    assert match_labels(labels, ["0", "1", "unknown"]).tolist() == [0, -1]


@given(st.lists(st.text("019aFnoY.,- \tÉß", min_size=1, max_size=4), min_size=2, max_size=12, unique=True))
def test_labels_are_matched_as_their_loose_spellings_are_one_by_one(texts):
    known = texts[::2]
    asked = texts[1::2]
    asked += [spelt(text) for text in known for spelt in (str.upper, "0{}".format, "{}.0".format)]
    spelling = spelling_among(known)
    alike = [[n for n, level in enumerate(known) if spelling(level) == spelling(text)] for text in asked]
    expected = [
        known.index(text) if text in known else own[0] if len(own) == 1 else -1 for text, own in zip(asked, alike)
    ]
    assert match_labels(pd.Series(asked, dtype="str"), known).tolist() == expected
